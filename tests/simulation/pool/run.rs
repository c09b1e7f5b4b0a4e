//! Playing a history, event by event.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use lrrc::{Layout, NodeId};

use super::client::Client;
use super::history::{Event, History, Setting, has, set_of};
use super::model::Model;
use super::nights::{KEEP, Night};
use crate::concurrent::coroutine;
use crate::simulator::dice::Dice;
use crate::simulator::drive::{BLOCK, Drive};
use crate::simulator::history::NAMES;
use crate::simulator::node::Nodes;
use crate::simulator::trace::Trace;

/// What a history came to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    /// Calls that changed a node.
    pub steps: usize,
    pub added: usize,
    pub removed_live: usize,
    pub removed_dead: usize,
    /// Dead nodes that were removed along with so many that they were more than w.
    pub removed_beyond_w: usize,
    /// Nodes that came back when they had been removed, or while that went on.
    pub came_back: usize,
    pub changes_of_w: usize,
    /// Extents that were moved by a rebalance.
    pub rebalanced: usize,
    pub converted: usize,
    /// Changes that were killed or lost their power before they were done.
    pub cut_off: usize,
    /// Changes that ran beside another operation.
    pub overlapping: usize,
    pub rebuilt_catalogs: usize,
    /// Operations that ran with more nodes away than the budget allows.
    pub outages: usize,
    /// Reads of an earlier time that gave a version which had been replaced since.
    pub kept_reads: usize,
    pub undone: usize,
    /// Times that the history had let go of when they were asked for.
    pub expired: usize,
}

pub struct Run {
    pub setting: Setting,
    pub nodes: Nodes,
    pub model: Model,
    /// Seconds since 1970. It stands still unless the store keeps versions.
    pub clock: Arc<AtomicU64>,
    /// The objects as each event left them.
    pub nights: Vec<Night>,
    /// Each has a process from its first operation until that dies.
    pub clients: [Option<Client>; 2],
    /// The sites that `lrrc.toml` would list, in its order.
    pub list: Vec<usize>,
    /// The nodes that the roster had when it was last looked at.
    pub last_seen: Vec<NodeId>,
    /// Whether some disk or some node's capacity may be too small for a write.
    pub is_tight: bool,
    /// Whether nothing but kills has happened, so that all litter has its intent.
    pub is_gentle: bool,
    /// Whether a node of a clone or of another store has turned up. Only one does.
    pub has_met_stranger: bool,
    pub outcome: Outcome,
}

impl History {
    /// Plays the history, and panics if the store breaks a promise.
    pub fn run(&self) -> Outcome {
        Run::new(self.setting).play(&self.events)
    }

    /// Nodes that keep a trace, and a function that plays the history on them.
    pub fn traced(&self) -> (Nodes, impl FnOnce() -> Outcome) {
        let run = Run::new(self.setting);
        run.nodes.world().trace = Some(Trace::default());
        (run.nodes.clone(), move || run.play(&self.events))
    }
}

impl Run {
    fn new(setting: Setting) -> Self {
        let layout: Layout = setting.layout.parse().unwrap();
        let drives = vec![Drive::default(); setting.sites];
        let nodes = Nodes::new(drives, setting.buckets, setting.seed << 12);
        let clock = Arc::new(AtomicU64::new(1));
        nodes.start(|options, mut founders| {
            founders.truncate(setting.founders);
            let options = options.clock_for_simulation(Arc::clone(&clock));
            let store = options.create_nodes(layout, founders).unwrap();
            if setting.keeps {
                store.set_keep(KEEP).unwrap();
            }
        });
        let mut world = nodes.world();
        world.dice = Dice::new(setting.seed);
        world.withhold_claims(setting.without_claims);
        world.before_call = Some(coroutine::suspend);
        drop(world);
        Self {
            setting,
            nodes,
            model: Model::new(layout, setting.founders),
            clock,
            nights: Vec::new(),
            clients: [None, None],
            list: (0..setting.founders).collect(),
            last_seen: (1..=setting.founders).filter_map(NodeId::new).collect(),
            is_tight: false,
            is_gentle: true,
            has_met_stranger: false,
            outcome: Outcome::default(),
        }
    }

    fn play(mut self, events: &[Event]) -> Outcome {
        for event in events {
            self.trace(format_args!("EVENT {event:?}"));
            if self.apply(event) {
                self.check_reads();
            }
            self.note_night();
        }
        self.recover();
        if self.setting.keeps {
            let store = self.client(0).store.clone();
            (0..self.nights.len()).for_each(|night| self.check_night(&store, night));
        }
        self.probe_margin();
        self.outcome.steps = self.nodes.world().steps;
        self.outcome
    }

    /// Adds a line to the trace, if one is kept.
    pub fn trace(&self, text: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.nodes.world().trace {
            trace.add_event(text.to_string());
        }
    }

    /// Whether the store is still within its budget after this change.
    pub fn may(&self, change: impl FnOnce(&mut Model)) -> bool {
        let mut model = self.model.clone();
        change(&mut model);
        model.is_within_budget()
    }

    /// Counts a node as harmed, if the budget lets it be.
    pub fn harm(&mut self, site: usize) -> bool {
        let is_ours = has(self.model.enrolled, site) && !self.nodes.world().sites[site].foreign;
        let may = is_ours && self.may(|model| model.harm(1 << site));
        if may {
            self.model.harm(1 << site);
            self.is_gentle = false;
        }
        may
    }

