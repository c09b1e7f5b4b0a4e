//! The order of one process's overlapping writes to a name.
//!
//! The last write to commit wins, with one exception: a plain write gives way to a plain put that
//! the same process began later and has committed. The two overlap, and neither depends on what was
//! there, so the first can be said to have happened just before the second.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::shard::{Entry, Name, Version};
use crate::sync::Unpoisoned;

#[derive(Default)]
pub(in crate::store) struct Order(Mutex<State>);

#[derive(Default)]
struct State {
    writes_begun: u64,
    open: HashMap<Name, OpenName>,
}

/// A name that writes have begun on and not ended.
#[derive(Default)]
struct OpenName {
    writes: usize,
    last_plain_put: Option<PlainPut>,
}

#[derive(Clone, Copy)]
struct PlainPut {
    number: u64,
    version: Version,
}

/// A write from its beginning to its end.
pub(super) struct Begun {
    order: Arc<Order>,
    name: Name,
    number: u64,
}

impl Begun {
    pub fn now(order: &Arc<Order>, name: &Name) -> Self {
        let mut state = order.0.unpoisoned();
        state.writes_begun += 1;
        state.open.entry(name.clone()).or_default().writes += 1;
        Self {
            order: Arc::clone(order),
            name: name.clone(),
            number: state.writes_begun,
        }
    }

    /// Counts up with each write that the process begins.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Whether the `current` object is of a plain put that began later.
    pub fn is_overtaken(&self, current: Option<&Entry>) -> bool {
        let state = self.order.0.unpoisoned();
        let open = state.open.get(&self.name);
        match (open.and_then(|open| open.last_plain_put), current) {
            (Some(put), Some(current)) => {
                put.number > self.number && put.version == current.version
            }
            _ => false,
        }
    }

    /// Notes that this write is a plain put, which is being committed as `version`.
    pub fn note_plain_put(&self, version: Version) {
        if let Some(open) = self.order.0.unpoisoned().open.get_mut(&self.name) {
            let number = self.number;
            open.last_plain_put = Some(PlainPut { number, version });
        }
    }
}

impl Drop for Begun {
    fn drop(&mut self) {
        let names = &mut self.order.0.unpoisoned().open;
        if let Some(open) = names.get_mut(&self.name) {
            open.writes -= 1;
            if open.writes == 0 {
                names.remove(&self.name);
            }
        }
    }
}
