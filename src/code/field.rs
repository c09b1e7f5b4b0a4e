//! Arithmetic in GF(2⁸) on coding vectors. Packets go through the kernels instead.

use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};

struct Tables {
    products: Vec<[u8; 256]>,
    inverses: [u8; 256],
}

// The fields of galois_2p8 are not `Send`, so one is asked for every answer once.
static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let field = PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320);
    Tables {
        products: (0..=255)
            .map(|a| std::array::from_fn(|b| field.mult(a, b as u8)))
            .collect(),
        inverses: std::array::from_fn(|a| if a == 0 { 0 } else { field.div(1, a as u8) }),
    }
});

/// Multiplies `vector` by `1 / divisor`, which must not be zero.
pub(super) fn divide(vector: &mut [u8], divisor: u8) {
    debug_assert_ne!(divisor, 0);
    if divisor != 1 {
        let products = &TABLES.products[usize::from(TABLES.inverses[usize::from(divisor)])];
        for value in vector {
            *value = products[usize::from(*value)];
        }
    }
}

/// Scales `vector` so that its first non-zero entry is 1, and returns that entry's position.
pub(super) fn normalize(vector: &mut [u8]) -> Option<usize> {
    let first = vector.iter().position(|&value| value != 0)?;
    let divisor = vector[first];
    divide(&mut vector[first..], divisor);
    Some(first)
}

/// `sum += factor * vector`, over the shorter of the two.
pub(super) fn add_scaled(sum: &mut [u8], factor: u8, vector: &[u8]) {
    if factor != 0 {
        let products = &TABLES.products[usize::from(factor)];
        for (sum, &value) in sum.iter_mut().zip(vector) {
            *sum ^= products[usize::from(value)];
        }
    }
}

pub(super) fn dot(left: &[u8], right: &[u8]) -> u8 {
    let products = &TABLES.products[..256];
    let mut sum = 0;
    for (&a, &b) in left.iter().zip(right) {
        sum ^= products[usize::from(a)][usize::from(b)];
    }
    sum
}

/// The vector of `length` zeros with a 1 at `position`.
pub(crate) fn unit(length: usize, position: usize) -> Vec<u8> {
    let mut vector = vec![0; length];
    vector[position] = 1;
    vector
}
