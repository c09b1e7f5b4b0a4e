//! The loops that touch packets, written once for every instruction set.
//!
//! Each requires a CPU that has the instructions of its [`Multiplier`].

// Indices of constant range unroll into plain registers, which iterator chains do not promise.
#![allow(clippy::needless_range_loop)]

use std::array;
use std::hint::black_box;
use std::ops::Range;

use crate::vector::{Multiplier, NEAR, Vector, Vectors, WIDTH, align_stack};

/// Vectors of each packet in one step of a pass that has registers to spare.
pub(crate) const WIDE: usize = 2 * WIDTH;
/// The most rows of a [`band`]. With its nibbles and a table, so many sums fill 16 registers.
pub(crate) const BAND_ROWS: usize = 6;
/// Stands for `ROWS` in a pass that learns the number of rows only when it is called.
pub(crate) const ANY: usize = 0;
/// The most factors that stay in registers.
const HELD_FACTORS: usize = 16;
/// How far ahead a pass prefetches, in bytes.
const AHEAD: usize = 768;

/// What a pass does with its sums.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Write {
    Store,
    /// Stores them past the cache, which saves reading the lines they replace.
    Stream,
    /// Adds them to those of an earlier pass.
    Add,
}

/// The bytes of each packet that a pass covers, and how.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
    pub write: Write,
    pub prefetch: bool,
}

/// How many factors lie between those of neighbouring rows, and of neighbouring inputs.
#[derive(Clone, Copy)]
pub(crate) struct Strides {
    pub row: usize,
    pub input: usize,
}

/// Applies a matrix of `INPUTS` columns to `span`. Each step loads [`WIDTH`] vectors of every
/// input into registers, then makes and writes one output after another.
///
/// `INPUTS` is a constant so that each input has a load instruction of its own, whose stride the
/// CPU's prefetcher can follow. A constant `ROWS` does the same for the stores, and lets the
/// factors of a small matrix stay in registers.
///
/// # Safety
///
/// `factors[row * stride + i]` must exist for each output and input. `span` must lie within every
/// packet and be a multiple of [`WIDE`] vectors long. If it streams, it must start on a vector
/// boundary in every output, and the caller must fence.
#[inline(always)]
pub(crate) unsafe fn pass<M: Multiplier, const INPUTS: usize, const ROWS: usize>(
    factors: &[M::Factor],
    stride: usize,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Span,
) {
    if const { INPUTS * ROWS > HELD_FACTORS } {
        // SAFETY: the contract is the caller's.
        return unsafe { wide_pass::<M, INPUTS, ROWS>(factors, stride, inputs, outputs, span) };
    }
    if const { matches!(M::HELD_INPUTS, Some(held) if INPUTS > held * 3 / 4) } {
        align_stack();
    }
    // Inlined with these constants, the usual case becomes a loop of its own with no branch in it.
    let plain = Span {
        write: Write::Store,
        prefetch: false,
        ..span
    };
    // SAFETY: the contract is the caller's, and both widths divide the span.
    unsafe {
        if span != plain {
            steps::<M, INPUTS, ROWS, WIDTH>(factors, stride, inputs, outputs, span)
        } else if const { M::HOLDS_FACTORS && matches!((INPUTS, ROWS), (..=4, 2) | (..=7, ANY)) } {
            // These shapes have the registers for wider steps in each packet, which the L2 cache
            // serves faster.
            steps::<M, INPUTS, ROWS, WIDE>(factors, stride, inputs, outputs, plain)
        } else {
            steps::<M, INPUTS, ROWS, WIDTH>(factors, stride, inputs, outputs, plain)
        }
    }
}

