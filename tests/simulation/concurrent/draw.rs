//! From chance to a plan.

use super::plan::{Fault, Moment, Op, Plan, Setting, Task, Trouble};
use crate::simulator::dice::Dice;
use crate::simulator::draw::{GROUP, nodes_without_claims};
use crate::simulator::history::NAMES;

/// Those with few nodes are quick, and meet most races too. Each bears the loss of two nodes.
const LAYOUTS: [(&str, usize); 7] = [
    ("exact", 4),
    ("mbr", 4),
    ("rs:4+2", 4),
    ("rs:1+2", 4),
    ("rs:2+2", 5),
    ("msr:2+2", 1),
    ("mbr:5,2,2,1", 3),
];
/// How often each kind of operation comes up, in the order of [`Drawer::op`].
const OPS: [usize; 16] = [8, 3, 1, 3, 6, 6, 4, 1, 5, 2, 2, 2, 1, 2, 1, 2];
/// Room for the number of its write.
const SMALLEST_CONTENT: usize = 8;

struct Drawer<'a> {
    dice: Dice<'a>,
    nodes: usize,
    names: usize,
    stripe: usize,
    /// The size past which an object has an extent of its own.
    largest_packed: usize,
    ops: [usize; 16],
}

impl Plan {
    pub fn draw(mut dice: Dice) -> Self {
        let setting = Setting::draw(&mut dice);
        let layout: lrrc::Layout = setting.layout.parse().unwrap();
        // Each history has much of some kinds of operation and none of others.
        let mut ops = OPS.map(|weight| weight * dice.pick(&[0, 1, 1, 4]));
        ops[0] += 2;
        let mut drawer = Drawer {
            nodes: layout.n(),
            names: 1 + dice.below(NAMES.len()),
            stripe: layout.file_packets() * setting.packet_bytes,
            largest_packed: 64 * setting.packet_bytes,
            ops,
            dice,
        };
        let actors = drawer.dice.pick(&[2, 2, 3]);
        let mut plan = Self {
            setting,
            prologue: drawer.prologue(setting.trouble),
            actors: (0..actors).map(|_| drawer.tasks()).collect(),
        };
        drawer.add_trouble(&mut plan);
        if drawer.dice.one_in(3) {
            for tasks in &mut plan.actors {
                *tasks = drawer.with_kills(std::mem::take(tasks));
            }
        }
        plan
    }
}

impl Setting {
    fn draw(dice: &mut Dice) -> Self {
        let (layout, _) = LAYOUTS[dice.weighted(&LAYOUTS.map(|(_, weight)| weight))];
        let nodes = layout.parse::<lrrc::Layout>().unwrap().n();
        // The first node is the one that a cut-off step has reached.
        let any_node = dice.below(nodes);
        let trouble = match dice.weighted(&[12, 6, 2, 1, 1]) {
            0 => Trouble::None,
            1 => Trouble::WeakNode(dice.pick(&[any_node, 0])),
            2 => Trouble::FullDisks,
            3 => Trouble::RemovedLock,
            _ => Trouble::UnseenClaims,
        };
        let some_nodes = dice.below(1 << nodes) as u32;
        let buckets = dice.pick(&[0, 0, 0, 0, u32::MAX, some_nodes]);
        let without_claims = nodes_without_claims(dice, nodes);
        Self {
            layout,
            buckets: if trouble == Trouble::FullDisks {
                0
            } else {
                buckets
            },
            without_claims,
            packet_bytes: dice.pick(&[8, 1, 5, 24]),
            padding: dice.pick(&[0, 0, 0, 700, 2100, 4200]),
            trouble,
            waits_for_lock: without_claims == 0 || !dice.one_in(3),
            longest_burst: dice.pick(&[3, 12, 40, 40, 150, 400]),
            seed: dice.below(1 << 32) as u64,
        }
    }
}

fn task(op: Op) -> Task {
    let faults = Vec::new();
    Task { op, faults }
}

