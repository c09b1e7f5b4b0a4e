//! Giving each node of a roster the place that holds it, or that should.

use std::sync::Arc;

use super::member::Member;
use super::nodes::Nodes;
use super::probe::Probe;
use crate::code::NodeId;
use crate::shard::{Enrolment, Roster, StoreId, Tenure};
use crate::store::status::NodeState;

const LEFT_OUT: &str = "left out, as asked";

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

impl Holds {
    fn of(probe: &Probe, store: StoreId, roster: &Roster) -> Self {
        let Probe::Node(found, marker) = probe else {
            return Self::Nothing;
        };
        let marker_has_roster = marker
            .as_ref()
            .is_some_and(|marker| marker.roster.is_some());
        // Only a roster can have changed the layout.
        let has_possible_layout =
            !roster.is_implied() || marker_has_roster || found.layout == roster.layout;
        let token = marker.as_ref().map_or(0, |marker| marker.token);
        if found.store != store || !has_possible_layout {
            Self::Foreign(found.node)
        } else if marker.is_none() && roster.is_pool {
            Self::Unknown
        } else if roster.enrols(found.node, token) {
            Self::Node(found.node)
        } else {
            Self::Outsider(found.node)
        }
    }
}

pub(super) struct Located {
    /// One for each node of the roster, the retired ones too.
    pub members: Vec<Member>,
    /// Warnings about the places that are left over.
    pub unused_places: Vec<String>,
}

/// Finds the nodes of `roster`, given one probe for each place.
pub(super) fn locate(nodes: &Nodes, roster: &Roster, probes: &[Probe]) -> Located {
    let holds = probes
        .iter()
        .map(|probe| Holds::of(probe, nodes.id, roster))
        .collect();
    let locator = Locator {
        nodes,
        roster,
        probes,
        holds,
    };
    let assigned = locator.assign_places();
    let unused = (0..probes.len()).filter(|place| !assigned.contains(&Some(*place)));
    let unused_places = unused
        .filter_map(|place| locator.note_on_unused(place))
        .collect();
    let placed = roster.nodes.iter().zip(assigned);
    let mut members = Vec::from_iter(placed.map(|(node, place)| locator.member(node, place)));

    // With so few left, rebuilding may well be impossible, and is the wrong first advice.
    if members.iter().filter_map(Member::readable).count() < roster.layout.k() {
        for member in &mut members {
            if member.state == NodeState::Missing && member.place.is_some() {
                let id = member.id;
                let advice = format!(
                    "is missing; bring it back, or else run `lrrc repair STORE --node {id}`"
                );
                member.set_state(NodeState::Missing, advice);
            }
        }
    }
    Located {
        members,
        unused_places,
    }
}

struct Locator<'a> {
    nodes: &'a Nodes,
    roster: &'a Roster,
    probes: &'a [Probe],
    holds: Vec<Holds>,
}

