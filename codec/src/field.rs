//! Arithmetic in GF(2⁸) on coding vectors. Packets go through a `Transform` instead.

use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};
use lrrc_kernels::Kernel;

/// From this length on, a kernel repays making its tables for one factor.
const LONG: usize = 64;

struct Tables {
    products: Vec<[u8; 256]>,
    inverses: [u8; 256],
    kernel: Kernel,
}

// A field of galois_2p8 is not `Send`, so its answers are kept in tables and it is dropped.
static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let field = PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320);
    Tables {
        products: (0..=255)
            .map(|a| std::array::from_fn(|b| field.mult(a, b as u8)))
            .collect(),
        inverses: std::array::from_fn(|a| if a == 0 { 0 } else { field.div(1, a as u8) }),
        kernel: Kernel::best(),
    }
});

pub(crate) fn multiply(a: u8, b: u8) -> u8 {
    TABLES.products[usize::from(a)][usize::from(b)]
}

/// `1 / value`, which must not be zero.
pub(crate) fn inverse(value: u8) -> u8 {
    debug_assert_ne!(value, 0);
    TABLES.inverses[usize::from(value)]
}

/// 1, `base`, its square, and so on.
pub(crate) fn powers(base: u8) -> impl Iterator<Item = u8> {
    std::iter::successors(Some(1), move |&power| Some(multiply(power, base)))
}

/// The value at `x` of the lowest polynomial that is 1 at `points[index]` and 0 at the others.
pub(crate) fn lagrange(points: &[u8], index: usize, x: u8) -> u8 {
    let own = points[index];
    let others = points.iter().filter(|&&point| point != own);
    others.fold(1, |value, point| {
        multiply(value, multiply(x ^ point, inverse(own ^ point)))
    })
}

/// Multiplies `vector` by `1 / divisor`, which must not be zero.
pub(crate) fn divide(vector: &mut [u8], divisor: u8) {
    if divisor != 1 {
        let products = &TABLES.products[usize::from(inverse(divisor))];
        for value in vector {
            *value = products[usize::from(*value)];
        }
    }
}

/// Scales `vector` so that its first non-zero entry is 1, and returns that entry's position.
pub(crate) fn normalize(vector: &mut [u8]) -> Option<usize> {
    let first = first_non_zero(vector)?;
    let divisor = vector[first];
    divide(&mut vector[first..], divisor);
    Some(first)
}

/// `sum += factor * vector`, over the shorter of the two.
pub(crate) fn add_scaled(sum: &mut [u8], factor: u8, vector: &[u8]) {
    if factor == 0 {
        return;
    }
    let length = sum.len().min(vector.len());
    if length >= LONG {
        let added = TABLES
            .kernel
            .mul_add(factor, &vector[..length], &mut sum[..length]);
        added.expect("both were cut to one length");
    } else {
        let products = &TABLES.products[usize::from(factor)];
        for (sum, &value) in sum.iter_mut().zip(vector) {
            *sum ^= products[usize::from(value)];
        }
    }
}

pub(crate) fn dot(left: &[u8], right: &[u8]) -> u8 {
    let products = &TABLES.products[..256];
    let mut sum = 0;
    for (&a, &b) in left.iter().zip(right) {
        sum ^= products[usize::from(a)][usize::from(b)];
    }
    sum
}

/// The vector of `length` zeros with a 1 at `position`.
#[doc(hidden)] // No part of the stable interface.
pub fn unit(length: usize, position: usize) -> Vec<u8> {
    let mut vector = vec![0; length];
    vector[position] = 1;
    vector
}

/// Where the 1 is, if `vector` is a [`unit`] vector.
#[doc(hidden)] // No part of the stable interface.
pub fn unit_position(vector: &[u8]) -> Option<usize> {
    let first = first_non_zero(vector)?;
    let is_unit = vector[first] == 1 && first_non_zero(&vector[first + 1..]).is_none();
    is_unit.then_some(first)
}

/// Skips eight zeros at a time, as every read looks through hundreds of unit vectors.
fn first_non_zero(vector: &[u8]) -> Option<usize> {
    let (words, _) = vector.as_chunks::<8>();
    let skipped = 8 * words.iter().take_while(|&&word| word == [0; 8]).count();
    let offset = vector[skipped..].iter().position(|&value| value != 0)?;
    Some(skipped + offset)
}
