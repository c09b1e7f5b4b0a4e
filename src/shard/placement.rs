//! Where the shards of an extent lie, and how they are coded.

use std::sync::Arc;

use super::wire::{Fields, PutFields};
use crate::code::{Layout, NodeId};

/// Which of an extent's n shards one is. The codec calls that a node, and its number is sealed into
/// the shard's checksums. In a pool it says nothing of the node that holds the shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardNumber(pub NodeId);

/// A layout, and another node for each of its shards. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    layout: Layout,
    nodes: Arc<[NodeId]>,
}

impl Placement {
    /// `None` unless there are n nodes, all different.
    pub fn new(layout: Layout, nodes: Vec<NodeId>) -> Option<Self> {
        let mut is_taken = [false; 256];
        let is_new = |node: &NodeId| !std::mem::replace(&mut is_taken[node.index()], true);
        (nodes.len() == layout.n() && nodes.iter().all(is_new)).then(|| Self {
            layout,
            nodes: nodes.into(),
        })
    }

    /// Node i has shard i.
    pub fn in_order(layout: Layout) -> Self {
        Self {
            layout,
            nodes: layout.nodes().collect(),
        }
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The nodes, in the order of their shards.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    pub fn sorted_nodes(&self) -> Vec<NodeId> {
        let mut nodes = self.nodes.to_vec();
        nodes.sort_unstable();
        nodes
    }

    pub fn shards(&self) -> impl Iterator<Item = (ShardNumber, NodeId)> {
        let numbers = self.layout.nodes().map(ShardNumber);
        numbers.zip(self.nodes.iter().copied())
    }

    pub fn node_of(&self, number: ShardNumber) -> NodeId {
        self.nodes[number.0.index()]
    }

    pub fn number_on(&self, node: NodeId) -> Option<ShardNumber> {
        if self.nodes.get(node.index()) == Some(&node) {
            return Some(ShardNumber(node));
        }
        let index = self.nodes.iter().position(|&holder| holder == node)?;
        self.layout.node(index + 1).map(ShardNumber)
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.number_on(node).is_some()
    }

    /// This placement with the shard of `from` on `to`. It is unchanged if `to` has a shard already.
    pub fn moved(&self, from: NodeId, to: NodeId) -> Self {
        let is_free = !self.has(to);
        let holder = |&node: &NodeId| if node == from && is_free { to } else { node };
        Self {
            layout: self.layout,
            nodes: self.nodes.iter().map(holder).collect(),
        }
    }

    /// The nodes that have a shard here and none in `other`.
    pub fn nodes_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = NodeId> + 'a {
        self.nodes.iter().copied().filter(|&node| !other.has(node))
    }

    pub(super) fn put_nodes(&self, bytes: &mut Vec<u8>) {
        bytes.put_list(&self.nodes, |bytes, &node| bytes.put_node(node));
    }

    pub(super) fn parse_nodes(fields: &mut Fields<'_>) -> Option<Vec<NodeId>> {
        fields.list(256, Fields::node)
    }
}
