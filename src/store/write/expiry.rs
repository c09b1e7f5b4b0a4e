//! Removing the kept versions whose time is up.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::context::Writing;
use crate::shard::History;
use crate::store::catalog::{Scope, View};
use crate::store::error::Result;
use crate::store::read::{Reading, Versions, Walk};

/// Finding expired versions takes a pass over the history. So a write leaves them until the oldest
/// is overdue by one part in this many of the time that they are kept.
const OVERDUE: u32 = 16;

impl Writing {
    /// Whether the write that has just made the commit of `view` should remove old versions.
    pub(super) fn is_expiry_overdue(&self, view: &View) -> bool {
        let history = &view.head.commit().history;
        let keep = view.cluster.roster.keep;
        history.versions > 0
            && history.has_outlived(history.oldest, keep + keep / OVERDUE)
            && !self.is_expiring.load(Relaxed)
    }

    /// Removes the expired versions, and lets the history age. Returns whether it has made a commit.
    pub fn expire(&self) -> Result<bool> {
        if self.is_expiring.swap(true, Relaxed) {
            return Ok(false);
        }
        let outcome = self.expire_alone();
        self.is_expiring.store(false, Relaxed);
        outcome
    }

    fn expire_alone(&self) -> Result<bool> {
        let view = self.catalog.view(Scope::Nothing)?;
        let keep = view.cluster.roster.keep;
        let before = view.head.commit().history;
        let now = self.catalog.nodes.options.now();
        let mut history = before;
        history.tick(now, keep);
        let is_due = history.has_outlived(history.oldest, keep);
        // Time counts only in steps, so a store that nobody writes to must take some.
        let is_step_due = before.elapsed(now) >= History::longest_step(keep) / 2;
        if history.versions == 0 || !(is_due || is_step_due) {
            return Ok(false);
        }
        let oldest = if is_due {
            Some(self.remove_outlived(view, &history, keep)?)
        } else {
            drop(view);
            None
        };
        let mut session = self.session(true)?;
        let mut transaction = session.begin();
        let stored = transaction.tick();
        if let Some(oldest) = oldest {
            // What another writer has kept since the pass began is no older than `before.age`.
            stored.oldest = oldest.min(before.age);
        }
        transaction.commit()?;
        Ok(true)
    }

    /// Returns the lowest age of the versions that stay.
    fn remove_outlived(&self, view: View, history: &History, keep: Duration) -> Result<u64> {
        let reading = Reading::new(&self.catalog, &self.meter, view);
        let batch = self.batch()?;
        let mut oldest = u64::MAX;
        let outcome = Walk::new(&reading, &[], Versions::Kept).try_for_each(|entry| {
            let entry = entry?;
            let age = entry.kept.map_or(0, |kept| kept.age);
            if history.has_outlived(age, keep) {
                batch.expire(entry.key())?;
            } else {
                oldest = oldest.min(age);
            }
            self.meter.advance(0)
        });
        drop(reading);
        let finished = batch.finish();
        outcome.and(finished).map(|_| oldest)
    }
}
