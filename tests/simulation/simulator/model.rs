//! What a read may return: a plain map, and the nodes that the store may not count on.

use std::fmt;
use std::sync::Arc;

use lrrc::{Error, Layout};

/// A set of nodes, with bit i for node i.
pub type Set = u32;
/// The content of an object, or `None` for no object.
pub type Value = Option<Arc<Vec<u8>>>;

pub fn count(nodes: Set) -> usize {
    nodes.count_ones() as usize
}

#[derive(Clone)]
pub struct Entry {
    /// The last acknowledged value, and those of later writes that may or may not have been made.
    pub possible: Vec<Value>,
    /// Every value that it ever had, here or in a clone.
    pub past: Vec<Value>,
    /// The nodes that missed one of the possible values or were harmed since, and are not repaired.
    pub spoiled: Set,
    /// Set while every node has a bad packet, each in another stripe. That counts as one loss.
    pub scattered: bool,
}

#[derive(Clone)]
pub struct Model {
    pub layout: Layout,
    /// w: how many nodes a write may miss.
    pub max_away: usize,
    pub entries: Vec<Entry>,
    pub away: Set,
    /// Those of them that were not level and failed during an operation, perhaps after they had a say.
    pub half_heard: Set,
    /// Nodes that may lack a marker or be unconfirmed, and so take no writes.
    pub unmarked: Set,
    /// Those of them that have been wiped, and that no repair can have confirmed.
    pub blank: Set,
    /// Nodes that may lack the last commit. The next that reaches them mends that.
    pub old: Set,
    /// Nodes whose copy of the catalog may be damaged. Only a repair mends that.
    pub harmed: Set,
    /// Nodes that may have a commit of another history.
    pub clones: Set,
    pub foreign: Set,
    /// Set while the store may be of format 1, whose names have no checksum.
    pub format_1: bool,
}

impl Model {
    pub fn new(layout: Layout, max_away: usize, names: usize) -> Self {
        let entry = Entry {
            possible: vec![None],
            past: vec![None],
            spoiled: 0,
            scattered: false,
        };
        Self {
            layout,
            max_away,
            entries: vec![entry; names],
            away: 0,
            half_heard: 0,
            unmarked: 0,
            blank: 0,
            old: 0,
            harmed: 0,
            clones: 0,
            foreign: 0,
            format_1: false,
        }
    }

    pub fn all(&self) -> Set {
        (1 << self.layout.n()) - 1
    }

    pub fn at_hand(&self) -> Set {
        self.all() & !self.away & !self.foreign
    }

    /// The nodes that a write may have to go without.
    pub fn absent(&self) -> Set {
        self.away | self.unmarked | self.clones
    }

    pub fn spoil(&mut self, nodes: Set) {
        self.entries.iter_mut().for_each(|e| e.spoiled |= nodes);
    }

    pub fn harm(&mut self, nodes: Set) {
        self.harmed |= nodes;
        self.spoil(nodes);
    }

    pub fn unmark(&mut self, nodes: Set) {
        self.unmarked |= nodes;
        self.harm(nodes);
    }

    pub fn wipe(&mut self, nodes: Set) {
        self.unmark(nodes);
        self.blank |= nodes;
        self.clones &= !nodes;
        self.foreign &= !nodes;
    }

    pub fn put_back(&mut self, node: Set, is_harmed: bool, is_clone: bool) {
        self.spoil(node);
        self.old |= node;
        self.harmed = self.harmed & !node | if is_harmed { node } else { 0 };
        self.clones = self.clones & !node | if is_clone { node } else { 0 };
        for set in [&mut self.unmarked, &mut self.blank, &mut self.foreign] {
            *set &= !node;
        }
    }

    /// The nodes at hand that are sure to have the last commit, whole.
    pub fn level(&self) -> Set {
        self.at_hand() & !self.old & !self.harmed & !self.clones
    }

    /// How many nodes the others can outvote.
    pub fn outvoted(&self) -> usize {
        self.max_away.max(1)
    }

    /// Whether the nodes at hand are bound to choose the last commit. Where it is left on w nodes or
    /// fewer, a clone or more than w that lack it can outvote it, as docs/reliability.md states.
    pub fn knows_last_commit(&self) -> bool {
        let (level, w) = (count(self.level()), self.outvoted());
        let heard = self.at_hand() | self.half_heard;
        let against = heard & !self.level() & !self.blank;
        level > w || (level > 0 && count(against) <= w && heard & self.clones == 0)
    }

