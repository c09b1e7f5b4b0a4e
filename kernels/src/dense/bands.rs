//! Cuts a matrix into bands of a few whole rows, whose sums stay in registers.

use std::ops::Range;

use super::{is_large, split};
use crate::compiled::{Apply, Factor, Isa, VectorOf};
use crate::loops::{BAND_ROWS, Strides, WIDE};
use crate::vector::{LINE, MIN_ALIGNED, Multiplier, Vector, WIDTH, to_aligned};

/// Bytes of each packet that go through all bands before the next do: a whole number of steps.
const BLOCK: usize = 8192;

struct Band<I: Isa> {
    rows: Range<usize>,
    /// The factors of one input after another.
    columns: Box<[Factor<I>]>,
}

/// A matrix, as its bands from the top down.
pub(super) struct Bands<I: Isa>(Vec<Band<I>>);

impl<I: Isa> Band<I> {
    fn new(rows: Range<usize>, matrix: &[&[u8]]) -> Self {
        let band = &matrix[rows.clone()];
        let column = |input| {
            band.iter()
                .map(move |row| I::Multiplier::factor(row[input]))
        };
        Self {
            columns: (0..band[0].len()).flat_map(column).collect(),
            rows,
        }
    }

    /// Makes this band's rows among `outputs`, under the contract of [`Bands::cover`].
    #[inline(always)]
    unsafe fn apply(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        bytes: Range<usize>,
        is_cached: bool,
    ) {
        let band = match self.rows.len() {
            // Few rows have registers for wider steps, but memory serves single lines faster.
            1 if is_cached => I::band::<1, WIDE>,
            2 if is_cached => I::band::<2, WIDE>,
            1 => I::band::<1, WIDTH>,
            2 => I::band::<2, WIDTH>,
            3 => I::band::<3, WIDTH>,
            4 => I::band::<4, WIDTH>,
            5 => I::band::<5, WIDTH>,
            6 => I::band::<6, WIDTH>,
            rows => unreachable!("no loop sums {rows} rows"),
        };
        let outputs = &mut outputs[self.rows.clone()];
        // SAFETY: the band has a column for each input, and the rest is the caller's contract.
        unsafe { band(&self.columns, inputs, outputs, bytes) }
    }
}

impl<I: Isa> Bands<I> {
    /// Bytes of each packet in the widest step of any band.
    const STEP: usize = WIDE * VectorOf::<I>::BYTES;

    /// `coefficients` holds whole rows of `inputs` each.
    pub fn new(inputs: usize, coefficients: &[u8]) -> Self {
        let matrix: Vec<_> = coefficients.chunks(inputs.max(1)).collect();
        let bands = split(matrix.len(), BAND_ROWS).map(|rows| Band::new(rows, &matrix));
        Self(bands.collect())
    }

    /// Applies the whole matrix to `bytes` of each packet. `is_cached` says whether the packets are
    /// likely to be in a cache.
    ///
    /// # Safety
    ///
    /// The contract of [`Apply::apply`] holds. `bytes` must lie within the packets and be at least
    /// a step long.
    #[inline(always)]
    unsafe fn cover(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        bytes: Range<usize>,
        is_cached: bool,
    ) {
        let mut start = bytes.start;
        while start < bytes.end {
            // The last block takes what is left, so that none is shorter than a step.
            let is_last = self.0.len() == 1 || bytes.end - start < 2 * BLOCK;
            let end = if is_last { bytes.end } else { start + BLOCK };
            for band in &self.0 {
                // SAFETY: the block lies within `bytes`, and is at least a step long.
                unsafe { band.apply(inputs, outputs, start..end, is_cached) };
            }
            start = end;
        }
    }

    /// Applies the matrix to packets of less than a step, under the contract of [`Apply::apply`].
    #[inline(never)]
    unsafe fn apply_short(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        for Band { rows, columns } in &self.0 {
            let strides = Strides {
                row: 1,
                input: rows.len(),
            };
            // SAFETY: the caller vouches for the CPU.
            unsafe { I::short(columns, strides, inputs, &mut outputs[rows.clone()]) };
        }
    }

    /// Applies the matrix to packets of at least [`MIN_ALIGNED`] bytes, under the contract of
    /// [`Apply::apply`].
    #[inline(never)]
    unsafe fn apply_long(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        let start = to_aligned::<I::Multiplier>(inputs, outputs);
        let is_cached = !is_large(len, inputs.len() + outputs.len());
        // SAFETY: each range lies within `len` and is at least a step long.
        unsafe {
            // A ragged start overlaps the body, which writes the same bytes again.
            if start > 0 {
                self.cover(inputs, outputs, 0..LINE.max(Self::STEP), true);
            }
            self.cover(inputs, outputs, start..len, is_cached);
        }
    }
}

impl<I: Isa> Apply for Bands<I> {
    unsafe fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        // SAFETY: the contract is the caller's, and each way gets the lengths that it takes.
        unsafe {
            if len < Self::STEP {
                self.apply_short(inputs, outputs)
            } else if len < MIN_ALIGNED {
                self.cover(inputs, outputs, 0..len, true)
            } else {
                self.apply_long(inputs, outputs, len)
            }
        }
    }
}
