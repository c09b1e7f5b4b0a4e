//! Where nodes are behind the others. Format 2 has no need of this, since its commits tell.

use std::collections::{BTreeMap, BTreeSet};

use crate::code::NodeId;
use crate::shard::{ExtentId, Key, Name};

#[derive(Clone, Default)]
pub(in crate::store) struct Lagging {
    /// The nodes that by themselves would offer an earlier version of an object, or a deleted one.
    pub(super) stale: BTreeSet<(Key, NodeId)>,
    pub(super) half_committed: BTreeMap<ExtentId, HalfCommitted>,
}

/// A version that some nodes have a shard of and have not committed. Alone, they would pass it over.
#[derive(Clone)]
pub(in crate::store) struct HalfCommitted {
    pub uncommitted: Vec<NodeId>,
    /// How many nodes can be lost while one that has committed it is sure to remain.
    pub spare: usize,
}

impl Lagging {
    pub fn half_committed(&self, extent: ExtentId) -> Option<&HalfCommitted> {
        self.half_committed.get(&extent)
    }

    pub fn is_stale(&self, node: NodeId, name: &Name) -> bool {
        !self.stale.is_empty() && self.stale.contains(&(Key::of(name), node))
    }

    /// How many objects a node would offer that are not among the `live` ones.
    pub fn deleted_but_held(&self, node: NodeId, live: impl Iterator<Item = Name>) -> usize {
        let stale = self
            .stale
            .iter()
            .filter(|(_, holder)| *holder == node)
            .count();
        if stale == 0 {
            return 0;
        }
        let stale_and_live = live.filter(|name| self.is_stale(node, name)).count();
        stale.saturating_sub(stale_and_live)
    }
}