    /// Whether a write that was cut off may have left its commit on a harmed node that the repairs since did
    /// not see, with more nodes harmed than the layout bears. That can cost the catalog, as docs/reliability.md states.
    pub fn may_have_bare_commit(&self) -> bool {
        let is_undecided = self.entries.iter().any(|entry| entry.possible.len() > 1);
        is_undecided && !self.all_promised() && self.at_hand() & self.old & self.harmed != 0
    }

    /// Whether the store may take itself for entitled to say what the catalog is.
    pub fn may_decide(&self) -> bool {
        self.at_hand() == self.all() || count(self.at_hand() & !self.blank) > self.max_away
    }

    /// The nodes at hand that are sure to hold what the object should be.
    pub fn sound(&self, name: usize) -> usize {
        count(self.level() & !self.entries[name].spoiled)
    }

    /// Whether the code promises that the object can be read.
    pub fn is_promised(&self, name: usize) -> bool {
        let needed = self.layout.k() + usize::from(self.entries[name].scattered);
        self.sound(name) >= needed && self.knows_last_commit()
    }

    pub fn all_promised(&self) -> bool {
        (0..self.entries.len()).all(|name| self.is_promised(name))
    }

    /// Notes a write that the nodes in `missed` may not have got.
    pub fn attempt(&mut self, name: usize, value: &Value, missed: Set) {
        let entry = &mut self.entries[name];
        entry.possible.push(value.clone());
        entry.past.push(value.clone());
        entry.spoiled |= missed;
    }

    /// Notes that the object has `value` for good, on all nodes but those in `missed`.
    pub fn acknowledge(&mut self, name: usize, value: &Value, missed: Set) {
        self.format_1 = false;
        let entry = &mut self.entries[name];
        (entry.possible, entry.spoiled, entry.scattered) = (vec![value.clone()], missed, false);
    }

    /// Notes that an object may have gone back to any earlier value.
    pub fn forget(&mut self, name: usize) {
        let all = self.all();
        let entry = &mut self.entries[name];
        (entry.possible, entry.spoiled) = (entry.past.clone(), all);
    }

    /// Panics unless a read of `name` may end like this. Returns the value, if it gave one.
    pub fn judge(&self, name: usize, read: &lrrc::Result<Vec<u8>>) -> Option<Value> {
        let entry = &self.entries[name];
        let bytes = match read {
            Ok(bytes) => Some(bytes),
            Err(Error::NotFound { .. }) => None,
            Err(error @ Error::Unrecoverable { .. }) => {
                // So few nodes cannot tell that there is no such object.
                let blind = count(self.level()) <= self.max_away;
                let excused = !self.is_promised(name) || (blind && entry.possible.contains(&None));
                assert!(excused, "lost within the budget: {error}");
                return None;
            }
            Err(error @ Error::CatalogLost { .. }) => {
                let is_excused = !self.knows_last_commit() || self.may_have_bare_commit();
                assert!(is_excused, "lost within the budget: {error}");
                return None;
            }
            Err(error) => panic!("a read failed oddly: {error}"),
        };
        let same = |value: &&Value| value.as_deref() == bytes;
        let Some(value) = entry.past.iter().find(same) else {
            panic!("wrong bytes: object {name} never had this content");
        };
        match (
            entry.possible.contains(value) || !self.knows_last_commit(),
            bytes,
        ) {
            (true, _) => Some(value.clone()),
            (false, None) => panic!("vanished: object {name} is said not to exist"),
            (false, _) => panic!("turned back: object {name} has a replaced or deleted content"),
        }
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            away,
            unmarked,
            blank,
            old,
            harmed,
            clones,
            ..
        } = self;
        write!(
            f,
            "away {away:b}, unmarked {unmarked:b}, blank {blank:b}, old {old:b}, harmed {harmed:b}, clones {clones:b}"
        )?;
        let mut entries = self.entries.iter();
        entries.try_for_each(|e| {
            write!(
                f,
                "; {} possible, spoiled {:b}",
                e.possible.len(),
                e.spoiled
            )
        })
    }
}
