//! Multiplies with byte shuffles, which look up a whole vector in a table of 16 bytes.
//!
//! A product is the sum of the products of the byte's two nibbles, so two lookups make one.

use std::array;
use std::marker::PhantomData;

use crate::field;
use crate::vector::{LINE, Multiplier, Vector, Vectors, WIDTH};

/// A vector that has a byte shuffle.
pub(crate) trait Lookup: Vector {
    /// The low and the high four bits of each byte.
    unsafe fn nibbles(self) -> (Self, Self);

    /// `entries` in the form that [`Lookup::look_up`] takes.
    unsafe fn table(entries: &[u8; 16]) -> Self;

    /// Replaces each byte, which is below 16, with that entry of `table`.
    unsafe fn look_up(self, table: Self) -> Self;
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
    // An input takes two registers once it is split into nibbles, and a sum only one.
    const HELD_INPUTS: Option<usize> = None;
    const WHOLE_LINES: bool = WIDTH * V::BYTES == LINE;
    const PREFETCHES: bool = true;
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
            sum.xor(low.look_up(V::table(&products.low)))
                .xor(high.look_up(V::table(&products.high)))
        }
    }

    // One table after the other, so that they share a register.
    #[inline(always)]
    unsafe fn mul_add_vectors<const N: usize>(
        Vectors(sums): &mut Vectors<V, N>,
        products: &NibbleProducts,
        x: Vectors<V, N>,
    ) {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let (low, high) = split(x);
            add_lookups(sums, low, V::table(&products.low));
            add_lookups(sums, high, V::table(&products.high));
        }
    }

    #[inline(always)]
    unsafe fn mul_add_column<const ROWS: usize, const N: usize>(
        sums: &mut [Vectors<V, N>; ROWS],
        column: &[NibbleProducts; ROWS],
        from: *const u8,
    ) {
        // SAFETY: the contract is the caller's.
        unsafe {
            let (low, mut high) = split(Vectors::<V, N>::load(from));
            // Beside the sums and both nibbles, a table, a mask and two products take a register.
            if const { (ROWS + 2) * N + 4 <= V::REGISTERS } {
                for (Vectors(sums), products) in sums.iter_mut().zip(column) {
                    add_lookups(sums, low, V::table(&products.low));
                    add_lookups(sums, high, V::table(&products.high));
                }
                return;
            }
            // With too few registers, the high nibbles wait in memory until the low ones are done.
            for (Vectors(sums), products) in sums.iter_mut().zip(column) {
                add_lookups(sums, low, V::table(&products.low));
            }
            (_, high) = split(Vectors::<V, N>::load(from));
            for (Vectors(sums), products) in sums.iter_mut().zip(column) {
                add_lookups(sums, high, V::table(&products.high));
            }
        }
    }
}

/// The low nibbles of some vectors, and the high ones. The CPU must have `V`.
#[inline(always)]
unsafe fn split<V: Lookup, const N: usize>(Vectors(x): Vectors<V, N>) -> ([V; N], [V; N]) {
    let mut low = x;
    let mut high = x;
    for v in 0..N {
        // SAFETY: the caller vouches for the CPU.
        (low[v], high[v]) = unsafe { x[v].nibbles() };
    }
    (low, high)
}

/// Adds to each sum the entries of `table` that its `nibbles` name. The CPU must have `V`.
#[inline(always)]
unsafe fn add_lookups<V: Lookup, const N: usize>(sums: &mut [V; N], mut nibbles: [V; N], table: V) {
    // SAFETY: the caller vouches for the CPU.
    unsafe {
        // Two shuffles, and then their XORs. Taking turns is 4% slower on Zen 3.
        for (sums, pair) in sums.chunks_mut(2).zip(nibbles.chunks_mut(2)) {
            for vector in pair.iter_mut() {
                *vector = vector.look_up(table).settle();
            }
            for (sum, entries) in sums.iter_mut().zip(pair) {
                *sum = sum.xor(*entries).settle();
            }
        }
    }
}
