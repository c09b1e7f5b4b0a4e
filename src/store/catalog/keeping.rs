//! Where versions enter the history, and where they leave it. A kept version is an entry under
//! another key, so its pieces stay counted and nothing is copied.

use super::transaction::Transaction;
use crate::shard::{Entry, EntryKey, History, Kept, Moment};
use crate::store::error::Result;

impl Transaction<'_> {
    /// A user's put or delete: `new` takes the place of `old`, which is kept if the store keeps history.
    pub fn supersede(&mut self, old: Option<&Entry>, mut new: Option<&mut Entry>) -> Result<()> {
        let entry = old.or(new.as_deref());
        let has_history = entry.is_some_and(|entry| !entry.is_upload());
        if self.keep().is_zero() || !has_history {
            return self.replace(old, new.cloned());
        }
        let History { clock, age, .. } = *self.tick();
        if let Some(new) = &mut new {
            new.since = Some(clock);
        }
        let id = self.next_version()?;
        self.replace(old, new.cloned())?;
        let kept = old.map(|old| Entry {
            kept: Some(Kept {
                id,
                until: clock,
                age,
            }),
            // Even if the clock has been set back, there is a moment at which it was current.
            since: old.since.min(Some(Moment(clock.0.saturating_sub(1)))),
            source: None,
            ..old.clone()
        });
        self.replace(None, kept)
    }

    /// Removes a kept version, if it is still there and has been kept for long enough.
    pub fn expire(&mut self, key: &EntryKey) -> Result<()> {
        let Some(entry) = self.entry_at(key)? else {
            return Ok(());
        };
        let Some(kept) = entry.kept else {
            return Ok(());
        };
        let keep = self.keep();
        let history = self.tick();
        if !history.has_outlived(kept.age, keep) {
            return Ok(());
        }
        // A time that lies ahead is from a clock that was wrong.
        let has_passed = |moment: &Moment| *moment <= history.clock;
        let times = [history.begins, kept.until].into_iter().filter(has_passed);
        history.begins = times.max().unwrap_or(history.clock);
        self.replace(Some(&entry), None)
    }
}
