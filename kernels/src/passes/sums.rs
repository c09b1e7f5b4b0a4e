//! Rows of a matrix, summed in registers.

use crate::vector::{Multiplier, NEAR, Vector, Vectors, WIDTH, steps};

/// The most sums that a pass keeps in registers.
pub(crate) const MAX_ROWS: usize = 4;

/// How the sources of [`sums`] are used, in the order in which they come.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    /// Those that are multiplied into every row.
    pub multiplied: usize,
    /// For each row, those that are added to it as they are.
    pub added: [usize; MAX_ROWS],
    /// How many packets are copied on the way, by a multiplier that prefetches. Each has a source
    /// and a target, after all other packets.
    pub copied: usize,
}

/// The factors that [`sums`] reads for each group of sources.
pub(crate) const fn factors_per_group(group: usize, rows: usize, plain: bool) -> usize {
    match (group, rows) {
        (4, 3) => 5,
        _ => rows / group * 3usize.pow(group.ilog2()) - plain as usize,
    }
}

/// Makes `ROWS` sums in registers, loading one source after another.
///
/// With a `GROUP` of 1 each source has a factor for each row, except that a `PLAIN` first row
/// takes every source as it is.
///
/// A larger `GROUP` is for a matrix of square blocks in which entry (i, j) depends only on
/// i XOR j, as those of Reed-Solomon do. Between two rounds of [`add_supersets`] such a block is
/// zero wherever j has a bit that i lacks, which leaves 3 products of 4, or 9 of 16.
///
/// Three `ROWS` in a `GROUP` of four are the first three of such a matrix, each plus the fourth. The
/// fourth sum cancels out of those, which leaves 5 products of 12.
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
    let (packets, copies) = packets.split_at(packets.len() - 2 * counts.copied);
    let (targets, sources) = packets.split_at(ROWS);
    let (multiplied, added) = sources.split_at(counts.multiplied);
    let (groups, _) = multiplied.as_chunks::<GROUP>();

    // SAFETY: each step lies within the packets, and the loops read `factors_per_group` factors for
    // each group and the sources that `counts` lists.
    unsafe {
        let zero = Vectors::<M::Vector>::zero();
        for at in steps(len, WIDTH * M::Vector::BYTES) {
            if M::PREFETCHES {
                for &[source, target] in copies.as_chunks().0 {
                    Vectors::<M::Vector>::prefetch(target.add(at), NEAR);
                    Vectors::<M::Vector>::load(source.add(at)).store(target.add(at));
                }
            }
            let mut sums = [zero; ROWS];
            let mut factor = factors.as_ptr();
            for group in groups {
                // A loop over the columns would be too long for the compiler to unroll.
                add_column::<M, GROUP, ROWS, PLAIN, 0>(&mut sums, group, at, &mut factor);
                add_column::<M, GROUP, ROWS, PLAIN, 1>(&mut sums, group, at, &mut factor);
                add_column::<M, GROUP, ROWS, PLAIN, 2>(&mut sums, group, at, &mut factor);
                add_column::<M, GROUP, ROWS, PLAIN, 3>(&mut sums, group, at, &mut factor);
            }
            add_supersets::<_, GROUP, ROWS>(&mut sums);

            if !added.is_empty() {
                let mut source = added.as_ptr();
                for row in 0..ROWS {
                    for _ in 0..counts.added[row] {
                        sums[row] = sums[row].xor(load::<M>((*source).add(at)));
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

/// Loads as [`Vectors::load`] does, and prefetches what follows if the multiplier has time to.
#[inline(always)]
unsafe fn load<M: Multiplier>(from: *const u8) -> Vectors<M::Vector> {
    if M::PREFETCHES {
        Vectors::<M::Vector>::prefetch(from, NEAR);
    }
    // SAFETY: the contract is the caller's.
    unsafe { Vectors::load(from) }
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
    sums: &mut [Vectors<M::Vector>; ROWS],
    group: &[*mut u8; GROUP],
    at: usize,
    factor: &mut *const M::Factor,
) {
    if const { J >= GROUP || J >= ROWS } {
        return;
    }
    // SAFETY: the caller vouches for the CPU and the sources.
    let x = unsafe { load_supersets::<M, GROUP, J>(group, at) };
    for row in 0..ROWS {
        // SAFETY: the caller vouches for the CPU and the factors.
        unsafe {
            if PLAIN && row == 0 {
                sums[row] = sums[row].xor(x);
            } else if row & J == J {
                M::mul_add_vectors(&mut sums[row], &**factor, x);
                *factor = factor.add(1);
            }
        }
    }
}

/// Entry `J` of what [`add_supersets`] would make of a group's sources. Loading them again for each
/// entry is cheaper than spilling sums, and where registers allow the compiler loads them once.
#[inline(always)]
unsafe fn load_supersets<M: Multiplier, const GROUP: usize, const J: usize>(
    group: &[*mut u8; GROUP],
    at: usize,
) -> Vectors<M::Vector> {
    // SAFETY: the caller vouches for the CPU and the sources.
    unsafe {
        let mut x = [Vectors::zero(); GROUP];
        for j in 0..GROUP {
            if J == 0 {
                x[j] = load::<M>(group[j].add(at));
            } else if j & J == J {
                x[j] = Vectors::load(group[j].add(at));
            }
        }
        add_supersets::<_, GROUP, GROUP>(&mut x);
        x[J]
    }
}

/// Within each `GROUP` of values, adds to each all those whose index has its bits and more.
/// Doing so twice changes nothing.
#[inline(always)]
unsafe fn add_supersets<V: Vector, const GROUP: usize, const N: usize>(
    values: &mut [Vectors<V>; N],
) {
    for bit in [1, 2] {
        for i in 0..N {
            if bit < GROUP && i & bit == 0 && i | bit < N {
                // SAFETY: the caller vouches for the CPU.
                values[i] = unsafe { values[i].xor(values[i | bit]) };
            }
        }
    }
}
