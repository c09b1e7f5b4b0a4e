//! Multiplies with byte shuffles, which look up a whole vector in a table of 16 bytes.
//!
//! A product is the sum of the products of the byte's two nibbles, so two lookups make one.

use std::array;
use std::marker::PhantomData;

use crate::field;
use crate::vector::{Multiplier, Vector, WIDTH};

/// A vector that has a byte shuffle.
pub(crate) trait Lookup: Vector {
    /// The low and the high four bits of each byte.
    unsafe fn nibbles(self) -> (Self, Self);

    /// Replaces each byte, which is below 16, with that entry of `table`.
    unsafe fn look_up(self, table: &[u8; 16]) -> Self;
}

/// A coefficient's products with every low nibble and every high nibble.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct NibbleProducts {
    low: [u8; 16],
    high: [u8; 16],
}

pub(super) struct Shuffle<V>(PhantomData<V>);

impl<V: Lookup> Multiplier for Shuffle<V> {
    type Vector = V;
    type Factor = NibbleProducts;
    // A vector takes two registers once split into nibbles. Sums and tables take four.
    const MAX_INPUTS: usize = (V::REGISTERS - 4) / (2 * WIDTH);
    const PRODUCT_COST: usize = 4;
    const SPLIT_COST: usize = 3;
    const FACTOR_COST: usize = 2;

    fn factor(coefficient: u8) -> NibbleProducts {
        let products = field::products(coefficient);
        NibbleProducts {
            low: array::from_fn(|nibble| products[nibble]),
            high: array::from_fn(|nibble| products[nibble << 4]),
        }
    }

    #[inline(always)]
    unsafe fn mul_add(sum: V, products: &NibbleProducts, x: V) -> V {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let (low, high) = x.nibbles();
            sum.xor(low.look_up(&products.low))
                .xor(high.look_up(&products.high))
        }
    }
}
