//! Many writes that share their packs and commits.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::change;
use super::options::{Committed, Condition, PutOptions, Source};
use super::put::Writing;
use super::repack::tidy;
use super::stage::Staged;
use crate::shard::{Entry, ExtentId, ExtentRecord, FileStamp, Name, Pack, Version};
use crate::store::catalog::{Session, Transaction};
use crate::store::error::{Error, Result, checked_name};
use crate::store::extent::{Access, Draft, Encoding, OpenExtent};
use crate::store::read::ObjectInfo;
use crate::sync::Unpoisoned;

/// A commit is due after this many changes or bytes of content,
const MOST_CHANGES: usize = 16_384;
const MOST_BYTES: u64 = 1 << 30;
/// and after deletes of about as many bytes as a full disk's reserve has room for.
const MOST_DELETED_BYTES: usize = 96 << 10;

/// Writes that are made durable together, which is far faster for small objects. It can be used
/// from several threads at once, and holds the store's lock.
///
/// Each object changes in one step, but the batch as a whole does not: it commits as it goes, every
/// few thousand objects or every GiB. Nothing is certain before [`finish`](Self::finish) returns.
/// Dropping the batch discards what it has not yet committed.
pub struct Batch {
    writing: Writing,
    session: Arc<Session>,
    /// The pack that small objects go to, and their entries.
    pack: Mutex<Option<(Pack, Vec<Entry>)>>,
    ready: Mutex<Ready>,
    /// The last put or delete of each name that is not yet committed, and whether it is a put.
    pending: Mutex<HashMap<Name, (Version, bool)>>,
    /// Whether each pack that `settled` has looked at was whole.
    whole_packs: Mutex<HashMap<ExtentId, bool>>,
    /// Whether `settled` has vouched for an object that another process wrote.
    vouched: AtomicBool,
    done: Mutex<Done>,
}

/// Changes whose extents have been written.
#[derive(Default)]
struct Ready {
    extents: Vec<(Draft, ExtentRecord)>,
    changes: Vec<Queued>,
    bytes: u64,
    deleted_bytes: usize,
}

enum Queued {
    Put(Entry),
    Delete(Name, Version),
    /// The name, the version that it must still have, and its new source.
    Restamp(Name, String, FileStamp),
}

#[derive(Default)]
struct Done {
    replaced: usize,
    mostly_dead: Vec<ExtentId>,
    /// A failure that cost writes which had returned `Ok`.
    failure: Option<Error>,
}

impl Writing {
    pub fn batch(&self) -> Result<Batch> {
        Ok(Batch {
            writing: self.clone(),
            session: Arc::new(Session::open(&self.catalog, &self.meter)?),
            pack: Mutex::default(),
            ready: Mutex::default(),
            pending: Mutex::default(),
            whole_packs: Mutex::default(),
            vouched: AtomicBool::new(false),
            done: Mutex::default(),
        })
    }
}

