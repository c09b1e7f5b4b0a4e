//! Playing a history, and checking the store after every event.

use std::time::SystemTime;

use lrrc::{PutOptions, Store};

use super::dice::Dice;
use super::format_1;
use super::history::{Event, History, NAMES};
use super::model::{Model, Set, Value};
use super::node::Nodes;

/// What a history came to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    /// Calls that changed a node.
    pub steps: usize,
    /// Operations that were killed or lost their power before they were done.
    pub cut_off: usize,
    /// Reads that had to succeed.
    pub promised_reads: usize,
    /// Reads that were refused, since too much was lost.
    pub refused_reads: usize,
}

impl History {
    /// Plays the history, and panics if the store breaks a promise.
    pub fn run(&self) -> Outcome {
        Run::new(self, false).play()
    }

    /// The same, and prints every node's files after each event.
    pub fn trace(&self) -> Outcome {
        Run::new(self, true).play()
    }
}

/// What the model knew of a node when a copy of it was made.
#[derive(Clone, Copy, Default)]
pub(super) struct Saved {
    pub is_harmed: bool,
    pub is_clone: bool,
}

pub(super) struct Run<'a> {
    pub history: &'a History,
    pub nodes: Nodes,
    pub store: Store,
    pub model: Model,
    pub outcome: Outcome,
    /// Nodes that may hold a shard of another.
    pub impostors: Set,
    /// Nodes that were given a clone's commit in that way since they were last whole.
    pub with_clones_commit: Set,
    pub has_met_foreigner: bool,
    pub saved: Vec<Saved>,
    /// Whether there may be damage that only reading packets finds.
    pub has_rotten_packets: bool,
    /// Whether nothing but kills and refused calls has happened, so that all litter has its intent.
    pub is_gentle: bool,
    /// Set when the events are over, after which nothing is skipped for the budget's sake.
    pub is_recovering: bool,
    /// Set once no node has anything to know the store by.
    pub gone: bool,
    pub is_traced: bool,
}

impl<'a> Run<'a> {
    fn new(history: &'a History, is_traced: bool) -> Self {
        let layout: lrrc::Layout = history.layout.parse().unwrap();
        let max_away = if history.format_1 {
            layout.max_away()
        } else {
            layout.max_away_on(layout.n())
        };
        let mut model = Model::new(layout, max_away, NAMES.len());
        let mut dice = Dice::new(history.seed);
        let process = history.seed << 12;
        let nodes = match history.format_1 {
            true => Nodes::new(
                format_1::drives(history, &mut model, &mut dice),
                history.buckets,
                process,
            ),
            false => Nodes::create(layout, history.buckets, process),
        };
        nodes.world().dice = dice;
        nodes.world().withhold_claims(history.without_claims);
        Self {
            history,
            store: nodes.open(history.packet_bytes).unwrap(),
            nodes,
            model,
            outcome: Outcome::default(),
            impostors: 0,
            with_clones_commit: 0,
            has_met_foreigner: false,
            saved: vec![Saved::default(); layout.n()],
            has_rotten_packets: false,
            is_gentle: true,
            is_recovering: false,
            gone: false,
            is_traced,
        }
    }

    fn play(mut self) -> Outcome {
        for event in &self.history.events {
            let changed = self.apply(event);
            self.show(event);
            if self.gone {
                return self.outcome;
            }
            if changed {
                self.check_reads();
            }
        }
        self.recover();
        self.outcome.steps = self.nodes.world().steps;
        self.outcome
    }

    pub fn show(&self, event: &dyn std::fmt::Debug) {
        if !self.is_traced {
            return;
        }
        println!("{event:?}\n  {}", self.model);
        for (index, site) in self.nodes.world().sites.iter().enumerate() {
            let short = |(name, file): (String, usize)| {
                let ((stem, role), start) =
                    (name.split_once('.').unwrap(), name.find('-').unwrap());
                let size = site.drive.files[file].written.len();
                format!(
                    "{}{}.{role}:{size}",
                    &stem[..2],
                    &stem[start..stem.len() - 14]
                )
            };
            let files = Vec::from_iter(site.drive.objects().into_iter().map(short)).join(" ");
            println!("  {index}{}: {files}", if site.away { " away" } else { "" });
        }
    }

    pub fn put_options(&self) -> PutOptions {
        let options = PutOptions::new().modified(SystemTime::UNIX_EPOCH);
        match self.history.padding {
            0 => options,
            bytes => options.attribute("padding", " ".repeat(bytes)),
        }
    }

    /// Whether the history lets the model change like this.
    pub fn may(&self, change: impl FnOnce(&mut Model)) -> bool {
        let mut model = self.model.clone();
        change(&mut model);
        self.is_recovering
            || !self.history.within_budget
            || model.all_promised()
            || !self.model.all_promised()
    }

