//! What the nodes' sizes and zones mean for a store: the room that is left, and the zones it can lose.

use std::collections::BTreeMap;

use super::inspect::ExtentHealth;
use super::sharing::bearable_groups;
use crate::code::NodeId;
use crate::shard::{PerNode, Usage};
use crate::store::cluster::{Cluster, UNKNOWN_ROOM, most_in_zone};
use crate::store::read::{Problem, ProblemKind};

/// A rebalance is worth telling of if it adds one part in this many to the size of the store.
const WORTHWHILE_GAIN: u64 = 50;

/// In bytes of content.
#[derive(Default)]
pub(super) struct UsableRoom {
    /// What still fits. `None` if the nodes at hand cannot tell.
    pub free: Option<u64>,
    /// What a rebalance would add to that. Zero if it is not worth one.
    pub rebalance_gain: u64,
}

pub(super) fn usable_room(cluster: &Cluster) -> UsableRoom {
    let rooms = cluster.rooms();
    let layout = cluster.layout();
    let free_per_shard = rooms.room_per_position();
    if rooms.all().len() < layout.n() || free_per_shard > UNKNOWN_ROOM / 2 {
        return UsableRoom::default();
    }
    let can_move =
        cluster.roster.fixed_placement().is_none() && rooms.all().len() == cluster.members.len();
    let gain = rooms.best_room_per_position() - free_per_shard;
    let is_worthwhile = can_move && gain > rooms.emptied().room_per_position() / WORTHWHILE_GAIN;
    let content = |shard_bytes| Usage::content_bytes(layout, shard_bytes);
    UsableRoom {
        free: Some(content(free_per_shard)),
        rebalance_gain: if is_worthwhile { content(gain) } else { 0 },
    }
}

pub(super) struct Zones(PerNode<usize>);

impl Zones {
    pub fn of(cluster: &Cluster) -> Self {
        Self(cluster.roster.zones())
    }

    fn sizes(&self, nodes: impl Iterator<Item = NodeId>) -> impl Iterator<Item = usize> {
        let mut sizes: BTreeMap<usize, usize> = BTreeMap::new();
        for node in nodes {
            *sizes.entry(self.0[node]).or_default() += 1;
        }
        sizes.into_values()
    }

    /// How many zones an extent can lose, whichever they are.
    pub fn bearable_by(&self, extent: &ExtentHealth) -> usize {
        let is_absence = |problem: &&Problem| {
            matches!(
                problem.kind,
                ProblemKind::Missing | ProblemKind::Unavailable
            )
        };
        let has_shard = |node: &NodeId| {
            let mut absences = extent.problems.iter().filter(is_absence);
            absences.all(|absence| absence.node != *node)
        };
        let holders = extent.placement.nodes().iter().copied().filter(has_shard);
        bearable_groups(self.sizes(holders), extent.margin.bearable_losses)
    }

    /// How many zones the worst extent that a write could make now can lose.
    pub fn bearable_by_new(&self, cluster: &Cluster) -> usize {
        let most = most_in_zone(cluster.layout());
        let sizes = self.sizes(cluster.takers().into_iter().map(|member| member.id));
        bearable_groups(sizes.map(|size| size.min(most)), most)
    }
}
