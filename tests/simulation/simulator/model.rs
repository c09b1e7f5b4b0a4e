//! What a read may return: a plain map, and the nodes that the store may not count on.

use std::sync::Arc;

use lrrc::{Error, Layout};

/// A set of nodes, with bit i for node i.
pub type Set = u32;
/// The content of an object, or `None` for no object.
pub type Value = Option<Arc<Vec<u8>>>;

#[derive(Clone)]
pub struct Entry {
    /// The last acknowledged value, and those of later writes that may or may not have been made.
    pub possible: Vec<Value>,
    /// Every value that it ever had.
    pub past: Vec<Value>,
    /// The nodes that missed one of the possible values or were harmed since, and are not repaired.
    pub spoiled: Set,
    /// Set while every node has a bad packet, each in another stripe. That counts as one loss.
    pub scattered: bool,
}

#[derive(Clone)]
pub struct Model {
    pub layout: Layout,
    pub entries: Vec<Entry>,
    pub away: Set,
    /// Nodes that may lack a marker, and so take no writes.
    pub unmarked: Set,
    /// Old copies from before the store last forgot a version.
    pub behind: Set,
}

impl Model {
    pub fn new(layout: Layout, names: usize) -> Self {
        let entry = Entry {
            possible: vec![None],
            past: vec![None],
            spoiled: 0,
            scattered: false,
        };
        Self {
            layout,
            entries: vec![entry; names],
            away: 0,
            unmarked: 0,
            behind: 0,
        }
    }

    pub fn all(&self) -> Set {
        (1 << self.layout.n()) - 1
    }

    pub fn spoil(&mut self, nodes: Set) {
        self.entries.iter_mut().for_each(|e| e.spoiled |= nodes);
    }

    /// Notes that markers may be lost, and with them what shows a node to be an old copy.
    pub fn unmark(&mut self, nodes: Set) {
        self.unmarked |= nodes;
        self.spoil(if self.behind & nodes == 0 {
            nodes
        } else {
            self.all()
        });
    }

    /// The nodes at hand that are sure to hold what the object should be.
    pub fn sound(&self, name: usize) -> usize {
        (self.all() & !self.entries[name].spoiled & !self.away).count_ones() as usize
    }

    /// Whether the code promises that the object can be read.
    pub fn is_promised(&self, name: usize) -> bool {
        self.sound(name) >= self.layout.k() + usize::from(self.entries[name].scattered)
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
    pub fn settle(&mut self, name: usize, value: &Value, missed: Set) {
        let entry = &mut self.entries[name];
        (entry.possible, entry.spoiled, entry.scattered) = (vec![value.clone()], missed, false);
    }

    /// Panics unless a read of `name` may end like this. Returns the value, if it gave one.
    pub fn judge(&self, name: usize, read: &lrrc::Result<Vec<u8>>) -> Option<Value> {
        let entry = &self.entries[name];
        let bytes = match read {
            Ok(bytes) => Some(bytes),
            Err(Error::NotFound { .. }) => None,
            Err(error @ Error::Unrecoverable { .. }) => {
                // So few nodes cannot tell that there is no such object.
                let blind = self.sound(name) <= self.layout.max_away();
                let excused = !self.is_promised(name) || (blind && entry.possible.contains(&None));
                assert!(excused, "lost within the budget: {error}");
                return None;
            }
            Err(error) => panic!("a read failed oddly: {error}"),
        };
        let same = |value: &&Value| value.as_deref() == bytes;
        let Some(value) = entry.past.iter().find(same) else {
            panic!("wrong bytes: object {name} never had this content");
        };
        // One sound node knows of the newest version, so no older one may be served.
        match (
            entry.possible.contains(value) || self.sound(name) == 0,
            bytes,
        ) {
            (true, _) => Some(value.clone()),
            (false, None) => panic!("vanished: object {name} is said not to exist"),
            (false, _) => panic!("turned back: object {name} has a replaced or deleted content"),
        }
    }
}
