//! What the threads of one process share of a store's catalog.

use std::sync::{Arc, Mutex};

use super::format1::Scope;
use super::head::Head;
use super::runs::BlockCache;
use super::view::View;
use crate::code::NodeId;
use crate::store::cluster::{Cluster, Nodes};
use crate::store::error::Result;
use crate::store::extent::{Counters, Encoders};
use crate::store::status::NodeState;
use crate::sync::Unpoisoned;

pub(in crate::store) struct Catalog {
    pub nodes: Arc<Nodes>,
    pub counters: Arc<Counters>,
    pub encoders: Encoders,
    blocks: Arc<BlockCache>,
    /// The last view in which every node was online and level. It holds no file and no lock.
    level: Mutex<Option<(Arc<Cluster>, Arc<Head>)>>,
    /// The extra reserve that this process last gave every node. `None` before it has seen to them.
    pub(super) extra_reserve: Mutex<Option<u64>>,
}

impl Catalog {
    pub fn new(nodes: Nodes) -> Arc<Self> {
        let nodes = Arc::new(nodes);
        Arc::new(Self {
            counters: Arc::new(Counters::new(&nodes)),
            nodes,
            encoders: Encoders::default(),
            blocks: Arc::default(),
            level: Mutex::default(),
            extra_reserve: Mutex::default(),
        })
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

    /// The current commit, with every marker and commit read afresh. The catalog may be lost.
    pub fn survey(&self, scope: Scope<'_>) -> Result<View> {
        let view = self.view_of(Cluster::survey(&self.nodes)?, scope)?;
        Ok(self.remember(view))
    }

    /// As [`survey`](Self::survey), for a check: it also finds out which writers are at work.
    pub fn survey_with_writers(&self, scope: Scope<'_>) -> Result<View> {
        let mut cluster = Cluster::survey(&self.nodes)?;
        let head = Head::read_with_writers(&cluster, scope, &self.counters)?;
        mark_diverged(&mut cluster, head.diverged());
        Ok(self.join(cluster, head))
    }

    pub fn read_for_writer(&self, cluster: &Cluster) -> Result<Head> {
        Head::read_with_writers(cluster, Scope::Everything, &self.counters)
    }

    fn remember(&self, view: View) -> View {
        let known = (Arc::clone(&view.cluster), Arc::clone(&view.head));
        *self.level.unpoisoned() = is_faultless(&view.cluster, &view.head).then_some(known);
        view
    }

    fn view_of(&self, mut cluster: Cluster, scope: Scope<'_>) -> Result<View> {
        let head = Head::read(&cluster, scope)?;
        mark_diverged(&mut cluster, head.diverged());
        Ok(self.join(cluster, head))
    }

    pub fn join(&self, cluster: Cluster, head: Head) -> View {
        View::new(Arc::new(cluster), Arc::new(head), &self.blocks)
    }
}

/// Takes out the nodes that contradict the current commit.
pub(in crate::store) fn mark_diverged(cluster: &mut Cluster, diverged: &[NodeId]) {
    for &node in diverged {
        cluster.members[node.index()].set_state(
            NodeState::Diverged,
            format!(
                "has diverged: it holds writes that the other nodes never saw, as a disk of a \
                 copy of this store would. It is left as it is; put the right disk back, or \
                 overwrite it with `lrrc repair STORE --node {node}`"
            ),
        );
    }
}

fn is_faultless(cluster: &Cluster, head: &Head) -> bool {
    head.is_stored()
        && cluster.refusal().is_none()
        && cluster.members.iter().all(|member| {
            member.state == NodeState::Online
                && member.readable().is_some()
                && head.is_level(member.id)
        })
}
