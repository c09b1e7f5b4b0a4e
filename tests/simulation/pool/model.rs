//! What the store may be like: its objects, its roster, and the sites that it may not count on.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use lrrc::{Error, Layout, NodeId, NodeStatus};

use super::history::{Op, has, set_of, sites_of};
use crate::simulator::history::NAMES;
use crate::simulator::model::{Set, Value, count};

#[derive(Clone)]
pub struct Entry {
    /// The last acknowledged value, and those of later writes that may or may not have been made.
    pub possible: Vec<Value>,
    /// Every value that it ever had.
    pub past: Vec<Value>,
}

#[derive(Clone)]
pub struct Model {
    pub entries: Vec<Entry>,
    /// The sites whose nodes are members for certain.
    pub members: Set,
    /// Those, and all whose nodes may be in the roster.
    pub enrolled: Set,
    /// The members that a former rule may still leave out. Under that rule they are no witnesses.
    pub newcomers: Set,
    /// The sites that may have been given a node with a new number.
    pub adding: Set,
    /// The site of each node whose adding is certain.
    pub site_of: BTreeMap<NodeId, usize>,
    pub max_away: RangeInclusive<usize>,
    /// The highest w of any rule that may still bind a reader.
    pub highest_max_away: usize,
    /// The w of a clone whose node may be in the store.
    pub clones_max_away: usize,
    /// What the layout of new extents may be.
    pub layouts: Vec<Layout>,
    /// Those, and all that some extent may have.
    pub layouts_in_use: Vec<Layout>,
    /// Whether no commit that was cut off can still become current, and no former rule binds.
    pub is_decided: bool,
    pub away: Set,
    /// The sites that missed a change or were harmed, and have not been repaired.
    pub spoiled: Set,
    /// Those of them that may have forgotten a commit that they once knew.
    pub harmed: Set,
}

impl Model {
    pub fn new(layout: Layout, founders: usize) -> Self {
        let entry = Entry {
            possible: vec![None],
            past: vec![None],
        };
        let max_away = layout.max_away_on(founders);
        let members = (1 << founders) - 1;
        Self {
            entries: vec![entry; NAMES.len()],
            members,
            enrolled: members,
            newcomers: 0,
            adding: 0,
            site_of: (1..=founders).filter_map(NodeId::new).zip(0..).collect(),
            max_away: max_away..=max_away,
            highest_max_away: max_away,
            clones_max_away: 0,
            layouts: vec![layout],
            layouts_in_use: vec![layout],
            is_decided: true,
            away: 0,
            spoiled: 0,
            harmed: 0,
        }
    }

    pub fn nodes_at(&self, sites: Set) -> Vec<NodeId> {
        let nodes = self.site_of.iter().filter(|(_, site)| has(sites, **site));
        nodes.map(|(&node, _)| node).collect()
    }

    /// Where a node was added, if it has been harmed there and rebuilt at `site` before the model learnt its number.
    pub fn first_site_of_new_node_at(&self, site: usize, roster: &[NodeStatus]) -> Option<usize> {
        let numbered = roster
            .iter()
            .filter_map(|status| self.site_of.get(&status.node));
        let unnumbered = self.adding & !set_of(numbered.copied());
        sites_of(unnumbered & self.harmed & self.members)
            .next()
            .filter(|_| !has(self.enrolled, site))
    }

    pub fn suspects(&self) -> Set {
        (self.away | self.spoiled) & self.enrolled
    }

    /// The losses that every extent was made to survive.
    pub fn margin(&self) -> usize {
        let margins = self.layouts_in_use.iter().map(|l| l.n() - l.k());
        margins.min().unwrap()
    }

    /// Whether the sound members are sure to know the current commit, and to outvote the suspects.
    pub fn has_witnesses(&self) -> bool {
        let outvoting = self.highest_max_away.max(self.clones_max_away).max(1);
        count(self.members & !self.newcomers & !self.suspects()) > outvoting
    }

    pub fn is_within_budget(&self) -> bool {
        count(self.suspects()) <= self.margin() && self.has_witnesses()
    }

    pub fn harm(&mut self, sites: Set) {
        self.spoiled |= sites;
        self.harmed |= sites;
    }

    pub fn restore(&mut self, sites: Set) {
        self.spoiled &= !sites;
        self.harmed &= !sites;
    }

    /// Notes a change of the roster that may or may not take effect.
    pub fn attempt(&mut self, op: &Op) {
        let (lowest, highest) = self.max_away.clone().into_inner();
        match *op {
            _ if op.is_read_only() => {}
            Op::Add(sites, _) => {
                self.restore(sites & !self.enrolled);
                self.enrolled |= sites;
                // Even a member may first be removed by another process.
                self.adding |= sites;
            }
            Op::SetMaxAway(w) => {
                self.max_away = lowest.min(w)..=highest.max(w);
                self.highest_max_away = self.highest_max_away.max(w);
            }
            Op::Remove(sites, _) => {
                self.members &= !sites;
                self.max_away = 0..=highest;
            }
            Op::Convert(layout, _) => {
                let layout = layout.parse().unwrap();
                self.layouts.push(layout);
                self.layouts_in_use.push(layout);
                self.max_away = 0..=highest;
            }
            _ => {}
        }
    }

    /// Panics unless a read of `name` may end like this.
    pub fn judge(&self, name: usize, read: &lrrc::Result<Vec<u8>>, circumstances: &str) {
        let entry = &self.entries[name];
        let bytes = match read {
            Ok(bytes) => Some(bytes),
            Err(Error::NotFound { .. }) => None,
            // So few nodes cannot tell that there is no such object.
            Err(Error::Unrecoverable { .. })
                if !self.has_witnesses() && entry.possible.contains(&None) =>
            {
                return;
            }
            Err(error) => panic!("lost within the budget {circumstances}: {error}"),
        };
        let is_same = |value: &Value| value.as_deref() == bytes;
        assert!(
            entry.past.iter().any(is_same),
            "wrong bytes {circumstances}: object {name} never had this content"
        );
        assert!(
            entry.possible.iter().any(is_same),
            "turned back {circumstances}: object {name} has {:?} bytes",
            bytes.map(Vec::len)
        );
    }
}
