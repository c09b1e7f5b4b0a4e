//! Playing a history, and checking the store after every event.

use std::sync::Arc;

use lrrc::Store;

use super::dice::Dice;
use super::drive::{Drive, MARKER, blank};
use super::history::{Event, Harm, History, NAMES};
use super::model::{Model, Set, Value};
use super::node::Nodes;

/// The metadata of a large shard, with its padding.
const HEAD: usize = 4096;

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
    ///
    /// The store draws its own random ids, and they matter in one way: they order two versions
    /// that have the same counter. So the seed says which is to win, and a run whose ids say
    /// otherwise starts over.
    pub fn run(&self) -> Outcome {
        std::iter::repeat_with(|| Run::new(self).play())
            .find_map(|outcome| outcome)
            .unwrap()
    }
}

pub(super) struct Run<'a> {
    pub history: &'a History,
    pub nodes: Nodes,
    pub store: Store,
    pub model: Model,
    pub outcome: Outcome,
    /// Nodes that may hold a shard of another.
    pub impostors: Set,
    /// Set once no node has anything to know the store by.
    pub gone: bool,
}

impl<'a> Run<'a> {
    fn new(history: &'a History) -> Self {
        let layout = history.layout.parse().unwrap();
        let nodes = Nodes::new(layout, history.buckets);
        nodes.world().dice = Dice::new(history.seed);
        nodes.world().later_wins_ties = history.seed % 2 == 1;
        Self {
            history,
            store: nodes.open(history.packet_bytes).unwrap(),
            nodes,
            model: Model::new(layout, NAMES.len()),
            outcome: Outcome::default(),
            impostors: 0,
            gone: false,
        }
    }

    fn play(mut self) -> Option<Outcome> {
        let verbose = std::env::var_os("LRRC_SIM_TRACE").is_some();
        for event in &self.history.events {
            let changed = self.apply(event);
            if self.nodes.world().off_course {
                return None;
            }
            if verbose {
                self.show(event);
            }
            if self.gone {
                return Some(self.outcome);
            }
            if changed {
                self.check_reads();
            }
        }
        self.recover();
        self.outcome.steps = self.nodes.world().steps;
        (!self.nodes.world().off_course).then_some(self.outcome)
    }

    fn show(&self, event: &Event) {
        println!("{event:?}");
        for (index, site) in self.nodes.world().sites.iter().enumerate() {
            let short = |(name, _): (String, usize)| {
                let (stem, role) = name.split_once('.').unwrap();
                format!("{}{}.{role}", &stem[..2], &stem[32..stem.len() - 14])
            };
            let files = Vec::from_iter(site.drive.objects().into_iter().map(short)).join(" ");
            let (away, floor) = (if site.away { " away" } else { "" }, site.drive.floor());
            println!("  {index}{away}: floor {floor:?}: {files}");
        }
    }

    /// Whether the history lets the model change like this.
    pub fn may(&self, change: impl FnOnce(&mut Model)) -> bool {
        let mut model = self.model.clone();
        change(&mut model);
        !self.history.within_budget || model.all_promised() || !self.model.all_promised()
    }

    /// Returns whether reads could now end otherwise than before.
    fn apply(&mut self, event: &Event) -> bool {
        match *event {
            Event::Do(ref op) => self.operate(op, &[]),
            Event::Try(ref op, ref faults) => self.operate(op, faults),
            Event::Audit => self.audit(),
            Event::Restart => self.restart(),
            Event::PowerLoss => self.lose_power(),
            Event::Leave(node) if self.may(|model| model.away |= 1 << node) => {
                self.set_away(self.model.away | 1 << node);
            }
            Event::Return(node) if self.model.away >> node & 1 == 1 => {
                self.set_away(self.model.away & !(1 << node))
            }
            Event::Save(node) if (self.model.unmarked | self.impostors) >> node & 1 == 0 => {
                let site = &mut self.nodes.world().sites[node];
                site.copy.insert(site.drive.clone()).sync_all();
            }
            Event::PutBack(node) => self.put_back(node),
            Event::Wipe(node) if self.may(|model| model.spoil(1 << node)) => self.wipe(node),
            Event::Rot(node, harm) if self.may(|model| model.spoil(1 << node)) => {
                self.rot(node, harm);
            }
            Event::RotMarker(node) if self.may(|model| model.unmark(1 << node)) => {
                let world = &mut *self.nodes.world();
                let (drive, dice) = (&mut world.sites[node].drive, &mut world.dice);
                match drive.names.get(MARKER).filter(|_| dice.one_in(2)) {
                    Some(&file) => drive.files[file].alter(|bytes| blank(bytes, 20..30)),
                    None => drive.lose(MARKER),
                }
                self.model.unmark(1 << node);
            }
            Event::Scatter(name) if self.may(|model| model.entries[name].scattered = true) => {
                self.scatter(name);
            }
            _ => return false,
        }
        // Known only by another node's shard, it is left alone as a duplicate until it is cleared.
        let duplicates = self.impostors & self.model.unmarked;
        (0..self.model.layout.n())
            .filter(|node| duplicates >> node & 1 == 1)
            .for_each(|node| self.wipe(node));
        if (0..NAMES.len()).any(|name| self.model.sound(name) == 0) {
            // The store may count versions anew from here, and an old copy would outrank them.
            let mut world = self.nodes.world();
            world.sites.iter_mut().for_each(|site| site.copy = None);
        }
        !matches!(event, Event::Audit | Event::Restart | Event::Save(_))
    }

