//! Planning on matrices alone.
//!
//! ```text
//! cargo bench -p lrrc-code --bench planning                       how long plans take
//! cargo bench -p lrrc-code --bench planning -- long-run [SEED]    130,000 checked repairs of mbr in a row
//! cargo bench -p lrrc-code --bench planning -- regen [SEED]       30,000 of regen
//! cargo bench -p lrrc-code --bench planning -- every-layout       repairs in each layout that is accepted
//! cargo bench -p lrrc-code --bench planning -- chart > docs/layouts.svg
//! ```

#[path = "planning/chart.rs"]
mod chart;
// The runs are those of the tests at full length, checked by the same reference arithmetic.
#[path = "../tests/codec/history.rs"]
mod history;
#[allow(dead_code)]
#[path = "../tests/codec/reference.rs"]
mod reference;
#[allow(dead_code)]
#[path = "../tests/codec/support.rs"]
mod support;

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use lrrc_code::Layout;
use lrrc_code::{Check, Code, Kernel, Solution};
use support::{Random, accepted, accepted_msr, code, layout, repair, slices};

/// Layouts, and how many repairs each goes through.
const MBR_RUNS: [(&str, usize); 4] = [
    ("mbr:6,4,3,1", 100_000),
    ("mbr:7,4,3,1", 10_000),
    ("mbr:8,5,5,1", 10_000),
    ("mbr:12,8,9,1", 10_000),
];
const REGEN_RUNS: [(&str, usize); 3] = [
    ("regen:9,6,7,4", 10_000),
    ("regen:12,8,11,6", 10_000),
    ("regen:14,10,13,4", 10_000),
];

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let met = match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => plan_times(),
        ["long-run"] => long_run(&MBR_RUNS, 1),
        ["long-run", seed] if let Ok(seed) = seed.parse() => long_run(&MBR_RUNS, seed),
        ["regen"] => long_run(&REGEN_RUNS, 1),
        ["regen", seed] if let Ok(seed) = seed.parse() => long_run(&REGEN_RUNS, seed),
        ["every-layout"] => every_layout(),
        ["chart"] => {
            chart::print();
            true
        }
        _ => {
            eprintln!(
                "planning: skipped; it takes long-run [SEED], regen [SEED], every-layout or chart"
            );
            true
        }
    };
    if met {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

/// The median and the greatest.
fn summary(mut times: Vec<Duration>) -> (Duration, Duration) {
    times.sort();
    (times[times.len() / 2], times[times.len() - 1])
}

fn plan_times() -> bool {
    let mut all_met = true;
    println!(
        "{:<22}{:>10}{:>10}  target",
        "plan_repair", "median", "slowest"
    );
    for (text, plans, target_ms) in [
        ("exact", 1000, None),
        ("rs:10+4", 1000, None),
        ("mbr:6,4,3,1", 1000, Some(5)),
        ("mbr:7,4,3,1", 1000, None),
        ("mbr:8,4,3,3", 200, None),
        ("mbr:8,5,5,1", 1000, None),
        ("mbr:12,8,9,1", 200, Some(1000)),
        ("mbr:12,6,11,0", 100, Some(1000)),
        ("msr:10+4", 200, None),
        ("regen:9,6,7,4", 1000, Some(200)),
        ("regen:12,8,11,6", 200, Some(200)),
        ("regen:14,10,13,4", 200, Some(200)),
        ("regen:14,7,13,7", 10, None),
    ] {
        let (mut code, mut random) = (code(text), Random::new(1));
        let mut times = Vec::new();
        while times.len() < plans {
            let (lost, available) = random.loss(code.layout(), code.layout().r());
            let start = Instant::now();
            let plan = code
                .plan_repair(lost, &available)
                .expect("r nodes may be away");
            // A replay would flatter the median.
            if code.layout().check() == Check::ExactRepair || plan.matrix() != code.matrix(lost) {
                times.push(start.elapsed());
            }
            code.record(&plan).expect("the plan is from this state");
        }
        let (median, slowest) = summary(times);
        let target = target_ms.map(Duration::from_millis);
        all_met &= target.is_none_or(|target| median < target);
        let note = target.map(|target| format!("{target:?} {}", verdict(median < target)));
        println!(
            "{text:<22}{median:>10.1?}{slowest:>10.1?}  {}",
            note.unwrap_or_default()
        );
    }

    println!(
        "\n{:<22}{:>10}{:>10}",
        "decode from random k", "median", "slowest"
    );
    for text in ["exact", "mbr:12,8,9,1", "rs:10+4", "rs:128+128", "rs:255+1"] {
        let (code, mut random) = (code(text), Random::new(1));
        let m = code.layout().file_packets();
        let source: Vec<Vec<u8>> = (0..m)
            .map(|i| (0..m).map(|j| u8::from(i == j)).collect())
            .collect();
        let time = |_| {
            let nodes = random
                .shuffled(code.layout().nodes())
                .into_iter()
                .take(code.layout().k());
            let available: Vec<_> = nodes.flat_map(|node| code.matrix(node).columns()).collect();
            let start = Instant::now();
            let solution = Solution::find(&available, &slices(&source)).expect("any k decode");
            black_box(solution.transform(Kernel::best()));
            start.elapsed()
        };
        let (median, slowest) = summary((0..200).map(time).collect());
        println!("{text:<22}{median:>10.1?}{slowest:>10.1?}");
    }
    all_met
}

fn long_run(runs: &[(&str, usize)], seed: u64) -> bool {
    let mut all_met = true;
    for &(text, repairs) in runs {
        let tally = history::run(layout(text), repairs, seed);
        let met = tally.mean_traffic <= 1.01;
        println!("{text}: any k decoded after each of {repairs} repairs");
        println!("  {tally:.5?}; traffic of at most 1.01 d {}", verdict(met));
        all_met &= met;
    }
    all_met
}

/// Panics on a layout that cannot be built or repaired.
fn every_layout() -> bool {
    let mut random = Random::new(1);
    // A parity vector does not depend on m, so the widest layout for each k holds the others.
    let widest = (1..256).map(|k| layout(&format!("rs:{k}+{}", 256 - k)));
    for layout in widest.chain(accepted("exact", 16)).chain(accepted_msr()) {
        let (lost, available) = random.loss(layout, layout.r());
        assert_eq!(
            repair(&mut Code::new(layout), lost, &available).fallback(),
            None
        );
    }
    repair_each("mbr", &accepted("mbr", 12), 24);
    repair_each("regen", &accepted("regen", 14), 3);
    true
}

fn repair_each(name: &str, layouts: &[Layout], repairs: usize) {
    let tallies: Vec<_> = layouts
        .iter()
        .map(|&layout| history::run(layout, repairs, 1))
        .collect();
    let mean = tallies.iter().map(|tally| tally.mean_traffic).sum::<f64>() / layouts.len() as f64;
    println!(
        "{} {name} layouts, {repairs} repairs each: mean traffic {mean:.5} d",
        layouts.len()
    );
    for (layout, tally) in layouts
        .iter()
        .zip(tallies)
        .filter(|(_, tally)| tally.decode > 0)
    {
        println!("  {layout} needed a decode: {tally:.3?}");
    }
}
