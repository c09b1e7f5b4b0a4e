//! Rows of a matrix, summed in registers.

use crate::vector::{Multiplier, Vector, WIDTH, steps};

/// The most sums that a pass keeps in registers.
pub(crate) const MAX_ROWS: usize = 4;

/// How the sources of [`sums`] are used, in the order in which they come.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    /// Those that are multiplied into every row.
    pub multiplied: usize,
    /// For each row, those that are added to it as they are.
    pub added: [usize; MAX_ROWS],
}

/// The factors that [`sums`] reads for each group of sources.
pub(crate) const fn factors_per_group(group: usize, rows: usize, plain: bool) -> usize {
    rows / group * 3usize.pow(group.ilog2()) - plain as usize
}

/// Makes `ROWS` sums in registers, loading one source after another.
///
/// With a `GROUP` of 1 each source has a factor for each row, except that a `PLAIN` first row
/// takes every source as it is.
///
/// A larger `GROUP` is for a matrix of square blocks in which entry (i, j) depends only on
/// i XOR j, as those of Reed-Solomon do. Between two rounds of [`add_supersets`] such a block is
/// zero wherever j has a bit that i lacks, which leaves 3 products of 4, or 9 of 16.
#[inline(always)]
pub(crate) unsafe fn sums<
    M: Multiplier,
    const GROUP: usize,
    const ROWS: usize,
    const PLAIN: bool,
>(
    factors: &[M::Factor],
    packets: &[*mut u8],
    counts: &Counts,
    len: usize,
) {
    let (targets, sources) = packets.split_at(ROWS);
    let (multiplied, added) = sources.split_at(counts.multiplied);
    let (groups, _) = multiplied.as_chunks::<GROUP>();

    // SAFETY: each step lies within the packets, and the loops read `factors_per_group` factors for
    // each group and the sources that `counts` lists.
    unsafe {
        let zero = Run::<M::Vector>::zero();
        for at in steps(len, WIDTH * M::Vector::BYTES) {
            let mut sums = [zero; ROWS];
            let mut factor = factors.as_ptr();
            for group in groups {
                let mut x = [zero; GROUP];
                for j in 0..GROUP {
                    x[j] = Run::load(group[j].add(at));
                }
                add_supersets::<_, GROUP, GROUP>(&mut x);
                // A loop over the columns would be too long for the compiler to unroll.
                add_column::<M, GROUP, ROWS, PLAIN, 0>(&mut sums, &x, &mut factor);
                add_column::<M, GROUP, ROWS, PLAIN, 1>(&mut sums, &x, &mut factor);
                add_column::<M, GROUP, ROWS, PLAIN, 2>(&mut sums, &x, &mut factor);
                add_column::<M, GROUP, ROWS, PLAIN, 3>(&mut sums, &x, &mut factor);
            }
            add_supersets::<_, GROUP, ROWS>(&mut sums);

            if !added.is_empty() {
                let mut source = added.as_ptr();
                for row in 0..ROWS {
                    for _ in 0..counts.added[row] {
                        sums[row] = sums[row].xor(Run::load((*source).add(at)));
                        source = source.add(1);
                    }
                }
            }
            for row in 0..ROWS {
                sums[row].store(targets[row].add(at));
            }
        }
    }
}

/// Adds column `J` of a group to the rows that it reaches, and moves `factor` past those used.
#[inline(always)]
unsafe fn add_column<
    M: Multiplier,
    const GROUP: usize,
    const ROWS: usize,
    const PLAIN: bool,
    const J: usize,
>(
    sums: &mut [Run<M::Vector>; ROWS],
    x: &[Run<M::Vector>; GROUP],
    factor: &mut *const M::Factor,
) {
    let Some(&x) = x.get(J) else { return };
    for row in 0..ROWS {
        // SAFETY: the caller vouches for the CPU and the factors.
        unsafe {
            if PLAIN && row == 0 {
                sums[row] = sums[row].xor(x);
            } else if row & J == J {
                for v in 0..WIDTH {
                    sums[row].0[v] = M::mul_add(sums[row].0[v], &**factor, x.0[v]);
                }
                *factor = factor.add(1);
            }
        }
    }
}

/// Within each `GROUP` of values, adds to each all those whose index has its bits and more.
/// Doing so twice changes nothing.
#[inline(always)]
unsafe fn add_supersets<V: Vector, const GROUP: usize, const N: usize>(values: &mut [Run<V>; N]) {
    for bit in [1, 2] {
        for i in 0..N {
            if bit < GROUP && i & bit == 0 {
                // SAFETY: the caller vouches for the CPU.
                values[i] = unsafe { values[i].xor(values[i | bit]) };
            }
        }
    }
}

/// Neighbouring vectors of one packet. Its methods have the contracts of [`Vector`]'s.
#[derive(Clone, Copy)]
struct Run<V>([V; WIDTH]);

impl<V: Vector> Run<V> {
    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the contract is the caller's.
        Self([unsafe { V::load_prefix(&[]) }; WIDTH])
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the contract is the caller's.
        unsafe {
            let mut run = Self::zero();
            for v in 0..WIDTH {
                run.0[v] = V::load(from.add(v * V::BYTES));
            }
            run
        }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        for v in 0..WIDTH {
            // SAFETY: the contract is the caller's.
            unsafe { self.0[v].store(to.add(v * V::BYTES)) };
        }
    }

    #[inline(always)]
    unsafe fn xor(mut self, other: Self) -> Self {
        for v in 0..WIDTH {
            // SAFETY: the contract is the caller's.
            self.0[v] = unsafe { self.0[v].xor(other.0[v]) };
        }
        self
    }
}