impl Drawer<'_> {
    fn prologue(&mut self, trouble: Trouble) -> Vec<Task> {
        // The first put makes the reserve of a disk that can fill.
        let fewest = usize::from(trouble != Trouble::None);
        let count = self.dice.pick(&[fewest, 1, 1, 1, 2]);
        let mut write = |_| {
            if self.dice.one_in(3) {
                let names = 0..self.names;
                Op::Batch(names.map(|name| (name, Some(self.size()))).collect())
            } else {
                Op::Put(self.name(), self.size())
            }
        };
        (0..count).map(&mut write).map(task).collect()
    }

    fn tasks(&mut self) -> Vec<Task> {
        let count = self.dice.pick(&[1, 2, 2, 3]);
        let mut tasks = Vec::from_iter((0..count).map(|_| task(self.op())));
        for task in &mut tasks {
            while self.dice.one_in(3) {
                task.faults.push((self.moment(&task.op), self.stall()));
            }
        }
        tasks
    }

    fn add_trouble(&mut self, plan: &mut Plan) {
        match plan.setting.trouble {
            Trouble::None => {}
            Trouble::WeakNode(node) => self.weaken(plan, node),
            Trouble::FullDisks => {
                let some_nodes = self.dice.below(1 << self.nodes) as u32;
                let one_node = 1 << self.dice.below(self.nodes);
                let nodes = self.dice.pick(&[u32::MAX, one_node, some_nodes]);
                let blocks = self.dice.pick(&[0, 0, 1, 2, 3, 5]);
                self.add_anywhere(plan, Fault::Fill { nodes, blocks });
                if self.dice.one_in(3) {
                    self.add_to_actor(plan, Fault::Free);
                }
            }
            Trouble::RemovedLock => {
                let first = &mut plan.actors[0][0];
                while first.op.is_read_only() {
                    first.op = self.op();
                }
                let moment = self.moment(&first.op);
                (first.faults).extend([(moment, Fault::RemoveLock), (moment, self.stall())]);
            }
            Trouble::UnseenClaims => {
                let name = self.name();
                let size = self.large_size();
                let batch = Op::Batch(vec![(name, Some(size))]);
                let op = (self.dice).pick(&[Op::Put(name, size), Op::Stream(name, size), batch]);
                let faults = vec![
                    (Moment::Calls(0), Fault::HideClaims),
                    (self.moment(&op), Fault::Stall(2)),
                ];
                plan.actors[0][0] = Task { op, faults };
                // A repair removes an abandoned extent only once a commit has passed it.
                let put = Op::Put(self.name(), SMALLEST_CONTENT);
                plan.actors[1] = vec![task(put), task(Op::Repair)];
            }
        }
    }

    fn weaken(&mut self, plan: &mut Plan, node: usize) {
        let harm = match self.dice.below(4) {
            0 => Fault::Leave(node),
            1 => Fault::Wipe(node),
            2 => Fault::Rot(node),
            _ => Fault::Error(node),
        };
        if harm == Fault::Error(node) {
            self.add_to_actor(plan, harm);
        } else {
            self.add_anywhere(plan, harm);
        }
        if harm == Fault::Leave(node) && !self.dice.one_in(4) {
            self.add_to_actor(plan, Fault::Return(node));
        }
        if !self.dice.one_in(3) {
            let tasks = &mut plan.actors[0];
            let mut repair = task(self.dice.pick(&[Op::Rebuild, Op::Rebuild, Op::Repair]));
            if self.dice.one_in(2) {
                repair.faults.push((self.moment(&repair.op), self.stall()));
            }
            tasks.insert(self.dice.below(tasks.len()), repair);
        }
    }

    /// Adds a fault to some task, or to the end of the prologue.
    fn add_anywhere(&mut self, plan: &mut Plan, fault: Fault) {
        match plan.prologue.last_mut() {
            Some(last) if self.dice.one_in(2) => last.faults.push((Moment::End, fault)),
            _ => self.add_to_actor(plan, fault),
        }
    }

    fn add_to_actor(&mut self, plan: &mut Plan, fault: Fault) {
        let mut tasks = Vec::from_iter(plan.actors.iter_mut().flatten());
        let task = tasks.swap_remove(self.dice.below(tasks.len()));
        task.faults.push((self.moment(&task.op), fault));
    }

    /// Cuts off about half of the tasks that write, and mostly tries them again.
    fn with_kills(&mut self, tasks: Vec<Task>) -> Vec<Task> {
        let mut with_retries = Vec::new();
        for mut first in tasks {
            if first.op.is_read_only() || self.dice.one_in(2) {
                with_retries.push(first);
                continue;
            }
            let fault = self
                .dice
                .pick(&[Fault::Kill, Fault::Kill, Fault::PowerLoss]);
            first.faults.push((self.moment(&first.op), fault));
            let retry = match first.op.clone() {
                Op::Batch(items) => Op::Resume(items),
                Op::Put(name, size) if self.dice.one_in(2) => Op::Resume(vec![(name, Some(size))]),
                same => same,
            };
            with_retries.push(first);
            if !self.dice.one_in(4) {
                with_retries.push(task(retry));
            }
        }
        with_retries
    }

    fn stall(&mut self) -> Fault {
        Fault::Stall(self.dice.pick(&[1, 1, 2, 4]))
    }

    fn moment(&mut self, op: &Op) -> Moment {
        let calls = self.dice.pick(&[8, 20, 50]) * self.nodes;
        if op.is_read_only() {
            return Moment::Calls(self.dice.below(calls / 2));
        }
        match self.dice.weighted(&[2, 4, 2, 1]) {
            0 => Moment::Calls(self.dice.below(calls)),
            1 => Moment::Changes(1 + self.dice.below(calls / 2)),
            2 => Moment::CommitFiles(1),
            _ => Moment::CommitFiles(1 + self.dice.below(self.nodes)),
        }
    }

    fn op(&mut self) -> Op {
        match self.dice.weighted(&self.ops) {
            0 => Op::Put(self.name(), self.size()),
            1 => Op::Stream(self.name(), self.stream_size()),
            2 => Op::Abandon(self.name(), self.stream_size()),
            3 => Op::PutIfAbsent(self.name(), self.size()),
            4 => Op::Update(self.name(), self.size()),
            5 => Op::Delete(self.name()),
            6 => Op::Batch(self.items()),
            7 => Op::Resume(self.items()),
            8 => Op::Get(self.name()),
            9 => Op::List,
            10 => Op::Verify,
            11 => Op::QuickVerify,
            12 => Op::DryRun,
            13 => Op::Repair,
            14 => Op::QuickRepair,
            _ => Op::Rebuild,
        }
    }

    fn items(&mut self) -> Vec<(usize, Option<usize>)> {
        let names = self.name()..self.names;
        let item = |name| (name, (!self.dice.one_in(3)).then(|| self.size()));
        names.map(item).collect()
    }

    fn name(&mut self) -> usize {
        self.dice.below(self.names)
    }

    fn size(&mut self) -> usize {
        if self.dice.one_in(2) {
            return self.large_size();
        }
        SMALLEST_CONTENT + self.dice.below(self.largest_packed - SMALLEST_CONTENT)
    }

    fn large_size(&mut self) -> usize {
        self.largest_packed + 1 + self.dice.below(3 * self.stripe)
    }

    /// A stream writes shards before its end only once it has a group of stripes.
    fn stream_size(&mut self) -> usize {
        usize::from(self.dice.one_in(3)) * GROUP * self.stripe + self.size()
    }
}
