//! What the threads of one process share of a store's catalog.

use std::sync::{Arc, Mutex};

use super::format1::Scope;
use super::head::Head;
use super::runs::BlockCache;
use super::view::View;
use crate::code::NodeId;
use crate::shard::Roster;
use crate::store::cluster::{Cluster, Nodes};
use crate::store::error::{Error, Result};
use crate::store::extent::{Counters, Encoders};
use crate::store::status::NodeState;
use crate::sync::Unpoisoned;

/// How often the nodes are found again because their commit has another roster.
const MOST_SURVEYS: usize = 12;

pub(in crate::store) struct Catalog {
    pub nodes: Arc<Nodes>,
    pub counters: Arc<Counters>,
    pub encoders: Encoders,
    blocks: Arc<BlockCache>,
    /// The last view, if every node was online and up to date in it.
    last_faultless: Mutex<Option<RememberedView>>,
    /// The extra reserve that this process last gave every node. `None` until it first has.
    pub(super) extra_reserve: Mutex<Option<u64>>,
}

/// The parts of a view that hold no file and no lock.
#[derive(Clone)]
struct RememberedView {
    cluster: Arc<Cluster>,
    head: Arc<Head>,
}

impl Catalog {
    pub fn new(nodes: Nodes) -> Arc<Self> {
        let nodes = Arc::new(nodes);
        Arc::new(Self {
            counters: Arc::new(Counters::new(&nodes)),
            nodes,
            encoders: Encoders::default(),
            blocks: Arc::default(),
            last_faultless: Mutex::default(),
            extra_reserve: Mutex::default(),
        })
    }

    /// The current commit, for a reader. While nothing changes, this costs one listing a node.
    pub fn view(&self, scope: Scope<'_>) -> Result<View> {
        let known = self.last_faultless.unpoisoned().clone();
        if let Some(RememberedView { cluster, head }) = known
            && is_faultless(&cluster, &head)
            && head.is_unchanged(&cluster)
        {
            return Ok(View::new(cluster, head, &self.blocks));
        }
        let view = self.view_of(Cluster::recent, |cluster| Head::read(cluster, scope))?;
        self.remember(view).checked()
    }

    /// The current commit, with every marker and commit read afresh. The catalog may be lost.
    pub fn survey(&self, scope: Scope<'_>) -> Result<View> {
        let view = self.view_of(Cluster::survey, |cluster| Head::read(cluster, scope))?;
        Ok(self.remember(view))
    }

    /// The current commit for a check: read afresh, and with the writers that are at work.
    pub fn survey_with_writers(&self, scope: Scope<'_>) -> Result<View> {
        self.view_of(Cluster::survey, |cluster| {
            Head::read_with_writers(cluster, scope, &self.counters)
        })
    }

    /// The current commit, with the nodes of its own roster. Those say which commit is current, and
    /// that says which they are, so `survey` and `read` take turns until they agree.
    pub fn find_head(
        &self,
        survey: impl Fn(&Arc<Nodes>, Option<&Arc<Roster>>) -> Result<Cluster>,
        read: impl Fn(&Cluster) -> Result<Head>,
    ) -> Result<(Cluster, Head)> {
        let mut roster = None;
        let mut followed = Vec::new();
        for _ in 0..MOST_SURVEYS {
            let cluster = survey(&self.nodes, roster.as_ref())?;
            let mut head = read(&cluster)?;
            // A commit that its own members pass over would lead round in a circle.
            let id = head.commit().id;
            let times = followed.iter().filter(|&&other| other == id).count();
            let is_circling = times >= 2 && followed.iter().max() == Some(&id);
            if is_circling && head.other_roster(&cluster).is_some() {
                head = head.overruling(&cluster, &[id])?;
            }
            roster = head.other_roster(&cluster);
            if roster.is_none() {
                return Ok((cluster, head));
            }
            followed.push(head.commit().id);
        }
        Err(Error::overtaken())
    }

    pub fn read_for_writer(&self, cluster: &Cluster) -> Result<Head> {
        Head::read_with_writers(cluster, Scope::Everything, &self.counters)
    }

    fn remember(&self, view: View) -> View {
        let known = RememberedView {
            cluster: Arc::clone(&view.cluster),
            head: Arc::clone(&view.head),
        };
        *self.last_faultless.unpoisoned() =
            is_faultless(&view.cluster, &view.head).then_some(known);
        view
    }

    fn view_of(
        &self,
        survey: fn(&Arc<Nodes>, Option<&Arc<Roster>>) -> Result<Cluster>,
        read: impl Fn(&Cluster) -> Result<Head>,
    ) -> Result<View> {
        let (mut cluster, head) = self.find_head(survey, read)?;
        mark_diverged(&mut cluster, head.diverged());
        Ok(self.join(cluster, head))
    }

    /// Makes a view of what [`find_head`](Self::find_head) gave, and takes note of its roster.
    pub fn join(&self, cluster: Cluster, head: Head) -> View {
        self.nodes.note_roster(&cluster.roster);
        self.view_through(cluster, Arc::new(head))
    }

    pub(super) fn view_through(&self, cluster: Cluster, head: Arc<Head>) -> View {
        cluster.set_usage(&head.commit().usage);
        View::new(Arc::new(cluster), head, &self.blocks)
    }
}

/// Takes out the nodes that contradict the current commit.
pub(in crate::store) fn mark_diverged(cluster: &mut Cluster, diverged: &[NodeId]) {
    let members = cluster.members.iter_mut();
    for member in members.filter(|member| diverged.contains(&member.id)) {
        let node = member.id;
        member.set_state(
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
        && cluster.retired.is_empty()
        && cluster.members.iter().all(|member| {
            member.state == NodeState::Online
                && member.readable().is_some()
                && head.is_up_to_date(member.id)
        })
}
