//! Giving each node of a roster the place that holds it, or that should.

use std::sync::Arc;

use super::member::Member;
use super::nodes::Nodes;
use super::probe::Probe;
use crate::code::NodeId;
use crate::shard::{Enrolment, Roster, Tenure};
use crate::store::status::NodeState;

/// What a place holds, as one roster sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    Node(NodeId),
    /// Shards of this pool and no marker. They do not say which node they are on.
    Unknown,
    /// A node of this store that the roster lacks.
    Outsider(NodeId),
    Foreign(NodeId),
    Nothing,
}

pub(super) struct Seating<'a> {
    nodes: &'a Nodes,
    roster: &'a Roster,
    probes: &'a [Probe],
    holds: Vec<Holds>,
}

impl<'a> Seating<'a> {
    pub fn new(nodes: &'a Nodes, roster: &'a Roster, probes: &'a [Probe]) -> Self {
        let holds = |probe: &Probe| {
            let Probe::Node(found, marker) = probe else {
                return Holds::Nothing;
            };
            let has_roster =
                !roster.is_implied() || marker.as_ref().is_some_and(|m| m.roster.is_some());
            let token = marker.as_ref().map_or(0, |marker| marker.token);
            if found.store != nodes.id || !(has_roster || found.layout == roster.layout) {
                Holds::Foreign(found.node)
            } else if marker.is_none() && roster.is_pool {
                Holds::Unknown
            } else if roster.enrols(found.node, token) {
                Holds::Node(found.node)
            } else {
                Holds::Outsider(found.node)
            }
        };
        Self {
            nodes,
            roster,
            probes,
            holds: probes.iter().map(holds).collect(),
        }
    }

    /// One member for each node of the roster, and what is to be said of places that are left over.
    pub fn seat_all(&self) -> (Vec<Member>, Vec<String>) {
        let seats = self.seats();
        let unused = (0..self.probes.len()).filter(|place| !seats.contains(&Some(*place)));
        let notes = unused
            .filter_map(|place| self.note_on_unused(place))
            .collect();
        let seated = self.roster.nodes.iter().zip(seats);
        let mut members = Vec::from_iter(seated.map(|(node, place)| self.seat(node, place)));
        // With so few left, rebuilding may well be impossible, and is the wrong first advice.
        if members.iter().filter_map(Member::readable).count() < self.roster.layout.k() {
            let missing = |m: &&mut Member| m.state == NodeState::Missing && m.place.is_some();
            for member in members.iter_mut().filter(missing) {
                let id = member.id;
                let advice = format!(
                    "is missing; bring it back, or else run `lrrc repair STORE --node {id}`"
                );
                member.set_state(NodeState::Missing, advice);
            }
        }
        (members, notes)
    }

    fn is_listed(&self, place: usize) -> bool {
        self.nodes.places[place].is_listed()
    }

    /// The place of each node of the roster.
    fn seats(&self) -> Vec<Option<usize>> {
        let places = || 0..self.probes.len();
        let is_line = |&place: &usize| {
            self.is_listed(place) && !matches!(self.holds[place], Holds::Outsider(_))
        };
        let mut lines = Vec::from_iter(places().filter(is_line));
        let holder = |(rank, enrolment): (usize, &Enrolment)| {
            let holders = places().filter(|&i| self.holds[i] == Holds::Node(enrolment.node));
            let is_unmarked = |i: usize| matches!(self.probes[i], Probe::Node(_, None));
            holders.min_by_key(|&i| {
                (
                    !self.is_listed(i),
                    is_unmarked(i),
                    lines.get(rank) != Some(&i),
                )
            })
        };
        let mut seats = Vec::from_iter(self.roster.nodes.iter().enumerate().map(holder));

        // A node that is nowhere belongs at its own line of the list, or else at any free one. A pool
        // may list a node that it has just lost or has yet to gain, and then lines do not count.
        if !self.roster.is_pool || lines.len() == seats.len() {
            for (rank, &line) in lines.iter().enumerate().take(seats.len()) {
                if seats[rank].is_none() && !seats.contains(&Some(line)) {
                    seats[rank] = Some(line);
                }
            }
        }
        lines.retain(|line| !seats.contains(&Some(*line)));
        if self.roster.is_pool {
            lines.sort_by_key(|&line| matches!(self.probes[line], Probe::Blank));
        }
        // A retired node loses its line just before it is dropped, and must not take another's then.
        let is_short = lines.len() < seats.iter().filter(|seat| seat.is_none()).count();
        let empty_seats = (seats.iter_mut().zip(&self.roster.nodes))
            .filter(|(seat, node)| seat.is_none() && !(is_short && node.tenure == Tenure::Retired));
        for ((seat, _), line) in empty_seats.zip(lines) {
            *seat = Some(line);
        }
        seats
    }

