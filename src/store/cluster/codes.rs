//! The present matrices of each layout, as the markers tell them.

use super::survey::Cluster;
use crate::code::{Code, Layout, NodeId};
use crate::shard::Marker;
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
        let homes = earlier.roster.homes.as_ref();
        homes
            .and_then(|homes| homes.number_on(node))
            .is_some_and(|number| {
                self.code_of(earlier.layout()).matrix(number.0) != earlier.code().matrix(number.0)
            })
    }

    /// Whether an `earlier` survey knew of a repair of `node` that no marker at hand does. That is so if
    /// the repair was cut off, and the nodes that it had told are now away.
    pub fn has_forgotten_repair(&self, earlier: &Self, node: NodeId) -> bool {
        let homes = earlier.roster.homes.as_ref();
        homes
            .and_then(|homes| homes.number_on(node))
            .is_some_and(|number| {
                self.code_of(earlier.layout()).repairs(number.0) < earlier.code().repairs(number.0)
            })
    }

    /// The markers that say different things of the codes, but for those of a clone.
    fn telling_markers(&self) -> Vec<&Marker> {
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
        let markers = self.telling_markers();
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
        let markers = self.roster.is_pool.then(|| self.telling_markers());
        for code in markers.into_iter().flatten().flat_map(Marker::codes) {
            if !layouts.contains(&code.layout()) && code != Code::new(code.layout()) {
                layouts.push(code.layout());
            }
        }
        layouts.truncate(Marker::MAX_CODES);
        layouts
            .into_iter()
            .map(|layout| self.code_of(layout))
            .collect()
    }
}