    pub fn wipe(&mut self, node: usize) {
        self.nodes.world().sites[node].drive = Drive::default();
        self.impostors &= !(1 << node);
        self.model.behind &= !(1 << node);
        self.model.unmark(1 << node);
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
            Ok(store) => self.store = store,
            Err(error) => {
                assert_eq!(self.model.unmarked, self.model.all(), "{error}");
                self.gone = true;
            }
        }
        self.nodes.world().all_seen = false;
    }

    pub fn lose_power(&mut self) {
        let mut guard = self.nodes.world();
        let world = &mut *guard;
        (world.sites.iter_mut()).for_each(|site| site.drive.lose_power(&mut world.dice));
        drop(guard);
        self.restart();
    }

    fn put_back(&mut self, node: usize) {
        let mut world = self.nodes.world();
        let Some(copy) = world.sites[node].copy.clone() else {
            return;
        };
        let floor = world.sites.iter().map(|site| site.drive.floor()).max();
        let behind = Set::from(Some(copy.floor()) < floor) << node;
        let change = |model: &mut Model| {
            model.spoil(1 << node);
            model.unmarked &= !(1 << node);
            model.behind = model.behind & !(1 << node) | behind;
            // Old copies that could hold a whole object between them are believed.
            let packets = model.behind.count_ones() as usize * model.layout.node_packets();
            if packets >= model.layout.file_packets() {
                model.spoil(model.all());
            }
        };
        if self.may(change) {
            change(&mut self.model);
            world.sites[node].drive = copy;
        }
    }

    fn rot(&mut self, node: usize, harm: Harm) {
        let world = &mut *self.nodes.world();
        let dice = &mut world.dice;
        let donor = &world.sites[dice.below(world.sites.len())].drive;
        let donor = match &donor.objects()[..] {
            [] => Arc::default(),
            objects => Arc::clone(&donor.files[dice.pick(objects).1].written),
        };
        let drive = &mut world.sites[node].drive;
        let objects @ [_, ..] = &drive.objects()[..] else {
            return;
        };
        let (name, file) = dice.pick(objects);
        let file = &mut drive.files[file];
        // The padding after the metadata would otherwise take most of the hits.
        let size = file.written.len();
        let at = match dice.below(4) {
            0 => dice.below(size.clamp(1, 128)),
            1 | 2 if size > HEAD => HEAD + dice.below(size - HEAD),
            _ => dice.below(size.max(1)),
        };
        let span = dice.pick(&[9, 40, 200, 5000]);
        match harm {
            Harm::Flip if at < size => file.alter(|bytes| bytes[at] ^= 1 << dice.below(8)),
            Harm::Zero => file.alter(|bytes| blank(bytes, at..at + span)),
            Harm::BadSector if at < size => file.bad_sector = Some(at),
            Harm::Truncate => file.alter(|bytes| bytes.truncate(at)),
            Harm::Swap => file.alter(|bytes| bytes.clone_from(&donor)),
            Harm::Remove => drive.lose(&name),
            _ => file.alter(|bytes| bytes.extend(dice.bytes(span))),
        }
        self.model.spoil(1 << node);
        self.impostors |= Set::from(matches!(harm, Harm::Swap)) << node;
    }

    fn scatter(&mut self, name: usize) {
        let (layout, packet) = (self.model.layout, self.history.packet_bytes);
        let entry = &self.model.entries[name];
        let ([Some(content)], 0, false) = (&entry.possible[..], entry.spoiled, entry.scattered)
        else {
            return;
        };
        if content.len() < layout.n() * layout.file_packets() * packet || self.model.away != 0 {
            return;
        }
        let version = format!("-{}.s", self.store.stat(NAMES[name]).unwrap().version);
        // Where the first slots are, as docs/format.md has it.
        let (m, columns) = (layout.file_packets(), layout.node_packets());
        let column = content.len().div_ceil(m) + 8 * content.len().div_ceil(m * packet);
        let first_slot = match column.min(256 * (packet + 8)) {
            HEAD.. => columns * column,
            _ => 100 + layout.to_string().len() + NAMES[name].len() + m * columns,
        };
        let world = &mut *self.nodes.world();
        let turn = world.dice.below(layout.n());
        for (index, site) in world.sites.iter_mut().enumerate() {
            let at = first_slot + (index + turn) % layout.n() * (packet + 8);
            for (_, file) in (site.drive.objects().iter()).filter(|e| e.0.contains(&version)) {
                site.drive.files[*file].alter(|bytes| bytes[at] ^= 1);
            }
        }
        self.model.entries[name].scattered = true;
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
