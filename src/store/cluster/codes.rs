//! The present matrices of each layout, as the markers tell them.

use super::survey::Cluster;
use crate::code::{Code, Layout, NodeId};
use crate::shard::{Marker, ShardNumber};
use crate::store::status::NodeState;
use crate::sync::Unpoisoned;

impl Cluster {
    /// The code of new extents.
    pub fn code(&self) -> &Code {
        self.code.get_or_init(|| self.merged_code(self.layout()))
    }

    pub fn set_code(&mut self, code: Code) {
        self.code = code.into();
    }

    /// The code of extents that have `layout`, which may be one from before a conversion.
    pub fn code_of(&self, layout: Layout) -> Code {
        if layout == self.layout() {
            return self.code().clone();
        }
        let mut known = self.earlier_codes.unpoisoned();
        if let Some(code) = known.iter().find(|code| code.layout() == layout) {
            return code.clone();
        }
        let code = self.merged_code(layout);
        known.push(code.clone());
        code
    }

    /// Whether the matrix that `node` had in an `earlier` survey has been drawn anew since.
    pub fn has_redrawn(&self, earlier: &Self, node: NodeId) -> bool {
        let Some(ShardNumber(number)) = earlier.home_number(node) else {
            return false;
        };
        self.code_of(earlier.layout()).matrix(number) != earlier.code().matrix(number)
    }

    /// Whether an `earlier` survey knew of a repair of `node` that no marker at hand does. That is so if
    /// the repair was cut off, and the nodes that it had told are now away.
    pub fn has_forgotten_repair(&self, earlier: &Self, node: NodeId) -> bool {
        let Some(ShardNumber(number)) = earlier.home_number(node) else {
            return false;
        };
        self.code_of(earlier.layout()).repairs(number) < earlier.code().repairs(number)
    }

    /// The shard number that `node` has in every new extent, if the roster gives it one.
    fn home_number(&self, node: NodeId) -> Option<ShardNumber> {
        self.roster.homes.as_ref()?.number_on(node)
    }

    /// The markers of the members that have not diverged. One is left out if it has the same codes as
    /// the one before it.
    fn distinct_markers(&self) -> Vec<&Marker> {
        let ours = self
            .members
            .iter()
            .filter(|m| m.state != NodeState::Diverged);
        let mut markers = Vec::from_iter(ours.filter_map(|m| m.marker.as_ref()));
        markers.dedup_by(|a, b| a.codes == b.codes);
        markers
    }

    /// The newest Q of each shard that any marker knows of.
    fn merged_code(&self, layout: Layout) -> Code {
        let markers = self.distinct_markers();
        let codes = markers.into_iter().filter_map(|marker| marker.code(layout));
        let merged = codes.reduce(|mut merged, other| {
            // Fails only for two layouts, and these codes share one.
            let _ = merged.merge(&other);
            merged
        });
        merged.unwrap_or_else(|| Code::new(layout))
    }

    /// The code of new extents, and any earlier one that repairs have changed.
    pub fn codes(&self) -> Vec<Code> {
        let mut layouts = vec![self.layout()];
        if self.roster.is_pool {
            for code in self.distinct_markers().into_iter().flat_map(Marker::codes) {
                if !layouts.contains(&code.layout()) && code != Code::new(code.layout()) {
                    layouts.push(code.layout());
                }
            }
        }
        layouts.truncate(Marker::MAX_CODES);
        layouts
            .into_iter()
            .map(|layout| self.code_of(layout))
            .collect()
    }
}
