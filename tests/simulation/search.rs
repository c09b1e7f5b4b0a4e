//! Running many histories, and making a failure short and repeatable.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::simulator::History;
use crate::simulator::dice::Dice;
use crate::simulator::history::Event;
use crate::simulator::run::Outcome;

/// A search stops after this many failures.
const MOST_FAILURES: usize = 40;

/// Runs a history, and gives the message of its panic without printing it.
fn attempt(history: &History) -> Result<Outcome, String> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            _ = (!QUIET.get()).then(|| print(panic))
        }));
    });
    QUIET.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(|| history.run()));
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

/// Runs the history of each seed. A failure names its seed, and shows its history cut short.
pub fn run_seeds(seeds: impl Iterator<Item = u64>) -> Vec<Outcome> {
    let (mut outcomes, mut failures) = (Vec::new(), Vec::new());
    for seed in seeds {
        let history = History::draw(Dice::new(seed));
        match attempt(&history) {
            Ok(outcome) => outcomes.push(outcome),
            Err(message) => {
                let (short, message) = shrink(history, message);
                if std::env::var_os("LRRC_SIM_TRACE").is_some() {
                    println!("{short:?}");
                    short.trace();
                }
                failures.push(format!(
                    "LRRC_SIM_SEED={seed}: {message:.300}\n    {short:?}"
                ));
            }
        }
        if failures.len() == MOST_FAILURES {
            break;
        }
    }
    assert!(
        failures.is_empty(),
        "after {} good ones:\n{}",
        outcomes.len(),
        failures.join("\n")
    );
    outcomes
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
