//! What every way of writing starts from.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use super::order::Order;
use crate::shard::{ExtentId, Pack};
use crate::store::catalog::{Catalog, Scope, Session, View};
use crate::store::cluster::{Claims, Cluster, IfFull, Member, Unclaimed, pack_reserve};
use crate::store::error::Result;
use crate::store::extent::{Draft, Encoding, Intent, WrittenExtent};
use crate::store::progress::Meter;
use crate::store::workers::JobThreads;
use crate::sync::Unpoisoned;

#[derive(Clone)]
pub(in crate::store) struct Writing {
    pub catalog: Arc<Catalog>,
    pub meter: Meter,
    pub(super) order: Arc<Order>,
    /// Set while some thread of this process merges small packs.
    pub(super) is_merging: Arc<AtomicBool>,
    /// Set while one removes old versions.
    pub(super) is_expiring: Arc<AtomicBool>,
}

impl Writing {
    pub fn new(catalog: &Arc<Catalog>) -> Self {
        Self {
            catalog: Arc::clone(catalog),
            meter: Meter::default(),
            order: Arc::default(),
            is_merging: Arc::default(),
            is_expiring: Arc::default(),
        }
    }

    /// Takes the lock for a commit, which may be one that `only_deletes`.
    pub(super) fn session(&self, only_deletes: bool) -> Result<Session<'_>> {
        if only_deletes {
            Session::open_to_delete(&self.catalog, &self.meter)
        } else {
            Session::open(&self.catalog, &self.meter)
        }
    }

    /// The catalog as a write begins. It fails if a commit would, for lack of nodes. The lock is
    /// taken only to find out why.
    pub(super) fn first_view(&self, scope: Scope<'_>) -> Result<View> {
        let can_be_asked = |member: &Member| member.is_online() && member.readable().is_some();
        let is_fit = |view: &View| view.is_complete() && view.cluster.is_quorum(can_be_asked);
        match self.catalog.view(scope).ok().filter(is_fit) {
            Some(view) => Ok(view),
            None => Ok(self.session(true)?.view().clone()),
        }
    }

    /// Ends `session`, and has `write` change files that no commit names.
    pub fn write_after<T>(
        &self,
        mut session: Session<'_>,
        write: impl FnOnce(&Cluster) -> T,
    ) -> Result<T> {
        let name = Intent::claim_name(self.catalog.counters.next_version()?);
        let mut claims = Claims::none(&self.catalog.nodes, name);
        let hold = session.hold(&mut claims, Unclaimed::KeepLock);
        drop(session);
        Ok(write(&hold.cluster))
    }

    /// Makes `extents` durable, if the store's writes wait for that.
    pub(super) fn sync(&self, extents: &[WrittenExtent]) {
        if self.catalog.nodes.options.sync {
            WrittenExtent::sync_all(extents);
        }
    }
}

/// The intent that the extents of one write, or of one batch, are written under.
#[derive(Default)]
pub(super) struct IntentSlot(Mutex<Option<Arc<Intent>>>);

impl IntentSlot {
    /// Returns the intent to write a new extent under, and the id of that extent. It gets a new id
    /// unless `id` gives one.
    pub fn begin(
        &self,
        writing: &Writing,
        id: Option<ExtentId>,
    ) -> Result<(Arc<Intent>, ExtentId)> {
        let choose_id = || match id {
            Some(id) => Ok(id),
            None => writing.catalog.counters.next_extent(),
        };
        let mut slot = self.0.unpoisoned();
        if let Some(intent) = &*slot {
            let id = choose_id()?;
            if intent.covers(id.version) {
                return Ok((Arc::clone(intent), id));
            }
        }
        let session = writing.session(false)?;
        let id = choose_id()?;
        let intent = slot.insert(session.declare(id.version)?);
        Ok((Arc::clone(intent), id))
    }

    /// Writes a pack, and first gives each disk a `reserve` of at least that many bytes.
    pub fn write_pack(
        &self,
        writing: &Writing,
        pack: Pack,
        reserve: Option<u64>,
        if_full: IfFull,
        threads: JobThreads<'_>,
    ) -> Result<WrittenExtent> {
        let (intent, id) = self.begin(writing, Some(pack.extent))?;
        if let Some(bytes) = reserve {
            pack_reserve::grow(intent.cluster(), bytes);
        }
        let length = pack.object_bytes();
        let draft = Draft::new(&intent, id, intent.cluster().place(length, if_full)?);
        let encoders = &writing.catalog.encoders;
        let manifest =
            Encoding::write_pack(draft.cluster(), encoders, pack, &draft.placement, threads)?;
        Ok(draft.finish(&manifest, length))
    }

    /// Has later extents look at the nodes afresh, and so try again any that has failed.
    pub fn clear(&self) {
        let intent = self.0.unpoisoned().take();
        drop(intent);
    }
}
