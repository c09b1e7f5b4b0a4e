//! One operation under faults, or two at once.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;

use lrrc::Result;

use super::client::{AMPLE, Answer, Task};
use super::history::{Op, has, set_of, sites_of};
use super::model::Model;
use super::run::Run;
use crate::concurrent::coroutine::Coroutine;
use crate::concurrent::schedule::Schedule;
use crate::simulator::history::{Fault, Mishap};
use crate::simulator::model::{Set, count};

/// Far more than any round needs, unless its processes wait for each other for ever.
const MOST_CALLS: usize = 1_000_000;
/// A stall ends within this many calls, since a change may be waiting for the stalled write.
const LONGEST_STALL: usize = 5000;

/// How a round went, seen from outside.
pub struct Course {
    /// The model before it, with the sites that its clients lack counted as away.
    pub start: Model,
    /// Whether some node had a mishap, or may have been full.
    pub has_trouble: bool,
    pub is_alone: bool,
}

impl Course {
    /// Whether so many nodes were away that some of the store may have been out of reach.
    pub fn is_outage(&self) -> bool {
        self.start.away & self.start.enrolled != 0 && !self.start.is_within_budget()
    }
}

/// That of a process which died reached nobody.
pub type Reply = Option<Result<Answer>>;

impl Run {
    /// Runs each operation on its client, and judges the answers. `None` if the round is skipped.
    pub fn round(
        &mut self,
        ops: &[(usize, &Op)],
        faults: &[Fault],
        stall: Option<usize>,
    ) -> Option<Vec<Reply>> {
        let has_nodes = ops.iter().all(|(_, op)| self.has_its_nodes(op));
        (has_nodes && self.fits(ops, 0)).then(|| self.round_beyond_budget(ops, faults, stall))
    }

    /// Whether the budget allows for `ops` on clients that are `lacking` some sites.
    fn fits(&self, ops: &[(usize, &Op)], lacking: Set) -> bool {
        self.may(|model| {
            ops.iter().for_each(|(_, op)| model.attempt(op));
            model.spoiled |= lacking;
        })
    }

    /// As [`round`](Self::round), for operations that are never skipped.
    pub fn round_beyond_budget(
        &mut self,
        ops: &[(usize, &Op)],
        faults: &[Fault],
        stall: Option<usize>,
    ) -> Vec<Reply> {
        ops.iter()
            .for_each(|&(client, op)| self.prepare(client, op));
        let mut lacking = self.lacking_sites(ops);
        if !self.fits(ops, lacking) {
            ops.iter()
                .for_each(|&(client, _)| self.clients[client] = None);
            lacking = 0;
        }

        let mut start = self.model.clone();
        start.away |= lacking;
        let tasks = Vec::from_iter(
            ops.iter()
                .map(|&(client, op)| self.task(client, op, &start)),
        );
        let is_read_only = ops.iter().all(|(_, op)| op.is_read_only());
        if !is_read_only {
            self.model.spoiled |= start.away & self.model.enrolled;
        }
        let steps = self.nodes.world().steps;
        let is_power_cut = self.arm(faults, lacking);
        let replies = self.execute(&tasks, faults, stall);
        let has_trouble = self.disarm() || self.is_tight;
        assert!(
            !is_read_only || self.nodes.world().steps == steps,
            "a read or a dry run changed a node"
        );
        if is_power_cut {
            self.lose_power();
        }
        let course = Course {
            start,
            has_trouble,
            is_alone: tasks.len() == 1,
        };
        self.judge(&tasks, &replies, &course);
        replies
    }

    /// Runs an operation that may leave the store unreadable until it is run again.
    pub fn run_unjudged(&mut self, op: &Op, faults: &[Fault]) {
        let task = self.task(0, op, &self.model.clone());
        self.execute(&[task], faults, None);
        self.disarm();
        if faults
            .iter()
            .any(|fault| matches!(fault, Fault::PowerCut(_)))
        {
            self.lose_power();
        }
    }

    pub fn has_its_nodes(&self, op: &Op) -> bool {
        match *op {
            Op::SetNode(site, _) => self.model.nodes_at(1 << site).len() == 1,
            Op::Remove(sites, _) => {
                self.model.nodes_at(sites & !self.model.adding).len() == count(sites)
            }
            Op::Add(sites, _) => sites & self.model.away == 0,
            Op::Undo(name, ago) => self.night_to_undo(name, ago).is_some(),
            _ => true,
        }
    }

