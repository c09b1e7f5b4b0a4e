//! What the loops become once they are compiled for an instruction set.

use std::panic::RefUnwindSafe;

use crate::loops::Span;
use crate::passes::Counts;
use crate::vector::Multiplier;

pub(crate) type Factor<I> = <<I as Isa>::Multiplier as Multiplier>::Factor;
pub(crate) type VectorOf<I> = <<I as Isa>::Multiplier as Multiplier>::Vector;

/// The functions of [`crate::loops`] and [`crate::passes`], compiled with one instruction set
/// enabled. Each has the safety contract of its namesake there.
pub(crate) trait Isa: 'static {
    type Multiplier: Multiplier;

    unsafe fn mul_add(coefficient: u8, source: &[u8], target: &mut [u8]);

    unsafe fn short(factors: &[Factor<Self>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]);

    unsafe fn pass<const INPUTS: usize, const ROWS: usize>(
        factors: &[Factor<Self>],
        stride: usize,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        span: Span,
    );

    unsafe fn sums<const GROUP: usize, const ROWS: usize, const PLAIN: bool>(
        factors: &[Factor<Self>],
        packets: &[*mut u8],
        counts: &Counts,
        len: usize,
    );

    unsafe fn butterflies<const POINTS: usize, const INVERSE: bool, const ORIGIN: bool>(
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
}
