//! The instructions of 64-bit ARM.

use std::arch::aarch64::*;

use super::shuffle::Lookup;
use crate::vector::Vector;

impl Vector for uint8x16_t {
    const REGISTERS: usize = 32;

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { veorq_u8(self, other) }
    }
}

impl Lookup for uint8x16_t {
    #[inline(always)]
    unsafe fn nibbles(self) -> (Self, Self) {
        // SAFETY: the caller vouches for the CPU.
        unsafe { (vandq_u8(self, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(self)) }
    }

    #[inline(always)]
    unsafe fn table(entries: &[u8; 16]) -> Self {
        // SAFETY: the caller vouches for the CPU, and the entries are one whole vector.
        unsafe { Self::load(entries.as_ptr()) }
    }

    #[inline(always)]
    unsafe fn look_up(self, table: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { vqtbl1q_u8(table, self) }
    }
}
