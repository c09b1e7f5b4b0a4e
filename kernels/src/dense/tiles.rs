//! Cuts a matrix into tiles that suit the registers, and packets into spans that suit the caches.

use std::ops::Range;

use super::{is_large, split};
use crate::compiled::{Apply, Factor, Isa, VectorOf};
use crate::loops::{ANY, Span, Strides, WIDE, Write};
use crate::vector::{LINE, MIN_ALIGNED, Multiplier, Vector, WIDTH};

/// Bytes of each packet that go through all tiles before the next do. Both are whole steps.
const SHORT_BLOCK: usize = 1024;
const LONG_BLOCK: usize = 4096;
/// A tile of so many rows and columns is fully unrolled, and is quicker than memory.
const SMALL: usize = 4;
/// The most columns of a tile whose sums wait in registers.
const WIDEST_TILE: usize = 12;

/// One instance of [`Isa::pass`].
type Pass<I> = unsafe fn(&[Factor<I>], usize, &[&[u8]], &mut [&mut [u8]], Span);

/// A rectangle of the matrix, and the pass that has its shape.
struct Tile<I: Isa> {
    rows: Range<usize>,
    columns: Range<usize>,
    pass: Pass<I>,
}

/// A matrix, and the order in which one instruction set goes through it.
pub(crate) struct Tiles<I: Isa> {
    /// One row after another.
    factors: Vec<Factor<I>>,
    /// From left to right, so that a row is stored before it is added to.
    tiles: Vec<Tile<I>>,
    /// The length of a block: a whole number of steps.
    block: usize,
}

impl<I: Isa> Tiles<I> {
    /// Bytes of each packet in the widest step of any pass.
    const STEP: usize = WIDE * VectorOf::<I>::BYTES;
    const MAX_INPUTS: usize = match I::Multiplier::HELD_INPUTS {
        Some(held) => held,
        None => 0,
    };

    /// `coefficients` holds `outputs` rows of `inputs` each.
    pub fn new(outputs: usize, inputs: usize, coefficients: &[u8]) -> Self {
        let factors = coefficients
            .iter()
            .map(|&coefficient| I::Multiplier::factor(coefficient))
            .collect();

        // With few inputs, loading them again costs less than loading factors at every step.
        let hold_factors = I::Multiplier::HOLDS_FACTORS && inputs <= SMALL;
        let max_rows = if hold_factors { SMALL } else { outputs };
        let mut tiles = Vec::new();
        // A matrix without rows has no tiles, however many columns it claims.
        for columns in split(inputs.min(coefficients.len()), Self::max_columns(outputs)) {
            for rows in split(outputs, max_rows) {
                let pass = Self::pass(columns.len(), rows.len());
                tiles.push(Tile {
                    rows,
                    columns: columns.clone(),
                    pass,
                });
            }
        }

        // What one tile leaves for the next to read must stay in the L1 cache.
        let block = match tiles.len() {
            0 | 1 => usize::MAX / 2,
            _ if hold_factors => LONG_BLOCK,
            _ => SHORT_BLOCK,
        };
        Self {
            factors,
            tiles,
            block: block - block % Self::STEP,
        }
    }

    fn max_columns(rows: usize) -> usize {
        if I::Multiplier::HOLDS_FACTORS && (2..=SMALL).contains(&rows) {
            WIDEST_TILE
        } else {
            Self::MAX_INPUTS
        }
    }