    /// What a person does before the operation.
    fn prepare(&mut self, client: usize, op: &Op) {
        match *op {
            Op::Add(sites, _) => {
                // In an outage the store may have been opened by a removed node alone.
                let has_member_at_hand = self.model.members & !self.model.away != 0;
                for site in sites_of(sites & !self.model.enrolled) {
                    if self.nodes.world().dice.one_in(2) && has_member_at_hand {
                        self.wipe(site);
                    }
                    self.list.retain(|&other| other != site);
                    self.list.push(site);
                }
                // A store that meets a bucket once it is open starts threads.
                if sites & self.setting.buckets & !self.client(client).listed != 0 {
                    self.clients[client] = None;
                }
                self.client(client).listed |= sites;
            }
            Op::Remove(sites, _) => sites_of(sites).for_each(|site| self.save(site)),
            _ => {}
        }
        if let Op::Add(_, traits) | Op::SetNode(_, traits) = op {
            self.is_tight |= traits.capacity.is_some_and(|bytes| bytes < AMPLE);
        }
    }

    /// The sites of the list that one of the clients was not given.
    fn lacking_sites(&mut self, ops: &[(usize, &Op)]) -> Set {
        let all = set_of(self.list.iter().copied());
        let lacking = ops.iter().map(|&(client, _)| !self.client(client).listed);
        lacking.fold(0, |set, own| set | own & all)
    }

    /// Tells the model what the operation may do.
    pub fn task(&mut self, client: usize, op: &Op, start: &Model) -> Task {
        let sizes = match *op {
            Op::Put(name, size) | Op::Stream(name, size) => vec![(name, Some(size))],
            Op::Batch(ref items) => items
                .iter()
                .map(|&(name, size)| (name, Some(size)))
                .collect(),
            Op::Delete(name) | Op::Purge(name) => vec![(name, None)],
            _ => Vec::new(),
        };
        let mut values = Vec::new();
        for (name, size) in sizes {
            let value = size.map(|size| Arc::new(self.nodes.world().dice.bytes(size)));
            self.model.entries[name].possible.push(value.clone());
            self.model.entries[name].past.push(value.clone());
            values.push((name, value));
        }
        let mut time = None;
        match *op {
            Op::Undo(name, ago) => {
                let night = self.night_to_undo(name, ago).unwrap();
                let value = night.possible[name][0].clone();
                time = Some(night.time());
                self.model.entries[name].possible.push(value.clone());
                self.model.entries[name].past.push(value.clone());
                values.push((name, value));
            }
            Op::Purge(name) => self
                .nights
                .iter_mut()
                .for_each(|night| night.possible[name].push(None)),
            _ => {}
        }
        let nodes = match *op {
            Op::SetNode(site, _) => start.nodes_at(1 << site),
            Op::Remove(sites, _) => start.nodes_at(sites),
            _ => {
                let mut nodes = self.last_seen.clone();
                nodes.retain(|node| match start.site_of.get(node) {
                    Some(&site) => !has(start.away, site),
                    None => start.away & start.enrolled == 0,
                });
                nodes
            }
        };
        self.model.attempt(op);
        self.client(client);
        Task {
            client,
            op: op.clone(),
            values,
            nodes,
            time,
            may_find_blank_nodes: start.harmed & start.enrolled != 0,
        }
    }

    /// Sets up the mishaps that the budget allows. Returns whether the power is to go.
    fn arm(&mut self, faults: &[Fault], mut at_risk: Set) -> bool {
        let mut is_power_cut = false;
        // A disk that fills up misses writes like one that fails.
        for site in 0..self.setting.sites {
            if self.nodes.world().sites[site].drive.capacity.is_none() {
                continue;
            }
            if self.may(|model| model.spoiled |= at_risk | 1 << site) {
                self.model.spoiled |= 1 << site;
            } else {
                self.nodes.world().sites[site].drive.capacity = None;
            }
        }
        for &fault in faults {
            match fault {
                Fault::At(site, calls, mishap) if self.may(|m| m.harm(at_risk | 1 << site)) => {
                    self.nodes.world().sites[site].mishap = Some((calls, mishap));
                    at_risk |= 1 << site;
                }
                Fault::PowerCut(_) => is_power_cut = true,
                _ => {}
            }
        }
        is_power_cut
    }

