//! Checks each coder's output, then times all of them in interleaved rounds.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use lrrc_kernels::Kernel;

use crate::coders::{self, Coder};
use crate::packets::{Buffer, Shape, noise};

const ROUNDS: usize = 63;
/// The least that one sample lasts. Short samples let all coders meet the same noise.
const SAMPLE: Duration = Duration::from_micros(500);
/// A call this long outlasts whatever the coder before it left in the caches.
const SELF_WARMING: Duration = Duration::from_millis(4);
/// However slow a coder is, it gets this many samples.
const MIN_SAMPLES: usize = 3;

/// How to sample one coder.
struct Plan {
    /// Untimed calls before each sample.
    warm_up: usize,
    /// Timed calls in each sample.
    calls: usize,
    /// It takes part in one round out of this many.
    every: usize,
}

impl Plan {
    /// Aims to spend `budget` over all rounds. `time(n)` makes `n` calls.
    fn new(budget: Duration, mut time: impl FnMut(usize) -> Duration) -> Self {
        let mut calls = 1;
        let mut elapsed = time(calls);
        while elapsed < SAMPLE {
            calls *= 2;
            elapsed = time(calls);
        }
        let call = elapsed / calls as u32;
        // The caches take more than one call to settle after a coder that used them differently.
        let warm_up = if call < SELF_WARMING { calls.max(2) } else { 0 };
        let affordable = budget.div_duration_f64(call * (warm_up + calls) as u32) as usize;
        Self {
            warm_up,
            calls,
            every: ROUNDS / affordable.clamp(MIN_SAMPLES, ROUNDS),
        }
    }
}

/// Each name's speed, in GB/s.
pub type Speeds = BTreeMap<String, f64>;

/// Each coder's median speed, in source bytes. Each gets about `budget` of time.
pub fn gbps(
    shape: Shape,
    mut coders: Vec<Coder>,
    kernel: Kernel,
    budget: Duration,
) -> Result<Speeds, Box<dyn Error>> {
    let mut buffer = Buffer::new(shape);
    let (inputs, region) = buffer.split();
    check(shape, kernel, &mut coders, inputs, region)?;

    let names: Vec<_> = coders.iter().map(|coder| coder.name).collect();
    let run = |n: usize, calls| (coders[n].run)(inputs, region, calls);
    Ok(race(&names, shape.inputs * shape.packet_bytes, budget, run))
}

/// The median speed of each of `names`, or of the fastest that shares one. `run(n, calls)` has the
/// nth make so many calls, of `bytes` each.
pub fn race(
    names: &[&str],
    bytes: usize,
    budget: Duration,
    mut run: impl FnMut(usize, usize),
) -> Speeds {
    let mut time = |n: usize, calls: usize| {
        let start = thread_time();
        run(n, calls);
        thread_time() - start
    };
    let plans: Vec<_> = (0..names.len())
        .map(|n| Plan::new(budget, |calls| time(n, calls)))
        .collect();

    let mut samples = vec![Vec::new(); names.len()];
    let dice = noise(ROUNDS * names.len());
    for (round, dice) in dice.chunks(names.len()).enumerate() {
        // A new order each round, so that no coder always follows the same one.
        let mut order: Vec<_> = (0..names.len())
            .filter(|&n| round % plans[n].every == 0)
            .collect();
        order.sort_by_key(|&n| dice[n]);
        for n in order {
            let Plan { warm_up, calls, .. } = plans[n];
            time(n, warm_up);
            let seconds = time(n, calls).as_secs_f64();
            samples[n].push((calls * bytes) as f64 / seconds / 1e9);
        }
    }

    let mut medians = BTreeMap::new();
    for (&name, mut samples) in names.iter().zip(samples) {
        samples.sort_by(f64::total_cmp);
        let best: &mut f64 = medians.entry(name.to_owned()).or_default();
        *best = best.max((samples[samples.len() / 2] * 100.0).round() / 100.0);
    }
    medians
}

/// The time for which this thread has run, which leaves out the turns of other processes.
fn thread_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: it only writes `time`.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "this system has no clock for a thread");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Every coder that applies a matrix must write the bytes that lrrc writes for that matrix.
fn check(
    shape: Shape,
    kernel: Kernel,
    coders: &mut [Coder],
    inputs: &mut [u8],
    region: &mut [u8],
) -> Result<(), Box<dyn Error>> {
    let mut expected = vec![0; region.len()];
    let mut expected_of = Vec::new();
    for coder in coders {
        // This call also touches, untimed, any memory the coder keeps for itself.
        region.fill(0xa5);
        (coder.run)(inputs, region, 1);
        if let Some(matrix) = &coder.matrix {
            if expected_of != *matrix {
                coders::lrrc(shape, matrix, kernel)?(inputs, &mut expected, 1);
                expected_of.clone_from(matrix);
            }
            if shape.packets(region) != shape.packets(&mut expected) {
                return Err(format!("{} and lrrc disagree on {shape:?}", coder.name).into());
            }
        }
    }
    Ok(())
}
