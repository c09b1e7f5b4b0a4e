//! The state of a node, as reports and errors give it.

use std::fmt;

use crate::code::NodeId;

/// The state of a node as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeState {
    /// It answers and carries its marker.
    Online,
    /// Its marker is gone or damaged, and it is known by its shards. It is read but not written.
    Unmarked,
    /// Nothing is at its location.
    Missing,
    /// Its location cannot be reached or read.
    Unreachable,
    /// Its location holds a node of another store, which is left alone.
    Foreign,
    /// Its location holds a second copy of another node, which is left alone.
    Duplicate,
    /// The options say to go without it.
    Excluded,
    /// It answers, but a write to it failed.
    Failed,
    /// It holds a commit that is not of this store's history, as a disk from a copy of the store
    /// does. The other nodes are followed, and it is not written until a repair names it.
    Diverged,
    /// It was rebuilt while too many others were away to tell what it had missed. It is read, but
    /// takes no writes until they have returned or been rebuilt, and a repair has run.
    Unconfirmed,
    /// It was found dead by a removal that has yet to finish. It is never written, and has no say.
    /// If it comes back, the shards that are still needed of it are read.
    Retired,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Online => "online",
            Self::Unmarked => "unmarked",
            Self::Missing => "missing",
            Self::Unreachable => "unreachable",
            Self::Foreign => "foreign",
            Self::Duplicate => "duplicate",
            Self::Excluded => "excluded",
            Self::Failed => "failed",
            Self::Diverged => "diverged",
            Self::Unconfirmed => "unconfirmed",
            Self::Retired => "retired",
        })
    }
}

/// A node, where it is, and how it was found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node.
    pub node: NodeId,
    /// Where it is or should be. Empty if no location is listed for it.
    pub location: String,
    /// Its state.
    pub state: NodeState,
    /// The cause of that state and what to do about it. Empty for a node that is online.
    pub detail: String,
}

impl fmt::Display for NodeStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}", self.node)?;
        if !self.location.is_empty() {
            write!(f, " ({})", self.location)?;
        }
        match self.detail.as_str() {
            "" => write!(f, ": {}", self.state),
            detail => write!(f, ": {detail}"),
        }
    }
}

/// Sorts `statuses` by node, and keeps the first of each node.
pub(super) fn one_per_node(mut statuses: Vec<NodeStatus>) -> Vec<NodeStatus> {
    statuses.sort_by_key(|status| status.node);
    statuses.dedup_by_key(|status| status.node);
    statuses
}

/// What can be told of the nodes without looking at any object.
#[cfg(feature = "gateway")]
#[derive(Default)]
pub(crate) struct Vitals {
    /// Each with the free bytes of its disk.
    pub nodes: Vec<(NodeStatus, Option<u64>)>,
    /// Whether no more are away than a write may miss.
    pub has_quorum: bool,
}
