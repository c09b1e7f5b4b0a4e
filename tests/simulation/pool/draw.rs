//! From chance to a history.

use lrrc::Layout;

use super::history::{Event, History, Op, Pace, Setting, Traits, set_of, sites_of};
use crate::simulator::dice::Dice;
use crate::simulator::draw::nodes_without_claims;
use crate::simulator::history::{Fault, Harm, Mishap, NAMES};
use crate::simulator::model::{Set, count};

/// Short stripes come up most, since a history's cost grows with its nodes.
pub const LAYOUTS: [(&str, usize); 11] = [
    ("rs:2+2", 8),
    ("rs:2+1", 3),
    ("rs:1+2", 3),
    ("rs:2+3", 4),
    ("rs:3+2", 4),
    ("rs:4+2", 3),
    ("exact", 3),
    ("msr:2+2", 3),
    ("mbr:5,2,2,1", 4),
    ("regen:5,3,3,2", 3),
    ("mbr", 1),
];
const MOST_SITES: usize = 10;

struct Drawer<'a> {
    dice: Dice<'a>,
    setting: Setting,
    /// What the layout and the members would be, if every change so far had succeeded.
    layout: Layout,
    members: Set,
    /// The sites that have left or been removed, and may come back.
    gone: Vec<usize>,
    /// How often each kind of change comes up.
    changes: [usize; 6],
    has_zones: bool,
    has_capacities: bool,
    events: Vec<Event>,
}

impl History {
    pub fn draw(mut dice: Dice) -> Self {
        let (text, _) = LAYOUTS[dice.weighted(&LAYOUTS.map(|(_, weight)| weight))];
        let layout: Layout = text.parse().unwrap();
        let founders = layout.n() + dice.pick(&[0, 0, 1, 1, 2, 2, 3]);
        let sites = MOST_SITES.min(founders + 1 + dice.below(2));
        let mixed = dice.below(1 << sites) as Set;
        let setting = Setting {
            layout: text,
            founders,
            sites,
            buckets: dice.pick(&[0, 0, 0, 0, Set::MAX, mixed]),
            without_claims: nodes_without_claims(&mut dice, sites),
            packet_bytes: dice.pick(&[8, 1, 5, 24]),
            lists_every_site: dice.one_in(3),
            waits_for_lock: !dice.one_in(4),
            keeps: dice.one_in(3),
            seed: dice.below(1 << 16) as u64,
        };
        // Each history has much of some kinds of event and none of others.
        let mut vary = |weight: usize| weight * dice.pick(&[1, 0, 1, 4]);
        let mut events = [3, 6, 2, 5, 4, 2, 2, 3, 2, 1, 2, 2, 2, 2, 1].map(&mut vary);
        let mut changes = [4, 1, 2, 4, 3, 4].map(&mut vary);
        (events[1], changes[3]) = (events[1] + 2, changes[3] + 1);
        let mut drawer = Drawer {
            setting,
            layout,
            members: (1 << founders) - 1,
            gone: Vec::new(),
            changes,
            has_zones: dice.one_in(4),
            has_capacities: dice.one_in(5),
            events: Vec::new(),
            dice,
        };
        let first = (0..1 + drawer.dice.below(2)).map(|name| (name, drawer.size()));
        let first = Op::Batch(first.collect());
        drawer.run(first);
        for _ in 0..1 + drawer.dice.below(5) {
            if setting.keeps {
                drawer.add_versions();
            }
            drawer.add(&events);
        }
        if setting.keeps && drawer.dice.one_in(4) {
            drawer.events.push(Event::ExpireAll);
        }
        if drawer.dice.one_in(8) {
            let cut = drawer.cut(12);
            let faults = Vec::from_iter(drawer.dice.one_in(3).then_some(cut));
            drawer.events.push(Event::LoseCatalog(faults));
        }
        Self {
            setting,
            events: drawer.events,
        }
    }
}

