//! Whether the operations on each name are linearizable: a search for an order that explains them.

use std::collections::HashSet;

use super::journal::{Entry, Found, Journal, Standing, Value};
use crate::simulator::history::NAMES;
use crate::simulator::trace::label;

/// A set of entries, as bits.
type Set = u64;

impl Journal {
    /// Panics with `complaint` unless every name has an order.
    pub fn check_order(&self, complaint: &str) {
        if let Some(name) = (0..NAMES.len()).find(|&name| !self.has_order(name)) {
            let entries = self.entries.iter().filter(|entry| entry.name == name);
            let lines = String::from_iter(entries.map(describe));
            panic!("{complaint}: no order explains name {name}{lines}");
        }
    }

    fn has_order(&self, name: usize) -> bool {
        let counts = |entry: &&Entry| entry.name == name && !self.may_have_seen_lost_write(entry);
        let entries = Vec::from_iter(self.entries.iter().filter(counts));
        assert!(entries.len() <= Set::BITS as usize);
        let mut search = Search {
            entries,
            tried: HashSet::new(),
        };
        search.can_finish(0, None)
    }

    /// The one limit: a read may see a write that is not yet acknowledged, and that is then lost.
    fn may_have_seen_lost_write(&self, read: &Entry) -> bool {
        let (Standing::Read, Found::Exactly(value)) = (read.standing, read.found) else {
            return false;
        };
        let is_seen = |write: &&Entry| {
            write.name == read.name && write.leaves == Some(value) && write.began < read.ended
        };
        self.entries.iter().filter(is_seen).any(|write| {
            let mut later_losses = self.losses.iter().filter(|&&loss| loss > read.began);
            if write.standing == Standing::Undecided {
                self.may_overlook_commits || later_losses.next().is_some()
            } else {
                later_losses.any(|&loss| loss < write.ended)
            }
        })
    }
}

fn describe(entry: &Entry) -> String {
    let Entry {
        began,
        found,
        standing,
        ..
    } = entry;
    let process = label(entry.process);
    let ended = i64::try_from(entry.ended).map_or(String::new(), |time| time.to_string());
    let change = match entry.leaves {
        Some(value) => format!("leaves {value:?}"),
        None => "changes nothing".into(),
    };
    format!("\n      {began}..{ended} {process} finds {found:?}, {change}: {standing:?}")
}

struct Search<'a> {
    entries: Vec<&'a Entry>,
    /// The states from which the search has been made already.
    tried: HashSet<(Set, Value)>,
}

impl Search<'_> {
    /// Whether the rest can follow the entries that are `placed`, which have left `value`.
    fn can_finish(&mut self, placed: Set, value: Value) -> bool {
        // An undecided write need not take effect at all.
        let owed = self
            .among(!placed)
            .filter(|e| e.standing != Standing::Undecided);
        let Some(first_end) = owed.map(|entry| entry.ended).min() else {
            return true;
        };
        if !self.tried.insert((placed, value)) {
            return false;
        }
        let acknowledged = self
            .among(placed)
            .filter(|e| e.standing == Standing::Acknowledged);
        let last_acknowledged = acknowledged.map(|entry| entry.began).max().unwrap_or(0);
        (0..self.entries.len()).any(|index| {
            let entry = self.entries[index];
            let is_in_time = entry.began < first_end && entry.ended > last_acknowledged;
            placed >> index & 1 == 0
                && is_in_time
                && entry.found.allows(value)
                && self.can_finish(placed | 1 << index, entry.leaves.unwrap_or(value))
        })
    }

    fn among(&self, set: Set) -> impl Iterator<Item = &Entry> {
        let indices = (0..self.entries.len()).filter(move |index| set >> index & 1 == 1);
        indices.map(|index| self.entries[index])
    }
}

mod tests {
    use super::*;

    fn put(journal: &mut Journal, found: Found, put: usize) -> usize {
        journal.begin_write(1, 0, found, Some(put))
    }

    fn read(journal: &mut Journal, value: Value) {
        let began = journal.now();
        journal.add_read(2, 0, began, value);
    }

    #[test]
    fn of_two_writes_on_one_condition_only_one_can_succeed() {
        let mut journal = Journal::default();
        let first = put(&mut journal, Found::Exactly(None), 0);
        let second = put(&mut journal, Found::Exactly(None), 1);
        journal.acknowledge(second);
        assert!(journal.has_order(0));
        journal.acknowledge(first);
        assert!(!journal.has_order(0));
    }

    #[test]
    fn a_write_that_was_cut_off_may_appear_late_but_not_over_a_later_one() {
        let mut journal = Journal::default();
        put(&mut journal, Found::Anything, 0);
        journal.end_writes(1);
        read(&mut journal, None);
        let mut overwritten = journal.clone();
        read(&mut journal, Some(0));
        assert!(journal.has_order(0));

        let later = put(&mut overwritten, Found::Anything, 1);
        overwritten.acknowledge(later);
        read(&mut overwritten, Some(0));
        assert!(!overwritten.has_order(0));
    }

    #[test]
    fn a_value_that_was_read_can_vanish_only_if_it_is_unacknowledged_and_lost() {
        let vanishes = |is_acknowledged: bool, is_lost: bool| {
            let mut journal = Journal::default();
            let write = put(&mut journal, Found::Anything, 0);
            read(&mut journal, Some(0));
            if is_acknowledged {
                journal.acknowledge(write);
            }
            if is_lost {
                journal.note_loss();
            }
            read(&mut journal, None);
            journal.has_order(0)
        };
        assert!(vanishes(false, true));
        assert!(!vanishes(false, false));
        assert!(!vanishes(true, true));
    }
}
