//! The products of GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, from which every kernel's tables come.

use std::array;
use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};

/// `coefficient * x` for every `x`.
pub(crate) fn products(coefficient: u8) -> &'static [u8; 256] {
    // The field itself is not `Sync`, so its answers are kept and it is dropped.
    static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
        let field = PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320);
        (0..=255)
            .map(|c| array::from_fn(|x| field.mult(x as u8, c)))
            .collect()
    });
    &PRODUCTS[usize::from(coefficient)]
}
