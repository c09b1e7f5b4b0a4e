//! What the threads of one process share of a store's catalog.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};

use super::format1::Scope;
use super::head::{Basis, Head};
use super::runs::BlockCache;
use super::view::View;
use crate::code::NodeId;
use crate::store::cluster::{Cluster, Nodes};
use crate::store::error::Result;
use crate::store::extent::{Drafts, Encoders};
use crate::store::status::NodeState;
use crate::sync::Unpoisoned;

pub(in crate::store) struct Catalog {
    pub nodes: Arc<Nodes>,
    pub drafts: Arc<Drafts>,
    pub encoders: Encoders,
    pub(super) blocks: Arc<BlockCache>,
    /// The last view in which every node was online and level. It holds no file and no lock.
    level: Mutex<Option<(Arc<Cluster>, Arc<Head>)>>,
    turn: Mutex<Turn>,
    /// Whether the nodes' reserves have been seen to since any could have been used.
    pub(super) has_reserves: AtomicBool,
}

/// Whoever holds this may change the catalog and the markers. It is never held while the pool works.
#[derive(Default)]
pub(in crate::store) struct Turn {
    /// Counts changes. What was read under the lock is up to date while this stands still.
    pub(super) changes: u64,
    /// Each node that has been given a new Q, and the count when that last happened.
    pub(super) redrawn: BTreeMap<NodeId, u64>,
}

impl Turn {
    /// Tells other sessions that the nodes have changed, and that some have a new Q.
    pub fn note_change(&mut self, redrawn: &[NodeId]) {
        self.changes += 1;
        (self.redrawn).extend(redrawn.iter().map(|&node| (node, self.changes)));
    }
}

impl Catalog {
    pub fn new(nodes: Nodes) -> Arc<Self> {
        Arc::new(Self {
            drafts: Arc::new(Drafts::new(nodes.options.id_seed)),
            nodes: Arc::new(nodes),
            encoders: Encoders::default(),
            blocks: Arc::default(),
            level: Mutex::default(),
            turn: Mutex::default(),
            has_reserves: AtomicBool::new(false),
        })
    }

    pub fn turn(&self) -> MutexGuard<'_, Turn> {
        self.turn.unpoisoned()
    }

    /// The current commit, for a reader. While nothing changes, this costs one listing a node.
    pub fn view(&self, scope: Scope<'_>) -> Result<View> {
        let known = self.level.unpoisoned().clone();
        if let Some((cluster, head)) = known
            && is_faultless(&cluster, &head)
            && head.is_unchanged(&cluster)
        {
            return Ok(View::new(cluster, head, &self.blocks));
        }
        let view = self.view_of(Cluster::recent(&self.nodes)?, scope)?;
        self.remember(view).checked()
    }

    /// The same with every marker and commit read afresh. The catalog may be lost.
    pub fn survey(&self, scope: Scope<'_>) -> Result<View> {
        let view = self.view_of(Cluster::survey(&self.nodes)?, scope)?;
        Ok(self.remember(view))
    }

    fn remember(&self, view: View) -> View {
        let known = (Arc::clone(&view.cluster), Arc::clone(&view.head));
        *self.level.unpoisoned() = is_faultless(&view.cluster, &view.head).then_some(known);
        view
    }

    fn view_of(&self, mut cluster: Cluster, scope: Scope<'_>) -> Result<View> {
        let head = Self::read_head(&mut cluster, scope)?;
        Ok(self.join(cluster, head))
    }

    /// Reads the current commit, and marks the nodes that contradict it.
    pub fn read_head(cluster: &mut Cluster, scope: Scope<'_>) -> Result<Head> {
        let head = Head::read(cluster, scope)?;
        for &node in &head.diverged {
            cluster.members[node.index()].set_state(
                NodeState::Diverged,
                format!(
                    "has diverged: it holds writes that the other nodes never saw, as a disk of a \
                     copy of this store would. It is left as it is; put the right disk back, or \
                     overwrite it with `lrrc repair STORE --node {node}`"
                ),
            );
        }
        Ok(head)
    }

    pub fn join(&self, cluster: Cluster, head: Head) -> View {
        View::new(Arc::new(cluster), Arc::new(head), &self.blocks)
    }
}

fn is_faultless(cluster: &Cluster, head: &Head) -> bool {
    head.basis == Basis::Stored
        && cluster.refusal().is_none()
        && cluster.members.iter().all(|member| {
            member.state == NodeState::Online
                && member.readable().is_some()
                && head.is_level(member.id)
        })
}
