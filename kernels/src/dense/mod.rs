//! The order in which a dense matrix goes through its packets.
//!
//! | File | Registers hold | Suits |
//! |---|---|---|
//! | `tiles` | a few inputs, for all rows | a product that takes its input as it is |
//! | `bands` | the sums of a few rows, over all inputs | a product that first splits its input |

mod bands;
mod tiles;

use std::ops::Range;
use std::sync::Arc;

use self::bands::Bands;
use self::tiles::Tiles;
use crate::compiled::{Apply, Isa};
use crate::vector::Multiplier;

/// A call over more bytes than this cannot count on a shared L3 cache, so tiles prefetch and let
/// their outputs bypass the cache. Smaller calls would only trade the cache for busier memory.
const CACHED: usize = 12 << 20;
/// Outputs shorter than this stay in the cache however many there are: their caller has cut its
/// data into pieces so as to read them next.
const MIN_STREAMED: usize = 512 << 10;

/// `coefficients` holds `outputs` rows of `inputs` each.
pub(crate) fn prepare<I: Isa>(
    outputs: usize,
    inputs: usize,
    coefficients: &[u8],
) -> Arc<dyn Apply> {
    // The constant condition keeps the other way's loops from being compiled.
    if const { I::Multiplier::HELD_INPUTS.is_some() } {
        Arc::new(Tiles::<I>::new(outputs, inputs, coefficients))
    } else {
        Arc::new(Bands::<I>::new(inputs, coefficients))
    }
}

/// Whether a call on so many `packets` of `len` bytes is too large for the caches.
fn is_large(len: usize, packets: usize) -> bool {
    len >= MIN_STREAMED && len.saturating_mul(packets) > CACHED
}

/// Cuts `0..count` into the fewest ranges of at most `max`, as evenly as it can.
fn split(count: usize, max: usize) -> impl Iterator<Item = Range<usize>> {
    let parts = count.div_ceil(max.max(1));
    let edge = move |part: usize| part * (count / parts) + part.min(count % parts);
    (0..parts).map(move |part| edge(part)..edge(part + 1))
}
