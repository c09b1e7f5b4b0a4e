//! Many writes that share their packs and commits.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use super::change::{Change, Write};
use super::context::{IntentSlot, Writing};
use super::options::{Committed, Condition, PutOptions, Source};
use super::order::Begun;
use super::packing::{Filling, PackLimits};
use super::settled::Known;
use super::stage::{Place, Stage, Staged};
use super::tidy::Tidy;
use crate::shard::{Entry, EntryKey, ExtentId, FileStamp, Name, Pack, Version};
use crate::store::catalog::Scope;
use crate::store::cluster::{IfFull, pack_reserve};
use crate::store::error::{Error, Result, checked_name};
use crate::store::extent::WrittenExtent;
use crate::store::read::ObjectInfo;
use crate::store::status::NodeStatus;
use crate::sync::Unpoisoned;

/// A commit is due after this many changes or bytes of content,
const MOST_CHANGES: usize = 16_384;
const MOST_BYTES: u64 = 1 << 30;
/// after as many extents as it can look at without keeping others waiting,
const MOST_EXTENTS: usize = 1024;
const MOST_REMOTE_EXTENTS: usize = 256;
/// after so many bytes of names, of which memory and the commit's pack each hold a few copies,
const MOST_NAME_BYTES: usize = 2 << 20;
/// and on a disk that is nearly full, after deletes of about as many bytes as its reserve has room for.
const MOST_DELETED_BYTES: usize = 96 << 10;
/// About what an entry takes in the catalog beside its name.
const ENTRY_BYTES: usize = 128;

/// Writes that are made durable together, which is far faster for objects of up to a few MiB. It can be used
/// from several threads at once. It holds the store's lock only to commit, so other writers go on.
///
/// Each object changes in one step, but the batch as a whole does not: it commits as it goes, every
/// few thousand objects or every GiB. Nothing is certain before [`finish`](Self::finish) returns.
/// Dropping the batch discards what it has not yet committed.
pub struct Batch {
    writing: Writing,
    known: Known,
    keeps_history: bool,
    limits: Arc<PackLimits>,
    /// The pack that objects go to.
    pack: Mutex<Option<OpenPack>>,
    /// The bytes of reserve that this batch has given each disk. The mutex is held while a pack with
    /// large objects is written, so that only one more such pack is in memory.
    reserved: Mutex<u64>,
    ready: Mutex<Ready>,
    intent: Arc<IntentSlot>,
    /// The last put or delete of each name that is not yet committed.
    pending: Mutex<HashMap<Name, Pending>>,
    done: Mutex<Done>,
}

