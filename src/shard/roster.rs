//! The roster: a store's nodes, its layout, and how many nodes a write may miss.

use std::time::Duration;

use super::extent_record::ExtentRecord;
use super::format::{CATALOG_FORMAT, FORMAT};
use super::per_node::PerNode;
use super::placement::Placement;
use super::wire::{Fields, PutFields};
use crate::code::{Layout, NodeId};

/// How far a node is from being removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tenure {
    Staying = 0,
    /// It is being emptied. It is still a member, and takes no new shards.
    Leaving = 1,
    /// It was found dead. It is no member, and stays in the roster while some extent names it.
    Retired = 2,
}

/// One node of a roster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Enrolment {
    pub node: NodeId,
    /// Drawn when it is added, and kept in its marker. It tells the node from any other that was
    /// once offered its number. It is zero for the nodes that a store was made with.
    pub token: u64,
    pub tenure: Tenure,
    /// Empty if the node is a zone of its own.
    pub zone: String,
    pub capacity: Option<u64>,
}

impl Enrolment {
    pub const MAX_ZONE_BYTES: usize = 64;

    pub fn new(node: NodeId, token: u64) -> Self {
        Self {
            node,
            token,
            tenure: Tenure::Staying,
            zone: String::new(),
            capacity: None,
        }
    }

    fn is_member(&self) -> bool {
        self.tenure != Tenure::Retired
    }

    fn is_staying(&self) -> bool {
        self.tenure == Tenure::Staying
    }
}

/// The members and the w of a roster that is being replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    pub members: Vec<NodeId>,
    pub max_away: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Roster {
    /// Higher in each later roster. It is zero in a store of format 1 or 2, whose layout implies its roster.
    pub epoch: u64,
    /// Whether extents may lie otherwise than in `first`. Once set, it stays so.
    pub is_pool: bool,
    /// The placement of an extent whose record gives none: the store's first layout, in order.
    pub first: Placement,
    /// The layout of new extents.
    pub layout: Layout,
    /// w: how many members a commit may miss.
    pub max_away: usize,
    /// How long a version that was replaced or deleted is kept, in whole seconds. Zero for not at all.
    pub keep: Duration,
    /// The highest number that a node has had.
    pub issued: usize,
    /// In the order of their numbers.
    pub nodes: Vec<Enrolment>,
    /// If the layout draws a new matrix at each repair, the nodes that all new extents lie on.
    pub homes: Option<Placement>,
    /// The rules that also bind a commit, until this roster is known to be on a quorum under each.
    pub former: Vec<Rule>,
}

impl Roster {
    pub const MAX_FORMER: usize = 8;

    /// The roster of a store of format 1 or 2.
    pub fn implied(layout: Layout) -> Self {
        let first = Placement::in_order(layout);
        Self {
            epoch: 0,
            is_pool: false,
            layout,
            max_away: layout.max_away(),
            keep: Duration::ZERO,
            issued: layout.n(),
            nodes: layout.nodes().map(|node| Enrolment::new(node, 0)).collect(),
            homes: layout.redraws().then(|| first.clone()),
            former: Vec::new(),
            first,
        }
    }

    /// The roster of a new store on `count` nodes, at least n. It is the implied one where that is as
    /// good.
    pub fn founding(layout: Layout, count: usize) -> Self {
        let implied = Self::implied(layout);
        let max_away = layout.max_away_on(count);
        if count <= layout.n() && max_away == implied.max_away {
            return implied;
        }
        let numbers = (1..=count).filter_map(NodeId::new);
        Self {
            epoch: 1,
            is_pool: count > layout.n(),
            max_away,
            issued: count,
            nodes: numbers.map(|node| Enrolment::new(node, 0)).collect(),
            ..implied
        }
    }

    pub fn is_implied(&self) -> bool {
        self.epoch == 0
    }

    /// The format of the commits and markers that go with it.
    pub fn format(&self) -> u32 {
        if self.is_implied() {
            CATALOG_FORMAT
        } else {
            FORMAT
        }
    }

    pub fn without_former(&self) -> Self {
        Self {
            former: Vec::new(),
            ..self.clone()
        }
    }
}

