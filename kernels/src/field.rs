//! GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, from whose products every kernel's tables come.

use std::array;
use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};

struct Tables {
    products: Vec<[u8; 256]>,
    inverses: [u8; 256],
}

// The field itself is not `Sync`, so its answers are kept and it is dropped.
static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let field = PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320);
    Tables {
        products: (0..=255)
            .map(|c| array::from_fn(|x| field.mult(x as u8, c)))
            .collect(),
        inverses: array::from_fn(|x| if x == 0 { 0 } else { field.div(1, x as u8) }),
    }
});

/// `coefficient * x` for every `x`.
pub(crate) fn products(coefficient: u8) -> &'static [u8; 256] {
    &TABLES.products[usize::from(coefficient)]
}

pub(crate) fn multiply(a: u8, b: u8) -> u8 {
    products(a)[usize::from(b)]
}

/// `divisor` must not be zero.
pub(crate) fn divide(dividend: u8, divisor: u8) -> u8 {
    debug_assert_ne!(divisor, 0);
    multiply(dividend, TABLES.inverses[usize::from(divisor)])
}
