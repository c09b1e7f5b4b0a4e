//! Plain GF(2⁸) arithmetic that shares nothing with the product or its dependencies.

use std::sync::LazyLock;

use lrrc_code::{Code, CodingMatrix};

/// Shift and XOR, modulo 0x11D.
pub fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 == 1 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 == 0 { 0 } else { 0x1D };
        b >>= 1;
    }
    product
}

static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
    (0..=255)
        .map(|a| std::array::from_fn(|b| multiply(a, b as u8)))
        .collect()
});

static INVERSES: LazyLock<[u8; 256]> = LazyLock::new(|| {
    std::array::from_fn(|a| (1..=255).find(|&b| multiply(a as u8, b) == 1).unwrap_or(0))
});

fn add_scaled(sum: &mut [u8], factor: u8, vector: &[u8]) {
    let products = &PRODUCTS[usize::from(factor)];
    for (sum, &value) in sum.iter_mut().zip(vector) {
        *sum ^= products[usize::from(value)];
    }
}

/// The sum of the packets, each times its factor.
pub fn combine(factors: &[u8], packets: &[impl AsRef<[u8]>]) -> Vec<u8> {
    assert_eq!(factors.len(), packets.len());
    let mut sum = vec![0; packets[0].as_ref().len()];
    for (&factor, packet) in factors.iter().zip(packets) {
        add_scaled(&mut sum, factor, packet.as_ref());
    }
    sum
}

/// XᵀQ: what a node with this matrix stores of `stripe`.
pub fn stored(matrix: &CodingMatrix, stripe: &[Vec<u8>]) -> Vec<Vec<u8>> {
    matrix
        .columns()
        .map(|column| combine(column, stripe))
        .collect()
}

/// Rows in echelon form, each with the position of its leading 1.
type Echelon = Vec<(usize, Vec<u8>)>;

fn insert(rows: &mut Echelon, vector: &[u8]) {
    if rows.len() == vector.len() {
        return;
    }
    let mut rest = vector.to_vec();
    for (lead, row) in rows.iter() {
        let factor = rest[*lead];
        add_scaled(&mut rest[*lead..], factor, &row[*lead..]);
    }
    if let Some(lead) = rest.iter().position(|&value| value != 0) {
        rows.push((lead, combine(&[INVERSES[usize::from(rest[lead])]], &[rest])));
    }
}

pub fn rank<'a>(vectors: impl IntoIterator<Item = &'a [u8]>) -> usize {
    let mut rows = Echelon::new();
    vectors
        .into_iter()
        .for_each(|vector| insert(&mut rows, vector));
    rows.len()
}

/// Whether every k nodes have rank M.
pub fn any_k_decode(code: &Code) -> bool {
    let layout = code.layout();
    let columns = layout.nodes().flat_map(|node| code.matrix(node).columns());
    let columns = Vec::from_iter(columns).concat();
    all_span(
        &columns,
        layout.file_packets(),
        layout.node_packets(),
        layout.k(),
    )
}

/// Whether every `more` nodes span all `length` dimensions. `vectors` holds `each` for every node.
///
/// A node is taken by dividing out its vectors, each of which shortens those that follow.
fn all_span(vectors: &[u8], length: usize, each: usize, more: usize) -> bool {
    if length == 0 || more == 0 {
        return length == 0;
    }
    (0..=vectors.len() / (length * each) - more).all(|next| {
        let mut rest = vectors[next * each * length..].to_vec();
        let mut leads = Vec::new();
        for taken in 0..each {
            let (vector, later) = rest[taken * length..].split_at_mut(length);
            if let Some(lead) = vector.iter().position(|&value| value != 0) {
                let by_inverse = &PRODUCTS[usize::from(INVERSES[usize::from(vector[lead])])];
                for other in later.chunks_exact_mut(length) {
                    let factor = by_inverse[usize::from(other[lead])];
                    add_scaled(&mut other[lead..], factor, &vector[lead..]);
                }
                leads.push(lead);
            }
        }
        let kept = Vec::from_iter((0..length).filter(|at| !leads.contains(at)));
        let mut shorter = Vec::with_capacity(rest.len());
        for other in rest[each * length..].chunks_exact(length) {
            shorter.extend(kept.iter().map(|&at| other[at]));
        }
        all_span(&shorter, kept.len(), each, more - 1)
    })
}
