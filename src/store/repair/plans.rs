//! Repair plans, each worked out once for all the extents that it fits.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::code::{Code, Layout, NodeId, RepairPlan};
use crate::sync::Unpoisoned;

const MOST_KEPT: usize = 256;

/// What a plan is made for. Shards are given by their numbers.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    layout: Layout,
    /// The shard to rebuild.
    node: NodeId,
    /// The shards that can help, nearest first.
    helpers: Vec<NodeId>,
}

#[derive(Default)]
struct Cache {
    known: HashMap<Key, Option<Arc<RepairPlan>>>,
    /// How many plans have been worked out, forgotten ones included.
    made: usize,
}

#[derive(Default)]
pub(in crate::store) struct Plans(Mutex<Cache>);

impl Plans {
    /// The cheapest way to the present Q of `node`, if `helpers` have one.
    pub fn get(&self, code: &Code, node: NodeId, helpers: Vec<NodeId>) -> Option<Arc<RepairPlan>> {
        self.get_or(code, node, helpers, |helpers| {
            code.plan_restore(node, helpers).ok()
        })
    }

    /// The plan that is known for `node` and `helpers`, or else the one that `plan` makes.
    pub(super) fn get_or(
        &self,
        code: &Code,
        node: NodeId,
        helpers: Vec<NodeId>,
        plan: impl FnOnce(&[NodeId]) -> Option<RepairPlan>,
    ) -> Option<Arc<RepairPlan>> {
        let Cache { known, made } = &mut *self.0.unpoisoned();
        if known.len() >= MOST_KEPT {
            known.clear();
        }
        let key = Key {
            layout: code.layout(),
            node,
            helpers,
        };
        let entry = known.entry(key).or_insert_with_key(|key| {
            *made += 1;
            plan(&key.helpers).map(Arc::new)
        });
        entry.clone()
    }

    /// For when the matrices may have changed.
    pub fn forget(&self) {
        self.0.unpoisoned().known.clear();
    }

    pub fn made(&self) -> usize {
        self.0.unpoisoned().made
    }
}

/// Takes from `pending` a node whose plan is as cheap as the layout's, or else the cheapest, and
/// returns it with that plan. Once rebuilt, it may be the helper that makes the others cheap.
pub(super) fn take_cheapest(
    code: &Code,
    pending: &mut Vec<NodeId>,
    mut plan: impl FnMut(NodeId) -> Option<Arc<RepairPlan>>,
) -> Option<(NodeId, Option<Arc<RepairPlan>>)> {
    let mut best = None;
    let mut least_cost = usize::MAX;
    for (index, &node) in pending.iter().enumerate() {
        let plan = plan(node);
        let cost = plan.as_ref().map_or(usize::MAX, |plan| plan.sends().len());
        if best.is_none() || cost < least_cost {
            best = Some((index, plan));
            least_cost = cost;
        }
        if cost <= code.layout().repair_packets() {
            break;
        }
    }
    best.map(|(index, plan)| (pending.remove(index), plan))
}
