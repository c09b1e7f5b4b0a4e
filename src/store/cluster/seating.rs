//! Giving each node number the place that holds it, or that should.

use std::sync::Arc;

use super::member::Member;
use super::nodes::Nodes;
use super::place::Origin;
use super::probe::Probe;
use crate::code::NodeId;
use crate::store::status::NodeState;

/// One member for each node, and what is to be said of places that are left over.
pub(super) fn seat_all(nodes: &Nodes, probes: &[Probe]) -> (Vec<Member>, Vec<String>) {
    let listed = |index: &usize| nodes.places[*index].origin != Origin::Found;
    let holder = |node: NodeId| {
        let holders = (0..probes.len()).filter(|&i| ours(nodes, &probes[i]) == Some(node));
        let unmarked = |i: usize| matches!(probes[i], Probe::Node(_, None));
        holders.min_by_key(|&i| (!listed(&i), unmarked(i), i != node.index()))
    };
    let mut seats: Vec<Option<usize>> = nodes.layout.nodes().map(holder).collect();
    // A node that is nowhere belongs at its own line of the list, or else at any free one.
    let mut free = Vec::from_iter((0..probes.len()).filter(|i| !seats.contains(&Some(*i))));
    for own_line in [true, false] {
        for (line, seat) in seats.iter_mut().enumerate().filter(|s| s.1.is_none()) {
            let fits = |i: &usize| listed(i) && (*i == line || !own_line);
            *seat = free.iter().position(fits).map(|at| free.remove(at));
        }
    }
    let seats = nodes.layout.nodes().zip(seats);
    let mut members = Vec::from_iter(seats.map(|(id, place)| seat(nodes, id, place, probes)));
    // With so few left, rebuilding may well be impossible, and is the wrong first advice.
    if members.iter().filter_map(Member::readable).count() < nodes.layout.k() {
        let missing = |m: &&mut Member| m.state == NodeState::Missing && m.place.is_some();
        for member in members.iter_mut().filter(missing) {
            let id = member.id;
            let advice =
                format!("is missing; bring it back, or else run `lrrc repair STORE --node {id}`");
            member.set_state(NodeState::Missing, advice);
        }
    }
    let unused = |index: usize| {
        let what = match &probes[index] {
            Probe::Blank if listed(&index) => format!(
                "is listed and not used, since the layout has only {} nodes",
                nodes.layout.n()
            ),
            probe => misfit(nodes, probe)?.1,
        };
        Some(format!("{} {what}", nodes.places[index].node.location()))
    };
    (members, free.into_iter().filter_map(unused).collect())
}

fn ours(nodes: &Nodes, probe: &Probe) -> Option<NodeId> {
    let found = probe.identity()?;
    (found.store == nodes.id && found.layout == nodes.layout).then_some(found.node)
}

/// What is wrong with a node that is not the one wanted at its place.
fn misfit(nodes: &Nodes, probe: &Probe) -> Option<(NodeState, String)> {
    let node = probe.identity()?.node;
    let (state, what) = match ours(nodes, probe) {
        Some(_) => (NodeState::Duplicate, format!("a duplicate of node {node}")),
        None => (
            NodeState::Foreign,
            format!("not this store's node, but node {node} of a foreign store"),
        ),
    };
    Some((state, format!("is {what}, and is left alone")))
}

fn seat(nodes: &Nodes, id: NodeId, place: Option<usize>, probes: &[Probe]) -> Member {
    use NodeState::*;
    let mut member = Member::new(id, place.map(|i| (i, Arc::clone(&nodes.places[i].node))));
    match place.map(|i| (&nodes.places[i], &probes[i])) {
        _ if nodes.options.without.contains(&id) => {
            member.set_state(Excluded, "left out, as asked")
        }
        None => member.set_state(Missing, "has no location; add one to lrrc.toml"),
        Some((_, Probe::Skipped)) => member.set_state(Excluded, "left out, as asked"),
        Some((_, Probe::Unreachable(cause))) => {
            member.note_refusal(cause);
            member.set_state(Unreachable, cause.to_string());
        }
        Some((place, Probe::Blank)) if place.is_lost_if_blank(nodes.options.nodes) => {
            member.set_state(Missing, "is missing; `repair` rebuilds it");
        }
        Some((_, Probe::Blank)) => member.set_state(
            Missing,
            format!(
                "is missing; mount its disk, or rebuild it with `lrrc repair STORE --node {id}`"
            ),
        ),
        Some((_, probe @ Probe::Node(_, marker))) => match (misfit(nodes, probe), marker) {
            (Some((state, what)), _) if ours(nodes, probe) != Some(id) => {
                member.set_state(
                    state,
                    format!("{what}; move it away or list another location"),
                );
            }
            (_, None) => member.set_state(Unmarked, "has lost its marker; `repair` restores it"),
            (_, Some(marker)) => member.set_marker(marker.clone()),
        },
    }
    member
}
