//! What the loops become once they are compiled for an instruction set.

use std::ops::Range;
use std::panic::RefUnwindSafe;

use crate::loops::{Span, Strides};
use crate::passes::{Block, Counts, Points, Shape};
use crate::vector::Multiplier;

pub(crate) type Factor<I> = <<I as Isa>::Multiplier as Multiplier>::Factor;
pub(crate) type VectorOf<I> = <<I as Isa>::Multiplier as Multiplier>::Vector;

/// The functions of [`crate::loops`] and [`crate::passes`], compiled with one instruction set
/// enabled. Each has the safety contract of its namesake there.
pub(crate) trait Isa: 'static {
    type Multiplier: Multiplier;

    unsafe fn mul_add(coefficient: u8, source: &[u8], target: &mut [u8]);

    unsafe fn short(
        factors: &[Factor<Self>],
        strides: Strides,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    );

    unsafe fn pass<const INPUTS: usize, const ROWS: usize>(
        factors: &[Factor<Self>],
        stride: usize,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        span: Span,
    );

    unsafe fn band<const ROWS: usize, const N: usize>(
        columns: &[Factor<Self>],
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        bytes: Range<usize>,
    );

    unsafe fn sums<const GROUP: usize, const ROWS: usize, const PLAIN: bool>(
        factors: &[Factor<Self>],
        packets: &[*mut u8],
        counts: &Counts,
        len: usize,
    );

    unsafe fn butterflies<B: Block, const INVERSE: bool, const ORIGIN: bool>(
        factors: &[Factor<Self>],
        packets: &[*mut u8],
        counts: &Counts,
        len: usize,
    );

    unsafe fn extend<B: Block, const KNOWN: usize>(
        factors: &[Factor<Self>],
        packets: &[*mut u8],
        counts: &Counts,
        len: usize,
    );
}

/// A matrix or a program, prepared for some instruction set.
pub(crate) trait Apply: Send + Sync + RefUnwindSafe {
    /// The CPU must have that instruction set, there must be a packet for each input and each
    /// output (at least one of each), and every packet must be `len` bytes long.
    unsafe fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize);

    /// Does what [`Apply::apply`] does, and also writes each input to its place in `copies`, if it has
    /// one. There must be an entry for each input, and the copies must be `len` bytes long too.
    unsafe fn apply_and_copy(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        copies: &mut [Option<&mut [u8]>],
        len: usize,
    ) {
        copy(inputs, copies);
        // SAFETY: the contract is the caller's.
        unsafe { self.apply(inputs, outputs, len) }
    }
}

/// Writes each input to its place in `copies`, if it has one.
pub(crate) fn copy(inputs: &[&[u8]], copies: &mut [Option<&mut [u8]>]) {
    for (input, copy) in inputs.iter().zip(copies) {
        if let Some(copy) = copy {
            copy.copy_from_slice(input);
        }
    }
}

/// One instance of [`Isa::sums`], [`Isa::butterflies`] or [`Isa::extend`].
pub(crate) type Loop<I> = unsafe fn(&[Factor<I>], &[*mut u8], &Counts, usize);

/// The loop for a pass of this `shape`. Only the instances that are listed here are compiled.
pub(crate) fn loop_for<I: Isa>(shape: Shape) -> Loop<I> {
    match shape {
        Shape::Sums { group, rows, plain } => sums_for::<I>(group, rows, plain),
        Shape::Butterflies {
            points,
            inverse,
            origin,
        } => match points {
            2 => butterflies_for::<I, Points<2>>(inverse, origin),
            4 => butterflies_for::<I, Points<4>>(inverse, origin),
            8 => butterflies_for::<I, Points<8>>(inverse, origin),
            16 => butterflies_for::<I, Points<16>>(inverse, origin),
            _ => unreachable!("no loop transforms {points} points"),
        },
        Shape::Extend { known, .. } => extend_for::<I>(known),
    }
}

fn sums_for<I: Isa>(group: usize, rows: usize, plain: bool) -> Loop<I> {
    match (group, rows, plain) {
        (1, 1, false) => I::sums::<1, 1, false>,
        (1, 2, false) => I::sums::<1, 2, false>,
        (1, 3, false) => I::sums::<1, 3, false>,
        (1, 4, false) => I::sums::<1, 4, false>,
        (1, 2, true) => I::sums::<1, 2, true>,
        (1, 3, true) => I::sums::<1, 3, true>,
        (1, 4, true) => I::sums::<1, 4, true>,
        (2, 2, false) => I::sums::<2, 2, false>,
        (2, 4, false) => I::sums::<2, 4, false>,
        (4, 3, false) => I::sums::<4, 3, false>,
        (4, 4, false) => I::sums::<4, 4, false>,
        _ => unreachable!("no loop sums {rows} rows in groups of {group}"),
    }
}

fn butterflies_for<I: Isa, B: Block>(inverse: bool, origin: bool) -> Loop<I> {
    if !inverse {
        I::butterflies::<B, false, false>
    } else if origin {
        I::butterflies::<B, true, true>
    } else {
        I::butterflies::<B, true, false>
    }
}

fn extend_for<I: Isa>(known: usize) -> Loop<I> {
    macro_rules! by_block {
        ($($size:literal: [$($known:literal),*]),*) => {
            match known {
                $($($known => return I::extend::<Points<$size>, $known>,)*)*
                _ => {}
            }
        };
    }
    if const { I::Multiplier::EXTENDS >= 20 } {
        by_block! {
            4: [4], 8: [5, 6, 7, 8], 16: [9, 10, 11, 12, 13, 14, 15, 16], 32: [17, 18, 19, 20]
        }
    }
    if const { I::Multiplier::EXTENDS >= 32 } {
        by_block! { 32: [32] }
    }
    unreachable!("no loop extends {known} points")
}
