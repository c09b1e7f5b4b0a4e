//! The additive transform, in registers. `plan/additive.rs` explains it.
//!
//! The butterflies of the block of `size` points at `start` have the factor at index
//! `start + size / 2 - 1`. That of a block at the *origin* is zero, and is not multiplied by.

use crate::vector::{Multiplier, Vector, Vectors, WIDTH, align_stack, steps};

/// The largest block that a pass holds.
const MAX_POINTS: usize = 32;

/// A power of two as a type, so that recursion over it unrolls into straight code.
pub(crate) trait Block {
    const SIZE: usize;
    type Half: Block;
}

pub(crate) struct Points<const SIZE: usize>;

macro_rules! halves {
    ($($size:literal: $half:literal),*) => {$(
        impl Block for Points<$size> {
            const SIZE: usize = $size;
            type Half = Points<$half>;
        }
    )*};
}
halves!(1: 1, 2: 1, 4: 2, 8: 4, 16: 8, 32: 16);

/// A `for` loop over a constant range of up to half of [`MAX_POINTS`], as straight code. The compiler
/// gives up on unrolling long loops, and then keeps all the points in memory.
macro_rules! unrolled {
    (for $j:ident in ($from:expr, $to:expr) $body:block) => {
        unrolled!(@each $j, $from, $to, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    (@each $j:ident, $from:expr, $to:expr, $body:block, $($step:literal)*) => {$(
        if const { $from + $step < $to } {
            let $j = $from + $step;
            $body
        }
    )*};
}

/// Transforms one block of packets: from a polynomial's coefficients to its values, or back if
/// `INVERSE`, which alone may be at the `ORIGIN`.
#[inline(always)]
pub(crate) unsafe fn butterflies<
    M: Multiplier,
    B: Block,
    const INVERSE: bool,
    const ORIGIN: bool,
>(
    factors: &[M::Factor],
    packets: &[*mut u8],
    len: usize,
) {
    let (targets, sources) = packets[..2 * B::SIZE].split_at(B::SIZE);
    align_stack();
    // SAFETY: each step lies within the packets, and the block has a factor between any two points.
    unsafe {
        for at in steps(len, M::Vector::BYTES) {
            let step = Step::<M, 1> {
                factors: factors.as_ptr(),
                targets,
                first_target: 0,
                at,
            };
            let x = &mut step.load(sources)[..B::SIZE];
            if INVERSE {
                step.interpolate::<B, ORIGIN>(0, x);
                for point in 0..B::SIZE {
                    step.store(point, x[point]);
                }
            } else {
                step.evaluate::<B, MAX_POINTS>(0, x);
            }
        }
    }
}

/// How many blocks [`extend`] can make after the one that holds the known points. Each has code of
/// its own, so that every packet has a store whose stride the CPU's prefetcher can follow.
const fn later_blocks(known: usize) -> usize {
    match known {
        ..=8 => 3,
        9..=16 | MAX_POINTS => 1,
        _ => 0,
    }
}

/// How many factors [`extend`] reads, if it is compiled for this shape. Others spill too much.
pub(crate) fn extend_factors(known: usize, wanted: usize) -> Option<usize> {
    let block = known.next_power_of_two();
    let points = (known + wanted).next_multiple_of(block);
    let fits = matches!(known, 4..=20 | MAX_POINTS) && points <= (1 + later_blocks(known)) * block;
    fits.then_some(points - 1)
}

/// A whole Reed-Solomon encoder: from the values at the first `KNOWN` points to those at the next
/// ones, a target for each. `B` is the smallest block that holds the known points.
#[inline(always)]
pub(crate) unsafe fn extend<M: Multiplier, B: Block, const KNOWN: usize>(
    factors: &[M::Factor],
    packets: &[*mut u8],
    len: usize,
) {
    // SAFETY: the contract is the caller's.
    unsafe {
        // With 13 to 16 known points and a later block, steps of two vectors spill more than they gain.
        if const { M::WHOLE_LINES && !matches!(KNOWN, 13..=16) } {
            extend_steps::<M, B, KNOWN, WIDTH>(factors, packets, len)
        } else {
            extend_steps::<M, B, KNOWN, 1>(factors, packets, len)
        }
    }
}

/// The loop of [`extend`], under the same contract, in steps of `N` vectors.
#[inline(always)]
unsafe fn extend_steps<M: Multiplier, B: Block, const KNOWN: usize, const N: usize>(
    factors: &[M::Factor],
    packets: &[*mut u8],
    len: usize,
) {
    const { assert!(B::SIZE == KNOWN.next_power_of_two()) };
    let (targets, sources) = packets.split_at(packets.len() - KNOWN);
    align_stack();
    // SAFETY: each step lies within the packets, and the factors cover every block with a target.
    unsafe {
        for at in steps(len, N * M::Vector::BYTES) {
            let step = Step::<M, N> {
                factors: factors.as_ptr(),
                targets,
                first_target: KNOWN,
                at,
            };
            let mut terms = step.load(&sources[..KNOWN]);
            if const { KNOWN == B::SIZE } {
                step.interpolate::<B, true>(0, &mut terms[..KNOWN]);
            } else {
                step.complete::<B, KNOWN>(&mut terms[..B::SIZE]);
            }
            terms[KNOWN..].fill(Vectors::zero());
            step.evaluate_later::<B, KNOWN, 1>(terms);
            step.evaluate_later::<B, KNOWN, 2>(terms);
            step.evaluate_later::<B, KNOWN, 3>(terms);
        }
    }
}

/// `N` vectors of every packet. Each method works on `x`, which has vectors for each point of the
/// block `B` at `start`, and has the contract of the loop that calls it.
struct Step<'a, M: Multiplier, const N: usize> {
    factors: *const M::Factor,
    targets: &'a [*mut u8],
    /// The point of `targets[0]`.
    first_target: usize,
    at: usize,
}

impl<M: Multiplier, const N: usize> Step<'_, M, N> {
    #[inline(always)]
    unsafe fn load(&self, sources: &[*mut u8]) -> [Vectors<M::Vector, N>; MAX_POINTS] {
        // SAFETY: the contract is the caller's.
        unsafe {
            let mut x = [Vectors::zero(); MAX_POINTS];
            for point in 0..sources.len() {
                x[point] = Vectors::load(sources[point].add(self.at));
            }
            x
        }
    }

    #[inline(always)]
    fn wants(&self, point: usize) -> bool {
        point - self.first_target < self.targets.len()
    }

    #[inline(always)]
    unsafe fn store(&self, point: usize, value: Vectors<M::Vector, N>) {
        if let Some(target) = self.targets.get(point - self.first_target) {
            // SAFETY: the contract is the caller's.
            unsafe { value.store(target.add(self.at)) };
        }
    }

    /// Adds the block's factor times `x[half + j]` to `x[j]`.
    #[inline(always)]
    unsafe fn add_product<B: Block>(
        &self,
        start: usize,
        x: &mut [Vectors<M::Vector, N>],
        j: usize,
    ) {
        let half = B::Half::SIZE;
        // SAFETY: the contract is the caller's.
        unsafe {
            let factor = &*self.factors.add(start + half - 1);
            for v in 0..N {
                x[j].0[v] = M::mul_add(x[j].0[v], factor, x[half + j].0[v]);
            }
        }
    }

    /// From values to coefficients.
    #[inline(always)]
    unsafe fn interpolate<B: Block, const ORIGIN: bool>(
        &self,
        start: usize,
        x: &mut [Vectors<M::Vector, N>],
    ) {
        if const { B::SIZE > 1 } {
            let half = B::Half::SIZE;
            // SAFETY: the contract is the caller's.
            unsafe {
                self.interpolate::<B::Half, ORIGIN>(start, &mut x[..half]);
                self.interpolate::<B::Half, false>(start + half, &mut x[half..B::SIZE]);
                unrolled!(for j in (0, B::Half::SIZE) {
                    x[half + j] = x[half + j].xor(x[j]);
                    if !ORIGIN {
                        self.add_product::<B>(start, x, j);
                    }
                });
            }
        }
    }

    /// Stores the wanted values, given coefficients that are zero after the first `TERMS`.
    #[inline(always)]
    unsafe fn evaluate<B: Block, const TERMS: usize>(
        &self,
        start: usize,
        x: &mut [Vectors<M::Vector, N>],
    ) {
        let half = B::Half::SIZE;
        // SAFETY: the contract is the caller's.
        unsafe {
            if const { B::SIZE == 1 } {
                self.store(start, x[0]);
            } else {
                unrolled!(for j in (0, B::Half::SIZE) {
                    if half + j < TERMS {
                        self.add_product::<B>(start, x, j);
                    }
                    x[half + j] = x[half + j].xor(x[j]);
                });
                self.evaluate::<B::Half, MAX_POINTS>(start, &mut x[..half]);
                if self.wants(start + half) {
                    self.evaluate::<B::Half, MAX_POINTS>(start + half, &mut x[half..B::SIZE]);
                }
            }
        }
    }

    /// Stores the wanted values of the block with this `INDEX`, given all the coefficients.
    #[inline(always)]
    unsafe fn evaluate_later<B: Block, const KNOWN: usize, const INDEX: usize>(
        &self,
        mut terms: [Vectors<M::Vector, N>; MAX_POINTS],
    ) {
        if const { INDEX <= later_blocks(KNOWN) } && self.wants(INDEX * B::SIZE) {
            // SAFETY: the contract is the caller's.
            unsafe { self.evaluate::<B, KNOWN>(INDEX * B::SIZE, &mut terms[..B::SIZE]) };
        }
    }

    /// For the block in which the known points end: `x` has their values, and then the later
    /// coefficients. Stores the wanted values, and puts coefficients in place of the known ones.
    #[inline(always)]
    unsafe fn complete<B: Block, const KNOWN: usize>(&self, x: &mut [Vectors<M::Vector, N>]) {
        let half = B::Half::SIZE;
        let known = KNOWN % B::SIZE;
        let start = KNOWN - known;
        // SAFETY: the contract is the caller's.
        unsafe {
            if const { KNOWN.is_multiple_of(B::SIZE) } {
                self.evaluate::<B, MAX_POINTS>(start, x);
            } else if const { KNOWN % B::SIZE < B::Half::SIZE } {
                unrolled!(for j in (KNOWN % B::SIZE, B::Half::SIZE) {
                    self.add_product::<B>(start, x, j);
                    x[half + j] = x[half + j].xor(x[j]);
                });
                self.complete::<B::Half, KNOWN>(&mut x[..half]);
                unrolled!(for j in (0, KNOWN % B::SIZE) {
                    let right = x[half + j].xor(x[j]);
                    self.add_product::<B>(start, x, j);
                    x[half + j] = right;
                });
                if self.wants(start + half) {
                    self.evaluate::<B::Half, MAX_POINTS>(start + half, &mut x[half..B::SIZE]);
                }
            } else {
                if const { KNOWN < B::SIZE } {
                    self.interpolate::<B::Half, true>(start, &mut x[..half]);
                } else {
                    self.interpolate::<B::Half, false>(start, &mut x[..half]);
                }
                unrolled!(for j in (
                    (KNOWN % B::SIZE).saturating_sub(B::Half::SIZE),
                    B::Half::SIZE
                ) {
                    let right = x[half + j].xor(x[j]);
                    if start > 0 {
                        self.add_product::<B>(start, x, j);
                    }
                    x[half + j] = right;
                });
                self.complete::<B::Half, KNOWN>(&mut x[half..B::SIZE]);
                unrolled!(
                    for j in (0, (KNOWN % B::SIZE).saturating_sub(B::Half::SIZE)) {
                        x[half + j] = x[half + j].xor(x[j]);
                        if start > 0 {
                            self.add_product::<B>(start, x, j);
                        }
                    }
                );
            }
        }
    }
}
