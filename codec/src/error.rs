//! What can go wrong in planning and in applying a plan.

use super::layout::Layout;
use super::node_id::NodeId;

/// Why a plan could not be made, read or applied.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The packets at hand do not determine the wanted ones.
    #[error("{rank} independent packets are at hand and {needed} are needed; add another node's")]
    TooFewPackets {
        /// The rank of the packets at hand.
        rank: usize,
        /// The rank of those together with the wanted ones.
        needed: usize,
    },
    /// The available nodes do not hold enough to rebuild a node.
    #[error("node {node} cannot be rebuilt from {}; bring more nodes back", name_nodes(.available))]
    TooFewNodes {
        /// The node to rebuild.
        node: NodeId,
        /// The nodes that could have helped.
        available: Vec<NodeId>,
    },
    /// A node number is beyond the layout's last.
    #[error("there is no node {node}: {layout} has nodes 1 to {}", .layout.n())]
    NoSuchNode {
        /// The node asked for.
        node: NodeId,
        /// The layout that lacks it.
        layout: Layout,
    },
    /// A column is beyond a matrix's last.
    #[error("there is no column {column}: a node holds {columns}, counted from 0")]
    NoSuchColumn {
        /// The column asked for.
        column: usize,
        /// How many the matrix has.
        columns: usize,
    },
    /// Two things that must share a layout do not.
    #[error("the layout is {found} where {expected} is in use")]
    LayoutMismatch {
        /// The layout in use.
        expected: Layout,
        /// The other one.
        found: Layout,
    },
    /// A plan was checked against matrices other than the present ones.
    #[error("the plan for node {node} was made from another code state; plan the repair again")]
    StalePlan {
        /// The node the plan rebuilds.
        node: NodeId,
    },
    /// The sound shards at hand do not determine the content.
    #[error("{}", too_few_shards(.sound, .damaged, *.needed))]
    #[non_exhaustive]
    TooFewShards {
        /// The nodes of the shards that were not found to be damaged.
        sound: Vec<NodeId>,
        /// For each damaged shard, its position among those given and what is wrong with it.
        damaged: Vec<(usize, String)>,
        /// How many nodes are always enough: k.
        needed: usize,
    },
    /// Shards, or the pieces of a repair, do not belong together or to the plan.
    #[error("{reason}")]
    #[non_exhaustive]
    Mismatched {
        /// What differs.
        reason: String,
    },
    /// The wrong number of buffers, or a buffer of the wrong length.
    #[error("expected {expected} {what}, found {found}")]
    WrongSize {
        /// What was counted.
        what: &'static str,
        /// The right count.
        expected: usize,
        /// The count given.
        found: usize,
    },
    /// Bytes that are not the serialized form they were taken for.
    #[error("not a valid {what}: {reason}")]
    Malformed {
        /// What the bytes should have been.
        what: &'static str,
        /// The first thing wrong with them.
        reason: String,
    },
}

impl CodeError {
    pub(crate) fn check_size(
        what: &'static str,
        expected: usize,
        found: usize,
    ) -> Result<(), Self> {
        if expected == found {
            Ok(())
        } else {
            Err(Self::WrongSize {
                what,
                expected,
                found,
            })
        }
    }

    pub(crate) fn mismatched(reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::Mismatched { reason }
    }

    pub(crate) fn check_layout(expected: Layout, found: Layout) -> Result<(), Self> {
        if expected == found {
            Ok(())
        } else {
            Err(Self::LayoutMismatch { expected, found })
        }
    }
}

impl Layout {
    pub(crate) fn check_node(self, node: NodeId) -> Result<(), CodeError> {
        if node.index() < self.n() {
            Ok(())
        } else {
            Err(CodeError::NoSuchNode { node, layout: self })
        }
    }
}

fn too_few_shards(sound: &[NodeId], damaged: &[(usize, String)], needed: usize) -> String {
    let mut text = format!(
        "too few shards: the sound ones are of {}, and any {needed} nodes are enough",
        name_nodes(sound)
    );
    for (position, reason) in damaged {
        text += &format!("\n  the one at index {position} is {reason}");
    }
    text
}

/// "no nodes", "node 3" or "nodes 1, 2", for a message.
pub(crate) fn name_nodes(nodes: &[NodeId]) -> String {
    let numbers: Vec<_> = nodes.iter().map(NodeId::to_string).collect();
    match numbers.as_slice() {
        [] => "no nodes".to_owned(),
        [one] => format!("node {one}"),
        many => format!("nodes {}", many.join(", ")),
    }
}