impl Locator<'_> {
    fn is_listed(&self, place: usize) -> bool {
        self.nodes.places[place].is_listed()
    }

    /// The place that holds `node`. Of several it prefers one that is listed, then one with a marker,
    /// and then the node's `own_line` of the list.
    fn holder_of(&self, node: NodeId, own_line: Option<usize>) -> Option<usize> {
        let holders =
            (0..self.probes.len()).filter(|&place| self.holds[place] == Holds::Node(node));
        holders.min_by_key(|&place| {
            let is_unmarked = matches!(self.probes[place], Probe::Node(_, None));
            (!self.is_listed(place), is_unmarked, own_line != Some(place))
        })
    }

    /// The place of each node of the roster. A *line* is a place that `lrrc.toml` lists.
    fn assign_places(&self) -> Vec<Option<usize>> {
        let is_line = |&place: &usize| {
            self.is_listed(place) && !matches!(self.holds[place], Holds::Outsider(_))
        };
        let mut lines = Vec::from_iter((0..self.probes.len()).filter(is_line));
        let mut assigned = Vec::new();
        for (rank, enrolment) in self.roster.nodes.iter().enumerate() {
            assigned.push(self.holder_of(enrolment.node, lines.get(rank).copied()));
        }

        // A node that is nowhere belongs at its own line of the list, or else at any free one. A pool
        // may list a node that it has just lost or has yet to gain, and then lines do not count.
        if !self.roster.is_pool || lines.len() == assigned.len() {
            for (rank, &line) in lines.iter().enumerate().take(assigned.len()) {
                if assigned[rank].is_none() && !assigned.contains(&Some(line)) {
                    assigned[rank] = Some(line);
                }
            }
        }
        lines.retain(|line| !assigned.contains(&Some(*line)));
        if self.roster.is_pool {
            lines.sort_by_key(|&line| matches!(self.probes[line], Probe::Blank));
        }
        // A retired node loses its line just before it is dropped, and must not take another's then.
        let unplaced = assigned.iter().filter(|place| place.is_none()).count();
        let has_too_few_lines = lines.len() < unplaced;
        let mut free_lines = lines.into_iter();
        for (place, enrolment) in assigned.iter_mut().zip(&self.roster.nodes) {
            let goes_without = has_too_few_lines && enrolment.tenure == Tenure::Retired;
            if place.is_none() && !goes_without {
                *place = free_lines.next();
            }
        }
        assigned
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
            (holds, _) => Misfit::of(holds)?.description,
        };
        Some(format!("{location} {what}"))
    }

    /// The member for a node that has been assigned `place`.
    fn member(&self, enrolment: &Enrolment, place: Option<usize>) -> Member {
        let id = enrolment.node;
        let with_node = |place: usize| (place, Arc::clone(&self.nodes.places[place].node));
        let mut member = Member::new(id, place.map(with_node));
        if self.nodes.options.without.contains(&id) {
            member.set_state(NodeState::Excluded, LEFT_OUT);
        } else if let Some(place) = place {
            self.set_state_by_probe(&mut member, place);
        } else {
            let advice = format!(
                "has no location; add one to lrrc.toml{}",
                self.or_remove(id)
            );
            member.set_state(NodeState::Missing, advice);
        }
        if enrolment.tenure == Tenure::Retired {
            member.retire();
        }
        member
    }

    fn set_state_by_probe(&self, member: &mut Member, place: usize) {
        use NodeState::*;
        let id = member.id;
        let settings = self.nodes.options.nodes;
        match &self.probes[place] {
            Probe::Skipped => member.set_state(Excluded, LEFT_OUT),
            Probe::Unreachable(cause) => {
                member.note_refusal(cause);
                member.set_state(Unreachable, cause.to_string());
            }
            Probe::Blank if self.nodes.places[place].is_lost_if_blank(settings) => {
                member.set_state(Missing, "is missing; `lrrc repair STORE` rebuilds it");
            }
            Probe::Blank => {
                let or_remove = self.or_remove(id);
                let advice = format!(
                    "is missing; mount its disk, or rebuild it with `lrrc repair STORE --node {id}`{or_remove}"
                );
                member.set_state(Missing, advice);
            }
            Probe::Node(_, marker) => {
                let holds = self.holds[place];
                if holds != Holds::Node(id)
                    && let Some(Misfit { state, description }) = Misfit::of(holds)
                {
                    let advice = format!("{description}; move it away or list another location");
                    member.set_state(state, advice);
                } else if let Some(marker) = marker {
                    member.set_marker(marker.clone());
                } else {
                    member.set_state(Unmarked, "has lost its marker; `repair` restores it");
                }
            }
        }
    }

    /// The end of the advice on a missing node. Only a pool with a node to spare can go on without one.
    fn or_remove(&self, node: NodeId) -> String {
        if self.roster.is_pool && self.roster.nodes.len() > self.roster.layout.n() {
            format!(", or go on without it by `lrrc node remove STORE --node {node}`")
        } else {
            String::new()
        }
    }
}

/// What is wrong with a node that is not the one wanted at its place.
struct Misfit {
    state: NodeState,
    description: String,
}

impl Misfit {
    fn of(holds: Holds) -> Option<Self> {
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
        let description = format!("is {what}, and is left alone");
        Some(Self { state, description })
    }
}
