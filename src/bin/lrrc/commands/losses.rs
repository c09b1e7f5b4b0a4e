//! Damaged and lost objects in words, and what can be done about them.

use std::collections::BTreeMap;

use lrrc::{NodeId, NodeState, NodeStatus, ObjectHealth, Problem, ProblemKind};

use crate::text::{self, count};

pub fn is_lost(object: &ObjectHealth) -> bool {
    object.bearable_losses.is_none()
}

/// Whether more is wrong with it than nodes that cannot be asked.
pub fn has_damage(object: &ObjectHealth) -> bool {
    let is_away = |problem: &Problem| problem.kind == ProblemKind::Unavailable;
    object.problems.is_empty() || !object.problems.iter().all(is_away)
}

/// An object's name, what is lost of it, and its trouble on each node.
pub fn describe(object: &ObjectHealth) -> String {
    const MOST_RANGES: usize = 8;
    let name = match (&object.name, object.until) {
        (Some(name), None) => format!("{name:?}"),
        (Some(name), Some(until)) => format!("{name:?} as it was until {}", text::time(until)),
        (None, _) => format!("the object in the files {}*", object.key),
    };
    let loss = match &object.lost[..] {
        _ if !is_lost(object) => String::new(),
        // What a node that does not answer holds may well be sound.
        _ if !has_damage(object) => "cannot be read for now; ".into(),
        [] => "cannot be recovered; ".into(),
        lost => format!("{} cannot be recovered; ", text::ranges(lost, MOST_RANGES)),
    };
    format!("{name}: {loss}{}", describe_problems(&object.problems))
}

/// The nodes whose return could make a difference.
pub fn absent<'a>(nodes: impl IntoIterator<Item = &'a NodeStatus>) -> Vec<NodeId> {
    use NodeState::{Duplicate, Excluded, Foreign, Missing, Retired, Unreachable};
    let is_absent = |status: &&NodeStatus| {
        matches!(
            status.state,
            Missing | Unreachable | Foreign | Duplicate | Excluded | Retired
        )
    };
    let absent = nodes.into_iter().filter(is_absent);
    let mut absent = Vec::from_iter(absent.map(|status| status.node));
    absent.sort();
    absent.dedup();
    absent
}

/// What to do about lost objects. `store` is as it would be typed.
pub fn advice(absent: &[NodeId], store: &str) -> String {
    match absent {
        [] => format!(
            "encode them again from another copy, get what is left with \
             `lrrc decode {store} NAME --salvage`, or give them up with `lrrc rm {store} NAME`"
        ),
        _ => format!(
            "bring back {} if you can, and run `lrrc repair {store}`",
            text::nodes(absent)
        ),
    }
}

/// `missing on nodes 1, 2; damaged on node 3 (2 bad packets)`.
fn describe_problems(problems: &[Problem]) -> String {
    #[derive(Default)]
    struct Found {
        nodes: Vec<NodeId>,
        bad_packets: usize,
    }

    let mut kinds: BTreeMap<ProblemKind, Found> = BTreeMap::new();
    for problem in problems {
        let found = kinds.entry(problem.kind).or_default();
        found.nodes.push(problem.node);
        found.bad_packets += problem.bad_packets as usize;
    }
    let parts = kinds.iter().map(|(kind, found)| {
        let nodes = text::nodes(&found.nodes);
        match found.bad_packets {
            0 => format!("{kind} on {nodes}"),
            bad => format!("{kind} on {nodes} ({})", count(bad, "bad packet")),
        }
    });
    Vec::from_iter(parts).join("; ")
}
