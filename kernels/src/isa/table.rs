//! Multiplies by looking up each byte among the coefficient's 256 products. Runs on any CPU.

use crate::field;
use crate::vector::{Multiplier, Vector, WIDTH};

pub(super) struct Table;

impl Vector for u8 {
    const REGISTERS: usize = 16;

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

impl Multiplier for Table {
    type Vector = u8;
    type Factor = &'static [u8; 256];
    const HELD_INPUTS: Option<usize> = Some(u8::REGISTERS / (2 * WIDTH));
    const PRODUCT_COST: usize = 2;
    const FACTOR_COST: usize = 1;

    fn factor(coefficient: u8) -> Self::Factor {
        field::products(coefficient)
    }

    #[inline(always)]
    unsafe fn mul_add(sum: u8, products: &Self::Factor, x: u8) -> u8 {
        // SAFETY: every CPU has XOR.
        unsafe { sum.xor(products[usize::from(x)]) }
    }
}
