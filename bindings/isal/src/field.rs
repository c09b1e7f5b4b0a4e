//! GF(2⁸) with the polynomial 0x11D, as ISA-L has it.

use std::array;
use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};

/// The table of one coefficient: its products with 0 to 15, and then with 16 times each of those.
pub type Cell = [u8; 32];

struct Tables {
    cells: [Cell; 256],
    inverses: [u8; 256],
}

// The field itself is not `Sync`, so its answers are kept.
static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let field = PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320);
    let factor = |index: usize| if index < 16 { index } else { (index - 16) << 4 } as u8;
    Tables {
        cells: array::from_fn(|c| array::from_fn(|index| field.mult(c as u8, factor(index)))),
        inverses: array::from_fn(|a| if a == 0 { 0 } else { field.div(1, a as u8) }),
    }
});

pub fn cell_of(coefficient: u8) -> &'static Cell {
    &TABLES.cells[usize::from(coefficient)]
}

pub fn coefficient_of(cell: &Cell) -> u8 {
    cell[1]
}

#[unsafe(no_mangle)]
pub extern "C" fn gf_mul(a: u8, b: u8) -> u8 {
    let cell = cell_of(a);
    cell[usize::from(b & 15)] ^ cell[16 + usize::from(b >> 4)]
}

/// `1 / a`, or zero if `a` is zero.
#[unsafe(no_mangle)]
pub extern "C" fn gf_inv(a: u8) -> u8 {
    TABLES.inverses[usize::from(a)]
}
