//! Arithmetic in GF(2⁸) that owes nothing to the product, to check the matrices that it prints.

use serde_json::Value;

pub type Matrix = Vec<Vec<u8>>;

pub fn matrix(rows: &Value) -> Matrix {
    serde_json::from_value(rows.clone()).unwrap()
}

pub fn transpose(matrix: &Matrix) -> Matrix {
    let column = |column: usize| matrix.iter().map(|row| row[column]).collect();
    (0..matrix[0].len()).map(column).collect()
}

pub fn product(left: &Matrix, right: &Matrix) -> Matrix {
    assert_eq!(left[0].len(), right.len());
    let columns = transpose(right);
    let row = |row: &Vec<u8>| columns.iter().map(|column| dot(row, column)).collect();
    left.iter().map(row).collect()
}

fn dot(left: &[u8], right: &[u8]) -> u8 {
    let products = left.iter().zip(right).map(|(&a, &b)| multiply(a, b));
    products.fold(0, |sum, product| sum ^ product)
}

fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ (0x1d * (a >> 7));
    }
    product
}
