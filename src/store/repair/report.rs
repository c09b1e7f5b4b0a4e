//! What a repair did, what it cost, and what it left.

use std::collections::BTreeMap;

use super::explain::Explanation;
use crate::code::{Fallback, NodeId};
use crate::store::check::ObjectHealth;
use crate::store::status::NodeStatus;

/// The work done on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeRepair {
    /// Whether it was given a marker that it lacked.
    pub marked: bool,
    /// Whether its copy of the catalog was behind or damaged, and was brought up to date.
    pub catalog_restored: bool,
    /// Shards written whole.
    pub shards_rebuilt: usize,
    /// Shards that had parts written again, or only lacked their name.
    pub shards_mended: usize,
    /// Packets written again within those.
    pub packets_healed: u64,
    /// Set if some shard took more packets than the layout's usual repair.
    pub fallback: Option<Fallback>,
}

/// The outcome of [`Store::repair`](crate::Store::repair), or in a dry run its forecast.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RepairReport {
    /// The nodes that something was done on.
    pub nodes: BTreeMap<NodeId, NodeRepair>,
    /// The nodes that sent packets, and how many bytes.
    pub helpers: BTreeMap<NodeId, u64>,
    /// Bytes read from the nodes' storage, for checking and for helping. A helper may read several
    /// packets to send one.
    pub bytes_read: u64,
    /// Bytes passed from helpers to the rebuild.
    pub bytes_transferred: u64,
    /// Bytes written to shards.
    pub bytes_written: u64,
    /// Objects looked at.
    pub objects_checked: usize,
    /// Objects that something was done for.
    pub objects_repaired: usize,
    /// Files of old, deleted or abandoned versions that were removed.
    pub files_removed: usize,
    /// Repair plans worked out. One serves all extents that have the same helpers.
    pub plans: usize,
    /// With [`RepairOptions::explain`](crate::RepairOptions::explain), each way in which shards were
    /// rebuilt whole, up to 256.
    pub explanations: Vec<Explanation>,
    /// Objects of which some bytes cannot be recovered. Nothing of them was deleted.
    pub lost: Vec<ObjectHealth>,
    /// Nodes that the repair was to restore and could not, each with the reason.
    pub unfinished: Vec<NodeStatus>,
    /// Nodes that it was not asked to restore, and that are not online.
    pub others: Vec<NodeStatus>,
    /// Whether the scrub went round all that it was asked to, and did not run out of time.
    pub scrub_finished: bool,
    /// Anything else that a person should know.
    pub notes: Vec<String>,
}

impl RepairReport {
    /// Whether all that the repair was asked to restore is whole.
    pub fn is_complete(&self) -> bool {
        self.lost.is_empty() && self.unfinished.is_empty()
    }
}
