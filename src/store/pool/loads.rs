//! Moves that are being planned, and the room that they would leave on each node. No I/O but to ask for that.

use crate::code::NodeId;
use crate::shard::{ExtentId, PerNode, Placement, Roster, Usage};
use crate::store::catalog::View;
use crate::store::cluster::{Room, Rooms, most_in_zone};

/// Other nodes for some shards of an extent.
#[derive(Clone)]
pub(super) struct Move {
    pub extent: ExtentId,
    pub from: Placement,
    pub to: Placement,
    pub shard_bytes: u64,
}

impl Move {
    /// A move that leaves every shard where it is, for a plan to change.
    pub fn staying(extent: ExtentId, placement: &Placement, length: u64) -> Self {
        Self {
            extent,
            from: placement.clone(),
            to: placement.clone(),
            shard_bytes: Usage::shard_bytes(placement.layout(), length),
        }
    }

    pub fn targets(&self) -> impl Iterator<Item = NodeId> {
        self.to.nodes_not_in(&self.from)
    }

    pub fn bytes(&self) -> u64 {
        self.targets().count() as u64 * self.shard_bytes
    }
}

pub(super) fn total_bytes(moves: &[Move]) -> u64 {
    moves.iter().map(Move::bytes).sum()
}

pub(super) struct Loads {
    /// The nodes that may be given shards, as they were before any move.
    pub before: Rooms,
    pub zones: PerNode<usize>,
    pub free: PerNode<u64>,
    pub used: PerNode<u64>,
    /// The bytes that the moves would write to each node.
    pub given: PerNode<u64>,
}

impl Loads {
    /// The loads of the nodes that stay in `roster` and take writes.
    pub fn new(view: &View, roster: &Roster) -> Self {
        let cluster = &view.cluster;
        cluster.set_usage(&view.usage());
        let staying = roster.staying().map(|node| cluster.member(node));
        let takers = Vec::from_iter(staying.filter(|member| member.takes_writes()));
        let rooms = cluster.rooms_of(&takers);
        Self {
            zones: roster.zones(),
            free: rooms.iter().map(|room| (room.node, room.free)).collect(),
            used: rooms.iter().map(|room| (room.node, room.used)).collect(),
            given: PerNode::default(),
            before: Rooms::new(roster.layout, rooms),
        }
    }

    /// The shards of an extent in the zone of `node`, on the nodes that `counts` picks.
    pub fn in_zone_of(
        &self,
        node: NodeId,
        placement: &Placement,
        counts: impl Fn(NodeId) -> bool,
    ) -> usize {
        let holders = placement.nodes().iter().copied();
        holders
            .filter(|&other| self.zones[other] == self.zones[node] && counts(other))
            .count()
    }

    /// The nodes that have room for one more shard of an extent, beside the ones that are `staying`.
    pub fn targets(
        &self,
        planned: &Move,
        staying: impl Fn(NodeId) -> bool,
    ) -> impl Iterator<Item = NodeId> {
        let most = most_in_zone(planned.to.layout());
        let nodes = self.before.all().iter().map(|room: &Room| room.node);
        nodes.filter(move |&node| {
            self.free[node] >= planned.shard_bytes
                && !planned.to.has(node)
                && !planned.from.has(node)
                && self.in_zone_of(node, &planned.to, &staying) < most
        })
    }

    /// Plans to move the shard on `from` to `to`, and counts the room that this frees and takes.
    pub fn shift(&mut self, planned: &mut Move, from: NodeId, to: NodeId) {
        let bytes = planned.shard_bytes;
        planned.to = planned.to.moved(from, to);
        self.free[from] = self.free[from].saturating_add(bytes);
        self.used[from] = self.used[from].saturating_sub(bytes);
        self.free[to] = self.free[to].saturating_sub(bytes);
        self.used[to] += bytes;
        self.given[to] += bytes;
    }
}
