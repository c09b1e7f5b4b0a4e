//! `layout --durability`, against closed forms and a simulation.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde_json::Value;

use crate::support::Sandbox;

const SECONDS_A_YEAR: f64 = 365.25 * 86_400.0;

fn describe(arguments: &str) -> Value {
    let line = format!("layout --durability --json {arguments}");
    Sandbox::new().ok(&line).json()[0].take()
}

fn annual_loss(arguments: &str) -> f64 {
    describe(arguments)["annual_loss"].as_f64().unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found / expected - 1.0).abs() < tolerance,
        "{found:e} is not {expected:e}"
    );
}

#[test]
fn the_defaults_are_printed_with_the_model_and_what_it_leaves_out() {
    let sandbox = Sandbox::new();
    let printed = sandbox.ok("layout --durability");
    printed.fits_80_columns();
    let printed = printed.prints("2%").prints("10 TB").prints("1 Gbit/s");
    printed.prints("The model").prints("It leaves out");
    let given = describe("rs:4+2 --failure-rate 2% --node-size 10TB --link 1Gbit");
    assert_eq!(describe("rs:4+2"), given);
    // 40 TB at 125 MB/s.
    assert_near(given["rebuild_hours"].as_f64().unwrap(), 88.889, 1e-4);
    assert_eq!(given["nines"], 7);
    sandbox
        .ok("layout --nodes 6 --durability --csv")
        .prints(",suits,failure_rate,")
        .prints("\nmsr:4+2,6,4,");
}

#[test]
fn a_mirror_follows_its_exact_solution() {
    for (percent, node_bytes) in [(2.0, 1e13), (50.0, 1e15), (300.0, 1e17)] {
        let failures: f64 = percent / 100.0;
        let rebuilds = 125e6 * SECONDS_A_YEAR / node_bytes;
        // The two decay rates are the roots of x² − (3λ + μ)x + 2λ².
        let (sum, product) = (3.0 * failures + rebuilds, 2.0 * failures * failures);
        let fast = (sum + (sum * sum - 4.0 * product).sqrt()) / 2.0;
        let slow = product / fast;
        let expected = (slow * (-fast).exp_m1() - fast * (-slow).exp_m1()) / (fast - slow);
        let arguments = format!("rs:1+1 --failure-rate {percent}% --node-size {node_bytes}");
        assert_near(annual_loss(&arguments), expected, 1e-9);
    }
}

#[test]
fn quick_rebuilds_follow_the_classic_formula_however_small_the_chance() {
    // The nodes, and what is moved for each byte with one node down, with two, and so on.
    let layouts: [(&str, u32, &[f64]); 4] = [
        ("rs:4+2", 6, &[4.0, 4.0]),
        ("msr:4+2", 6, &[2.5, 4.0]),
        ("regen:9,6,7,4", 9, &[1.75, 1.75, 21.0 / 4.0]),
        ("rs:10+6", 16, &[10.0; 6]),
    ];
    for (layout, nodes, moved) in layouts {
        for node_bytes in [1e9, 1e3] {
            // The first failure, and each further one during the rebuild that the last one began.
            let mut expected = f64::from(nodes) * 0.02;
            for (down, moved) in (1..).zip(moved) {
                let years = node_bytes * moved / 125e6 / SECONDS_A_YEAR;
                expected *= f64::from(nodes - down) * 0.02 * years;
            }
            let found = annual_loss(&format!("{layout} --node-size {node_bytes}"));
            assert_near(found, expected, 1e-3);
        }
    }
}

#[test]
fn with_no_time_for_a_rebuild_the_chance_is_binomial() {
    let fails = 1.0 - (-0.3f64).exp();
    let exactly = |lost: i32| fails.powi(lost) * (1.0 - fails).powi(6 - lost);
    let at_least_five = 6.0 * exactly(5) + exactly(6);
    let slow = "--failure-rate 30% --node-size 10000P --link 1kbit";
    // Of the 15 pairs of nodes that `exact` can be left with, the six within a family decode.
    let expected = 9.0 * exactly(4) + at_least_five;
    assert_near(annual_loss(&format!("exact {slow}")), expected, 1e-6);
    assert_near(annual_loss(&format!("rs:2+4 {slow}")), at_least_five, 1e-6);
}

