//! Fault simulation: the real store over nodes that fail. `docs/testing.md` has the commands.

mod concurrent;
mod pool;
mod regressions;
mod search;
mod simulator;

use std::time::{Duration, Instant};

use concurrent::Plan;
use search::Kind;
use simulator::History;
use simulator::dice::Dice;
use simulator::history::{Event, Fault, Harm, Op};

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} is a whole number, not {text:?}")))
}

/// The kinds of history that `LRRC_SIM_KIND` asks for, which the seeds take in turn.
fn kinds() -> &'static [Kind] {
    match std::env::var("LRRC_SIM_KIND").as_deref() {
        Ok("sequential") => &[Kind::Sequential],
        Ok("concurrent") => &[Kind::Concurrent],
        Ok("both") => &[Kind::Sequential, Kind::Concurrent],
        Ok("pool") => &[Kind::Pool],
        Ok("all") | Err(_) => &[
            Kind::Sequential,
            Kind::Concurrent,
            Kind::Sequential,
            Kind::Concurrent,
            Kind::Pool,
        ],
        Ok(other) => {
            panic!("LRRC_SIM_KIND is sequential, concurrent, both, pool or all, not {other:?}")
        }
    }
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
    let trouble = std::env::var("LRRC_SIM_TROUBLE").unwrap_or_default();
    let allows = |its_layout: &str, format_1: bool, its_events: usize| {
        (layout.as_ref()).is_none_or(|layout| its_layout == layout)
            && format.is_none_or(|format| format_1 == (format == 1))
            && its_events as u64 >= events
    };
    let is_wanted = |&(seed, kind): &(u64, Kind)| match kind {
        Kind::Sequential => {
            let history = History::draw(Dice::new(seed));
            allows(history.layout, history.format_1, history.events.len())
        }
        Kind::Concurrent => {
            let plan = Plan::draw(Dice::new(seed));
            let tasks = plan.actors.iter().flatten().count();
            allows(plan.setting.layout, false, tasks)
                && format!("{:?}", plan.setting.trouble).starts_with(&trouble)
        }
        Kind::Pool => {
            let history = pool::History::draw(Dice::new(seed));
            allows(history.setting.layout, false, history.events.len())
        }
    };
    let kinds = kinds();
    let seeds = seeds.map(|seed| (seed, kinds[seed as usize % kinds.len()]));
    let outcomes = search::run_seeds(seeds.filter(is_wanted));
    let histories = outcomes.count();
    assert!(histories > 0, "no history was drawn");
    println!(
        "{histories} histories from seed {first}. {}. {}. {}.",
        summarize_sequential(&outcomes.sequential),
        summarize_concurrent(&outcomes.concurrent, trouble.is_empty()),
        summarize_pool(&outcomes.pool)
    );
}

fn summarize_sequential(outcomes: &[simulator::run::Outcome]) -> String {
    let sum = |of: fn(&simulator::run::Outcome) -> usize| outcomes.iter().map(of).sum();
    let counts = [
        (sum(|o| o.cut_off), "operations cut off"),
        (sum(|o| o.promised_reads), "promised reads"),
        (sum(|o| o.refused_reads), "reads refused"),
    ];
    summarize("sequential", outcomes.len(), &counts, true)
}

fn summarize_concurrent(outcomes: &[concurrent::Outcome], has_every_trouble: bool) -> String {
    let sum = |of: fn(&concurrent::Outcome) -> usize| outcomes.iter().map(of).sum();
    let counts = [
        (sum(|o| o.overlapping), "overlapping operations"),
        (sum(|o| o.cut_off), "cut off"),
        (sum(|o| o.unchanged_answers), "with nothing to do"),
        (sum(|o| o.sound_checks), "checks of a sound store"),
        (sum(|o| o.filled_disks), "disks filled"),
    ];
    summarize("concurrent", outcomes.len(), &counts, has_every_trouble)
}

fn summarize_pool(outcomes: &[pool::Outcome]) -> String {
    let sum = |of: fn(&pool::Outcome) -> usize| outcomes.iter().map(of).sum();
    let counts = [
        (sum(|o| o.added), "nodes added"),
        (sum(|o| o.removed_live), "removed live"),
        (sum(|o| o.removed_dead), "removed dead"),
        (sum(|o| o.removed_beyond_w), "of those more than w at once"),
        (sum(|o| o.came_back), "came back"),
        (sum(|o| o.changes_of_w), "changes of w"),
        (sum(|o| o.rebalanced), "extents rebalanced"),
        (sum(|o| o.converted), "converted"),
        (sum(|o| o.cut_off), "changes cut off"),
        (sum(|o| o.overlapping), "beside another operation"),
        (sum(|o| o.outages), "in an outage"),
        (sum(|o| o.rebuilt_catalogs), "catalogs rebuilt"),
        (sum(|o| o.kept_reads), "kept versions read"),
        (sum(|o| o.undone), "undone"),
        (sum(|o| o.expired), "times expired"),
    ];
    summarize("of pools", outcomes.len(), &counts, outcomes.len() >= 2000)
}

/// With `must_vary`, it panics if something that is counted is too rare to be tested.
fn summarize(kind: &str, histories: usize, counts: &[(usize, &str)], must_vary: bool) -> String {
    let parts = Vec::from_iter(counts.iter().map(|(count, what)| format!("{count} {what}")));
    let summary = format!("{histories} {kind}: {}", parts.join(", "));
    let is_varied = counts.iter().all(|&(count, _)| count > histories / 25);
    assert!(
        histories < 200 || is_varied || !must_vary,
        "too few in {summary}"
    );
    summary
}

#[test]
fn a_seed_plays_the_same_way_every_time() {
    for seed in 0..20 {
        let run = || History::draw(Dice::new(seed)).run();
        assert_eq!(run(), run(), "seed {seed}");
    }
}

#[test]
fn a_seed_interleaves_processes_the_same_way_every_time() {
    for seed in 0..20 {
        let trace = || search::trace_of(&Plan::draw(Dice::new(seed)));
        assert!(trace() == trace(), "seed {seed}");
    }
}

#[test]
fn a_seed_changes_a_pool_the_same_way_every_time() {
    for seed in 0..20 {
        let run = || pool::History::draw(Dice::new(seed)).run();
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