/// The nodes.
impl Roster {
    pub fn get(&self, node: NodeId) -> Option<&Enrolment> {
        let index = self
            .nodes
            .binary_search_by_key(&node, |enrolment| enrolment.node)
            .ok()?;
        Some(&self.nodes[index])
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Enrolment> {
        self.nodes
            .iter_mut()
            .find(|enrolment| enrolment.node == node)
    }

    /// Whether the node with this number and this token is in it.
    pub fn enrols(&self, node: NodeId, token: u64) -> bool {
        self.get(node)
            .is_some_and(|enrolment| enrolment.token == token)
    }

    pub fn enrols_all(&self, placement: &Placement) -> bool {
        placement
            .nodes()
            .iter()
            .all(|&node| self.get(node).is_some())
    }

    pub fn is_member(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(Enrolment::is_member)
    }

    pub fn is_staying(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(Enrolment::is_staying)
    }

    /// The nodes that hold the catalog, and vote.
    pub fn members(&self) -> impl Iterator<Item = NodeId> {
        let members = self.nodes.iter().filter(|enrolment| enrolment.is_member());
        members.map(|enrolment| enrolment.node)
    }

    pub fn staying(&self) -> impl Iterator<Item = NodeId> {
        let staying = self.nodes.iter().filter(|enrolment| enrolment.is_staying());
        staying.map(|enrolment| enrolment.node)
    }

    /// For each node, a number that it shares with the others of its zone and with no more.
    pub fn zones(&self) -> PerNode<usize> {
        let zone = |own: &Enrolment| {
            let shares = |other: &&Enrolment| !own.zone.is_empty() && other.zone == own.zone;
            let first = self.nodes.iter().find(shares).unwrap_or(own);
            (own.node, first.node.number())
        };
        self.nodes.iter().map(zone).collect()
    }

    pub fn placement<'a>(&'a self, record: &'a ExtentRecord) -> &'a Placement {
        record.placement.as_ref().unwrap_or(&self.first)
    }

    /// The placement of every new extent, if there is no choice.
    pub fn fixed_placement(&self) -> Option<&Placement> {
        let first = (!self.is_pool).then_some(&self.first);
        self.homes.as_ref().or(first)
    }
}

/// Quorums. `docs/reliability.md` says why these rules are safe.
impl Roster {
    /// How many members the others can outvote: w, or one where a write needs all members.
    pub fn max_outvoted(&self) -> usize {
        self.max_away.max(1)
    }

    /// How many of its nodes a new extent may miss. It then survives one more loss.
    pub fn max_gaps(&self, layout: Layout) -> usize {
        self.max_away.min(layout.n() - layout.k() - 1)
    }

    /// The lower k of the store's first layout and its present one.
    pub fn least_k(&self) -> usize {
        self.layout.k().min(self.first.layout().k())
    }

    pub fn rule(&self) -> Rule {
        Rule {
            members: self.members().collect(),
            max_away: self.max_away,
        }
    }

    /// Whether a commit may be made on the members that `is_present` picks.
    pub fn is_quorum(&self, is_present: impl Fn(NodeId) -> bool) -> bool {
        let is_missed = |node: &NodeId| self.is_member(*node) && !is_present(*node);
        let meets = |rule: &Rule| {
            let all = rule.members.len();
            let missed = rule.members.iter().filter(|node| is_missed(node)).count();
            let remaining = rule
                .members
                .iter()
                .filter(|&&node| self.is_member(node))
                .count();
            let has_all_but_w = missed + (all - remaining) <= rule.max_away;
            let has_all_that_remain = missed == 0 && 2 * remaining > all;
            has_all_but_w || has_all_that_remain
        };
        let away = self.members().filter(|&node| !is_present(node)).count();
        away <= self.max_away && self.former.iter().all(meets)
    }

    /// Whether every acknowledged commit has reached one of `witnesses`.
    pub fn are_enough_witnesses(&self, witnesses: &[NodeId]) -> bool {
        let meets = |rule: &Rule| {
            let among = witnesses.iter().filter(|node| rule.members.contains(node));
            among.count() > rule.max_away
        };
        witnesses.len() > self.max_away && self.former.iter().all(meets)
    }
}

/// Stored bytes.
impl Roster {
    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_number(self.epoch);
        bytes.put_number(self.is_pool.into());
        bytes.put_layout(self.first.layout());
        bytes.put_layout(self.layout);
        bytes.put_number(self.max_away as u64);
        bytes.put_number(self.keep.as_secs());
        bytes.put_number(self.issued as u64);
        bytes.put_list(&self.nodes, |bytes, enrolment| {
            bytes.put_node(enrolment.node);
            bytes.put_word(enrolment.token);
            bytes.put_number(enrolment.tenure as u64);
            bytes.put_bytes(enrolment.zone.as_bytes());
            bytes.put_number(enrolment.capacity.unwrap_or(0));
        });
        match &self.homes {
            Some(homes) => homes.put_nodes(bytes),
            None => bytes.put_number(0),
        }
        bytes.put_list(&self.former, |bytes, rule| {
            bytes.put_number(rule.max_away as u64);
            bytes.put_list(&rule.members, |bytes, &node| bytes.put_node(node));
        });
    }