impl Drawer<'_> {
    /// Adds one event, or a few that belong together.
    fn add(&mut self, weights: &[usize]) {
        let site = self.member();
        match self.dice.weighted(weights) {
            0 => {
                let op = self.change();
                self.run(op);
            }
            // A change has faults, and may be run again.
            1 => {
                let op = self.change();
                self.run_with_faults(op.clone());
                if self.dice.one_in(3) {
                    self.run(op);
                }
            }
            2 => {
                let op = self.other_op();
                self.maybe_with_faults(op);
            }
            3 => {
                let change = self.change();
                self.add_pair(change);
            }
            4 => self.add_dead_removal(),
            5 => self.leave(site),
            6 => {
                let site = self.gone.pop().unwrap_or(site);
                let event = self.dice.pick(&[Event::Return(site), Event::PutBack(site)]);
                self.events.push(event);
            }
            7 => self.harm(site),
            // Some nodes miss a change of w, and what follows it.
            8 => {
                let lower = self.dice.pick(&[0, 1, 1]);
                self.run(Op::SetMaxAway(lower));
                let away = self.some_members(3);
                sites_of(away).for_each(|site| self.leave(site));
                let higher = lower + 1 + self.dice.below(2);
                self.maybe_with_faults(Op::SetMaxAway(higher));
                let write = self.write();
                self.run(write);
            }
            9 => {
                let blocks = self.dice.below(8);
                let client = self.dice.below(2);
                let events = [
                    Event::PowerLoss,
                    Event::Restart(client),
                    Event::Save(site),
                    Event::Fill(site, blocks),
                    Event::Recover,
                ];
                self.events.push(self.dice.pick(&events));
            }
            // The few nodes that have the commit of a change leave, and the others go on.
            10 => {
                let (op, client) = (self.change(), self.dice.below(2));
                let files =
                    1 + self.dice.pick(&[0, 0, 1, 2]) * count(self.members) + self.dice.below(2);
                self.events
                    .push(Event::Do(client, op, vec![Fault::KillInCommit(files)]));
                let first = sites_of(self.members).next().unwrap();
                self.leave(first);
                let op = self.any_op();
                self.run(op);
                self.events.push(Event::Return(first));
            }
            // A node misses one change.
            11 => {
                self.events.push(Event::Leave(site));
                let op = self.change();
                self.maybe_with_faults(op);
                self.events.push(Event::Return(site));
            }
            12 => self.add_outages(),
            // Shards move to a new node.
            13 => {
                let put = Op::Put(self.dice.below(NAMES.len()), 3 * self.longest_extent());
                self.make_room_for(1);
                self.run(put);
                self.make_room_for(count(self.members) + 1 - self.layout.n());
                let rebalance = Op::Rebalance(self.pace());
                if self.dice.one_in(3) {
                    self.add_pair(rebalance);
                } else {
                    self.maybe_with_faults(rebalance);
                }
            }
            // A node that was emptied comes back as it was before.
            _ => {
                self.make_room_for(1);
                self.forget(1 << site);
                self.maybe_with_faults(Op::Remove(1 << site, Pace::ToTheEnd));
                self.events.push(Event::PutBack(site));
                let op = self.any_op();
                self.run(op);
            }
        }
    }

    /// Objects are replaced and brought back, while time passes.
    fn add_versions(&mut self) {
        for _ in 0..self.dice.pick(&[1, 1, 2, 4]) {
            let write = self.write();
            self.maybe_with_faults(write);
            if self.dice.one_in(2) {
                let hours = self.dice.pick(&[1, 1, 1, 2, 10_000]);
                self.events.push(Event::Wait(hours));
            }
        }
    }

    fn add_pair(&mut self, change: Op) {
        let other = match self.dice.below(6) {
            0 => self.change(),
            1 => Op::Read,
            _ => self.other_op(),
        };
        let mut ops = [change, other];
        if self.dice.one_in(2) {
            ops.reverse();
        }
        let faults = if self.dice.one_in(3) {
            self.faults(&ops[0])
        } else {
            Vec::new()
        };
        let most = self.dice.pick(&[20, 60, 150]) * count(self.members);
        let stall = self.dice.one_in(2).then(|| 1 + self.dice.below(most));
        self.events.push(Event::Both(ops, faults, stall));
    }

    /// Nodes die and are removed. Then another may be away, and they may come back.
    fn add_dead_removal(&mut self) {
        let dead = self.some_members(self.layout.n() - self.layout.k());
        self.make_room_for(count(dead));
        sites_of(dead).for_each(|site| self.leave(site));
        self.forget(dead);
        if self.dice.one_in(5) {
            let other = self.member();
            self.leave(other);
        }
        let pace = self.pace();
        self.maybe_with_faults(Op::Remove(dead, pace));
        if self.dice.one_in(2) {
            self.events.extend(sites_of(dead).map(Event::Return));
        }
        if self.dice.one_in(2) {
            let op = self.any_op();
            self.run(op);
        }
    }

    /// The two sides of a partition each try to go on without the other.
    fn add_outages(&mut self) {
        let (members, mut outages) = (self.members, Vec::new());
        let mut away = self.some_members(count(members));
        for _ in 0..1 + self.dice.below(4) {
            let op = match self.dice.below(5) {
                0 | 1 => Op::Remove(away, Pace::ToTheEnd),
                2 => self.write(),
                _ => self.any_op(),
            };
            let faults = self.dice.one_in(3).then(|| vec![self.cut(24)]);
            outages.push((away, op, faults.unwrap_or_default()));
            match self.dice.below(4) {
                0 => away = members & !away,
                1 => away = self.some_members(count(members)),
                _ => {}
            }
        }
        self.events.push(Event::Outages(outages));
    }

    /// Adds nodes if the layout could not do without so many.
    fn make_room_for(&mut self, leaving: usize) {
        let lacking = (self.layout.n() + leaving).saturating_sub(count(self.members));
        let sites = set_of(self.outsiders().into_iter().take(lacking));
        if sites != 0 {
            self.members |= sites;
            self.run(Op::Add(sites, Traits::default()));
        }
    }

    fn leave(&mut self, site: usize) {
        self.gone.push(site);
        self.events.push(Event::Leave(site));
    }

    fn forget(&mut self, sites: Set) {
        if count(self.members & !sites) >= self.layout.n() {
            self.members &= !sites;
            self.gone.extend(sites_of(sites));
        }
    }

    fn harm(&mut self, site: usize) {
        use Harm::*;
        let harms = [
            Flip, Flip, Zero, BadSector, Truncate, Grow, Remove, Swap, Rename, Forge,
        ];
        let event = match self.dice.below(12) {
            0 | 1 => Event::Wipe(site),
            2 | 3 => Event::RotMarker(site),
            4 => Event::Foreign(site),
            5 | 6 => {
                let (layout, members) = (self.layout, self.members);
                let op = self.any_op();
                (self.layout, self.members) = (layout, members);
                Event::Clone(site, op)
            }
            _ => Event::Rot(site, self.dice.pick(&harms)),
        };
        self.events.push(event);
    }

    fn run(&mut self, op: Op) {
        self.events
            .push(Event::Do(self.dice.below(2), op, Vec::new()));
    }

    fn run_with_faults(&mut self, op: Op) {
        let faults = self.faults(&op);
        self.events.push(Event::Do(self.dice.below(2), op, faults));
    }

    fn maybe_with_faults(&mut self, op: Op) {
        if self.dice.one_in(2) {
            self.run_with_faults(op);
        } else {
            self.run(op);
        }
    }

    fn any_op(&mut self) -> Op {
        if self.dice.one_in(2) {
            self.change()
        } else {
            self.other_op()
        }
    }

    fn other_op(&mut self) -> Op {
        match self.dice.weighted(&[6, 2, 1]) {
            0 => self.write(),
            1 => Op::Repair,
            _ => Op::QuickRepair,
        }
    }

    fn write(&mut self) -> Op {
        let name = self.dice.below(NAMES.len());
        let keeps = usize::from(self.setting.keeps);
        match self.dice.weighted(&[4, 2, 1, 2, 4 * keeps, keeps]) {
            0 => Op::Put(name, self.size()),
            1 => Op::Stream(name, self.size()),
            2 => Op::Batch(vec![
                (name, self.size()),
                ((name + 1) % NAMES.len(), self.size()),
            ]),
            3 => Op::Delete(name),
            4 => Op::Undo(name, 1 + self.dice.below(4)),
            _ => Op::Purge(name),
        }
    }

    fn change(&mut self) -> Op {
        let site = self.member();
        let has_spare = count(self.members) > self.layout.n();
        match self.dice.weighted(&self.changes) {
            1 => Op::SetNode(site, self.traits()),
            2 => Op::SetMaxAway(self.dice.pick(&[0, 1, 1, 2, 2, 3])),
            3 if has_spare || self.dice.one_in(8) => {
                let sites = self.some_members(count(self.members).saturating_sub(self.layout.n()));
                self.forget(sites);
                Op::Remove(sites, self.pace())
            }
            4 if has_spare => Op::Rebalance(self.pace()),
            5 => {
                let fits = |text: &str| text.parse::<Layout>().unwrap().n() <= count(self.members);
                let weights =
                    LAYOUTS.map(|(text, weight)| if fits(text) { 20 * weight } else { 1 });
                let (text, _) = LAYOUTS[self.dice.weighted(&weights)];
                if fits(text) {
                    self.layout = text.parse().unwrap();
                }
                Op::Convert(text, self.pace())
            }
            // To add a node that is being removed calls that off.
            _ => {
                let mut sites = self.outsiders();
                sites.truncate(1 + self.dice.below(2));
                if sites.is_empty() || self.dice.one_in(8) {
                    sites = vec![self.gone.last().copied().unwrap_or(site)];
                }
                self.members |= set_of(sites.iter().copied());
                Op::Add(set_of(sites), self.traits())
            }
        }
    }

    /// Those that were never members come first.
    fn outsiders(&self) -> Vec<usize> {
        let mut sites = Vec::from_iter(sites_of(!self.members).filter(|&s| s < self.setting.sites));
        sites.sort_by_key(|site| self.gone.contains(site));
        sites
    }

    fn member(&mut self) -> usize {
        self.dice.pick(&Vec::from_iter(sites_of(self.members)))
    }

    /// At least one, and at most `most`.
    fn some_members(&mut self, most: usize) -> Set {
        let draws = 1 + self.dice.below(most.max(1));
        set_of((0..draws).map(|_| self.member()))
    }

    fn traits(&mut self) -> Traits {
        let capacity = self.dice.pick(&[5, 14, 30, 100]) << 10;
        Traits {
            zone: self.has_zones.then(|| self.dice.below(2)),
            capacity: self.has_capacities.then_some(capacity),
        }
    }

    fn pace(&mut self) -> Pace {
        match self.dice.weighted(&[14, 3, 2, 1]) {
            0 => Pace::ToTheEnd,
            1 => Pace::OneExtent,
            2 => Pace::Cancelled(self.dice.below(3)),
            _ => Pace::DryRun,
        }
    }

    fn faults(&mut self, op: &Op) -> Vec<Fault> {
        use Mishap::*;
        // About what the operation takes on each node.
        let steps = match op {
            Op::Remove(..) => self.dice.pick(&[32, 56]),
            Op::Convert(..) => self.dice.pick(&[28, 44]),
            Op::Add(..) | Op::SetMaxAway(_) => 28,
            Op::Rebalance(_) => 20,
            _ => 18,
        };
        let mut faults = Vec::new();
        for _ in 0..self.dice.pick(&[1, 1, 1, 2, 3]) {
            let mishaps = [Error, Error, ReadOnly, Full, Vanish, Torn, Lost, Misplaced];
            faults.push(if self.dice.one_in(3) {
                Fault::At(
                    self.member(),
                    self.dice.below(3 * steps),
                    self.dice.pick(&mishaps),
                )
            } else {
                self.cut(steps)
            });
        }
        faults
    }

    /// Ends a process within about so many steps on each node.
    fn cut(&mut self, steps: usize) -> Fault {
        let nodes = count(self.members);
        match self.dice.below(5) {
            0 | 1 => Fault::Kill(self.dice.below(steps * nodes)),
            2 | 3 => Fault::PowerCut(self.dice.below(steps * nodes)),
            _ => Fault::KillInCommit(1 + self.dice.below((1 + steps / 12) * nodes)),
        }
    }

    /// About the most content that a pool puts in one extent.
    fn longest_extent(&self) -> usize {
        128 * self.setting.packet_bytes * self.layout.file_packets() / self.layout.node_packets()
    }

    /// One that is packed, one that has an extent of its own, or one that a pool cuts into several.
    fn size(&mut self) -> usize {
        let packet = self.setting.packet_bytes;
        let longest_extent = self.longest_extent();
        match self.dice.weighted(&[5, 5, 3, 1]) {
            0 => 1 + self.dice.below(64 * packet),
            1 => 64 * packet + 1 + self.dice.below(64 * packet),
            2 => longest_extent + self.dice.below(2 * longest_extent),
            _ => self.dice.pick(&[0, 5 * longest_extent]),
        }
    }
}
