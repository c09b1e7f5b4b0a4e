//! From chance to a history.

use super::dice::Dice;
use super::history::{Event, Fault, Harm, History, Mishap, NAMES, Op};

/// The three that most stores use come up most.
const LAYOUTS: [(&str, usize); 13] = [
    ("exact", 12),
    ("mbr", 12),
    ("rs:4+2", 12),
    ("rs:1+2", 5),
    ("rs:2+3", 3),
    ("msr:2+2", 2),
    ("msr:4+2", 1),
    ("regen:5,3,3,2", 2),
    ("rs:2+1", 1),
    ("exact:8,5,3,1", 1),
    ("exact:8,3,2,2", 1),
    ("mbr:5,2,2,1", 3),
    ("mbr:7,3,3,2", 1),
];
/// The stripes in a group, with packets as small as these.
pub const GROUP: usize = 256;

struct Drawer<'a> {
    dice: Dice<'a>,
    nodes: usize,
    names: usize,
    stripe: usize,
    /// The size past which an object has an extent of its own.
    largest_packed: usize,
    /// How often each kind of operation comes up.
    ops: [usize; 10],
}

impl History {
    pub fn draw(mut dice: Dice) -> Self {
        let (layout, _) = LAYOUTS[dice.weighted(&LAYOUTS.map(|(_, weight)| weight))];
        let parsed: lrrc::Layout = layout.parse().unwrap();
        let mixed = dice.below(256) as u32;
        let mut history = Self {
            layout,
            buckets: dice.pick(&[0, 0, 0, u32::MAX, mixed]),
            without_claims: 0,
            packet_bytes: dice.pick(&[8, 1, 5, 24, 56, 100]),
            padding: dice.pick(&[0, 0, 0, 700, 2100, 4200]),
            format_1: dice.one_in(5) && ["exa", "mbr", "rs:"].contains(&&layout[..3]),
            within_budget: !dice.one_in(4),
            seed: dice.below(1 << 16) as u64,
            events: Vec::new(),
        };
        // Each history has much of some kinds of event and none of others. An even mix would
        // rarely repeat one kind often enough to reach the states that lie behind it.
        let mut vary = |weight: usize| weight * dice.pick(&[1, 0, 1, 4]);
        let mut events =
            [4, 8, 1, 2, 2, 2, 1, 1, 1, 3, 1, 1, 1, 1, 1, 1, 0, 2, 1, 1].map(&mut vary);
        events[16] = if history.within_budget { 0 } else { 6 };
        let mut ops = [8, 2, 6, 4, 6, 2, 2, 2, 4, 1].map(&mut vary);
        (events[0], ops[0]) = (events[0] + 3, ops[0] + 2);
        let mut drawer = Drawer {
            nodes: parsed.n(),
            names: 1 + dice.below(NAMES.len()),
            stripe: parsed.file_packets() * history.packet_bytes,
            largest_packed: 64 * history.packet_bytes,
            ops,
            dice,
        };
        if !history.format_1 {
            history.events.push(Event::Do(Op::Put(0, drawer.size())));
        }
        for _ in 0..2 + drawer.dice.below(13) {
            drawer.add(&events, &mut history.events);
        }
        history.without_claims = nodes_without_claims(&mut drawer.dice, parsed.n());
        history
    }
}

/// Mostly none of the `nodes`, and sometimes one or all.
pub fn nodes_without_claims(dice: &mut Dice, nodes: usize) -> u32 {
    let one = 1 << dice.below(nodes);
    [0, one, u32::MAX][dice.weighted(&[10, 1, 1])]
}

