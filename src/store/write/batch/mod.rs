//! Many writes that share their packs and commits.
//!
//! The operations are here. `pack` gathers their content, and `commit` makes their changes durable.

mod commit;
mod pack;

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex};

use self::commit::{Done, Pending, Ready};
use self::pack::OpenPack;
use super::change::Change;
use super::context::{IntentSlot, Writing};
use super::options::{Committed, Condition, PutOptions, Source};
use super::order::Begun;
use super::packing::PackLimits;
use super::settled::StoredObjects;
use super::stage::{Stage, Staged, StagedContent};
use crate::shard::{Entry, EntryKey, FileStamp, Name};
use crate::store::catalog::Scope;
use crate::store::error::{Error, Result, checked_name};
use crate::store::read::ObjectInfo;
use crate::sync::Unpoisoned;

/// Writes that are made durable together, which is far faster for objects of up to a few MiB. It can be used
/// from several threads at once. It holds the store's lock only to commit, so other writers go on.
///
/// Each object changes in one step, but the batch as a whole does not: it commits as it goes, every
/// few thousand objects or every GiB. Nothing is certain before [`finish`](Self::finish) returns.
/// Dropping the batch discards what it has not yet committed.
pub struct Batch {
    writing: Writing,
    stored: StoredObjects,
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
            stored: StoredObjects::new(self, view),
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
        let stage = self.stage(name.as_ref(), options)?;
        self.put_staged(stage.take_in(source, options)?)
    }

    /// As [`put`](Self::put), for the regular file at `path`, which is open already.
    pub(crate) fn put_opened(
        &self,
        name: &[u8],
        file: File,
        path: &Path,
        options: &PutOptions,
    ) -> Result<ObjectInfo> {
        let stage = self.stage(name, options)?;
        self.put_staged(stage.take_in_opened(file, path, options)?)
    }

    fn stage(&self, name: &[u8], options: &PutOptions) -> Result<Stage> {
        if options.condition != Condition::Always {
            return Err(Error::invalid(
                "a batch takes no conditions; use `put_with`",
            ));
        }
        Ok(Stage::new(&self.writing, name, options)?.in_batch(&self.intent, &self.limits))
    }

    fn put_staged(&self, staged: Staged) -> Result<ObjectInfo> {
        let Staged {
            entry,
            content,
            begun,
        } = staged;
        let entry = match content {
            StagedContent::Extents(extents) => {
                let put = self.note_pending(Change::PutPlaced(entry.clone()), begun);
                self.enqueue(extents, [put])?;
                entry
            }
            StagedContent::Memory(bytes) => self.put_in_pack(entry, bytes, begun)?,
        };
        Ok(ObjectInfo::of(entry))
    }

    /// As [`Store::delete`](crate::Store::delete).
    pub fn delete(&self, name: impl AsRef<[u8]>) -> Result<()> {
        let name = checked_name(name.as_ref())?;
        let pending = self.pending.unpoisoned().get(&name).copied();
        let exists = match pending {
            Some(pending) => pending.is_put,
            None => self.stored.exists(&name)?,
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
        let mut keys = self.stored.keys_of(&name)?;
        let count = keys.len();
        if count == 0 && !self.pending.unpoisoned().contains_key(&name) {
            return Err(Error::NotFound { name });
        }
        keys.retain(|key| key.kept.is_some());
        keys.push(EntryKey::current(&name));
        for key in keys {
            self.change(Change::Purge(key))?;
        }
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
        let Some(found) = self.stored.version_of(source)? else {
            return Ok(false);
        };
        let described = Entry {
            source: stamp,
            ..options.describe(checked_name(name)?, None)?
        };
        self.change(Change::share(described, found))?;
        Ok(true)
    }

    /// Whether that very version is as whole as [`settled`](Self::settled) asks.
    pub(crate) fn is_sound(&self, info: &ObjectInfo) -> Result<bool> {
        self.stored.is_sound(info)
    }

    fn change(&self, change: Change) -> Result<()> {
        let begun = Begun::now(&self.writing.order, change.name());
        self.enqueue(Vec::new(), [self.note_pending(change, begun)])
    }

    /// A committed object's metadata, if writing it again would add nothing: every node that this
    /// batch reaches has its shards, with their metadata and size right, and no repair has found it
    /// lost. Packets are not read.
    pub fn settled(&self, name: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>> {
        let entry = self.stored.settled(&checked_name(name.as_ref())?)?;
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
        let (committed, _) = self.finish_shares()?;
        Ok(committed)
    }

    /// As [`finish`](Self::finish). It also returns the names whose [`share`](Self::share) was not made.
    pub(crate) fn finish_shares(self) -> Result<(Committed, Vec<Name>)> {
        let mut slot = self.pack.unpoisoned();
        // A pack with large objects is too long to be written under the lock. If writing it fails,
        // that is noted and the rest is still committed.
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
        if let Some(failure) = done.failure {
            return Err(failure);
        }
        if let Some(tidy) = tidy {
            tidy.run();
        }
        let mut committed = Committed {
            missed: done.missed,
            replaced: done.replaced,
        };
        committed.add_missed(self.stored.missed());
        Ok((committed, done.unshared))
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").finish_non_exhaustive()
    }
}
