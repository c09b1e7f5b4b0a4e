//! The changes that a batch has ready, and the commits that make them durable.

use std::collections::HashMap;

use super::Batch;
use crate::shard::{ExtentId, Name, Pack, Version};
use crate::store::error::{Error, Result};
use crate::store::extent::WrittenExtent;
use crate::store::status::NodeStatus;
use crate::store::write::change::{Change, Write};
use crate::store::write::options::Condition;
use crate::store::write::order::Begun;
use crate::store::write::tidy::Tidy;
use crate::sync::Unpoisoned;

/// A commit is due after this many changes or bytes of content,
pub(super) const MOST_CHANGES: usize = 16_384;
const MOST_BYTES: u64 = 1 << 30;
/// after as many extents as it can look at without keeping others waiting,
const MOST_EXTENTS: usize = 1024;
const MOST_REMOTE_EXTENTS: usize = 256;
/// after so many bytes of names, of which memory and the commit's pack each hold a few copies,
pub(super) const MOST_NAME_BYTES: usize = 2 << 20;
/// and on a disk that is nearly full, after deletes of about as many bytes as its reserve has room for.
const MOST_DELETED_BYTES: usize = 96 << 10;
/// About what an entry takes in the catalog beside its name.
const ENTRY_BYTES: usize = 128;

/// A put or delete that is not yet committed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pending {
    /// Its place among the writes that the process has begun.
    number: u64,
    pub is_put: bool,
}

/// Changes whose extents have been written.
#[derive(Default)]
pub(super) struct Ready {
    extents: Vec<WrittenExtent>,
    pub writes: Vec<Write>,
    bytes: u64,
    name_bytes: usize,
    deleted_bytes: usize,
}

impl Ready {
    fn add(&mut self, write: Write, keeps_history: bool) {
        let change = &write.change;
        let name_bytes = change.name().as_bytes().len();
        // A delete leaves fewer copies.
        self.name_bytes += if change.is_delete() {
            name_bytes / 2
        } else {
            change.bytes()
        };
        self.deleted_bytes += match change {
            Change::Delete(_) | Change::DeleteIfPresent(_) if keeps_history => {
                2 * name_bytes + ENTRY_BYTES
            }
            _ if change.is_delete() => name_bytes + size_of::<Version>(),
            _ => 0,
        };
        self.writes.push(write);
    }
}

/// What the commits so far have come to.
#[derive(Default)]
pub(super) struct Done {
    pub replaced: usize,
    pub missed: Vec<NodeStatus>,
    mostly_dead: Vec<ExtentId>,
    pub unshared: Vec<Name>,
    /// A failure that cost writes which had returned `Ok`.
    pub failure: Option<Error>,
}

impl Batch {
    /// Notes a write, so that earlier ones of that name are dropped whenever their turn comes.
    pub(super) fn note_pending(&self, change: Change, begun: Begun) -> Write {
        let this = Pending {
            number: begun.number(),
            is_put: !change.is_delete(),
        };
        if change.sets_name() {
            let mut pending = self.pending.unpoisoned();
            let last = pending.entry(change.name().clone()).or_insert(this);
            *last = this.max(*last);
        }
        Write {
            change,
            condition: Condition::Always,
            begun,
        }
    }

    /// Adds `writes` and their `extents` to the next commit, and makes that if it is due.
    pub(super) fn enqueue(
        &self,
        extents: Vec<WrittenExtent>,
        writes: impl IntoIterator<Item = Write>,
    ) -> Result<()> {
        let mut ready = self.ready.unpoisoned();
        for extent in extents {
            ready.bytes += extent.record.length;
            ready.extents.push(extent);
        }
        for write in writes {
            ready.add(write, self.keeps_history);
        }
        if !self.is_commit_due(&ready) {
            return Ok(());
        }
        let due = std::mem::take(&mut *ready);
        drop(ready);
        self.note_failure(self.commit(due, None, false)).map(drop)
    }

    fn is_commit_due(&self, ready: &Ready) -> bool {
        let is_remote = self.writing.catalog.nodes.workers.is_remote();
        let most_extents = if is_remote {
            MOST_REMOTE_EXTENTS
        } else {
            MOST_EXTENTS
        };
        ready.writes.len() >= MOST_CHANGES
            || ready.bytes >= MOST_BYTES
            || ready.extents.len() >= most_extents
            || ready.name_bytes >= MOST_NAME_BYTES
            || (ready.deleted_bytes >= MOST_DELETED_BYTES && !self.limits.has_ample_room())
    }

    pub(super) fn note_failure<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.done.unpoisoned().failure = Some(error.duplicate()))
    }

    /// Commits `ready`, along with a `pack` that is short enough to be written under the lock. The
    /// last commit of the batch returns what is to be tidied.
    pub(super) fn commit(
        &self,
        ready: Ready,
        pack: Option<Pack>,
        is_last: bool,
    ) -> Result<Option<Tidy<'_>>> {
        let Ready {
            extents, writes, ..
        } = ready;
        let has_dead_packs = is_last && !self.done.unpoisoned().mostly_dead.is_empty();
        if writes.is_empty() && !has_dead_packs {
            return Ok(None);
        }
        self.intent.clear();
        self.writing.sync(&extents);
        let _intents = Vec::from_iter(extents.iter().map(WrittenExtent::intent));
        // An open run would keep its room when this commit removes it.
        self.stored.view().close_runs();

        let only_deletes = writes.iter().all(|write| write.change.is_delete());
        let mut session = self.writing.session(only_deletes)?;
        let mut transaction = session.begin();
        for extent in extents {
            transaction.add_extent(extent);
        }
        if let Some(pack) = pack {
            transaction.add_pack(pack);
        }
        let mut replaced = 0;
        let mut ended = Vec::new();
        let mut unshared = Vec::new();
        for write in writes {
            if write.change.sets_name() {
                let name = write.change.name();
                let number = write.begun.number();
                let is_latest = is_last_pending(&self.pending.unpoisoned(), name, number);
                if !is_latest {
                    continue;
                }
                ended.push((name.clone(), number));
            }
            let applied = write.apply(&mut transaction)?;
            replaced += usize::from(applied.stored.is_some() && applied.replaced.is_some());
            unshared.extend(applied.unshared);
        }
        let outcome = transaction.commit_unless_idle()?;

        let mut done = self.done.unpoisoned();
        done.replaced += replaced;
        done.unshared.extend(unshared);
        done.missed.extend(outcome.missed);
        // Those of later commits are the likelier to be there still.
        done.mostly_dead.splice(..0, outcome.mostly_dead);
        let mostly_dead = is_last.then(|| std::mem::take(&mut done.mostly_dead));
        drop(done);
        let tidy = mostly_dead.and_then(|dead| Tidy::due(&self.writing, &session, &dead));
        let view = session.view().clone();
        drop(session);
        self.stored.advance(&view);
        let mut pending = self.pending.unpoisoned();
        for (name, number) in ended {
            if is_last_pending(&pending, &name, number) {
                pending.remove(&name);
            }
        }
        Ok(tidy)
    }
}

/// Whether the write with this `number` is the last that has begun on `name`.
fn is_last_pending(pending: &HashMap<Name, Pending>, name: &Name, number: u64) -> bool {
    pending.get(name).is_some_and(|last| last.number == number)
}