    fn note_on_unused(&self, place: usize) -> Option<String> {
        let location = self.nodes.places[place].node.location();
        let what = match (self.holds[place], &self.probes[place]) {
            (Holds::Nothing, Probe::Blank) if self.is_listed(place) => format!(
                "is listed and is no node of the store; add it with `lrrc node add STORE {location}`, \
                 or take it out of lrrc.toml"
            ),
            (Holds::Unknown, _) => {
                "has shards of this store and no marker, and is left alone".to_owned()
            }
            (holds, _) => misfit(holds)?.1,
        };
        Some(format!("{location} {what}"))
    }

    fn seat(&self, enrolment: &Enrolment, place: Option<usize>) -> Member {
        use NodeState::*;
        let (nodes, id) = (self.nodes, enrolment.node);
        let mut member = Member::new(id, place.map(|i| (i, Arc::clone(&nodes.places[i].node))));
        let or_remove = if self.roster.is_pool {
            format!(", or go on without it by `lrrc node remove STORE --node {id}`")
        } else {
            String::new()
        };
        match place.map(|i| (&nodes.places[i], &self.probes[i], self.holds[i])) {
            _ if nodes.options.without.contains(&id) => {
                member.set_state(Excluded, "left out, as asked")
            }
            None => member.set_state(Missing, format!("has no location; add one to lrrc.toml{or_remove}")),
            Some((_, Probe::Skipped, _)) => member.set_state(Excluded, "left out, as asked"),
            Some((_, Probe::Unreachable(cause), _)) => {
                member.note_refusal(cause);
                member.set_state(Unreachable, cause.to_string());
            }
            Some((place, Probe::Blank, _)) if place.is_lost_if_blank(nodes.options.nodes) => {
                member.set_state(Missing, "is missing; `repair` rebuilds it");
            }
            Some((_, Probe::Blank, _)) => member.set_state(
                Missing,
                format!(
                    "is missing; mount its disk, or rebuild it with `lrrc repair STORE --node {id}`{or_remove}"
                ),
            ),
            Some((_, Probe::Node(_, marker), holds)) => match (misfit(holds), marker) {
                (Some((state, what)), _) if holds != Holds::Node(id) => {
                    member.set_state(state, format!("{what}; move it away or list another location"));
                }
                (_, None) => member.set_state(Unmarked, "has lost its marker; `repair` restores it"),
                (_, Some(marker)) => member.set_marker(marker.clone()),
            },
        }
        if enrolment.tenure == Tenure::Retired {
            member.retire();
        }
        member
    }
}

/// What is wrong with a node that is not the one wanted at its place.
fn misfit(holds: Holds) -> Option<(NodeState, String)> {
    let (state, what) = match holds {
        Holds::Node(node) => (NodeState::Duplicate, format!("a duplicate of node {node}")),
        Holds::Foreign(node) => (
            NodeState::Foreign,
            format!("not this store's node, but node {node} of a foreign store"),
        ),
        Holds::Outsider(node) => (
            NodeState::Foreign,
            format!("a node {node} that was removed, or whose adding was cut off"),
        ),
        Holds::Unknown | Holds::Nothing => return None,
    };
    Some((state, format!("is {what}, and is left alone")))
}