impl Drawer<'_> {
    /// Adds one event, or a few that belong together.
    fn add(&mut self, weights: &[usize], events: &mut Vec<Event>) {
        let node = self.dice.below(self.nodes);
        // Low nodes are the ones that a cut-off step has reached.
        let node = self.dice.pick(&[node, node, 0]);
        let mut that_did = |did: fn(&Event) -> Option<usize>| {
            let nodes = Vec::from_iter(events.iter().filter_map(did));
            (!nodes.is_empty()).then(|| self.dice.pick(&nodes))
        };
        let left = that_did(|event| match event {
            Event::Leave(node) => Some(*node),
            _ => None,
        });
        let saved = that_did(|event| match event {
            Event::Save(node) | Event::SaveFromClone(node, _) => Some(*node),
            _ => None,
        });
        let event = match self.dice.weighted(weights) {
            0 => Event::Do(self.op()),
            1 => {
                let op = self.op();
                self.with_faults(op)
            }
            2 => Event::Restart,
            3 => Event::PowerLoss,
            4 => Event::Leave(node),
            5 => Event::Return(left.unwrap_or(node)),
            6 => Event::Wipe(node),
            7 => Event::Save(node),
            8 => saved.map_or(Event::Save(node), Event::PutBack),
            9 => self.rot(node),
            10 => Event::RotMarker(node),
            11 => Event::Scatter(self.name()),
            12 => Event::Audit,
            // The one node that knows of a commit leaves.
            13 => {
                events.push(Event::Try(self.op(), vec![Fault::KillInCommit(1)]));
                Event::Leave(0)
            }
            // A node misses one operation.
            14 => {
                events.extend([Event::Leave(node), Event::Do(self.op())]);
                Event::Return(node)
            }
            // More nodes are harmed at once than the code bears.
            16 => {
                for node in (0..self.nodes)
                    .cycle()
                    .skip(node)
                    .take(3 + self.dice.below(6))
                {
                    let rot = self.rot(node);
                    events.push(match self.dice.below(8) {
                        0 => Event::Wipe(node),
                        1 => Event::Leave(node),
                        _ => rot,
                    });
                }
                let repair = self.dice.pick(&[Op::Repair, Op::Rebuild, Op::QuickRepair]);
                let troubled = self.with_faults(repair.clone());
                self.dice.pick(&[troubled, Event::Do(repair)])
            }
            // A disk of a clone turns up, at once or after a write of the store's own.
            17 => {
                events.push(Event::SaveFromClone(node, self.writes(1)));
                if self.dice.one_in(2) {
                    events.push(Event::Do(self.op()));
                }
                Event::PutBack(node)
            }
            18 => Event::Foreign(node),
            // Most of a pack dies, so that it is rewritten.
            19 => {
                let sizes = [
                    self.largest_packed,
                    1 + self.dice.below(self.largest_packed / 2),
                ];
                let name = self.dice.below(NAMES.len());
                let both = [name, (name + 1) % NAMES.len()]
                    .into_iter()
                    .zip(sizes.map(Some));
                events.push(Event::Do(Op::Batch(both.collect())));
                let steps = self.dice.below(24 * self.nodes);
                let faults = [
                    Fault::Kill(steps),
                    Fault::PowerCut(steps),
                    self.fault(&Op::Rebuild),
                ];
                Event::Try(Op::Delete(name), vec![self.dice.pick(&faults)])
            }
            // Node after node is harmed and repaired, until more have been than the code bears.
            _ => {
                let wipe = self.dice.one_in(2);
                for node in (0..self.nodes)
                    .cycle()
                    .skip(node)
                    .take(2 + self.dice.below(3))
                {
                    events.push(if wipe {
                        Event::Wipe(node)
                    } else {
                        self.rot(node)
                    });
                    let repair = self.dice.pick(&[Op::RepairNode(node), Op::Rebuild]);
                    if self.dice.one_in(4) {
                        events.push(self.with_faults(repair.clone()));
                    }
                    events.push(Event::Do(repair));
                }
                return;
            }
        };
        events.push(event);
    }

    fn rot(&mut self, node: usize) -> Event {
        use Harm::*;
        let harms = [
            Flip, Flip, Zero, BadSector, Truncate, Grow, Remove, Swap, Rename, Forge,
        ];
        Event::Rot(node, self.dice.pick(&harms))
    }

    fn with_faults(&mut self, op: Op) -> Event {
        let count = self.dice.pick(&[1, 1, 1, 2, 3]);
        let faults = (0..count).map(|_| self.fault(&op)).collect();
        Event::Try(op, faults)
    }

    fn op(&mut self) -> Op {
        match self.dice.weighted(&self.ops) {
            0 => Op::Put(self.name(), self.size()),
            1 => {
                let inner = Some(self.op()).filter(|op| {
                    !matches!(op, Op::Stream(..) | Op::Resume(..) | Op::RebuildCatalog)
                });
                let groups = usize::from(self.dice.one_in(4));
                let size = groups * GROUP * self.stripe + self.size();
                Op::Stream(self.name(), size, inner.map(Box::new))
            }
            2 => Op::Delete(self.name()),
            3 => Op::Batch(self.writes(2)),
            4 => Op::Repair,
            5 => Op::QuickRepair,
            6 => Op::RepairNode(self.dice.below(self.nodes)),
            7 => Op::Resume(self.name(), self.size()),
            8 => Op::Rebuild,
            _ => Op::RebuildCatalog,
        }
    }

    /// At least `fewest` objects, each with a size or else deleted.
    fn writes(&mut self, fewest: usize) -> Vec<(usize, Option<usize>)> {
        let count = fewest + self.dice.below(3);
        let write = |_| (self.name(), (!self.dice.one_in(3)).then(|| self.size()));
        (0..count).map(write).collect()
    }

    fn fault(&mut self, op: &Op) -> Fault {
        use Mishap::*;
        // About what the operation takes on each node.
        let steps = match op {
            Op::Put(..) | Op::Delete(_) => self.dice.pick(&[14, 14, 28]),
            _ => self.dice.pick(&[4, 8, 16, 32]),
        };
        match self.dice.below(3) {
            0 => Fault::Kill(self.dice.below(steps * self.nodes)),
            1 => Fault::PowerCut(self.dice.below(steps * self.nodes)),
            _ => Fault::At(
                self.dice.below(self.nodes),
                self.dice.below(12 + 2 * steps),
                (self.dice).pick(&[Error, Error, ReadOnly, Full, Vanish, Torn, Lost, Misplaced]),
            ),
        }
    }

    fn name(&mut self) -> usize {
        self.dice.below(self.names)
    }

    fn size(&mut self) -> usize {
        let stripes = match self.dice.weighted(&[32, 12, 6, 16, 1]) {
            0 => 1 + self.dice.below(4),
            1 => 6 + self.dice.below(8),
            2 => 0,
            3 => self.largest_packed / self.stripe + 1 + self.dice.below(4),
            _ => GROUP * (1 + self.dice.below(2)),
        };
        let some = self.dice.below(self.stripe);
        stripes * self.stripe + self.dice.pick(&[some, some, 0, 1])
    }
}