/// The share of 200,000 years that end in a loss, for six nodes that each fail twice a year. Bit i
/// of a set stands for node i + 1. A rebuild's mean time in years depends on how many are down.
fn simulate(decodes: fn(u8) -> bool, rebuild_years: impl Fn(usize) -> f64) -> f64 {
    const YEARS: u32 = 200_000;
    let mut random = ChaCha8Rng::seed_from_u64(7);
    let mut wait = |mean: f64| -mean * ((f64::from(random.next_u32()) + 0.5) / 2f64.powi(32)).ln();
    let mut year_ends_in_loss = || {
        let mut fails_at: [f64; 6] = std::array::from_fn(|_| wait(0.5));
        let mut queue: Vec<usize> = Vec::new();
        let mut now = 0.0;
        loop {
            let next = (0..6).min_by(|&a, &b| fails_at[a].total_cmp(&fails_at[b]));
            let next = next.unwrap();
            let rebuilt_at = match queue.len() {
                0 => f64::INFINITY,
                down => now + wait(rebuild_years(down)),
            };
            now = rebuilt_at.min(fails_at[next]);
            if now > 1.0 {
                return false;
            }
            if now == rebuilt_at {
                fails_at[queue.remove(0)] = now + wait(0.5);
                continue;
            }
            fails_at[next] = f64::INFINITY;
            queue.push(next);
            if !decodes(queue.iter().fold(0b111_111, |up, node| up & !(1 << node))) {
                return true;
            }
        }
    };
    (0..YEARS).filter(|_| year_ends_in_loss()).count() as f64 / f64::from(YEARS)
}

#[test]
fn a_simulation_of_single_nodes_agrees() {
    let years = |node_bytes: f64, moved: f64| node_bytes * moved / 125e6 / SECONDS_A_YEAR;
    let model = |arguments: &str| annual_loss(&format!("{arguments} --failure-rate 200%"));
    let any_four = |up: u8| up.count_ones() >= 4;
    let simulated = simulate(any_four, |_| years(2e13, 4.0));
    assert_near(model("rs:4+2 --node-size 20TB"), simulated, 0.02);

    let simulated = simulate(any_four, |down| years(2e13, [2.5, 4.0][down - 1]));
    assert_near(model("msr:4+2 --node-size 20TB"), simulated, 0.02);

    let two_of_a_family = |up: u8| (up & 0b111).count_ones() >= 2 || (up >> 3).count_ones() >= 2;
    let simulated = simulate(two_of_a_family, |_| years(3e14, 1.0));
    assert_near(model("exact --node-size 300TB"), simulated, 0.03);
}

#[test]
fn the_extremes_give_a_chance_and_fit_the_page() {
    let sandbox = Sandbox::new();
    let safest = "--failure-rate 0.0001% --node-size 1 --link 10Tbit";
    let worst = "--failure-rate 10000% --node-size 16000P --link 1kbit";
    for (given, layout, expected) in [(safest, "rs:1+255", 1e-100), (worst, "rs:255+1", 1.0)] {
        assert_near(annual_loss(&format!("{layout} {given}")), expected, 1e-9);
        let line = format!("layout {layout} regen:14,10,13,13 --durability {given}");
        sandbox.ok(&line).fits_80_columns();
    }
}

#[test]
fn what_cannot_be_assumed_is_refused_with_its_cause() {
    let sandbox = Sandbox::new();
    for (arguments, cause) in [
        ("--durability --failure-rate 0.02", "with its sign"),
        ("--durability --failure-rate 0%", "0.0001%"),
        ("--durability --failure-rate nan%", "percentage"),
        ("--durability --node-size 0", "at least 1 byte"),
        ("--durability --link 0", "1kbit"),
        ("--durability --link 100Mb", "bits or bytes"),
        ("--link 1Gbit", "--durability"),
        ("--durability --matrices --csv", "one table"),
        ("--csv --json", "one of them"),
    ] {
        let line = format!("layout {arguments}");
        sandbox.run(&line).exits(2).says(cause);
    }
}
