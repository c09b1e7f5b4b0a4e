//! Choosing how to rebuild a node that has lost everything.

use super::error::CodeError;
use super::node_id::NodeId;
use super::plan::RepairPlan;
use super::state::Code;
use super::{checks, search};

impl Code {
    /// Plans the repair of a node that has lost everything. `available` lists the nodes that can
    /// send packets, the preferred first; `lost` itself and repeats in it are ignored.
    ///
    /// For `exact`, `rs` and `msr` this is [`plan_restore`](Self::plan_restore). For `mbr` and
    /// `regen` it draws a new matrix that passes the layout's [`Check`](super::Check), with each
    /// [`Fallback`](super::Fallback) in turn if it must.
    ///
    /// The same state and arguments give the same plan. A node that is not
    /// [weak](Self::weak_nodes) keeps its matrix when that costs no more:
    ///
    /// - its last repair took d packets and can be replayed, as when that was interrupted;
    /// - fewer than d possible helpers are available, so it takes a decode either way.
    pub fn plan_repair(&self, lost: NodeId, available: &[NodeId]) -> Result<RepairPlan, CodeError> {
        if !self.layout().redraws() {
            return self.plan_restore(lost, available);
        }
        let available = self.others(lost, available)?;
        let weak = self.weak_set();
        if !checks::contains(weak, lost)
            && let Some(found) = self.replay(lost, &available)
            && found.fallback.is_none()
        {
            return self.plan(lost, available, Some(found));
        }
        let found = search::draw(self, lost, &available, weak);
        self.plan(lost, available, found)
    }
}