    /// Returns whether reads could now end otherwise than before.
    fn apply(&mut self, event: &Event) -> bool {
        let is_ours = |node: usize| self.model.foreign >> node & 1 == 0;
        let few_foreign = (self.model.foreign.count_ones() as usize) < self.model.max_away;
        match *event {
            Event::Do(ref op) => self.operate(op, &[]),
            Event::Try(ref op, ref faults) => self.operate(op, faults),
            Event::Audit => self.audit(),
            Event::Restart => self.restart(),
            Event::PowerLoss => self.lose_power(),
            Event::Leave(node) if self.may(|model| model.away |= 1 << node) => {
                self.set_away(self.model.away | 1 << node);
            }
            Event::Return(node)
                if self.model.away >> node & 1 == 1 && self.may(|m| m.away &= !(1 << node)) =>
            {
                self.set_away(self.model.away & !(1 << node))
            }
            Event::Save(node) if self.can_be_saved(node) => self.save(node),
            Event::SaveFromClone(node, ref writes)
                if self.can_be_saved(node) && self.model.foreign == 0 =>
            {
                self.save_from_clone(node, writes);
            }
            Event::PutBack(node) => self.put_back(node),
            Event::Wipe(node) if self.may(|model| model.wipe(1 << node)) => self.wipe(node),
            Event::Foreign(node) if few_foreign && self.may(|model| model.wipe(1 << node)) => {
                self.replace_with_foreign(node);
            }
            Event::Rot(node, harm) if is_ours(node) && self.may(|model| model.harm(1 << node)) => {
                self.rot(node, harm);
            }
            Event::RotMarker(node)
                if is_ours(node) && self.may(|model| model.unmark(1 << node)) =>
            {
                self.rot_marker(node);
            }
            Event::Scatter(name) if self.may(|model| model.entries[name].scattered = true) => {
                self.scatter(name);
            }
            _ => return false,
        }
        self.is_gentle &= !matches!(
            event,
            Event::PutBack(_)
                | Event::Wipe(_)
                | Event::Foreign(_)
                | Event::Rot(..)
                | Event::RotMarker(_)
        );
        // Known only by another node's shard, it is left alone as a duplicate until it is cleared.
        let duplicates = self.impostors & self.model.unmarked;
        (0..self.model.layout.n())
            .filter(|node| duplicates >> node & 1 == 1)
            .for_each(|node| self.wipe(node));
        !matches!(
            event,
            Event::Audit | Event::Restart | Event::Save(_) | Event::SaveFromClone(..)
        )
    }

    pub fn set_away(&mut self, away: Set) {
        self.model.away = away;
        for (index, site) in self.nodes.world().sites.iter_mut().enumerate() {
            site.away = away >> index & 1 == 1;
        }
    }

    pub fn restart(&mut self) {
        self.nodes.world().all_seen = true;
        match self.nodes.open(self.history.packet_bytes) {
            Ok(store) if store.id() == self.store.id() => self.store = store,
            other => {
                // The nodes that are left do not outnumber those of the other store.
                let marked = (self.model.all() & !self.model.unmarked).count_ones();
                assert!(marked <= self.model.foreign.count_ones(), "{other:?}");
                self.gone = true;
            }
        }
        self.nodes.world().all_seen = false;
    }

    pub fn lose_power(&mut self) {
        self.nodes.world().lose_power();
        self.is_gentle = false;
        self.restart();
    }

    pub fn check_reads(&mut self) -> Vec<Option<Value>> {
        let steps = self.nodes.world().steps;
        let values = (0..NAMES.len()).map(|name| self.read(name)).collect();
        assert_eq!(self.nodes.world().steps, steps, "a read changed a node");
        values
    }

    fn read(&mut self, name: usize) -> Option<Value> {
        if self.model.entries[name].past == [None] {
            return Some(None);
        }
        let (whole, part) = match self.store.object(NAMES[name]) {
            Err(error) => (Err(error), None),
            Ok(object) => {
                // No checksum of the whole content stands behind a read of a part.
                let (whole, start) = (object.read_range(..), object.info().size.min(1));
                if let Some(whole) = whole.as_ref().ok().filter(|whole| whole.len() < 1000) {
                    // `get` has a shorter way to a small object. It comes before `problems`, which
                    // may find that the commit which the store has in memory has rotted since.
                    assert_eq!(self.store.get(NAMES[name]).ok().as_ref(), Some(whole));
                }
                let troubled =
                    whole.is_err() || object.problems().iter().any(|p| p.bad_packets > 0);
                let part = troubled.then(|| object.read_range(start..).ok()).flatten();
                (whole, part.map(|part| (start as usize, part)))
            }
        };
        if let Some((start, part)) = part {
            let past = self.model.entries[name].past.iter().flatten();
            let mut ends = past.filter_map(|content| content.get(start..));
            assert!(ends.any(|end| end == part), "wrong bytes: in a part");
        }
        let value = self.model.judge(name, &whole);
        self.outcome.promised_reads += usize::from(whole.is_ok() && self.model.is_promised(name));
        self.outcome.refused_reads += usize::from(value.is_none());
        value
    }
}
