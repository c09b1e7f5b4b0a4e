//! The entries whose names have one prefix, in order, through any changes of the catalog.

use std::iter;
use std::sync::Arc;

use super::reading::Reading;
use crate::shard::{Entry, EntryKey, Moment, Name};
use crate::store::catalog::View;
use crate::store::error::Result;

type Entries = Box<dyn Iterator<Item = Result<Entry>> + Send + Sync>;

/// Which versions of each name a walk gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Versions {
    /// The one that is current, or was at the time of the reading.
    Current,
    Kept,
    /// From the oldest that is kept to the current one.
    All,
}

/// An iterator over the entries whose names have one prefix. An error ends it.
pub(in crate::store) struct Walk {
    reading: Arc<Reading>,
    prefix: Vec<u8>,
    versions: Versions,
    /// No earlier name is still to come.
    next: Vec<u8>,
    /// The last entry, if more of its name may come.
    last: Option<EntryKey>,
    entries: Option<Entries>,
}

impl Walk {
    pub fn new(reading: &Arc<Reading>, prefix: &[u8], versions: Versions) -> Self {
        Self {
            reading: Arc::clone(reading),
            prefix: prefix.to_vec(),
            versions,
            next: Vec::new(),
            last: None,
            entries: None,
        }
    }

    pub fn skip_to(&mut self, name: &[u8]) {
        name.clone_into(&mut self.next);
        self.last = None;
        self.entries = None;
    }

    /// The entries that are still to come, as one commit has them.
    fn rest_in(&self, view: &View) -> Result<Entries> {
        let prefix = &self.prefix;
        let start = &self.next;
        let entries: Entries = match (self.versions, self.reading.as_of) {
            (Versions::Current, None) => return Ok(Box::new(view.entries(prefix, start))),
            (Versions::Current, Some(moment)) => {
                self.reading.check_history(view)?;
                Box::new(current_at(moment, view.versions(prefix, start)))
            }
            (Versions::Kept, _) => Box::new(view.kept(prefix, start)),
            (Versions::All, _) => Box::new(view.versions(prefix, start)),
        };
        let last = self.last.clone();
        let is_given = move |entry: &Result<Entry>| {
            entry.as_ref().is_ok_and(|entry| Some(entry.key()) <= last)
        };
        Ok(Box::new(entries.skip_while(is_given)))
    }

    /// Looks up the entries that are still to come, and returns the first.
    fn restart(&mut self) -> Result<Option<Entry>> {
        Arc::clone(&self.reading).look_up(|view| {
            let rest = self.rest_in(view);
            // If this fails, the walk has ended.
            self.entries = Some(Box::new(iter::empty()));
            let mut rest = rest?;
            let first = rest.next().transpose()?;
            self.entries = Some(rest);
            Ok(first)
        })
    }

    fn advance(&mut self) -> Result<Option<Entry>> {
        let entries = self.entries.as_mut();
        let entry = match entries.map(|entries| entries.next().transpose()) {
            Some(Ok(entry)) => entry,
            None | Some(Err(_)) => self.restart()?,
        };
        if let Some(entry) = &entry {
            entry.name().as_bytes().clone_into(&mut self.next);
            if self.versions == Versions::Current {
                self.next.push(0);
            } else {
                self.last = Some(entry.key());
            }
        }
        Ok(entry)
    }
}

impl Iterator for Walk {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

/// Of each name's `versions`, the last that was current at `moment`. Only a clock that was set back
/// makes there be several.
fn current_at(
    moment: Moment,
    versions: impl Iterator<Item = Result<Entry>>,
) -> impl Iterator<Item = Result<Entry>> {
    let is_wanted = move |entry: &Result<Entry>| match entry {
        Ok(entry) => entry.was_current_at(moment),
        Err(_) => true,
    };
    let mut versions = versions.filter(is_wanted).peekable();
    iter::from_fn(move || {
        let mut found = versions.next()?;
        while let Ok(entry) = &found
            && let Some(later) = versions.next_if(|next| is_error_or_named(next, entry.name()))
        {
            found = later;
        }
        Some(found)
    })
}

fn is_error_or_named(entry: &Result<Entry>, name: &Name) -> bool {
    match entry {
        Ok(entry) => entry.name() == name,
        Err(_) => true,
    }
}
