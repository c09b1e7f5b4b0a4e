//! What the processes of one history share with each other and with the run.

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;

use lrrc::Layout;

use super::journal::Journal;
use super::plan::Setting;
use crate::simulator::node::Nodes;

/// How much has gone wrong so far. The less it is, the more is asked of the store.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    None,
    /// A process was killed, and may have left litter. All of that has its intent.
    Kill,
    /// The power went, and litter may have lost its intent.
    PowerLoss,
    /// A node or a lock has failed, so a write may fail too.
    Failure,
}

pub struct Shared {
    pub setting: Setting,
    pub layout: Layout,
    pub nodes: Nodes,
    journal: RefCell<Journal>,
    pub damage: Cell<Damage>,
    pub repairs_begun: Cell<usize>,
    pub repairs_ended: Cell<usize>,
    /// Answers that a write had nothing left to do.
    pub unchanged_answers: Cell<usize>,
    /// Checks and dry runs that ended before any damage.
    pub sound_checks: Cell<usize>,
    /// Small objects that a batch may have put in one pack with a large one.
    pub beside_large: Cell<usize>,
}

impl Shared {
    pub fn new(setting: Setting) -> Self {
        let layout = setting.layout.parse().unwrap();
        Self {
            setting,
            layout,
            nodes: Nodes::create(layout, setting.buckets, setting.seed << 12),
            journal: RefCell::default(),
            damage: Cell::new(Damage::None),
            repairs_begun: Cell::new(0),
            repairs_ended: Cell::new(0),
            unchanged_answers: Cell::new(0),
            sound_checks: Cell::new(0),
            beside_large: Cell::new(0),
        }
    }

    /// It must not be kept across a call to the store, during which other processes run.
    pub fn journal(&self) -> RefMut<'_, Journal> {
        self.journal.borrow_mut()
    }

    pub fn note_damage(&self, damage: Damage) {
        self.damage.set(self.damage.get().max(damage));
    }

    /// Adds a line to the trace, if one is kept.
    pub fn trace(&self, text: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.nodes.world().trace {
            trace.add_event(text.to_string());
        }
    }
}
