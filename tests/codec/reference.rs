//! Plain GF(2⁸) arithmetic that shares nothing with the product or its dependencies.

use std::sync::LazyLock;

use lrrc::code::{Code, CodingMatrix};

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
        let inverse = PRODUCTS[usize::from(rest[lead])]
            .iter()
            .position(|&product| product == 1);
        rows.push((lead, combine(&[inverse.unwrap() as u8], &[rest])));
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
    fn all(rows: &mut Echelon, matrices: &[&CodingMatrix], more: usize, m: usize) -> bool {
        let known = rows.len();
        if known == m || more == 0 {
            return known == m;
        }
        (0..=matrices.len() - more).all(|next| {
            rows.truncate(known);
            matrices[next]
                .columns()
                .for_each(|column| insert(rows, column));
            all(rows, &matrices[next + 1..], more - 1, m)
        })
    }
    let layout = code.layout();
    let matrices: Vec<_> = layout.nodes().map(|node| code.matrix(node)).collect();
    all(
        &mut Echelon::new(),
        &matrices,
        layout.k(),
        layout.file_packets(),
    )
}
