//! What a check finds.

use std::ops::Range;
use std::time::SystemTime;

use super::sharing::Sharing;
use crate::code::NodeId;
use crate::shard::Name;
use crate::store::read::Problem;
use crate::store::status::{NodeState, NodeStatus};

/// An object with something wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectHealth {
    /// Its name. The catalog has that of every object, so it is never `None`.
    pub name: Option<Name>,
    /// If it is a [kept](crate::Store::set_keep) version, when it was replaced or deleted.
    pub until: Option<SystemTime>,
    /// How the names of the files that hold it begin, on every node. Small objects share theirs.
    pub key: String,
    /// The nodes that have trouble with it.
    pub problems: Vec<Problem>,
    /// The bytes that cannot be recovered. Empty if none are, or if the length is unknown.
    pub lost: Vec<Range<u64>>,
    /// It survives the loss of any this many more nodes. `None` if some of it is lost already.
    pub bearable_losses: Option<usize>,
}

/// One node, and the number of objects that have each kind of [problem](crate::ProblemKind) on it. A node
/// whose copy of the catalog is behind or damaged counts at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeHealth {
    /// The node as a whole.
    pub status: NodeStatus,
    /// Objects that it has no shard of.
    pub missing: usize,
    /// Objects of which it has an outdated shard, deleted ones included.
    pub stale: usize,
    /// Objects whose shard is damaged.
    pub damaged: usize,
    /// Writes that were cut off before they had committed on it.
    pub uncommitted: usize,
    /// The size of its shards of the objects that were looked at, and of its catalog.
    pub used_bytes: u64,
    /// The space left where it lies and within its capacity, if it can tell.
    pub free_bytes: Option<u64>,
    /// The name that it shares with the nodes that may be lost along with it.
    pub zone: Option<String>,
    /// The most that it is given to hold, if that has been set.
    pub capacity: Option<u64>,
    /// Whether it is being removed.
    pub is_leaving: bool,
    /// Whether its file system is mounted read-only, so that writes and repairs miss it.
    pub read_only: bool,
    /// When a repair last finished reading every packet on it.
    pub last_scrub: Option<SystemTime>,
    /// The bad packets that repairs have made good on it so far.
    pub packets_healed: u64,
    /// Those of them that the last finished scrub healed, or a repair since.
    pub packets_healed_lately: u64,
}

impl NodeHealth {
    /// Whether it is online and nothing on it is wrong.
    pub fn is_healthy(&self) -> bool {
        self.status.state == NodeState::Online && !self.has_problems()
    }

    pub(super) fn has_problems(&self) -> bool {
        self.missing + self.stale + self.damaged + self.uncommitted > 0
    }
}

/// What [`Store::verify`](crate::Store::verify) found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// Every node, in the order of their numbers. Those may have gaps once a node has been removed.
    pub nodes: Vec<NodeHealth>,
    /// The objects with a problem, by name.
    pub objects: Vec<ObjectHealth>,
    /// Objects looked at.
    pub objects_checked: usize,
    /// The size of their contents.
    pub content_bytes: u64,
    /// The versions that the store's [history](crate::Store::set_keep) keeps, beside its objects.
    pub kept_versions: u64,
    /// The sum of their sizes. They take less room where they share content, as after a rename.
    pub kept_bytes: u64,
    /// Bytes read from the nodes' storage.
    pub bytes_read: u64,
    /// Everything survives the loss of any this many more nodes. `None` if something is lost
    /// already, or if too few nodes are at hand to tell.
    pub bearable_losses: Option<usize>,
    /// Everything survives the loss of any this many more zones. A node that has no zone counts as
    /// one. `None` if [`bearable_losses`](Self::bearable_losses) is.
    pub bearable_zones: Option<usize>,
    /// How many nodes a write may miss.
    pub max_away: usize,
    /// About how much more content fits. `None` if the nodes at hand cannot tell.
    pub usable_free_bytes: Option<u64>,
    /// About what a [rebalance](crate::Store::rebalance) would add to that. Zero if it is not worth one.
    pub rebalance_gain_bytes: u64,
    /// The content looked at that has another layout than the store, since a conversion is unfinished.
    pub unconverted_bytes: u64,
    /// The nodes that are likely to be lost together.
    pub sharing: Sharing,
    /// Files of old or abandoned versions. They cost only space, and a repair removes them.
    pub leftover_files: usize,
    /// Anything else that a person should know.
    pub notes: Vec<String>,
}

impl Health {
    /// Whether the store has all its redundancy.
    pub fn is_healthy(&self) -> bool {
        self.objects.is_empty() && self.nodes.iter().all(NodeHealth::is_healthy)
    }

    /// Whether everything can be read from the nodes at hand.
    pub fn is_recoverable(&self) -> bool {
        self.bearable_losses.is_some()
    }

    pub(super) fn node_mut(&mut self, node: NodeId) -> Option<&mut NodeHealth> {
        let node_of = |health: &NodeHealth| health.status.node;
        let index = self.nodes.binary_search_by_key(&node, node_of).ok()?;
        self.nodes.get_mut(index)
    }

    /// Lowers the bearable losses to at most `losses`. `None` is lower than any number.
    pub(super) fn limit_losses(&mut self, losses: Option<usize>) {
        self.bearable_losses = self.bearable_losses.min(losses);
    }

    /// Lowers the bearable zones to at most `zones`.
    pub(super) fn limit_zones(&mut self, zones: usize) {
        self.bearable_zones = self.bearable_zones.min(Some(zones));
    }

    /// Does nothing for a node that was added after the check began.
    pub(super) fn update(&mut self, node: NodeId, change: impl FnOnce(&mut NodeHealth)) {
        if let Some(health) = self.node_mut(node) {
            change(health);
        }
    }
}
