//! One brief hold of the lock: the nodes, and the commit that is current while it lasts.

use std::sync::Arc;

use super::format1::Scope;
use super::head::Head;
use super::publish::{Allowance, Publisher};
use super::state::{Catalog, mark_diverged};
use super::transaction::Transaction;
use super::view::View;
use crate::shard::Version;
use crate::store::cluster::{Claims, Cluster, Hold, Member, Turn, Unclaimed};
use crate::store::error::Result;
use crate::store::extent::Intent;
use crate::store::progress::Meter;

pub(in crate::store) struct Session<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) view: View,
    /// Whether some node offers no claim, so that the lock goes on to a [`Hold`].
    passes_lock_on: bool,
    /// The last field to be dropped, so that the next thread finds the lock free.
    pub(super) turn: Turn<'a>,
}

impl<'a> Session<'a> {
    /// Locks the nodes for a write, or refuses if too many are away.
    pub fn open(catalog: &'a Catalog, meter: &Meter) -> Result<Self> {
        let mut session = Self::open_to_delete(catalog, meter)?;
        if session.view.head.is_stored() {
            return Ok(session);
        }
        // The first commit comes before any extent, so that shards without one mean a lost catalog.
        session.begin().commit()?;
        drop(session);
        Self::open_to_delete(catalog, meter)
    }

    /// Locks the nodes for a write that adds no extent, or refuses if too many are away. Unlike
    /// [`open`](Self::open), it makes no first commit in a store that has none.
    pub fn open_to_delete(catalog: &'a Catalog, meter: &Meter) -> Result<Self> {
        let session = Self::lock(catalog, meter)?;
        session.check_fit()?;
        Ok(session)
    }

    /// Locks the nodes that are online, however few those are.
    pub(super) fn lock(catalog: &'a Catalog, meter: &Meter) -> Result<Self> {
        let turn = Turn::take(&catalog.nodes);
        let (mut cluster, head) = catalog.find_head(
            |nodes, roster| Cluster::locked(nodes, roster, &turn, Member::is_online, meter),
            |cluster| catalog.read_for_writer(cluster),
        )?;
        mark_diverged(&mut cluster, head.diverged());
        Ok(Self::new(catalog, turn, cluster, head))
    }

    /// A session on nodes that were locked and read in this `turn`, however few those are.
    pub fn new(catalog: &'a Catalog, turn: Turn<'a>, cluster: Cluster, head: Head) -> Self {
        catalog.counters.pass(head.highest_counter());
        catalog.counters.note_earlier(&head.commit().earlier);
        for member in &cluster.members {
            if !member.is_marked() {
                member.log_left_out();
            }
        }
        Self {
            catalog,
            view: catalog.join(cluster, head),
            passes_lock_on: false,
            turn,
        }
    }

    /// Fails unless the nodes are enough to know the current commit and to take the next.
    fn check_fit(&self) -> Result<()> {
        let view = &self.view;
        let cluster = self.cluster();
        cluster.check_quorum(false)?;
        view.unless_overtaken(view.check())?;
        if !view.is_complete() {
            for member in cluster.writable() {
                if !view.head.is_witness(member.id) {
                    member.leave_out("has lost its catalog; `repair` restores it");
                }
            }
        }
        cluster.check_quorum(false)
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.view.cluster
    }

    /// The current commit.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// Starts a change to the catalog.
    pub fn begin(&mut self) -> Transaction<'_> {
        Transaction::new(self.catalog, &mut self.view)
    }

    /// Reads the nodes again, after a commit that may have reached only some of them.
    pub fn read_again(&mut self) -> Result<()> {
        let head = self.catalog.read_for_writer(self.cluster())?;
        self.catalog.counters.pass(head.highest_counter());
        self.view = self.view.with_head(head);
        Ok(())
    }

    /// Gives the writable nodes `claims`, under which they can be written once this session is over.
    pub fn hold(&mut self, claims: &mut Claims, unclaimed: Unclaimed) -> Hold {
        self.passes_lock_on = !self.view.cluster.claim(claims, unclaimed);
        Hold::new(&self.view.cluster)
    }

    /// Declares that extents from `first` on are about to be written.
    pub fn declare(mut self, first: Version) -> Result<Arc<Intent>> {
        let version = Intent::version_for(first);
        // Before the extents take any room that a delete which was cut off has left free.
        let publisher = Publisher::new(self.catalog, &self.view, Allowance::Free);
        publisher.grow_reserves(self.view.head.commit());
        let mut claims = Claims::none(&self.catalog.nodes, Intent::claim_name(version));
        let hold = self.hold(&mut claims, Unclaimed::LeaveOut);
        let intent = Intent::declare(&self.catalog.counters, version, hold, claims);
        self.cluster().check_quorum(false)?;
        Ok(Arc::new(intent))
    }

    /// The current commit, made durable on a quorum first if its writer may have been cut off.
    pub fn into_durable_view(mut self) -> Result<View> {
        self.begin().commit_unless_idle()?;
        Ok(self.view.clone())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if !self.passes_lock_on {
            self.view.cluster.unlock();
        }
    }
}

/// The current commit, which no loss within the store's promises can take back. An answer that
/// says "already done" must rest on this. It takes the lock only if a write may be unfinished.
pub(in crate::store) fn durable_view(catalog: &Catalog, meter: &Meter) -> Result<View> {
    match catalog.view(Scope::Everything)? {
        view if view.head.is_settled(&view.cluster) => Ok(view),
        _ => Session::open(catalog, meter)?.into_durable_view(),
    }
}