    /// The pass for a tile of this shape. With over 16 factors its rows are unrolled only where a
    /// product is so quick that the caches set the pace.
    fn pass(inputs: usize, rows: usize) -> Pass<I> {
        macro_rules! wide {
            ($($rows:literal: [$($inputs:literal),*]),*) => {
                match (rows, inputs) {
                    $($(($rows, $inputs) => return I::pass::<$inputs, $rows>,)*)*
                    _ => {}
                }
            };
        }
        if const { I::Multiplier::HOLDS_FACTORS } {
            wide! {
                2: [9, 10, 11, 12],
                3: [6, 7, 8, 9, 10, 11, 12],
                4: [5, 6, 7, 8, 9, 10, 11, 12]
            }
        }
        macro_rules! by_shape {
            ($($inputs:literal: [$($rows:literal),*]),*) => {$(
                // The constant condition keeps passes that are never used from being compiled.
                if const { $inputs <= Self::MAX_INPUTS } {
                    match (inputs, rows) {
                        $(($inputs, $rows) => return I::pass::<$inputs, $rows>,)*
                        ($inputs, _) => return I::pass::<$inputs, ANY>,
                        _ => {}
                    }
                }
            )*};
        }
        by_shape! {
            1: [1, 2, 3, 4], 2: [1, 2, 3, 4], 3: [1, 2, 3, 4], 4: [1, 2, 3, 4],
            5: [1, 2, 3], 6: [1, 2], 7: [1, 2], 8: [1, 2],
            9: [1], 10: [1], 11: [1], 12: [1], 13: [1], 14: [1], 15: [1], 16: [1]
        }
        unreachable!("a tile has 1 to 16 columns, not {inputs}")
    }

    /// Applies the whole matrix to `span`.
    ///
    /// # Safety
    ///
    /// The contract of [`Apply::apply`] holds, and `span` must suit [`crate::loops::pass`].
    #[inline(always)]
    unsafe fn cover(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], span: Span) {
        let stride = inputs.len();
        // Only the top tiles prefetch, so short blocks keep memory busy while the others work.
        let block_len = if span.prefetch && self.tiles.len() > 1 {
            SHORT_BLOCK
        } else {
            self.block
        };
        let mut start = span.start;
        while start < span.end {
            let end = span.end.min(start + block_len);
            for Tile {
                rows,
                columns,
                pass,
            } in &self.tiles
            {
                let factors = &self.factors[rows.start * stride + columns.start..];
                let write = if columns.start == 0 {
                    span.write
                } else {
                    Write::Add
                };
                let prefetch = span.prefetch && rows.start == 0;
                let block = Span {
                    start,
                    end,
                    write,
                    prefetch,
                };
                // SAFETY: the tile lies within the matrix. The block is a whole number of steps
                // of the span, so it keeps the span's bounds and alignment.
                unsafe {
                    pass(
                        factors,
                        stride,
                        &inputs[columns.clone()],
                        &mut outputs[rows.clone()],
                        block,
                    )
                };
            }
            start = end;
        }
    }
}

impl<I: Isa> Apply for Tiles<I> {
    unsafe fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        if len < Self::STEP {
            let strides = Strides {
                row: inputs.len(),
                input: 1,
            };
            // SAFETY: the caller vouches for the CPU.
            return unsafe { I::short(&self.factors, strides, inputs, outputs) };
        }

        // The body is the whole steps that start where the first output is aligned.
        let to_aligned =
            |output: &[u8]| output.as_ptr().addr().wrapping_neg() % LINE.min(Self::STEP);
        let start = if len < MIN_ALIGNED {
            0
        } else {
            to_aligned(outputs[0])
        };
        let end = len - (len - start) % Self::STEP;

        let large = is_large(len, inputs.len() + outputs.len());
        let adds = inputs.len() > Self::max_columns(outputs.len());
        // Streaming pays only for whole cache lines that no later tile reads back.
        let stream = large
            && WIDTH * VectorOf::<I>::BYTES >= LINE
            && !adds
            && outputs.iter().all(|output| to_aligned(output) == start);
        let write = if stream { Write::Stream } else { Write::Store };
        // With few outputs a pass waits on memory anyway, and hints only slow it.
        let prefetch = large && (adds || outputs.len() > SMALL);
        let step_at = |start| Span {
            start,
            end: start + Self::STEP,
            write: Write::Store,
            prefetch: false,
        };

        // SAFETY: `start < STEP <= len`, so all three spans are whole steps within `len`. A body
        // that streams starts on a cache line in every output, comes last, and is fenced.
        unsafe {
            // A step over each ragged edge overlaps the body, which writes the same bytes again.
            if start > 0 {
                self.cover(inputs, outputs, step_at(0));
            }
            if end < len {
                self.cover(inputs, outputs, step_at(len - Self::STEP));
            }
            self.cover(
                inputs,
                outputs,
                Span {
                    start,
                    end,
                    write,
                    prefetch,
                },
            );
            if stream {
                VectorOf::<I>::fence();
            }
        }
    }
}
