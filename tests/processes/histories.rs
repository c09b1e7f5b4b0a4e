//! Each key's history is linearizable, and what was acknowledged survives the loss of a node.

use std::thread;
use std::time::{Duration, Instant};

use crate::actors::{Actor, Histories, Round, SHARED_KEYS};
use crate::model::{Event, NEVER, Step, is_linearizable};

const ROUND: Duration = Duration::from_secs(8);
const CLIENTS: usize = 5;
/// On a slow machine a round goes on until each client has done this much.
const FEWEST_ACTS: usize = 25;
const LAYOUTS: [&str; 3] = ["exact", "rs:4+2", "msr:4+2"];

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[test]
fn two_gateways_and_the_command_line_lose_nothing_while_they_are_killed() {
    let first = variable("LRRC_SEED", 1);
    for seed in first..first + variable("LRRC_ROUNDS", 1) {
        println!("LRRC_SEED={seed}");
        let round = Round::new(LAYOUTS[seed as usize % LAYOUTS.len()]);
        play(&round, seed);
        let mut reader = Actor::new(&round, seed, 0);
        for key in SHARED_KEYS {
            reader.get(key);
        }
        let played = round.histories();
        assert_linearizable(&played);
        assert_that_a_stale_read_would_show(&played);
        lose_a_node(&round, seed, &played);

        let events = || played.values().flatten();
        let unanswered = events().filter(|event| event.ended == NEVER).count();
        println!("{} operations, {unanswered} unanswered", events().count());
    }
}

fn play(round: &Round, seed: u64) {
    let began = Instant::now();
    thread::scope(|scope| {
        let mut numbers = 1..;
        let mut start = |act: fn(&mut Actor), fewest: usize| {
            let mut actor = Actor::new(round, seed, numbers.next().unwrap());
            scope.spawn(move || {
                let acts = (0..).take_while(|&done| done < fewest || began.elapsed() < ROUND);
                acts.for_each(|_| act(&mut actor));
            });
        };
        for _ in 0..CLIENTS {
            start(|actor| actor.act_as_client(), FEWEST_ACTS);
        }
        start(|actor| actor.act_as_user(), FEWEST_ACTS);
        start(|actor| actor.act_as_keeper(), 4);
        start(|actor| actor.act_as_killer(), 4);
    });
}

#[track_caller]
fn assert_linearizable(histories: &Histories) {
    for (key, history) in histories {
        let lines = || String::from_iter(history.iter().map(|event| format!("\n{event:?}")));
        assert!(is_linearizable(history), "{key}:{}", lines());
    }
}

/// Doctors a real history, so that a read gives a value which an acknowledged write had replaced.
fn assert_that_a_stale_read_would_show(histories: &Histories) {
    let doctor = |key: &str| {
        let history = &histories[key];
        let written = |event: &Event| match event.step {
            Step::Write(to) | Step::Swap { to, .. } | Step::TrySwap { to, .. } => Some(to),
            _ => None,
        };
        let writes = || {
            history
                .iter()
                .filter(|event| event.ended != NEVER && written(event).is_some())
        };
        let is_written_once = |event: &&Event| {
            let same = history
                .iter()
                .filter(|other| written(other) == written(event));
            same.count() == 1
        };
        let old = writes().find(is_written_once)?;
        let new = writes().find(|event| event.began > old.ended)?;
        let stale = Event {
            began: new.ended + 1,
            ended: new.ended + 2,
            step: Step::Read(written(old)?),
        };
        Some([&history[..], &[stale]].concat())
    };
    let doctored = SHARED_KEYS.into_iter().find_map(doctor);
    assert!(!is_linearizable(
        &doctored.expect("no key was written twice")
    ));
}

fn lose_a_node(round: &Round, seed: u64, played: &Histories) {
    round.rig.lose(seed as usize % 6 + 1);
    (0..2).for_each(|index| round.replace_gateway(index));
    let mut reader = Actor::new(round, seed, 0);
    for key in played.keys() {
        reader.get(key);
    }
    // A write that was read and never acknowledged may go with the node, so earlier reads bind no more.
    let mut histories = round.histories();
    for history in histories.values_mut() {
        let last = history.pop();
        history.retain(|event| !matches!(event.step, Step::Read(_) | Step::ReadContent(_)));
        history.extend(last);
    }
    assert_linearizable(&histories);
    round.rig.run("repair vault", 0);
    round.rig.run("verify vault", 0);
}
