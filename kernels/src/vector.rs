//! The little that the loops ask of an instruction set.
//!
//! Every `unsafe fn` here requires a CPU that has the implementing type's instructions. All are
//! inlined into a function that enables those instructions: see [`crate::backend`].

// Indices of constant range unroll into plain registers, which iterator chains do not promise.
#![allow(clippy::needless_range_loop)]

/// Vectors of each packet in one step of a pass. Two share each load of a factor; more leave
/// room for too few inputs.
pub(crate) const WIDTH: usize = 2;
/// Bytes in a cache line.
pub(crate) const LINE: usize = 64;
/// How many bytes ahead to prefetch in a loop that loads all its packets with one instruction. The
/// CPU sees no stride in such loads. Lines from further ahead would push each other out of the L1
/// cache when packets lie a power of two apart.
pub(crate) const NEAR: usize = 256;
/// Packets this long repay an extra step that aligns the others.
pub(crate) const MIN_ALIGNED: usize = 4096;
/// The widest vector of any instruction set, in bytes.
pub(crate) const WIDEST: usize = 64;

/// The offsets of the steps that cover `len` bytes, which must be at least one `step`. The last
/// overlaps the one before, if it must.
#[inline(always)]
pub(crate) fn steps(len: usize, step: usize) -> impl Iterator<Item = usize> {
    (0..len.div_ceil(step)).map(move |index| (index * step).min(len - step))
}

/// How many bytes come before the first cache line of the packets that it pays most to align: the
/// outputs, unless a multiplier that prefetches has more inputs.
#[inline(always)]
pub(crate) fn to_aligned<M: Multiplier>(inputs: &[&[u8]], outputs: &[&mut [u8]]) -> usize {
    let packet = if M::PREFETCHES && inputs.len() > outputs.len() {
        inputs[0]
    } else {
        &*outputs[0]
    };
    packet.as_ptr().addr().wrapping_neg() % LINE
}

/// Makes the calling function align its stack, or each register that it spills would cross two lines.
#[inline(always)]
pub(crate) fn align_stack() {
    #[repr(align(64))]
    struct Line(#[expect(dead_code)] u8);
    std::hint::black_box(&mut Line(0));
}

/// A register of field elements.
pub(crate) trait Vector: Copy {
    const BYTES: usize = size_of::<Self>();
    /// How many such registers the CPU has.
    const REGISTERS: usize;

    unsafe fn xor(self, other: Self) -> Self;

    /// `from` must be readable for `BYTES` bytes.
    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for the bytes, and any bit pattern is a vector.
        unsafe { from.cast::<Self>().read_unaligned() }
    }

    /// `to` must be writable for `BYTES` bytes.
    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller vouches for the bytes.
        unsafe { to.cast::<Self>().write_unaligned(self) }
    }

    /// Stores past the cache. `to` must also be aligned to `BYTES`, and [`Vector::fence`] must
    /// come before any other use of those bytes.
    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: `store` asks less of the caller than this does.
        unsafe { self.store(to) }
    }

    /// Waits for earlier calls of [`Vector::stream`].
    #[inline(always)]
    unsafe fn fence() {}

    /// Hints that a cache line will be needed. Any address will do: nothing is accessed.
    #[inline(always)]
    fn prefetch(_line: *const u8) {}

    /// Changes nothing, but has the compiler finish this value before it goes on. Left alone, it
    /// starts many products at once, and spills sums to make room for them.
    #[inline(always)]
    #[allow(dead_code, reason = "only the shuffle kernels call it")]
    unsafe fn settle(self) -> Self {
        self
    }

    /// Loads as much of `bytes` as fits, and pads with zeros.
    #[inline(always)]
    unsafe fn load_prefix(bytes: &[u8]) -> Self {
        const { assert!(Self::BYTES <= WIDEST) };
        let mut padded = [0; WIDEST];
        let whole = if bytes.len() < Self::BYTES {
            padded[..bytes.len()].copy_from_slice(bytes);
            &padded
        } else {
            bytes
        };
        // SAFETY: `whole` has at least `BYTES` bytes.
        unsafe { Self::load(whole.as_ptr()) }
    }

    /// Stores as much as fits in `bytes`.
    #[inline(always)]
    unsafe fn store_prefix(self, bytes: &mut [u8]) {
        const { assert!(Self::BYTES <= WIDEST) };
        let mut padded = [0; WIDEST];
        // SAFETY: `padded` has at least `BYTES` bytes.
        unsafe { self.store(padded.as_mut_ptr()) };
        let len = bytes.len().min(Self::BYTES);
        bytes[..len].copy_from_slice(&padded[..len]);
    }
}

