//! What `status` and `verify` tell of a store's room, its zones, and changes that are unfinished.

use lrrc::{Health, Layout, NodeId, NodeState};

use crate::text::{self, bytes, count};

/// How much more fits, and how many nodes a write may miss. `store` is as it would be typed.
pub fn room(health: &Health, store: &str) -> Vec<String> {
    let rule = text::max_away(health.max_away);
    let mut lines = vec![match health.usable_free_bytes {
        Some(free) => format!("room for about {} more; {rule}", bytes(free)),
        None => rule,
    }];
    if health.rebalance_gain_bytes > 0 {
        let gain = bytes(health.rebalance_gain_bytes);
        lines.push(format!(
            "`lrrc rebalance {store}` would add about {gain} to that room"
        ));
    }
    lines
}

/// The margin in zones, if the store has any.
pub fn zones(health: &Health, store: &str) -> Option<String> {
    if health.nodes.iter().all(|node| node.zone.is_none()) {
        return None;
    }
    Some(match health.bearable_zones? {
        0 if health.is_healthy() => {
            format!("the loss of one zone is not covered; run `lrrc rebalance {store}`")
        }
        0 => "the loss of one zone is not covered".into(),
        zones => format!("any {} can be lost", count(zones, "zone")),
    })
}

/// The nodes that a removal has yet to drop.
fn leaving(health: &Health) -> Vec<NodeId> {
    let leaving = health
        .nodes
        .iter()
        .filter(|node| node.is_leaving || node.status.state == NodeState::Retired);
    leaving.map(|node| node.status.node).collect()
}

/// The removal and the conversion that were begun, and how to finish them.
pub fn unfinished(health: &Health, layout: Layout, store: &str) -> Vec<String> {
    let mut lines = Vec::new();
    let leaving = leaving(health);
    if !leaving.is_empty() {
        let numbers = text::node_argument(&leaving);
        lines.push(format!(
            "the removal of {} is unfinished; `lrrc node remove {store} --node {numbers}` goes on",
            text::nodes(&leaving)
        ));
    }
    if health.unconverted_bytes > 0 {
        lines.push(format!(
            "{} has an earlier layout; `lrrc convert {store} --layout {layout}` goes on",
            bytes(health.unconverted_bytes)
        ));
    }
    lines
}
