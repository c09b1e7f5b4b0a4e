//! The little that the loops ask of an instruction set.
//!
//! Every `unsafe fn` here requires a CPU that has the implementing type's instructions. All are
//! inlined into a function that enables those instructions: see [`crate::backend`].

/// Vectors of each packet in one step of a pass. Two share each load of a factor; more leave
/// room for too few inputs.
pub(crate) const WIDTH: usize = 2;
/// Bytes in a cache line.
pub(crate) const LINE: usize = 64;
/// Packets this long repay an extra step that aligns the others.
pub(crate) const MIN_ALIGNED: usize = 4096;
/// The widest vector of any instruction set, in bytes.
pub(crate) const WIDEST: usize = 64;

/// Where steps start that cover `len` bytes, which are at least one `step`. The last overlaps the
/// one before, if it must.
#[inline(always)]
pub(crate) fn steps(len: usize, step: usize) -> impl Iterator<Item = usize> {
    (0..len.div_ceil(step)).map(move |index| (index * step).min(len - step))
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

/// A way to multiply every byte of a vector by one coefficient.
pub(crate) trait Multiplier {
    type Vector: Vector;
    /// A coefficient, in the form that the instructions take.
    type Factor: Copy + Send + Sync + std::panic::RefUnwindSafe + 'static;
    /// How many inputs a pass can hold in registers. At most 16.
    const MAX_INPUTS: usize;
    /// Whether the factors of a 4 by 4 matrix fit in registers beside its inputs.
    const HOLDS_FACTORS: bool = false;
    /// Whether it is fast enough, on CPUs common enough, to earn the compile time of a whole
    /// Reed-Solomon encoder for each small number of inputs.
    const EXTENDS: bool = Self::Vector::BYTES * Self::Vector::REGISTERS >= 512;
    /// The instructions in one [`Multiplier::mul_add`], apart from the next two.
    const PRODUCT_COST: usize;
    /// Those that depend on `x` alone.
    const SPLIT_COST: usize = 0;
    /// Those that load the factor, unless the product takes it straight from memory.
    const FACTOR_COST: usize = 0;

    fn factor(coefficient: u8) -> Self::Factor;

    /// `sum + factor * x`. Work that depends on `x` alone or on `factor` alone may be written
    /// here freely: the loops are unrolled, and the compiler does it once.
    unsafe fn mul_add(sum: Self::Vector, factor: &Self::Factor, x: Self::Vector) -> Self::Vector;
}
