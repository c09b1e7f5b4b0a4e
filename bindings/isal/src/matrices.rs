//! Making and inverting matrices.

use std::ffi::c_int;
use std::iter::successors;
use std::slice;

use crate::arguments::count;
use crate::field::{gf_inv, gf_mul};

/// Writes `rows` rows of `k` bytes: the identity, and under it the rows that `parity` gives.
unsafe fn systematic<Row: Iterator<Item = u8>>(
    start: *mut u8,
    rows: c_int,
    k: c_int,
    parity: impl Fn(usize) -> Row,
) {
    let k = count(k);
    for row in 0..count(rows) {
        // SAFETY: the caller has room for `rows` rows of `k` bytes.
        let write = |(column, value)| unsafe { start.add(row * k + column).write(value) };
        if row < k {
            (0..k)
                .map(|column| (column, u8::from(column == row)))
                .for_each(write);
        } else {
            (0..k).zip(parity(row)).for_each(write);
        }
    }
}

fn powers(base: u8) -> impl Iterator<Item = u8> {
    successors(Some(1), move |&power| Some(gf_mul(power, base)))
}

/// The parity rows are the powers of 1, of 2, of 4, and so on.
#[unsafe(no_mangle)]
unsafe extern "C" fn gf_gen_rs_matrix(matrix: *mut u8, rows: c_int, k: c_int) {
    let base = |row: usize| (count(k)..row).fold(1, |power, _| gf_mul(power, 2));
    // SAFETY: the contract is the caller's.
    unsafe { systematic(matrix, rows, k, |row| powers(base(row))) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, k: c_int) {
    let parity = |row: usize| (0..).map(move |column: usize| gf_inv((row ^ column) as u8));
    // SAFETY: the contract is the caller's.
    unsafe { systematic(matrix, rows, k, parity) }
}

/// Returns -1 for a singular matrix.
#[unsafe(no_mangle)]
unsafe extern "C" fn gf_invert_matrix(matrix: *const u8, inverse: *mut u8, n: c_int) -> c_int {
    let n = count(n);
    if n == 0 {
        return 0;
    }
    // SAFETY: the caller has n × n bytes there.
    let Some(result) = invert(unsafe { slice::from_raw_parts(matrix, n * n) }, n) else {
        return -1;
    };
    // SAFETY: the caller has room for as many there, and `result` is our own.
    unsafe { inverse.copy_from_nonoverlapping(result.as_ptr(), result.len()) };
    0
}

/// Gauss-Jordan elimination, with the identity beside the matrix.
fn invert(matrix: &[u8], n: usize) -> Option<Vec<u8>> {
    let beside_identity = |(index, row): (usize, &[u8])| {
        let unit = (0..n).map(|column| u8::from(column == index));
        Vec::from_iter(row.iter().copied().chain(unit))
    };
    let mut rows = Vec::from_iter(matrix.chunks(n).enumerate().map(beside_identity));
    for column in 0..n {
        let found = (column..n).find(|&row| rows[row][column] != 0)?;
        rows.swap(column, found);
        let mut pivot = std::mem::take(&mut rows[column]);
        let scale = gf_inv(pivot[column]);
        for value in &mut pivot {
            *value = gf_mul(scale, *value);
        }
        // The pivot's own row is empty while it is taken out, and so is skipped.
        for row in &mut rows {
            if let Some(&factor @ 1..) = row.get(column) {
                for (value, &term) in row.iter_mut().zip(&pivot) {
                    *value ^= gf_mul(factor, term);
                }
            }
        }
        rows[column] = pivot;
    }
    Some(rows.iter().flat_map(|row| &row[n..]).copied().collect())
}
