//! Fault simulation: the real store over nodes that fail. `docs/testing.md` has the commands.

mod regressions;
mod search;
#[allow(dead_code)]
mod simulator;

use std::time::{Duration, Instant};

use simulator::History;
use simulator::dice::Dice;
use simulator::history::{Event, Fault, Harm, Op};

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} is a whole number, not {text:?}")))
}

#[test]
fn random_histories_lose_nothing() {
    let seed = setting("LRRC_SIM_SEED");
    let count = setting("LRRC_SIM_COUNT").unwrap_or(if seed.is_some() { 1 } else { 400 });
    let limit = setting("LRRC_SIM_SECONDS").map_or(Duration::MAX, Duration::from_secs);
    let (first, started) = (seed.unwrap_or(0), Instant::now());
    let seeds = (first..first.saturating_add(count)).take_while(|_| started.elapsed() < limit);
    let layout = std::env::var("LRRC_SIM_LAYOUT").ok();
    let format = setting("LRRC_SIM_FORMAT");
    let events = setting("LRRC_SIM_EVENTS").unwrap_or(0);
    let is_wanted = |&seed: &u64| {
        let history = History::draw(Dice::new(seed));
        (layout.as_ref()).is_none_or(|layout| history.layout == layout)
            && format.is_none_or(|format| history.format_1 == (format == 1))
            && history.events.len() as u64 >= events
    };
    let outcomes = search::run_seeds(seeds.filter(is_wanted));
    let sum = |of: fn(&simulator::run::Outcome) -> usize| outcomes.iter().map(of).sum::<usize>();
    let (promised, refused) = (sum(|o| o.promised_reads), sum(|o| o.refused_reads));
    let (histories, cut_off) = (outcomes.len(), sum(|o| o.cut_off));
    println!(
        "{histories} histories from seed {first}: {cut_off} operations cut off, \
         {promised} promised reads, {refused} reads refused"
    );
    assert!(histories > 0, "no history was drawn");
    assert!(histories < 400 || cut_off.min(promised).min(refused) > histories / 20);
}

#[test]
fn a_seed_plays_the_same_way_every_time() {
    for seed in 0..20 {
        let run = || History::draw(Dice::new(seed)).run();
        assert_eq!(run(), run(), "seed {seed}");
    }
}

/// Cuts `op` off at each of its steps in turn, after `start`: by a power loss, and by a kill
/// whose unsynced work a repair builds on before the power goes.
fn cut_off_at_every_step(start: History, op: Op) {
    for (layout, buckets) in [
        ("exact", 0),
        ("mbr", !0),
        ("rs:4+2", 0b101010),
        ("rs:1+2", 0),
    ] {
        for step in 0.. {
            let run = |fault| {
                let events = [&start.events[..], &[Event::Try(op.clone(), vec![fault])]].concat();
                let seed = step as u64;
                search::run_named(&History {
                    layout,
                    buckets,
                    seed,
                    events,
                    ..start
                })
            };
            if run(Fault::PowerCut(step)).cut_off + run(Fault::Kill(step)).cut_off == 0 {
                assert!(step > 6, "{op:?} had next to nothing to do");
                break;
            }
        }
    }
}

/// An object with an extent of its own.
const FIRST: Event = Event::Do(Op::Put(0, 700));

fn after(events: &[Event]) -> History {
    History::of("exact", events.to_vec())
}

#[test]
fn a_put_cut_off_at_any_step_is_absent_or_whole() {
    cut_off_at_every_step(after(&[]), Op::Put(0, 700));
}

#[test]
fn a_replacement_cut_off_at_any_step_is_old_or_new() {
    cut_off_at_every_step(after(&[FIRST]), Op::Put(0, 700));
}

#[test]
fn a_delete_cut_off_at_any_step_is_undone_or_done() {
    cut_off_at_every_step(after(&[FIRST]), Op::Delete(0));
}

#[test]
fn a_batch_cut_off_at_any_step_leaves_each_object_old_or_new() {
    cut_off_at_every_step(after(&[FIRST]), Op::Batch(vec![(1, Some(50)), (0, None)]));
}

#[test]
fn a_repair_cut_off_at_any_step_loses_nothing_and_resumes() {
    let damage = [FIRST, Event::Wipe(2), Event::Rot(0, Harm::Flip)];
    cut_off_at_every_step(after(&damage), Op::Rebuild);
}

#[test]
fn a_repack_cut_off_at_any_step_keeps_the_objects_that_live() {
    let pack = Event::Do(Op::Batch(vec![(0, Some(400)), (1, Some(50))]));
    cut_off_at_every_step(after(&[pack]), Op::Delete(0));
}

#[test]
fn a_merge_of_runs_cut_off_at_any_step_keeps_the_catalog() {
    let start = after(&[FIRST, Event::Do(Op::Put(1, 50))]);
    cut_off_at_every_step(
        History {
            padding: 4200,
            ..start
        },
        Op::Put(2, 50),
    );
}

#[test]
fn a_migration_cut_off_at_any_step_leaves_either_format_whole() {
    let start = History {
        format_1: true,
        ..after(&[])
    };
    cut_off_at_every_step(start, Op::Put(0, 50));
}
