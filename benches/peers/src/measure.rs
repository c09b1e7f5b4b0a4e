//! Checks each coder's output, then times all of them in interleaved rounds.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::{Duration, Instant};

use lrrc_kernels::Kernel;

use crate::coders::{self, Coder};
use crate::packets::{Buffer, Shape};

/// About how long one sample lasts. Short samples let all coders meet the same noise.
const SAMPLE: Duration = Duration::from_millis(2);
/// A call this long outlasts whatever the coder before it left in the caches.
const SELF_WARMING: Duration = Duration::from_millis(8);

/// Each coder's median speed, in GB/s of source bytes.
pub fn gbps(
    shape: Shape,
    kernel: Kernel,
    rounds: usize,
) -> Result<BTreeMap<String, f64>, Box<dyn Error>> {
    let mut coders = coders::all(shape, kernel)?;
    let mut buffer = Buffer::new(shape);
    let (inputs, region) = buffer.split();
    check(shape, kernel, &mut coders, &inputs, region)?;

    let mut time = |coder: &mut Coder, calls: usize| {
        let start = Instant::now();
        (coder.run)(&inputs, region, calls);
        start.elapsed()
    };
    // For each coder: the calls in a sample, and whether a sample needs a warm-up.
    let plans: Vec<_> = coders
        .iter_mut()
        .map(|coder| {
            let mut calls = 1;
            loop {
                match time(coder, calls) {
                    elapsed if elapsed >= SAMPLE => {
                        break (calls, calls > 1 || elapsed < SELF_WARMING);
                    }
                    _ => calls *= 2,
                }
            }
        })
        .collect();

    let mut samples = vec![Vec::new(); coders.len()];
    for round in 0..rounds {
        let mut order: Vec<_> = (0..coders.len()).collect();
        // Every other round runs backwards, so that no coder always follows the same one.
        if round % 2 == 1 {
            order.reverse();
        }
        for n in order {
            let (calls, warm_up) = plans[n];
            if warm_up {
                time(&mut coders[n], calls);
            }
            let seconds = time(&mut coders[n], calls).as_secs_f64();
            samples[n].push((calls * shape.inputs * shape.packet_bytes) as f64 / seconds / 1e9);
        }
    }

    let mut medians = BTreeMap::new();
    for (coder, mut samples) in coders.iter().zip(samples) {
        samples.sort_by(f64::total_cmp);
        let best: &mut f64 = medians.entry(coder.name.to_owned()).or_default();
        *best = best.max((samples[rounds / 2] * 100.0).round() / 100.0);
    }
    Ok(medians)
}

/// Every coder that applies a matrix must write the bytes that lrrc writes for that matrix.
fn check(
    shape: Shape,
    kernel: Kernel,
    coders: &mut [Coder],
    inputs: &[&[u8]],
    region: &mut [u8],
) -> Result<(), Box<dyn Error>> {
    let mut expected = vec![0; region.len()];
    for coder in coders {
        // This call also touches, untimed, any memory the coder keeps for itself.
        region.fill(0xa5);
        (coder.run)(inputs, region, 1);
        if let Some(matrix) = &coder.matrix {
            coders::lrrc(shape, matrix, kernel)?(inputs, &mut expected, 1);
            if shape.packets(region) != shape.packets(&mut expected) {
                return Err(format!("{} and lrrc disagree on {shape:?}", coder.name).into());
            }
        }
    }
    Ok(())
}