/// The loop of [`pass`], under the same contract, in steps of `N` vectors.
#[inline(always)]
unsafe fn steps<M: Multiplier, const INPUTS: usize, const ROWS: usize, const N: usize>(
    factors: &[M::Factor],
    stride: usize,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Span,
) {
    let bytes = M::Vector::BYTES;
    let inputs = &inputs[..INPUTS];
    let outputs = if ROWS == ANY {
        outputs
    } else {
        &mut outputs[..ROWS]
    };

    // SAFETY: `at..at + N * bytes` stays within the span, so the contract covers every
    // access.
    unsafe {
        let zeros = [M::Vector::load_prefix(&[]); N];
        let mut at = span.start;
        while at < span.end {
            let mut x = [zeros; INPUTS];
            for i in 0..INPUTS {
                for v in 0..N {
                    x[i][v] = M::Vector::load(inputs[i].as_ptr().add(at + v * bytes));
                }
            }
            if span.prefetch {
                for input in inputs {
                    Vectors::<M::Vector, N>::prefetch(input.as_ptr().add(at), AHEAD);
                }
            }
            for (row, output) in outputs.iter_mut().enumerate() {
                let factors = factors.as_ptr().add(row * stride);
                let mut sums = zeros;
                for i in 0..INPUTS {
                    for v in 0..N {
                        sums[v] = M::mul_add(sums[v], &*factors.add(i), x[i][v]);
                    }
                }
                let to = output.as_mut_ptr().add(at);
                if span.prefetch && span.write == Write::Store {
                    Vectors::<M::Vector, N>::prefetch(to, AHEAD);
                }
                write(sums, to, span.write);
            }
            at += N * bytes;
        }
    }
}

/// Stores, streams or adds `sums` at `to`.
///
/// # Safety
///
/// `to` must be valid for `N` vectors, and aligned to one if `how` streams.
#[inline(always)]
unsafe fn write<V: Vector, const N: usize>(sums: [V; N], to: *mut u8, how: Write) {
    for v in 0..N {
        // SAFETY: the contract is the caller's.
        unsafe {
            let to = to.add(v * V::BYTES);
            match how {
                Write::Store => sums[v].store(to),
                Write::Stream => sums[v].stream(to),
                Write::Add => sums[v].xor(V::load(to)).store(to),
            }
        }
    }
}

/// The loop of [`pass`] for a few rows of many columns, under the same contract. The sums wait in
/// registers while one input after another is loaded. All of it is straight code, so every packet
/// has an instruction of its own.
#[inline(always)]
unsafe fn wide_pass<M: Multiplier, const INPUTS: usize, const ROWS: usize>(
    factors: &[M::Factor],
    stride: usize,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Span,
) {
    let bytes = M::Vector::BYTES;
    let inputs: [*const u8; INPUTS] = array::from_fn(|i| inputs[i].as_ptr());
    let outputs: [*mut u8; ROWS] = array::from_fn(|row| outputs[row].as_mut_ptr());
    // Hidden from the compiler, which would widen every factor beforehand and spill them all.
    let rows: [*const M::Factor; ROWS] =
        black_box(array::from_fn(|row| factors[row * stride..].as_ptr()));

    // SAFETY: `at..at + WIDTH * bytes` stays within the span, so the contract covers every access.
    unsafe {
        let zeros = [M::Vector::load_prefix(&[]); WIDTH];
        let mut at = span.start;
        while at < span.end {
            let mut sums = [zeros; ROWS];
            for i in 0..INPUTS {
                let mut x = zeros;
                for v in 0..WIDTH {
                    x[v] = M::Vector::load(inputs[i].add(at + v * bytes));
                }
                for row in 0..ROWS {
                    for v in 0..WIDTH {
                        sums[row][v] = M::mul_add(sums[row][v], &*rows[row].add(i), x[v]);
                    }
                }
            }
            if span.prefetch {
                for input in inputs {
                    Vectors::<M::Vector, WIDTH>::prefetch(input.add(at), AHEAD);
                }
            }
            for row in 0..ROWS {
                write(sums[row], outputs[row].add(at), span.write);
            }
            at += WIDTH * bytes;
        }
    }
}