    /// Returns whether reads could now end otherwise than before.
    fn apply(&mut self, event: &Event) -> bool {
        match *event {
            Event::Do(client, ref op, ref faults) => {
                return self.round(&[(client, op)], faults, None).is_some();
            }
            Event::Both([ref first, ref second], ref faults, stall) => {
                let ops = [(0, first), (1, second)];
                return self.round(&ops, faults, stall).is_some();
            }
            Event::Restart(client) => {
                self.clients[client] = None;
                return false;
            }
            Event::PowerLoss => self.lose_power(),
            Event::Wait(hours) => {
                self.pass_time(hours * 3600);
                return false;
            }
            Event::ExpireAll => self.expire_all(),
            Event::Leave(site) if self.may(|model| model.away |= 1 << site) => {
                self.set_away(site, true);
            }
            Event::Return(site) if has(self.model.away, site) => self.bring_back(site),
            Event::Wipe(site) if self.harm(site) => self.wipe(site),
            Event::Rot(site, harm) if self.harm(site) => drop(self.nodes.world().rot(site, harm)),
            Event::RotMarker(site) if self.harm(site) => self.nodes.world().rot_marker(site),
            Event::Save(site) => {
                self.save(site);
                return false;
            }
            Event::PutBack(site) => return self.put_back(site),
            Event::Clone(site, ref op) => self.replace_with_clone(site, op),
            Event::Foreign(site) => self.replace_with_foreign(site),
            Event::Outages(ref outages) => self.suffer(outages),
            Event::Fill(site, blocks) => {
                let drive = &mut self.nodes.world().sites[site].drive;
                drive.capacity = Some(drive.used_bytes() + blocks * BLOCK);
                self.is_tight = true;
                return false;
            }
            Event::Recover => self.recover(),
            Event::LoseCatalog(ref faults) => self.lose_catalog(faults),
            _ => return false,
        }
        true
    }

    pub fn set_away(&mut self, site: usize, is_away: bool) {
        self.model.away = self.model.away & !(1 << site) | u32::from(is_away) << site;
        self.nodes.world().sites[site].away = is_away;
    }

    fn bring_back(&mut self, site: usize) {
        self.set_away(site, false);
        let is_blank = self.nodes.world().sites[site].drive.names.is_empty();
        if !is_blank && !has(self.model.members, site) {
            self.outcome.came_back += 1;
            self.add_to_list(site);
            self.clients[0] = None;
        }
    }

    pub fn add_to_list(&mut self, site: usize) {
        if !self.list.contains(&site) {
            self.list.push(site);
        }
    }

    pub fn wipe(&mut self, site: usize) {
        let site = &mut self.nodes.world().sites[site];
        (site.drive, site.foreign) = (Drive::default(), false);
    }

    pub fn save(&mut self, site: usize) {
        if has(self.model.members & !self.model.harmed, site) {
            let site = &mut self.nodes.world().sites[site];
            site.copy.insert(site.drive.clone()).sync_all();
        }
    }

    fn put_back(&mut self, site: usize) -> bool {
        let Some(mut copy) = self.nodes.world().sites[site].copy.clone() else {
            return false;
        };
        if has(self.model.enrolled, site) && !self.harm(site) {
            return false;
        }
        copy.capacity = None;
        self.wipe(site);
        self.nodes.world().sites[site].drive = copy;
        self.model.harm(1 << site);
        self.bring_back(site);
        true
    }

    pub fn lose_power(&mut self) {
        self.nodes.world().lose_power();
        self.clients = [None, None];
        self.is_gentle = false;
    }

    /// The sites that a new process is given.
    pub fn given_sites(&self) -> Vec<usize> {
        let listed = set_of(self.list.iter().copied());
        let is_given = |&site: &usize| self.setting.lists_every_site && !has(listed, site);
        let others = (0..self.setting.sites).filter(is_given);
        self.list.iter().copied().chain(others).collect()
    }

    pub fn start_client(&self) -> Client {
        let client = Client::start(&self.nodes, &self.setting, &self.clock, &self.given_sites());
        client.unwrap_or_else(|error| panic!("the store does not open: {error}"))
    }

    pub fn client(&mut self, index: usize) -> &mut Client {
        if self.clients[index].is_none() {
            self.clients[index] = Some(self.start_client());
        }
        self.clients[index].as_mut().unwrap()
    }

    /// Reads every object through one of the clients, however long that has been open.
    pub fn check_reads(&mut self) {
        let index = self.nodes.world().dice.below(self.clients.len());
        let unlisted = !self.client(index).listed;
        if !self.may(|model| model.away |= unlisted) {
            self.clients[index] = None;
        }
        let (store, steps) = (self.client(index).store.clone(), self.nodes.world().steps);
        self.trace(format_args!("READS"));
        for (name, entry) in self.model.entries.iter().enumerate() {
            if entry.past != [None] {
                let read = store.get(NAMES[name]);
                self.model.judge(name, &read, "in the store");
            }
        }
        if let Some(night) = self.some_night() {
            self.check_night(&store, night);
        }
        assert_eq!(self.nodes.world().steps, steps, "a read changed a node");
    }
}
