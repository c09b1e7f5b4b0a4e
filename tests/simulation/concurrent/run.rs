//! Playing a plan, one call to a node at a time.

use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use super::client::Client;
use super::coroutine::{self, Coroutine};
use super::plan::{Fault, Moment, Plan, Task, Trouble};
use super::schedule::Schedule;
use super::shared::Shared;
use crate::simulator::dice::Dice;
use crate::simulator::node::Nodes;
use crate::simulator::trace::Trace;

/// Far more than any history needs, unless its processes wait for each other for ever.
const MOST_CALLS: usize = 200_000;

/// What a history came to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    pub calls: usize,
    /// Operations that began while another was running.
    pub overlapping: usize,
    /// Operations that were killed or lost their power before they were done.
    pub cut_off: usize,
    /// Answers that a write had nothing left to do.
    pub unchanged_answers: usize,
    /// Checks of a store that had met no fault.
    pub sound_checks: usize,
    pub filled_disks: usize,
}

pub struct Actor {
    tasks: VecDeque<Task>,
    /// Its process, from its first task until it is killed.
    pub client: Option<Client>,
    pub running: Option<Running>,
}

/// An operation that has begun.
pub struct Running {
    pub coroutine: Coroutine,
    process: u64,
    is_read_only: bool,
    /// Those that are yet to come.
    pub faults: Vec<(Moment, Fault)>,
    calls: usize,
    changes: usize,
    commit_files: usize,
}

impl Running {
    fn take_due_fault(&mut self) -> Option<Fault> {
        let is_due = |&(moment, _): &(Moment, Fault)| match moment {
            _ if self.coroutine.is_finished() => true,
            Moment::Calls(calls) => self.calls > calls,
            Moment::Changes(changes) => self.changes >= changes,
            Moment::CommitFiles(files) => self.commit_files >= files,
            Moment::End => false,
        };
        let index = self.faults.iter().position(is_due)?;
        Some(self.faults.remove(index).1)
    }
}

/// The world's counts, whose changes tell what a call did.
struct Counts {
    changes: usize,
    commit_files: usize,
    waits: usize,
    unchanged_answers: usize,
}

impl Counts {
    fn of(shared: &Shared) -> Self {
        let world = shared.nodes.world();
        Self {
            changes: world.steps,
            commit_files: world.completed_commits,
            waits: world.waits,
            unchanged_answers: shared.unchanged_answers.get(),
        }
    }
}

pub struct Run {
    pub shared: Rc<Shared>,
    pub schedule: Schedule,
    pub actors: Vec<Actor>,
    pub outcome: Outcome,
}

impl Plan {
    /// Plays the history, and panics if the store breaks a promise.
    pub fn run(&self) -> Outcome {
        self.play(Shared::new(self.setting))
    }

    /// Nodes that keep a trace, and a function that plays the history on them.
    pub fn traced(&self) -> (Nodes, impl FnOnce() -> Outcome) {
        let shared = Shared::new(self.setting);
        shared.nodes.world().trace = Some(Trace::default());
        (shared.nodes.clone(), move || self.play(shared))
    }

    fn play(&self, shared: Shared) -> Outcome {
        let setting = self.setting;
        let mut world = shared.nodes.world();
        world.dice = Dice::new(setting.seed);
        world.withhold_claims(setting.without_claims);
        world.before_call = Some(coroutine::suspend);
        if setting.trouble == Trouble::FullDisks {
            world.make_room();
        }
        drop(world);
        // After a failure the other operations stay suspended, since they could panic if unwound.
        let mut run = ManuallyDrop::new(Run {
            shared: Rc::new(shared),
            schedule: Schedule::new(!setting.seed, setting.longest_burst),
            actors: Vec::new(),
            outcome: Outcome::default(),
        });
        run.interleave(std::slice::from_ref(&self.prologue));
        run.interleave(&self.actors);
        let run = ManuallyDrop::into_inner(run);
        run.check_aftermath();
        Outcome {
            unchanged_answers: run.shared.unchanged_answers.get(),
            sound_checks: run.shared.sound_checks.get(),
            ..run.outcome
        }
    }
}

impl Run {
    fn interleave(&mut self, actors: &[Vec<Task>]) {
        let actor = |tasks: &Vec<Task>| Actor {
            tasks: tasks.clone().into(),
            client: None,
            running: None,
        };
        self.actors = actors.iter().map(actor).collect();
        while let Some(actor) = self.next_actor() {
            self.step(actor);
        }
    }

    fn next_actor(&mut self) -> Option<usize> {
        let actors = &self.actors;
        let has_work = |i: usize| actors[i].running.is_some() || !actors[i].tasks.is_empty();
        self.schedule.next(actors.len(), has_work)
    }

    fn begin_task(&mut self, actor: usize) {
        let is_overlapping = self.actors.iter().any(|actor| actor.running.is_some());
        self.outcome.overlapping += usize::from(is_overlapping);
        let actor = &mut self.actors[actor];
        let Task { op, faults } = actor.tasks.pop_front().unwrap();
        let start = || Client::start(&self.shared);
        let client = actor.client.get_or_insert_with(start).clone();
        actor.running = Some(Running {
            process: client.process,
            is_read_only: op.is_read_only(),
            coroutine: Coroutine::new(move || client.run(&op)),
            faults,
            calls: 0,
            changes: 0,
            commit_files: 0,
        });
    }

    pub fn count_call(&mut self) {
        self.outcome.calls += 1;
        assert!(self.outcome.calls < MOST_CALLS, "the operations do not end");
    }

    /// Lets `actor` make one call to a node.
    fn step(&mut self, actor: usize) {
        if self.actors[actor].running.is_none() {
            self.begin_task(actor);
        }
        self.count_call();
        let before = Counts::of(&self.shared);
        let running = self.actors[actor].running.as_mut().unwrap();
        running.coroutine.resume();
        let after = Counts::of(&self.shared);
        running.calls += 1;
        running.changes += after.changes - before.changes;
        running.commit_files += after.commit_files - before.commit_files;
        assert!(
            !running.is_read_only || running.changes == 0,
            "a read or a check changed a node"
        );
        let is_finished = running.coroutine.is_finished();

        if after.waits > before.waits {
            self.schedule.note_wait();
        }
        self.note_passing_error();
        if is_finished {
            self.schedule.note_answer();
            let is_chosen = after.unchanged_answers > before.unchanged_answers
                || self.shared.nodes.world().dice.one_in(5);
            if is_chosen {
                self.check_durability();
            }
        }
        self.strike_due_faults(actor);
        if is_finished {
            self.actors[actor].running = None;
        }
    }

    /// The process that met the error goes on as if the node were lost.
    fn note_passing_error(&self) {
        if let Trouble::WeakNode(node) = self.shared.setting.trouble
            && self.shared.nodes.world().sites[node]
                .struck
                .take()
                .is_some()
        {
            self.shared.journal().note_loss();
        }
    }

    fn strike_due_faults(&mut self, actor: usize) {
        while let Some(running) = &mut self.actors[actor].running
            && let Some(fault) = running.take_due_fault()
        {
            let process = running.process;
            self.strike(actor, process, fault);
        }
    }
}
