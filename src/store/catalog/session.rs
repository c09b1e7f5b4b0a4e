//! A writer's hold on the store: the locked nodes, and the latest commit that it knows of.

use std::sync::{Arc, Mutex, Weak};

use super::format1::Scope;
use super::head::{Basis, Head};
use super::state::{Catalog, Turn};
use super::transaction::{Base, Transaction};
use super::view::View;
use crate::node::Node;
use crate::shard::Version;
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;
use crate::store::extent::{Draft, Intent};
use crate::store::progress::Meter;
use crate::sync::Unpoisoned;

pub(in crate::store) struct Session {
    pub catalog: Arc<Catalog>,
    pub cluster: Arc<Cluster>,
    /// The count of changes before the markers were read.
    began: u64,
    base: Mutex<Base>,
    /// The intent of the drafts that are open.
    intent: Mutex<Weak<Intent>>,
}

impl Session {
    /// Locks the nodes for a write, or refuses if too many are away.
    pub fn open(catalog: &Arc<Catalog>, meter: &Meter) -> Result<Self> {
        let lock = || Cluster::locked(&catalog.nodes, meter);
        let session = Self::on(catalog, lock)?;
        session.check_fit()?;
        if session.view().head.basis == Basis::Stored {
            return Ok(session);
        }
        // The first commit comes before any extent, so that shards without one mean a lost catalog.
        session.begin()?.commit()?;
        let session = Self::on(catalog, lock)?;
        session.check_fit().map(|()| session)
    }

    /// A session on the nodes that `lock` gives, however few those are.
    pub fn on(catalog: &Arc<Catalog>, lock: impl FnOnce() -> Result<Cluster>) -> Result<Self> {
        let began = catalog.turn().changes;
        let mut cluster = lock()?;
        let turn = catalog.turn();
        let head = Catalog::read_head(&mut cluster, Scope::Everything)?;
        Ok(Self::prepared(catalog, &turn, catalog.join(cluster, head)).since(began))
    }

    /// A session on a view that was read in this `turn`.
    pub fn prepared(catalog: &Arc<Catalog>, turn: &Turn, view: View) -> Self {
        catalog.drafts.pass(view.head.highest_counter);
        let changes = turn.changes;
        Self {
            catalog: Arc::clone(catalog),
            cluster: Arc::clone(&view.cluster),
            began: changes,
            base: Mutex::new(Base { view, changes }),
            intent: Mutex::default(),
        }
    }

    fn since(self, began: u64) -> Self {
        Self { began, ..self }
    }

    /// Fails unless the nodes are enough to know the current commit and to take the next.
    fn check_fit(&self) -> Result<()> {
        self.cluster.check_quorum(false)?;
        let view = self.view().checked()?;
        if !view.is_complete() {
            let blind = self
                .cluster
                .writable()
                .filter(|m| !view.head.witnesses.contains(&m.id));
            blind.for_each(|member| member.leave_out("has lost its catalog; `repair` restores it"));
        }
        self.cluster.check_quorum(false)
    }

    /// The latest commit that this session has seen. Another thread may have made a later one.
    pub fn view(&self) -> View {
        self.base.unpoisoned().view.clone()
    }

    /// The latest commit of all. The `turn` keeps it so.
    pub fn current(&self, turn: &Turn) -> Result<View> {
        if self.base.unpoisoned().changes != turn.changes {
            let head = Head::read(&self.cluster, Scope::Everything)?;
            for &node in &head.diverged {
                self.cluster.member(node).leave_out("has diverged");
            }
            self.catalog.drafts.pass(head.highest_counter);
            let view = View::new(Arc::clone(&self.cluster), head.into(), &self.catalog.blocks);
            let changes = turn.changes;
            *self.base.unpoisoned() = Base { view, changes };
        }
        Ok(self.view())
    }

    /// Looks something up, in a later commit if the runs of this session's have been merged away.
    pub fn look_up<T>(&self, look: impl Fn(&View) -> Result<T>) -> Result<T> {
        look(&self.view()).or_else(|_| self.look_up_current(look))
    }

    pub fn look_up_current<T>(&self, look: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        let turn = self.catalog.turn();
        look(&self.current(&turn)?.checked()?)
    }

    /// Starts a change to the catalog. Other threads' changes wait until it is committed or dropped.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        let transaction = self.begin_in_doubt()?;
        self.check_fit().map(|()| transaction)
    }

    /// The same on a commit that may not be the latest, or on none, for a repair that has decided so.
    pub fn begin_in_doubt(&self) -> Result<Transaction<'_>> {
        let turn = self.catalog.turn();
        for (&node, _) in turn.redrawn.iter().filter(|(_, at)| **at > self.began) {
            self.cluster
                .member(node)
                .leave_out("was rebuilt during this write");
        }
        self.current(&turn)?;
        Ok(Transaction::new(&self.catalog, turn, &self.base))
    }

    /// Begins an extent that is written ahead of its commit.
    pub fn draft(&self, version: Version) -> Draft {
        let (drafts, mut shared) = (&self.catalog.drafts, self.intent.unpoisoned());
        let intent = shared.upgrade().filter(|intent| intent.covers(version));
        let intent =
            intent.unwrap_or_else(|| Intent::declare(drafts, &self.cluster, version).into());
        *shared = Arc::downgrade(&intent);
        Draft::new(drafts, &self.cluster, version, Some(intent))
    }

    /// Begins an extent that is written [beside](Transaction::commit_beside) its commit.
    pub fn draft_within_commit(&self, version: Version) -> Draft {
        Draft::new(&self.catalog.drafts, &self.cluster, version, None)
    }

    /// Makes sure of the current commit, whose writer may have been killed before it had synced it,
    /// or before it had reached every node.
    pub fn confirm(&self) -> Result<()> {
        if self.cluster.nodes.options.sync {
            self.cluster.sync_with(Node::sync_all);
        }
        let transaction = self.begin()?;
        let head = &transaction.base().head;
        let is_level = |member: &Member| head.is_level(member.id) && member.is_migrated();
        let is_level = self.cluster.writable().all(is_level);
        // A write that was cut off may have reached a node that is away, and must not come after this.
        let mut pending = head.pending().into_iter();
        match is_level && pending.all(|id| self.catalog.drafts.is_open(id)) {
            true => Ok(()),
            false => transaction.commit().map(drop),
        }
    }
}
