//! What a repair is asked to do.

use std::time::Duration;

use crate::code::NodeId;
use crate::store::check::Selection;

/// What [`Store::repair`](crate::Store::repair) does. By default it checks every byte and mends all that it finds.
///
/// To go without a node, open the store with [`StoreOptions::without`](crate::StoreOptions::without).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RepairOptions {
    pub(super) nodes: Vec<NodeId>,
    pub(super) selection: Selection,
    pub(super) quick: bool,
    pub(super) dry_run: bool,
    pub(super) explain: bool,
    pub(super) time_limit: Option<Duration>,
    pub(super) rebuild_catalog: bool,
}

impl RepairOptions {
    /// Everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Restores only these nodes, and reads other nodes' packets only to help them. A node named
    /// here is rebuilt even at a location that could be a disk that is not mounted.
    pub fn nodes(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.nodes.extend(nodes);
        self
    }

    /// Finds work by metadata alone, and so misses damage inside packets.
    pub fn quick(mut self, quick: bool) -> Self {
        self.quick = quick;
        self
    }

    /// Writes nothing, and reports what a repair would do and cost.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// Lists in [`RepairReport::explanations`](crate::RepairReport::explanations) how whole shards
    /// are rebuilt. It works with a dry run too.
    pub fn explain(mut self, explain: bool) -> Self {
        self.explain = explain;
        self
    }

    /// Restores only this object, and any others named by further calls.
    pub fn object(mut self, name: impl AsRef<[u8]>) -> Self {
        self.selection.names.push(name.as_ref().to_vec());
        self
    }

    /// Restores only the objects whose names begin with `prefix`, and any others named by further calls.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.selection.prefixes.push(prefix.as_ref().to_vec());
        self
    }

    /// Ends the scrub after about this long. The next one goes on from there, which is what was
    /// checked longest ago. Missing shards are rebuilt first, however long that takes.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = Some(limit);
        self
    }

    /// First makes a new catalog, of what can be read of the old one and of the objects that the
    /// extents say they hold. Objects that were deleted may return, and so may unfinished writes.
    pub fn rebuild_catalog(mut self, rebuild: bool) -> Self {
        self.rebuild_catalog = rebuild;
        self
    }

    pub(in crate::store) fn restores_config(&self) -> bool {
        !self.dry_run && self.nodes.is_empty()
    }

    pub(super) fn is_whole_store(&self) -> bool {
        self.nodes.is_empty() && self.selection.is_everything()
    }

    /// Whether it reads every packet of its nodes, and so counts as a scrub of them.
    pub(super) fn is_whole_scrub(&self) -> bool {
        !self.quick && self.selection.is_everything()
    }

    pub(super) fn covers(&self, node: NodeId) -> bool {
        self.nodes.is_empty() || self.nodes.contains(&node)
    }
}