/// Applies a band of `ROWS` rows to `bytes` of each packet. Each step keeps `N` vectors of every sum
/// in registers, while it loads one input after another. The last step may overlap the one before.
///
/// # Safety
///
/// `columns` has `ROWS` factors for each input, and there is at least one. `bytes` must lie within
/// every packet and be at least `N` vectors long.
#[inline(always)]
pub(crate) unsafe fn band<M: Multiplier, const ROWS: usize, const N: usize>(
    columns: &[M::Factor],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    bytes: Range<usize>,
) {
    let outputs: [*mut u8; ROWS] = array::from_fn(|row| outputs[row].as_mut_ptr());
    let columns = &columns.as_chunks::<ROWS>().0[..inputs.len()];
    let step = N * M::Vector::BYTES;
    let last = bytes.end - step;
    let mut at = bytes.start;
    // SAFETY: `at..at + step` stays within `bytes`, so the contract covers every access.
    unsafe {
        loop {
            let mut sums = [Vectors::<M::Vector, N>::zero(); ROWS];
            // Apart from the others, the first input is added to known zeros, which costs nothing.
            add_column::<M, ROWS, N>(&mut sums, &columns[0], inputs[0].as_ptr().add(at));
            let mut columns = &columns[1..];
            let mut inputs = &inputs[1..];
            // Two inputs a turn save 5% on a core that two threads share. Other bands would spill.
            if const { matches!(ROWS, 3 | 4) } {
                let (column_pairs, input_pairs);
                (column_pairs, columns) = columns.as_chunks::<2>();
                (input_pairs, inputs) = inputs.as_chunks::<2>();
                for (columns, inputs) in column_pairs.iter().zip(input_pairs) {
                    add_column::<M, ROWS, N>(&mut sums, &columns[0], inputs[0].as_ptr().add(at));
                    add_column::<M, ROWS, N>(&mut sums, &columns[1], inputs[1].as_ptr().add(at));
                }
            }
            for (column, input) in columns.iter().zip(inputs) {
                add_column::<M, ROWS, N>(&mut sums, column, input.as_ptr().add(at));
            }
            for row in 0..ROWS {
                sums[row].store(outputs[row].add(at));
            }
            if at == last {
                return;
            }
            at = last.min(at + step);
        }
    }
}

/// Adds to each sum its factor times the `N` vectors at `from`, which must be readable.
#[inline(always)]
unsafe fn add_column<M: Multiplier, const ROWS: usize, const N: usize>(
    sums: &mut [Vectors<M::Vector, N>; ROWS],
    column: &[M::Factor; ROWS],
    from: *const u8,
) {
    // SAFETY: the contract is the caller's.
    unsafe {
        Vectors::<M::Vector, N>::prefetch(from, NEAR);
        M::mul_add_column(sums, column, from);
    }
}

/// Applies a whole matrix, a vector at a time, to packets too short for the other loops.
#[inline(always)]
pub(crate) unsafe fn short<M: Multiplier>(
    factors: &[M::Factor],
    strides: Strides,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) {
    for (row, output) in outputs.iter_mut().enumerate() {
        for at in (0..output.len()).step_by(M::Vector::BYTES) {
            // SAFETY: the caller vouches for the CPU, and every access is checked.
            unsafe {
                let mut sum = M::Vector::load_prefix(&[]);
                for (i, input) in inputs.iter().enumerate() {
                    let x = M::Vector::load_prefix(&input[at..]);
                    sum = M::mul_add(sum, &factors[row * strides.row + i * strides.input], x);
                }
                sum.store_prefix(&mut output[at..]);
            }
        }
    }
}

/// Adds `coefficient * source` to `target`, which has the same length.
#[inline(always)]
pub(crate) unsafe fn mul_add<M: Multiplier>(coefficient: u8, source: &[u8], target: &mut [u8]) {
    let factor = M::factor(coefficient);
    let mut sources = source.chunks_exact(M::Vector::BYTES);
    let mut targets = target.chunks_exact_mut(M::Vector::BYTES);
    // SAFETY: the caller vouches for the CPU, and each chunk is one whole vector.
    unsafe {
        for (x, sum) in sources.by_ref().zip(targets.by_ref()) {
            let x = M::Vector::load(x.as_ptr());
            let old = M::Vector::load(sum.as_ptr());
            M::mul_add(old, &factor, x).store(sum.as_mut_ptr());
        }
        let x = sources.remainder();
        let sum = targets.into_remainder();
        if !x.is_empty() {
            let x = M::Vector::load_prefix(x);
            let old = M::Vector::load_prefix(sum);
            M::mul_add(old, &factor, x).store_prefix(sum);
        }
    }
}