    /// Sets `has_unknown_layout` if that is why it fails.
    pub(super) fn parse(fields: &mut Fields<'_>, has_unknown_layout: &mut bool) -> Option<Self> {
        let epoch = fields.number().filter(|&epoch| epoch > 0)?;
        let is_pool = fields.number::<u8>()? != 0;
        let mut next_layout = || {
            let layout = fields.text()?.parse::<Layout>();
            *has_unknown_layout = layout.is_err();
            layout.ok()
        };
        let first = Placement::in_order(next_layout()?);
        let layout = next_layout()?;
        let roster = Self {
            epoch,
            is_pool,
            first,
            layout,
            max_away: fields.number::<u8>()?.into(),
            keep: Duration::from_secs(fields.number::<u32>()?.into()),
            issued: fields.number().filter(|&issued| issued <= 256)?,
            nodes: fields.list(256, enrolment)?,
            homes: match Placement::parse_nodes(fields)? {
                none if none.is_empty() => None,
                nodes => Some(Placement::new(layout, nodes)?),
            },
            former: fields.list(Self::MAX_FORMER, |fields| {
                Some(Rule {
                    max_away: fields.number::<u8>()?.into(),
                    members: Placement::parse_nodes(fields)?,
                })
            })?,
        };
        roster.is_possible().then_some(roster)
    }

    fn is_possible(&self) -> bool {
        let is_as_founded =
            || self.layout == self.first.layout() && self.staying().eq(self.layout.nodes());
        let has_homes = |homes: &Placement| homes.nodes().iter().all(|&node| self.is_staying(node));
        let was_issued = |enrolment: &Enrolment| enrolment.node.number() <= self.issued;
        self.nodes.is_sorted_by(|a, b| a.node < b.node)
            && self.nodes.iter().all(was_issued)
            && self.staying().count() >= self.layout.n()
            && 2 * self.max_away < self.members().count()
            && self.homes.is_some() == self.layout.redraws()
            && self.homes.iter().all(has_homes)
            && (self.is_pool || is_as_founded())
    }
}

fn enrolment(fields: &mut Fields<'_>) -> Option<Enrolment> {
    let tenures = [Tenure::Staying, Tenure::Leaving, Tenure::Retired];
    let is_short = |zone: &&str| zone.len() <= Enrolment::MAX_ZONE_BYTES;
    Some(Enrolment {
        node: fields.node()?,
        token: fields.word()?,
        tenure: *tenures.get(fields.number::<usize>()?)?,
        zone: fields.text().filter(is_short)?.to_owned(),
        capacity: Some(fields.number()?).filter(|&bytes| bytes > 0),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `count` nodes with a w of 1, of which the last `dead` are being removed.
    fn removing(count: usize, dead: usize) -> Roster {
        let mut roster = Roster::founding("rs:1+2".parse().unwrap(), count);
        roster.max_away = 1;
        roster.former = vec![roster.rule()];
        for enrolment in &mut roster.nodes[count - dead..] {
            enrolment.tenure = Tenure::Retired;
        }
        roster
    }

    #[test]
    fn removing_more_than_w_nodes_needs_all_the_others_and_those_a_majority() {
        assert!(removing(9, 3).is_quorum(|_| true));
        assert!(!removing(9, 3).is_quorum(|node| node.number() != 1));
        assert!(
            removing(9, 3)
                .without_former()
                .is_quorum(|node| node.number() != 1)
        );
        assert!(removing(9, 4).is_quorum(|_| true));
        assert!(!removing(8, 4).is_quorum(|_| true));
    }

    #[test]
    fn a_roster_reads_back_and_an_impossible_one_does_not() {
        let read_back = |roster: &Roster| {
            let mut bytes = Vec::new();
            roster.put(&mut bytes);
            Roster::parse(&mut Fields(&bytes), &mut false)
        };
        let mut roster = removing(9, 3);
        roster.nodes[0].zone = "attic".into();
        roster.nodes[1].capacity = Some(1 << 40);
        assert_eq!(read_back(&roster).as_ref(), Some(&roster));
        roster.max_away = 3;
        assert_eq!(read_back(&roster), None);
    }
}