/// Neighbouring vectors of one packet. Its methods have the contracts of [`Vector`]'s.
#[derive(Clone, Copy)]
pub(crate) struct Vectors<V, const N: usize = WIDTH>(pub [V; N]);

impl<V: Vector, const N: usize> Vectors<V, N> {
    #[inline(always)]
    pub unsafe fn zero() -> Self {
        // SAFETY: the contract is the caller's.
        Self([unsafe { V::load_prefix(&[]) }; N])
    }

    #[inline(always)]
    pub unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the contract is the caller's.
        unsafe {
            let mut run = Self::zero();
            for v in 0..N {
                run.0[v] = V::load(from.add(v * V::BYTES));
            }
            run
        }
    }

    #[inline(always)]
    pub unsafe fn store(self, to: *mut u8) {
        for v in 0..N {
            // SAFETY: the contract is the caller's.
            unsafe { self.0[v].store(to.add(v * V::BYTES)) };
        }
    }

    #[inline(always)]
    pub unsafe fn xor(mut self, other: Self) -> Self {
        for v in 0..N {
            // SAFETY: the contract is the caller's.
            self.0[v] = unsafe { self.0[v].xor(other.0[v]) };
        }
        self
    }

    /// Asks for the vectors that lie `ahead` bytes after `from`, which may be past the packet's end.
    #[inline(always)]
    pub fn prefetch(from: *const u8, ahead: usize) {
        for line in 0..(N * V::BYTES).div_ceil(LINE) {
            V::prefetch(from.wrapping_add(ahead + line * LINE));
        }
    }
}

/// A way to multiply every byte of a vector by one coefficient.
pub(crate) trait Multiplier {
    type Vector: Vector;
    /// A coefficient, in the form that the instructions take.
    type Factor: Copy + Send + Sync + std::panic::RefUnwindSafe + 'static;
    /// How many inputs of a dense matrix a pass can hold in registers: at most 16. With `None`, it
    /// holds the sums of a few rows instead, and takes any number of inputs.
    const HELD_INPUTS: Option<usize>;
    /// Whether the factors of a 4 by 4 matrix fit in registers beside its inputs.
    const HOLDS_FACTORS: bool = false;
    /// The most inputs for which it has a whole Reed-Solomon encoder in one loop. Only kernels that
    /// are fast and common earn the compile time, and 32 inputs of whole lines would spill too much.
    const EXTENDS: usize = match Self::Vector::BYTES * Self::Vector::REGISTERS {
        ..512 => 0,
        _ if Self::WHOLE_LINES => 20,
        _ => 32,
    };
    /// Whether a transform takes [`WIDTH`] vectors at a step, so as to finish each cache line before
    /// other packets push it out.
    const WHOLE_LINES: bool = false;
    /// Whether products take so long that the loops have loads and stores to spare, for prefetching
    /// and for copying inputs on the way.
    const PREFETCHES: bool = false;
    /// The instructions in one [`Multiplier::mul_add`], apart from those that
    /// [`Multiplier::SPLIT_COST`] and [`Multiplier::FACTOR_COST`] count.
    const PRODUCT_COST: usize;
    /// The instructions of a product that depend on `x` alone.
    const SPLIT_COST: usize = 0;
    /// The instructions that load the factor, unless the product takes it straight from memory.
    const FACTOR_COST: usize = 0;

    fn factor(coefficient: u8) -> Self::Factor;

    /// `sum + factor * x`. Work that depends on `x` alone or on `factor` alone may be written
    /// here freely: the loops are unrolled, and the compiler does it once.
    unsafe fn mul_add(sum: Self::Vector, factor: &Self::Factor, x: Self::Vector) -> Self::Vector;

    /// Adds `factor * x` to `sums`, for several neighbouring vectors.
    #[inline(always)]
    unsafe fn mul_add_vectors<const N: usize>(
        sums: &mut Vectors<Self::Vector, N>,
        factor: &Self::Factor,
        x: Vectors<Self::Vector, N>,
    ) {
        for v in 0..N {
            // SAFETY: the caller vouches for the CPU.
            sums.0[v] = unsafe { Self::mul_add(sums.0[v], factor, x.0[v]) };
        }
    }

    /// Adds to each sum its factor times the vectors at `from`, which must be readable.
    #[inline(always)]
    unsafe fn mul_add_column<const ROWS: usize, const N: usize>(
        sums: &mut [Vectors<Self::Vector, N>; ROWS],
        column: &[Self::Factor; ROWS],
        from: *const u8,
    ) {
        // SAFETY: the contract is the caller's.
        unsafe {
            let x = Vectors::load(from);
            for row in 0..ROWS {
                Self::mul_add_vectors(&mut sums[row], &column[row], x);
            }
        }
    }
}