    /// Returns whether any mishap has struck.
    fn disarm(&mut self) -> bool {
        let (mut world, mut has_struck) = (self.nodes.world(), false);
        for (index, site) in world.sites.iter_mut().enumerate() {
            site.mishap = None;
            self.model.away |= Set::from(site.away) << index;
            match site.struck.take() {
                None => continue,
                Some(Mishap::Torn | Mishap::Lost | Mishap::Misplaced) => {
                    self.model.harm(1 << index);
                }
                Some(_) => self.model.spoiled |= 1 << index,
            }
            has_struck = true;
        }
        (world.last_step, world.last_commit, world.dead) = (None, None, false);
        self.is_gentle &= !has_struck;
        has_struck
    }

    fn execute(&mut self, tasks: &[Task], faults: &[Fault], stall: Option<usize>) -> Vec<Reply> {
        let replies = match tasks {
            [task] => vec![self.run_alone(task, faults)],
            _ => self.interleave(tasks, faults, stall),
        };
        for (task, reply) in tasks.iter().zip(&replies) {
            self.trace(format_args!("ANSWER {:?}: {reply:?}", task.op));
            match (&task.op, reply) {
                (_, None) => self.clients[task.client] = None,
                // It no longer looks at a place that it has cleared, or has refused to add.
                (&Op::Remove(sites, _), _) | (&Op::Add(sites, _), Some(Err(_))) => {
                    self.client(task.client).listed &= !sites;
                }
                _ => {}
            }
        }
        replies
    }

    fn run_alone(&mut self, task: &Task, faults: &[Fault]) -> Reply {
        let mut world = self.nodes.world();
        for &fault in faults {
            match fault {
                Fault::Kill(step) | Fault::PowerCut(step) => {
                    world.last_step = Some(world.steps + step);
                }
                Fault::KillInCommit(files) => world.last_commit = Some(files),
                Fault::At(..) => {}
            }
        }
        drop(world);
        let result = self.client(task.client).run(task);
        (!self.nodes.world().dead).then_some(result)
    }

    fn interleave(&mut self, tasks: &[Task], faults: &[Fault], stall: Option<usize>) -> Vec<Reply> {
        let replies = Rc::new(RefCell::new(Vec::from_iter(tasks.iter().map(|_| None))));
        // After a failure they stay suspended, since they could panic if unwound.
        let mut running = ManuallyDrop::new(Vec::new());
        let mut processes = Vec::new();
        for (index, task) in tasks.iter().cloned().enumerate() {
            let client = self.client(task.client).clone();
            let (nodes, replies) = (self.nodes.clone(), Rc::clone(&replies));
            processes.push(client.process);
            running.push(Coroutine::new(move || {
                let result = client.run(&task);
                let is_dead = nodes.world().killed.contains(&client.process);
                replies.borrow_mut()[index] = (!is_dead).then_some(result);
            }));
        }
        let mut world = self.nodes.world();
        let longest_burst = world.dice.pick(&[3, 20, 100, 400]);
        let mut schedule = Schedule::new(world.dice.below(1 << 30) as u64, longest_burst);
        let (first_step, first_commit) = (world.steps, world.completed_commits);
        drop(world);
        let (mut calls, mut calls_of_first, mut killed) = (0, 0, 0);
        if stall.is_some() {
            schedule.stall(1, 1);
        }
        while let Some(actor) = schedule.next(tasks.len(), |i| !running[i].is_finished()) {
            let waits = self.nodes.world().waits;
            running[actor].resume();
            calls += 1;
            assert!(calls < MOST_CALLS, "the operations do not end");
            if calls % LONGEST_STALL == 0 {
                schedule.note_answer();
            }
            calls_of_first += usize::from(actor == 0);
            let mut world = self.nodes.world();
            if world.waits > waits {
                schedule.note_wait();
            }
            if actor == 0 && stall == Some(calls_of_first) {
                schedule.note_answer();
                schedule.stall(0, 1);
            }
            let (steps, commits) = (
                world.steps - first_step,
                world.completed_commits - first_commit,
            );
            for &fault in faults {
                let victims = match fault {
                    Fault::Kill(step) if steps >= step => 0b01,
                    Fault::KillInCommit(files) if commits >= files => 0b01,
                    Fault::PowerCut(step) if steps >= step => 0b11,
                    _ => 0,
                };
                sites_of(victims & !killed).for_each(|victim| world.kill(processes[victim]));
                killed |= victims;
            }
        }
        drop(ManuallyDrop::into_inner(running));
        for (index, task) in tasks.iter().enumerate() {
            if has(killed, index) {
                self.clients[task.client] = None;
            }
        }
        replies.take()
    }
}
