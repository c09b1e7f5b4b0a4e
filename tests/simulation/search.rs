//! Running many histories, and making a failure short and repeatable.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::concurrent::{self, Plan};
use crate::pool;
use crate::simulator::History;
use crate::simulator::dice::Dice;
use crate::simulator::history::Event;
use crate::simulator::run::Outcome;

/// A search stops after this many failures.
const MOST_FAILURES: usize = 40;

/// Whether one process runs at a time, or several at once, or the store's nodes and layout change.
#[derive(Clone, Copy)]
pub enum Kind {
    Sequential,
    Concurrent,
    Pool,
}

#[derive(Default)]
pub struct Outcomes {
    pub sequential: Vec<Outcome>,
    pub concurrent: Vec<concurrent::Outcome>,
    pub pool: Vec<pool::Outcome>,
}

impl Outcomes {
    pub fn count(&self) -> usize {
        self.sequential.len() + self.concurrent.len() + self.pool.len()
    }
}

fn attempt(history: &History) -> Result<Outcome, String> {
    catch(|| history.run())
}

/// Runs `play`, and gives the message of its panic without printing it.
fn catch<T>(play: impl FnOnce() -> T) -> Result<T, String> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            _ = (!QUIET.get()).then(|| print(panic))
        }));
    });
    QUIET.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(play));
    QUIET.set(false);
    result.map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => panic.downcast_ref::<&str>().unwrap_or(&"?").to_string(),
    })
}

/// Leaves out every event and fault that the history fails without.
fn shrink(mut history: History, mut message: String) -> (History, String) {
    'shorter: loop {
        for index in (0..history.events.len()).rev() {
            let mut without = vec![history.clone()];
            without[0].events.remove(index);
            if let Event::Try(op, faults) = &history.events[index] {
                for fault in 0..faults.len() {
                    let mut fewer = history.clone();
                    fewer.events[index] = match [&faults[..fault], &faults[fault + 1..]].concat() {
                        none if none.is_empty() => Event::Do(op.clone()),
                        rest => Event::Try(op.clone(), rest),
                    };
                    without.push(fewer);
                }
            }
            // With less in it the dice fall otherwise, so a few seeds are tried.
            let reseeded = without.iter().flat_map(|shorter| {
                let seeds = [shorter.seed, 0, 1, 2, 3].into_iter();
                seeds.map(|seed| History {
                    seed,
                    ..shorter.clone()
                })
            });
            if let Some(found) = { reseeded }.find_map(|h| attempt(&h).err().map(|m| (h, m))) {
                (history, message) = found;
                continue 'shorter;
            }
        }
        return (history, message);
    }
}

fn wants_trace() -> bool {
    std::env::var_os("LRRC_SIM_TRACE").is_some()
}

/// A failure shows its history cut short.
fn run_sequential(seed: u64) -> Result<Outcome, String> {
    let history = History::draw(Dice::new(seed));
    attempt(&history).map_err(|message| {
        let (short, message) = shrink(history, message);
        if wants_trace() {
            println!("{short:?}");
            short.trace();
        }
        format!("LRRC_SIM_KIND=sequential: {message:.300}\n    {short:?}")
    })
}

/// A failure shows its plan, and what happened in order.
fn run_concurrent(seed: u64) -> Result<concurrent::Outcome, String> {
    let plan = Plan::draw(Dice::new(seed));
    catch(|| plan.run()).map_err(|message| {
        let (nodes, play) = plan.traced();
        let replay = match catch(play) {
            Ok(_) => "    it passed when it was played again\n",
            Err(_) => "",
        };
        let mut trace = nodes.world().trace.take().unwrap();
        if !wants_trace() {
            trace.remove_calls();
        }
        format!("LRRC_SIM_KIND=concurrent: {message:.3000}\n{replay}{plan}{trace}")
    })
}

/// A failure shows its history without the events that it fails without.
fn run_pool(seed: u64) -> Result<pool::Outcome, String> {
    let mut history = pool::History::draw(Dice::new(seed));
    catch(|| history.run()).map_err(|mut message| {
        for index in (0..history.events.len()).rev() {
            let mut shorter = history.clone();
            shorter.events.remove(index);
            if let Err(other) = catch(|| shorter.run()) {
                (history, message) = (shorter, other);
            }
        }
        if wants_trace() {
            let (nodes, play) = history.traced();
            let _failure = catch(play);
            println!("{}", nodes.world().trace.take().unwrap());
        }
        format!("LRRC_SIM_KIND=pool: {message:.700}\n    {history:?}")
    })
}

/// Runs the history of each seed. A failure begins with the variables that replay it.
pub fn run_seeds(seeds: impl Iterator<Item = (u64, Kind)>) -> Outcomes {
    let mut outcomes = Outcomes::default();
    let mut failures = Vec::new();
    for (seed, kind) in seeds {
        let result = match kind {
            Kind::Sequential => run_sequential(seed).map(|o| outcomes.sequential.push(o)),
            Kind::Concurrent => run_concurrent(seed).map(|o| outcomes.concurrent.push(o)),
            Kind::Pool => run_pool(seed).map(|o| outcomes.pool.push(o)),
        };
        if let Err(failure) = result {
            failures.push(format!("LRRC_SIM_SEED={seed} {failure}"));
        }
        if failures.len() == MOST_FAILURES {
            break;
        }
    }
    assert!(
        failures.is_empty(),
        "after {} good ones:\n{}",
        outcomes.count(),
        failures.join("\n")
    );
    outcomes
}

/// Plays a concurrent history, and gives all that happened in it, whether it passes or not.
pub fn trace_of(plan: &Plan) -> String {
    let (nodes, play) = plan.traced();
    let result = catch(play);
    let trace = nodes.world().trace.take().unwrap();
    format!("{trace}{result:?}")
}

impl History {
    /// `events` on disks, with small packets and within the budget.
    pub fn of(layout: &'static str, events: Vec<Event>) -> Self {
        Self {
            layout,
            buckets: 0,
            without_claims: 0,
            packet_bytes: 8,
            padding: 0,
            format_1: false,
            within_budget: true,
            seed: 0,
            events,
        }
    }
}

/// Runs a history that a test has written out, and shows it if it fails.
pub fn run_named(history: &History) -> Outcome {
    attempt(history).unwrap_or_else(|message| panic!("{message}\n    {history:?}"))
}
