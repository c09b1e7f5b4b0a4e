//! What can be wrong with one node's share of an object.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::code::NodeId;
use crate::shard::ExtentId;
use crate::store::cluster::Cluster;
use crate::store::extent::OpenExtent;
use crate::store::status::NodeState;

/// What is wrong with one node's share of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The node cannot be asked.
    Unavailable,
    /// The node has no shard of it.
    Missing,
    /// The node has an older version, or a shard from before the node was last rebuilt.
    Stale,
    /// The shard cannot be opened, or has bad packets or bad metadata.
    Damaged,
    /// The node has the shard, but its writer was cut off before it had committed here.
    Uncommitted,
}

impl fmt::Display for ProblemKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unavailable => "unavailable",
            Self::Missing => "missing",
            Self::Stale => "stale",
            Self::Damaged => "damaged",
            Self::Uncommitted => "uncommitted",
        })
    }
}

/// One node's trouble with one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The node.
    pub node: NodeId,
    /// What is wrong.
    pub kind: ProblemKind,
    /// Packets that failed their checksum.
    pub bad_packets: u64,
}

impl Problem {
    pub(in crate::store) fn new(node: NodeId, kind: ProblemKind, bad_packets: u64) -> Self {
        Self {
            node,
            kind,
            bad_packets,
        }
    }
}

/// What the reads of one object have found wrong. A packet counts once, however often it is read.
#[derive(Clone, Default)]
pub(super) struct Findings(BTreeMap<NodeId, NodeFindings>);

#[derive(Clone)]
struct NodeFindings {
    /// The first that was found.
    kind: ProblemKind,
    bad_packets: BTreeSet<(ExtentId, u64)>,
}

impl Findings {
    pub fn add(
        &mut self,
        node: NodeId,
        kind: ProblemKind,
        bad_packets: impl IntoIterator<Item = (ExtentId, u64)>,
    ) {
        let known = self.0.entry(node).or_insert(NodeFindings {
            kind,
            bad_packets: BTreeSet::new(),
        });
        known.bad_packets.extend(bad_packets);
    }

    /// In the order of the nodes.
    pub fn into_problems(self) -> Vec<Problem> {
        let problem = |(node, found): (NodeId, NodeFindings)| {
            Problem::new(node, found.kind, found.bad_packets.len() as u64)
        };
        self.0.into_iter().map(problem).collect()
    }
}

/// Why a node gave no usable shard of an extent.
pub(in crate::store) fn absence(
    cluster: &Cluster,
    extent: &OpenExtent,
    node: NodeId,
) -> ProblemKind {
    let member = cluster.member(node);
    let is_away = member.readable().is_none() && member.state != NodeState::Missing;
    if is_away || extent.refused.contains(&node) {
        ProblemKind::Unavailable
    } else if extent.files.contains_key(&node) {
        ProblemKind::Damaged
    } else {
        ProblemKind::Missing
    }
}
