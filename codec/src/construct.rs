//! The matrices a code starts with. Those of `exact`, `rs` and `msr` are part of the stored format.

use reed_solomon_erasure::galois_8::ReedSolomon;

use super::field::unit;
use super::layout::{Kind, Layout};
use super::matrix::CodingMatrix;
use super::msr::ArrayCode;

/// Q₁ to Qₙ. Each of the M source packets is stored as it is on some node.
pub(crate) fn first_matrices(layout: Layout) -> Vec<CodingMatrix> {
    let columns = match layout.kind() {
        Kind::Exact if layout == Layout::default() => section_three(),
        Kind::Exact => rows_and_columns(layout.d(), layout.family_size()),
        // Any M columns of an MDS generator are independent. For `mbr` that is every determinant
        // of the invariant and every k nodes at once, which a random draw would only make likely.
        Kind::Mbr | Kind::Regen | Kind::ReedSolomon => {
            generator(layout.n() * layout.node_packets(), layout.file_packets())
        }
        Kind::Msr => {
            let code = ArrayCode::of(layout);
            let vectors = code.encoder().factors().chunks_exact(layout.file_packets());
            vectors.map(<[u8]>::to_vec).collect()
        }
    };
    let nodes = columns.chunks_exact(layout.node_packets());
    nodes
        .map(|columns| CodingMatrix::new(layout, &columns.concat()))
        .collect()
}

/// The `total` coding vectors of the systematic (`total`, `data`) code of reed-solomon-erasure.
fn generator(total: usize, data: usize) -> Vec<Vec<u8>> {
    let mut vectors: Vec<_> = (0..data).map(|position| unit(data, position)).collect();
    if total > data {
        // The crate keeps its matrix private, but the parity of the identity is that matrix.
        vectors.resize(total, vec![0; data]);
        ReedSolomon::new(data, total - data)
            .and_then(|code| code.encode(&mut vectors))
            .expect("a layout has at least one data packet and at most 256 in all");
    }
    vectors
}

/// The columns of the (6,3,2,1) code, as in the paper's section III.
fn section_three() -> Vec<Vec<u8>> {
    let mut columns = generator(6, 4);
    let sum = columns[4]
        .iter()
        .zip(&columns[5])
        .map(|(a, b)| a ^ b)
        .collect();
    for parity in [columns[4].clone(), columns[5].clone(), sum] {
        columns.push(vec![parity[0], parity[1], 0, 0]);
        columns.push(vec![0, 0, parity[2], parity[3]]);
    }
    columns
}

/// The columns of `exact` at any size. With the stripe as a d × d matrix X, row after row, and gᵢ
/// the vectors of an (f, d) generator, node i of the first family stores gᵢX and node j of the
/// second Xgⱼᵀ. Each can compute gᵢXgⱼᵀ, which is what it sends to repair the other.
fn rows_and_columns(d: usize, f: usize) -> Vec<Vec<u8>> {
    let generator = generator(f, d);
    let mut columns = Vec::new();
    for (along, across) in [(d, 1), (1, d)] {
        for g in &generator {
            for packet in 0..d {
                let mut column = vec![0; d * d];
                for (position, &coefficient) in g.iter().enumerate() {
                    column[position * along + packet * across] = coefficient;
                }
                columns.push(column);
            }
        }
    }
    columns
}
