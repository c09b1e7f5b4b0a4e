//! The instructions of x86-64, whose three vector widths differ only in their names.

use std::arch::asm;
use std::arch::x86_64::*;

use super::gfni::Affine;
use crate::vector::Vector;

macro_rules! vector {
    ($vector:ty, $registers:literal, $xor:ident, $stream:ident $(, $feature:literal: $class:ident)?) => {
        impl Vector for $vector {
            const REGISTERS: usize = $registers;

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the CPU.
                unsafe { $xor(self, other) }
            }

            #[inline(always)]
            unsafe fn stream(self, to: *mut u8) {
                // SAFETY: the caller vouches for the CPU, the bytes, their alignment and the fence.
                unsafe { $stream(to.cast(), self) }
            }

            #[inline(always)]
            unsafe fn fence() {
                // SAFETY: every x86-64 CPU has it.
                unsafe { _mm_sfence() }
            }

            #[inline(always)]
            fn prefetch(line: *const u8) {
                // SAFETY: every x86-64 CPU has it, and it never faults.
                unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
            }
            $(
            #[inline]
            #[target_feature(enable = $feature)]
            unsafe fn settle(mut self) -> Self {
                // SAFETY: it is only a comment, which the compiler must take to change the register.
                unsafe { asm!("/* {} */", inout($class) self, options(nostack, preserves_flags)) };
                self
            }
            )?
        }
    };
}

vector!(__m128i, 16, _mm_xor_si128, _mm_stream_si128, "sse2": xmm_reg);
vector!(__m256i, 16, _mm256_xor_si256, _mm256_stream_si256, "avx": ymm_reg);
// It has registers to spare, and can join two XORs into one if they are not settled.
vector!(__m512i, 32, _mm512_xor_si512, _mm512_stream_si512);

macro_rules! affine {
    ($vector:ty, $splat:ident, $affine:ident) => {
        impl Affine for $vector {
            #[inline(always)]
            unsafe fn affine(self, matrix: u64) -> Self {
                // SAFETY: the caller vouches for the CPU.
                unsafe { $affine::<0>(self, $splat(matrix.cast_signed())) }
            }
        }
    };
}

affine!(__m256i, _mm256_set1_epi64x, _mm256_gf2p8affine_epi64_epi8);
affine!(__m512i, _mm512_set1_epi64, _mm512_gf2p8affine_epi64_epi8);

macro_rules! lookup {
    ($vector:ty, $splat:ident, $and:ident, $shift:ident, $widen:path, $shuffle:ident) => {
        #[cfg(feature = "shuffle")]
        impl super::shuffle::Lookup for $vector {
            #[inline(always)]
            unsafe fn nibbles(self) -> (Self, Self) {
                // SAFETY: the caller vouches for the CPU.
                unsafe {
                    (
                        $and(self, $splat(0x0f)),
                        $and($shift::<4>(self), $splat(0x0f)),
                    )
                }
            }

            #[inline(always)]
            unsafe fn table(entries: &[u8; 16]) -> Self {
                // SAFETY: the caller vouches for the CPU, and the entries are 128 bits long.
                unsafe { $widen(__m128i::load(entries.as_ptr())) }
            }

            #[inline(always)]
            unsafe fn look_up(self, table: Self) -> Self {
                // SAFETY: the caller vouches for the CPU.
                unsafe { $shuffle(table, self) }
            }
        }
    };
}

lookup!(
    __m128i,
    _mm_set1_epi8,
    _mm_and_si128,
    _mm_srli_epi16,
    std::convert::identity,
    _mm_shuffle_epi8
);
lookup!(
    __m256i,
    _mm256_set1_epi8,
    _mm256_and_si256,
    _mm256_srli_epi16,
    _mm256_broadcastsi128_si256,
    _mm256_shuffle_epi8
);
lookup!(
    __m512i,
    _mm512_set1_epi8,
    _mm512_and_si512,
    _mm512_srli_epi16,
    _mm512_broadcast_i32x4,
    _mm512_shuffle_epi8
);
