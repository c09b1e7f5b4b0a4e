//! Repair plans, each worked out once for all the extents that it fits.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::code::{Code, Layout, NodeId, RepairPlan};
use crate::sync::Unpoisoned;

const MOST_KEPT: usize = 256;

/// By the layout, the number of the shard to rebuild and those that can help, nearest first.
type Known = HashMap<(Layout, NodeId, Vec<NodeId>), Option<Arc<RepairPlan>>>;

#[derive(Default)]
pub(in crate::store) struct Plans(Mutex<(Known, usize)>);

impl Plans {
    /// The cheapest way to the present Q of `node`, if `helpers` have one.
    pub fn get(&self, code: &Code, node: NodeId, helpers: Vec<NodeId>) -> Option<Arc<RepairPlan>> {
        self.get_or(code, node, helpers, |helpers| {
            code.plan_restore(node, helpers).ok()
        })
    }

    pub fn get_or(
        &self,
        code: &Code,
        node: NodeId,
        helpers: Vec<NodeId>,
        plan: impl FnOnce(&[NodeId]) -> Option<RepairPlan>,
    ) -> Option<Arc<RepairPlan>> {
        let (known, made) = &mut *self.0.unpoisoned();
        if known.len() >= MOST_KEPT {
            known.clear();
        }
        let entry = known
            .entry((code.layout(), node, helpers))
            .or_insert_with_key(|(_, _, helpers)| {
                *made += 1;
                plan(helpers).map(Arc::new)
            });
        entry.clone()
    }

    /// For when the matrices may have changed.
    pub fn forget(&self) {
        self.0.unpoisoned().0.clear();
    }

    pub fn made(&self) -> usize {
        self.0.unpoisoned().1
    }
}

/// Takes from `pending` a node whose plan is as cheap as the layout's, or else the cheapest, and
/// returns it with that plan. Once rebuilt, it may be the helper that makes the others cheap.
pub(super) fn take_cheapest(
    code: &Code,
    pending: &mut Vec<NodeId>,
    mut plan: impl FnMut(NodeId) -> Option<Arc<RepairPlan>>,
) -> Option<(NodeId, Option<Arc<RepairPlan>>)> {
    let cost =
        |plan: &Option<Arc<RepairPlan>>| plan.as_ref().map_or(usize::MAX, |p| p.sends().len());
    let mut best: Option<(usize, Option<Arc<RepairPlan>>)> = None;
    for (index, &node) in pending.iter().enumerate() {
        let plan = plan(node);
        let cheap = cost(&plan) <= code.layout().repair_packets();
        if best
            .as_ref()
            .is_none_or(|(_, best)| cost(&plan) < cost(best))
        {
            best = Some((index, plan));
        }
        if cheap {
            break;
        }
    }
    best.map(|(index, plan)| (pending.remove(index), plan))
}
