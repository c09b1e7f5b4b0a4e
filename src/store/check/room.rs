//! What the nodes' sizes and zones mean for a store: the room that is left, and the zones it can lose.

use std::collections::BTreeMap;

use super::inspect::ExtentHealth;
use super::sharing::bearable_groups;
use crate::code::NodeId;
use crate::shard::{PerNode, Usage};
use crate::store::cluster::{Cluster, UNKNOWN_ROOM, most_in_zone};
use crate::store::read::ProblemKind;

/// A rebalance is worth telling of if it adds one part in this many to the size of the store.
const WORTHWHILE_GAIN: u64 = 50;

/// The content that still fits, and what a rebalance would add to that.
pub(super) fn usable_room(cluster: &Cluster) -> (Option<u64>, u64) {
    let (rooms, layout) = (cluster.rooms(), cluster.layout());
    let level = rooms.level();
    if rooms.all().len() < layout.n() || level > UNKNOWN_ROOM / 2 {
        return (None, 0);
    }
    let can_move =
        cluster.roster.fixed_placement().is_none() && rooms.all().len() == cluster.members.len();
    let gain = Some(rooms.best_level() - level)
        .filter(|&gain| can_move && gain > rooms.emptied().level() / WORTHWHILE_GAIN);
    let content = |shard_bytes| Usage::content_bytes(layout, shard_bytes);
    (Some(content(level)), gain.map_or(0, content))
}

pub(super) struct Zones(PerNode<usize>);

impl Zones {
    pub fn of(cluster: &Cluster) -> Self {
        Self(cluster.roster.zones())
    }

    fn sizes(&self, nodes: impl Iterator<Item = NodeId>) -> impl Iterator<Item = usize> {
        let mut sizes: BTreeMap<usize, usize> = BTreeMap::new();
        nodes.for_each(|node| *sizes.entry(self.0[node]).or_default() += 1);
        sizes.into_values()
    }

    /// How many zones an extent can lose, whichever they are.
    pub fn bearable_by(&self, extent: &ExtentHealth) -> usize {
        let has_shard = |node: &NodeId| {
            let is_absent = |kind| matches!(kind, ProblemKind::Missing | ProblemKind::Unavailable);
            !extent
                .problems
                .iter()
                .any(|p| p.node == *node && is_absent(p.kind))
        };
        let holders = extent.placement.nodes().iter().copied().filter(has_shard);
        bearable_groups(self.sizes(holders), extent.margin.bearable_losses)
    }

    /// The same for the worst extent that a write could make now.
    pub fn bearable_by_new(&self, cluster: &Cluster) -> usize {
        let most = most_in_zone(cluster.layout());
        let sizes = self.sizes(cluster.takers().into_iter().map(|member| member.id));
        bearable_groups(sizes.map(|size| size.min(most)), most)
    }
}