struct OpenPack {
    filling: Filling,
    puts: Vec<Write>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pending {
    /// Its place among the writes that the process has begun.
    number: u64,
    is_put: bool,
}

/// Changes whose extents have been written.
#[derive(Default)]
struct Ready {
    extents: Vec<WrittenExtent>,
    writes: Vec<Write>,
    bytes: u64,
    name_bytes: usize,
    deleted_bytes: usize,
}

#[derive(Default)]
struct Done {
    replaced: usize,
    missed: Vec<NodeStatus>,
    mostly_dead: Vec<ExtentId>,
    unshared: Vec<Name>,
    /// A failure that cost writes which had returned `Ok`.
    failure: Option<Error>,
}

impl Writing {
    pub fn batch(&self) -> Result<Batch> {
        let view = self.first_view(Scope::Everything)?;
        self.catalog.counters.pass(view.head.commit().id.counter);
        if view.head.needs_migration() {
            self.catalog.counters.pass(view.head.highest_counter());
        }
        Ok(Batch {
            writing: self.clone(),
            limits: Arc::new(PackLimits::new(&view)),
            reserved: Mutex::default(),
            keeps_history: !view.cluster.roster.keep.is_zero(),
            known: Known::new(self, view),
            pack: Mutex::default(),
            ready: Mutex::default(),
            intent: Arc::default(),
            pending: Mutex::default(),
            done: Mutex::default(),
        })
    }
}

impl Batch {
    /// As [`Store::put_with`](crate::Store::put_with), except that it takes no condition. If the
    /// source fails, the batch can go on without that object.
    ///
    /// If another process writes the name before this is committed, the object gets a later version
    /// than the one returned.
    pub fn put(
        &self,
        name: impl AsRef<[u8]>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<ObjectInfo> {
        self.put_staged(
            self.stage(name.as_ref(), options)?
                .take_in(source, options)?,
        )
    }

    /// As [`put`](Self::put), for the regular file at `path`, which is open already.
    pub(crate) fn put_opened(
        &self,
        name: &[u8],
        file: File,
        path: &Path,
        options: &PutOptions,
    ) -> Result<ObjectInfo> {
        self.put_staged(
            self.stage(name, options)?
                .take_in_opened(file, path, options)?,
        )
    }

    fn stage(&self, name: &[u8], options: &PutOptions) -> Result<Stage> {
        if options.condition != Condition::Always {
            return Err(Error::invalid(
                "a batch takes no conditions; use `put_with`",
            ));
        }
        Ok(Stage::new(&self.writing, name, options)?.in_batch(&self.intent, &self.limits))
    }

    fn put_staged(
        &self,
        Staged {
            entry,
            content,
            begun,
        }: Staged,
    ) -> Result<ObjectInfo> {
        let entry = match content {
            Place::Extents(extents) => {
                let put = self.note_pending(Change::PutPlaced(entry.clone()), begun);
                self.enqueue(extents, [put])?;
                entry
            }
            Place::Memory(bytes) => self.put_in_pack(entry, bytes, begun)?,
        };
        Ok(ObjectInfo::of(entry))
    }

    fn put_in_pack(&self, mut entry: Entry, bytes: Vec<u8>, begun: Begun) -> Result<Entry> {
        let catalog = &self.writing.catalog;
        let size = bytes.len() as u64;
        entry.version = catalog.counters.next_version()?;
        let mut slot = self.pack.unpoisoned();
        let has_room = |OpenPack { filling, .. }: &OpenPack| {
            let is_long = filling.has_large() || filling.is_large(size);
            !is_long || filling.has_room(&entry, size, self.limits.longest())
        };
        let mut closed = None;
        let open = match &mut *slot {
            Some(open) if has_room(open) => open,
            slot => {
                let extent = catalog.counters.next_extent()?;
                closed = slot.take();
                slot.insert(OpenPack {
                    filling: Filling::new(extent, catalog.nodes.options.largest_packed()),
                    puts: Vec::new(),
                })
            }
        };
        if open.filling.is_large(size) {
            open.filling.pack.reserve(self.limits.longest());
        }
        entry.pieces.push(open.filling.add_content(&bytes));
        drop(bytes);
        open.filling.pack.add_entry(&entry);
        open.puts
            .push(self.note_pending(Change::PutPlaced(entry.clone()), begun));

        let is_full = |open: &mut OpenPack| {
            open.filling.is_full()
                || open.puts.len() >= MOST_CHANGES
                || open.filling.pack.index_bytes() >= MOST_NAME_BYTES
        };
        if let Some(full) = closed.or_else(|| slot.take_if(is_full)) {
            self.write_pack(full, slot)?;
        }
        Ok(entry)
    }

    /// As [`Store::delete`](crate::Store::delete).
    pub fn delete(&self, name: impl AsRef<[u8]>) -> Result<()> {
        let name = checked_name(name.as_ref())?;
        let pending = self.pending.unpoisoned().get(&name).copied();
        let exists = match pending {
            Some(pending) => pending.is_put,
            None => self.known.exists(&name)?,
        };
        if !exists {
            return Err(Error::NotFound { name });
        }
        self.delete_if_present(name)
    }

    /// Deletes a name. That it is absent is no error, and is made as durable as a delete.
    pub(crate) fn delete_if_present(&self, name: impl AsRef<[u8]>) -> Result<()> {
        self.change(Change::DeleteIfPresent(checked_name(name.as_ref())?))
    }

    /// Removes an object and all its [kept versions](crate::Store::set_keep) for good. Returns how many
    /// there were, the current one included. That there are none is an error.
    pub fn purge(&self, name: impl AsRef<[u8]>) -> Result<usize> {
        let name = checked_name(name.as_ref())?;
        let mut keys = self.known.keys_of(&name)?;
        let count = keys.len();
        if count == 0 && !self.pending.unpoisoned().contains_key(&name) {
            return Err(Error::NotFound { name });
        }
        keys.retain(|key| key.kept.is_some());
        keys.push(EntryKey::current(&name));
        keys.into_iter()
            .try_for_each(|key| self.change(Change::Purge(key)))?;
        Ok(count)
    }

    pub(super) fn expire(&self, key: EntryKey) -> Result<()> {
        self.change(Change::Expire(key))
    }

    /// Gives `name` the content of `source`, which is an object or a kept version, with none copied.
    /// Returns false if that has gone. It may also go before the commit: see [`finish_shares`](Self::finish_shares).
    pub(crate) fn share(
        &self,
        name: &[u8],
        source: &ObjectInfo,
        options: &PutOptions,
        stamp: Option<FileStamp>,
    ) -> Result<bool> {
        let Some(found) = self.known.version_of(source)? else {
            return Ok(false);
        };
        let described = Entry {
            source: stamp,
            ..options.describe(checked_name(name)?, None)?
        };
        self.change(Change::share(described, found)).map(|()| true)
    }

    /// Whether that very version is as whole as [`settled`](Self::settled) asks.
    pub(crate) fn is_sound(&self, info: &ObjectInfo) -> Result<bool> {
        self.known.is_sound(info)
    }

    fn change(&self, change: Change) -> Result<()> {
        let begun = Begun::now(&self.writing.order, change.name());
        self.enqueue(Vec::new(), [self.note_pending(change, begun)])
    }

    /// A committed object's metadata, if writing it again would add nothing: every node that this
    /// batch reaches has its shards, with their metadata and size right, and no repair has found it
    /// lost. Packets are not read.
    pub fn settled(&self, name: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>> {
        let entry = self.known.settled(&checked_name(name.as_ref())?)?;
        Ok(entry.map(ObjectInfo::of))
    }

    /// Notes the file that an object was found to equal. Its version stays.
    pub(crate) fn restamp(&self, stored: &ObjectInfo, source: FileStamp) -> Result<()> {
        self.change(Change::Restamp {
            name: stored.name.clone(),
            version: stored.version.clone(),
            source,
        })
    }

    /// Commits the rest. Every write that returned `Ok` is then durable, and so is every object that
    /// was found [`settled`](Self::settled).
    pub fn finish(self) -> Result<Committed> {
        Ok(self.finish_shares()?.0)
    }

    /// As [`finish`](Self::finish). It also returns the names whose [`share`](Self::share) was not made.
    pub(crate) fn finish_shares(self) -> Result<(Committed, Vec<Name>)> {
        let mut slot = self.pack.unpoisoned();
        // It is too long to be written under the lock. If it fails, the rest is still committed.
        match slot.take_if(|open| open.filling.has_large()) {
            Some(long) => drop(self.write_pack(long, slot)),
            None => drop(slot),
        }
        let mut ready = std::mem::take(&mut *self.ready.unpoisoned());
        let last_pack = self.pack.unpoisoned().take().map(|open| {
            ready.writes.extend(open.puts);
            open.filling.pack
        });
        let tidy = self.commit(ready, last_pack, true)?;
        let done = std::mem::take(&mut *self.done.unpoisoned());
        done.failure.map_or(Ok(()), Err)?;
        if let Some(tidy) = tidy {
            tidy.run();
        }
        let mut committed = Committed {
            missed: done.missed,
            replaced: done.replaced,
        };
        committed.add_missed(self.known.missed());
        Ok((committed, done.unshared))
    }

    /// Notes a write, so that earlier ones of that name are dropped whenever their turn comes.
    fn note_pending(&self, change: Change, begun: Begun) -> Write {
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

    /// Lets go of the `slot` of the next pack as soon as this one is on its way.
    fn write_pack(&self, open: OpenPack, slot: MutexGuard<'_, Option<OpenPack>>) -> Result<()> {
        let OpenPack { filling, puts } = open;
        let nodes = &self.writing.catalog.nodes;
        let written = if let Some(left) = filling.left_without_one() {
            let mut reserved = self.reserved.unpoisoned();
            drop(slot);
            let reserve =
                Some(pack_reserve::room_for(nodes, left)).filter(|bytes| *bytes > *reserved);
            *reserved = reserve.unwrap_or(*reserved);
            (self.intent).write_pack(
                &self.writing,
                filling.pack,
                reserve,
                IfFull::Refuse,
                nodes.workers.off_pool(),
            )
        } else {
            drop(slot);
            (self.intent).write_pack(
                &self.writing,
                filling.pack,
                None,
                IfFull::Refuse,
                nodes.workers.all(),
            )
        };
        self.enqueue(vec![self.note_failure(written)?], puts)
    }

    fn enqueue(
        &self,
        extents: Vec<WrittenExtent>,
        writes: impl IntoIterator<Item = Write>,
    ) -> Result<()> {
        let mut ready = self.ready.unpoisoned();
        ready.bytes += extents
            .iter()
            .map(|extent| extent.record.length)
            .sum::<u64>();
        ready.extents.extend(extents);
        for write in writes {
            let name_bytes = write.change.name().as_bytes().len();
            // A delete leaves fewer copies.
            ready.name_bytes += if write.change.is_delete() {
                name_bytes / 2
            } else {
                write.change.bytes()
            };
            ready.deleted_bytes += match write.change {
                Change::Delete(_) | Change::DeleteIfPresent(_) if self.keeps_history => {
                    2 * name_bytes + ENTRY_BYTES
                }
                ref change if change.is_delete() => name_bytes + size_of::<Version>(),
                _ => 0,
            };
            ready.writes.push(write);
        }
        let is_remote = self.writing.catalog.nodes.workers.is_remote();
        let most_extents = if is_remote {
            MOST_REMOTE_EXTENTS
        } else {
            MOST_EXTENTS
        };
        if ready.writes.len() < MOST_CHANGES
            && ready.bytes < MOST_BYTES
            && ready.extents.len() < most_extents
            && ready.name_bytes < MOST_NAME_BYTES
            && (ready.deleted_bytes < MOST_DELETED_BYTES || self.limits.has_ample_room())
        {
            return Ok(());
        }
        let due = std::mem::take(&mut *ready);
        drop(ready);
        self.note_failure(self.commit(due, None, false)).map(drop)
    }

    fn note_failure<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.done.unpoisoned().failure = Some(error.duplicate()))
    }

    /// After the last commit, it returns what is to be tidied.
    fn commit(&self, ready: Ready, pack: Option<Pack>, is_last: bool) -> Result<Option<Tidy<'_>>> {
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
        self.known.view().close_runs();

        let mut session = self
            .writing
            .session(writes.iter().all(|write| write.change.is_delete()))?;
        let mut transaction = session.begin();
        extents
            .into_iter()
            .for_each(|extent| transaction.add_extent(extent));
        pack.map(|pack| transaction.add_pack(pack));
        let mut replaced = 0;
        let mut ended = Vec::new();
        let mut unshared = Vec::new();
        for write in writes {
            if write.change.sets_name() {
                let (name, number) = (write.change.name(), write.begun.number());
                if self
                    .pending
                    .unpoisoned()
                    .get(name)
                    .is_none_or(|last| last.number != number)
                {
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
        self.known.advance(&view);
        let mut pending = self.pending.unpoisoned();
        for (name, number) in ended {
            if pending.get(&name).is_some_and(|last| last.number == number) {
                pending.remove(&name);
            }
        }
        Ok(tidy)
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").finish_non_exhaustive()
    }
}
