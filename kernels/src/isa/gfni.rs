//! Multiplies with GFNI's affine instruction, which applies an 8x8 bit matrix to every byte.
//!
//! Multiplying by a constant is linear over GF(2), so it is such a matrix. GFNI's own multiply
//! instruction is of no use here: it is fixed to the polynomial of AES.

use std::array;
use std::marker::PhantomData;
use std::sync::LazyLock;

use crate::field;
use crate::vector::{Multiplier, Vector, WIDTH};

/// A vector that has the affine instruction.
pub(crate) trait Affine: Vector {
    unsafe fn affine(self, matrix: u64) -> Self;
}

pub(super) struct Gfni<V>(PhantomData<V>);

impl<V: Affine> Multiplier for Gfni<V> {
    type Vector = V;
    type Factor = u64;
    // The last few spill to the stack, which costs less than a second pass.
    const HELD_INPUTS: Option<usize> = Some(V::REGISTERS / WIDTH);
    const HOLDS_FACTORS: bool = V::REGISTERS >= 32;
    const PRODUCT_COST: usize = 2;

    fn factor(coefficient: u8) -> u64 {
        static MATRICES: LazyLock<[u64; 256]> =
            LazyLock::new(|| array::from_fn(|coefficient| bit_matrix(coefficient as u8)));
        MATRICES[usize::from(coefficient)]
    }

    #[inline(always)]
    unsafe fn mul_add(sum: V, matrix: &u64, x: V) -> V {
        // SAFETY: the caller vouches for the CPU.
        unsafe { sum.xor(x.affine(*matrix)) }
    }
}

/// Byte `7 - i` of the matrix marks the bits of `x` that add up to bit `i` of the product.
fn bit_matrix(coefficient: u8) -> u64 {
    let products = field::products(coefficient);
    let row = |i: usize| (0..8).map(|j| (products[1 << j] >> i & 1) << j).sum();
    u64::from_be_bytes(array::from_fn(row))
}
