//! About how much each node holds. It guides placement, and no data depends on it.

use std::collections::BTreeMap;

use super::placement::Placement;
use super::wire::{Fields, PutFields};
use crate::code::{Layout, NodeId};

/// For the metadata of a shard, and the end of its last block.
const SHARD_OVERHEAD: u64 = 4096;

/// The bytes of shards on each node that has any.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage(BTreeMap<NodeId, u64>);

impl Usage {
    /// What each shard of an extent with `length` bytes of content counts for.
    pub fn shard_bytes(layout: Layout, length: u64) -> u64 {
        let packets = length.div_ceil(layout.file_packets() as u64);
        let slots = packets.saturating_mul(layout.node_packets() as u64);
        slots.saturating_add(SHARD_OVERHEAD)
    }

    /// The content that fills `shard_bytes` in each position.
    pub fn content_bytes(layout: Layout, shard_bytes: u64) -> u64 {
        (shard_bytes / layout.node_packets() as u64).saturating_mul(layout.file_packets() as u64)
    }

    pub fn of(&self, node: NodeId) -> u64 {
        self.0.get(&node).copied().unwrap_or(0)
    }

    pub fn add(&mut self, placement: &Placement, length: u64) {
        let bytes = Self::shard_bytes(placement.layout(), length);
        for &node in placement.nodes() {
            let used = self.0.entry(node).or_default();
            *used = used.saturating_add(bytes);
        }
    }

    pub fn remove(&mut self, placement: &Placement, length: u64) {
        let bytes = Self::shard_bytes(placement.layout(), length);
        for &node in placement.nodes() {
            match self.of(node).saturating_sub(bytes) {
                0 => self.0.remove(&node),
                left => self.0.insert(node, left),
            };
        }
    }

    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_list(&Vec::from_iter(&self.0), |bytes, &(&node, &used)| {
            bytes.put_node(node);
            bytes.put_number(used);
        });
    }

    pub(super) fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        let pairs = fields.list(256, |fields| Some((fields.node()?, fields.number()?)))?;
        Some(Self(pairs.into_iter().collect()))
    }
}