impl Batch {
    /// As [`Store::put_with`](crate::Store::put_with), except that it takes no condition. If the
    /// source fails, the batch can go on without that object.
    pub fn put(
        &self,
        name: impl AsRef<[u8]>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<ObjectInfo> {
        if options.condition != Condition::Always {
            return Err(Error::invalid(
                "a batch takes no conditions; use `put_with`",
            ));
        }
        let mut stage = self
            .writing
            .stage(name.as_ref(), options)?
            .within(&self.session);
        stage.begin()?;
        let entry = match stage.take_in(source, options)? {
            Staged::Small(entry, content) => self.put_small(entry, &content)?,
            Staged::Large(entry, draft, _) => {
                self.claim(entry.name(), entry.version, true);
                let record = ExtentRecord::new(false, entry.size());
                self.enqueue(Some((draft, record)), [Queued::Put(entry.clone())])?;
                entry
            }
        };
        Ok(ObjectInfo::of(entry))
    }

    /// As [`Store::delete`](crate::Store::delete).
    pub fn delete(&self, name: impl AsRef<[u8]>) -> Result<()> {
        let name = checked_name(name.as_ref())?;
        self.session.cluster.check_quorum(false)?;
        let pending = self.pending.unpoisoned().get(&name).copied();
        let exists = match pending {
            Some((_, is_put)) => is_put,
            None => self
                .session
                .look_up_current(|view| view.entry(&name))?
                .is_some(),
        };
        if !exists {
            return Err(Error::NotFound { name });
        }
        let version = self.session.catalog.drafts.next_version()?;
        self.claim(&name, version, false);
        self.enqueue(None, [Queued::Delete(name, version)])
    }

    /// A committed object's metadata, if writing it again would add nothing: every node that this
    /// batch reaches has its shards, with their metadata and size right, and no repair has found it
    /// lost. Packets are not read.
    pub fn settled(&self, name: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>> {
        let name = checked_name(name.as_ref())?;
        let Some(entry) = self.session.look_up(|view| view.entry(&name))? else {
            return Ok(None);
        };
        for piece in &entry.pieces {
            if !self.is_whole(piece.extent)? {
                return Ok(None);
            }
        }
        self.vouched.store(true, Relaxed);
        Ok(Some(ObjectInfo::of(entry)))
    }

    /// Notes the file that an object was found to equal. Its version stays.
    pub(crate) fn restamp(&self, stored: &ObjectInfo, stamp: FileStamp) -> Result<()> {
        self.enqueue(
            None,
            [Queued::Restamp(
                stored.name.clone(),
                stored.version.clone(),
                stamp,
            )],
        )
    }

    /// Commits the rest. Every write that returned `Ok` is then durable, and so is every object that
    /// was found [`settled`](Self::settled).
    pub fn finish(self) -> Result<Committed> {
        let last_pack = self.pack.unpoisoned().take();
        last_pack.map(|pack| self.write_pack(pack)).transpose()?;
        let ready = std::mem::take(&mut *self.ready.unpoisoned());
        self.commit(ready)?;
        if self.vouched.load(Relaxed) {
            self.session.confirm()?;
        }
        let done = std::mem::take(&mut *self.done.unpoisoned());
        done.failure.map_or(Ok(()), Err)?;
        self.session.cluster.check_quorum(false)?;
        let missed = self.session.cluster.missed();
        tidy(&self.session, &done.mostly_dead);
        let replaced = done.replaced;
        Ok(Committed { missed, replaced })
    }

    /// Notes a write, so that earlier ones of that name are dropped whenever their turn comes.
    fn claim(&self, name: &Name, version: Version, is_put: bool) {
        let mut pending = self.pending.unpoisoned();
        let last = pending.entry(name.clone()).or_insert((version, is_put));
        *last = (*last).max((version, is_put));
    }

    fn put_small(&self, mut entry: Entry, content: &[u8]) -> Result<Entry> {
        let mut open = self.pack.unpoisoned();
        let (mut pack, mut entries) = match open.take() {
            Some(pack) => pack,
            None => {
                let version = self.session.catalog.drafts.next_version()?;
                (Pack::new(ExtentId::new(version)), Vec::new())
            }
        };
        self.claim(entry.name(), entry.version, true);
        entry.pieces.push(pack.add_content(content));
        pack.add_entry(&entry);
        entries.push(entry.clone());
        if pack.is_full() || entries.len() >= MOST_CHANGES {
            drop(open);
            self.write_pack((pack, entries))?;
        } else {
            *open = Some((pack, entries));
        }
        Ok(entry)
    }

    fn write_pack(&self, (pack, entries): (Pack, Vec<Entry>)) -> Result<()> {
        let Session {
            cluster, catalog, ..
        } = &*self.session;
        let draft = self.session.draft(pack.extent.version);
        let (record, crew) = (
            ExtentRecord::new(true, pack.object_bytes()),
            cluster.nodes.workers.all(),
        );
        let written = Encoding::write_pack(
            cluster,
            &catalog.encoders,
            draft.extent,
            &pack.into_content(),
            crew,
        );
        self.note_failure(written)?;
        self.enqueue(Some((draft, record)), entries.into_iter().map(Queued::Put))
    }

    fn enqueue(
        &self,
        extent: Option<(Draft, ExtentRecord)>,
        changes: impl IntoIterator<Item = Queued>,
    ) -> Result<()> {
        let mut ready = self.ready.unpoisoned();
        ready.bytes += extent.as_ref().map_or(0, |(_, record)| record.length);
        ready.extents.extend(extent);
        for change in changes {
            if let Queued::Delete(name, _) = &change {
                ready.deleted_bytes += name.as_bytes().len() + size_of::<Version>();
            }
            ready.changes.push(change);
        }
        if ready.changes.len() < MOST_CHANGES
            && ready.bytes < MOST_BYTES
            && ready.deleted_bytes < MOST_DELETED_BYTES
        {
            return Ok(());
        }
        let due = std::mem::take(&mut *ready);
        drop(ready);
        self.note_failure(self.commit(due))
    }

    fn note_failure(&self, outcome: Result<()>) -> Result<()> {
        outcome.inspect_err(|error| self.done.unpoisoned().failure = Some(error.duplicate()))
    }

    fn commit(&self, ready: Ready) -> Result<()> {
        if ready.changes.is_empty() {
            return Ok(());
        }
        let mut transaction = self.session.begin()?;
        for (draft, record) in ready.extents {
            transaction.add_extent(draft, record);
        }
        let mut replaced = 0;
        for change in &ready.changes {
            replaced += usize::from(self.apply(&mut transaction, change)?);
        }
        let outcome = transaction.commit()?;
        let mut pending = self.pending.unpoisoned();
        for (name, version) in ready.changes.iter().filter_map(Queued::claim) {
            if pending.get(name).is_some_and(|last| last.0 == version) {
                pending.remove(name);
            }
        }
        let mut done = self.done.unpoisoned();
        done.replaced += replaced;
        // Those of later commits are the likelier to be there still.
        done.mostly_dead.splice(..0, outcome.mostly_dead);
        Ok(())
    }

    /// Returns whether a put replaced an object.
    fn apply(&self, transaction: &mut Transaction<'_>, change: &Queued) -> Result<bool> {
        let last = |name| self.pending.unpoisoned().get(name).map(|last| last.0);
        if change
            .claim()
            .is_some_and(|(name, version)| last(name) != Some(version))
        {
            return Ok(false);
        }
        match change {
            Queued::Put(entry) => {
                return Ok(change::put(transaction, entry, &Condition::Always)?.is_some());
            }
            Queued::Delete(name, version) => change::delete(transaction, name, *version)?,
            Queued::Restamp(name, version, stamp) => {
                if let Some(old) = transaction
                    .entry(name)?
                    .filter(|old| old.version.to_string() == *version)
                {
                    let new = Entry {
                        source: Some(*stamp),
                        ..old.clone()
                    };
                    transaction.replace(name, Some(&old), Some(new))?;
                }
            }
        }
        Ok(false)
    }

    fn is_whole(&self, extent: ExtentId) -> Result<bool> {
        if let Some(&is_whole) = self.whole_packs.unpoisoned().get(&extent) {
            return Ok(is_whole);
        }
        let cluster = &self.session.cluster;
        let Some(record) = self.session.look_up(|view| view.extent(extent))? else {
            return Ok(false);
        };
        // Workers come to a pack together, and wait here so that one looks at it for all.
        let mut known = record.pack.then(|| self.whole_packs.unpoisoned());
        if let Some(&is_whole) = known.as_ref().and_then(|known| known.get(&extent)) {
            return Ok(is_whole);
        }
        let set = OpenExtent::open(cluster, extent, Access::Cached, &Arc::default())?.set;
        let is_whole = !record.lost
            && set.is_some_and(|set| {
                let has = |node| {
                    set.on(node)
                        .is_some_and(|s| s.looks_whole && !set.is_outdated(s))
                };
                cluster.writable().all(|member| has(member.id))
            });
        known.as_mut().map(|known| known.insert(extent, is_whole));
        Ok(is_whole)
    }
}

impl Queued {
    fn claim(&self) -> Option<(&Name, Version)> {
        match self {
            Self::Put(entry) => Some((entry.name(), entry.version)),
            Self::Delete(name, version) => Some((name, *version)),
            Self::Restamp(..) => None,
        }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").finish_non_exhaustive()
    }
}
