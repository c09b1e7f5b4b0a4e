//! The passes for a few rows of a matrix.

use std::ops::Range;

use super::graph::Matrix;
use super::pass::{MAX_OPERANDS, Pass, Value, Values};
use crate::passes::{Counts, Shape, factors_per_group};

/// The most sources that one pass multiplies. A multiple of every group.
const MAX_MULTIPLIED: usize = 32;

/// Whether `rows` consist of square blocks whose entry (i, j) depends only on i XOR j, wherever they
/// multiply at all. They are whole groups, or three rows that each have the fourth added.
pub(super) fn are_grouped(matrix: &Matrix, rows: &[usize], group: usize) -> bool {
    let mut multiplied =
        blocks(matrix, group).filter(|block| !matrix.only_adds(rows, block.clone()));
    multiplied.all(|block| {
        let follows = |index| follows_top_row(matrix, rows, index, block.clone());
        block.len() == group && (0..rows.len()).all(follows)
    })
}

/// Whether, in the columns of `block`, `rows[index]` is what the top row of its square makes it.
fn follows_top_row(matrix: &Matrix, rows: &[usize], index: usize, block: Range<usize>) -> bool {
    let group = block.len();
    let i = index % group;
    let top_row = top_row(matrix, &rows[index - i..], block.clone());
    let has_fourth_added = rows.len() < group;
    let row = &matrix.rows[rows[index]][block];
    (0..group).all(|j| {
        let fourth = if has_fourth_added { top_row[3 ^ j] } else { 0 };
        row[j] == top_row[i ^ j] ^ fourth
    })
}

/// The first row of the square in the columns of `block` that starts at the first of `rows`.
fn top_row(matrix: &Matrix, rows: &[usize], block: Range<usize>) -> Vec<u8> {
    if rows.len() >= block.len() {
        return matrix.rows[rows[0]][block].to_vec();
    }
    // With the fourth row added it is known only up to a constant, so take its last entry as zero.
    let mut first_column = Vec::from_iter(rows.iter().map(|&row| matrix.rows[row][block.start]));
    first_column.push(0);
    first_column
}

/// The columns in blocks of `group`, of which the last may be shorter.
fn blocks(matrix: &Matrix, group: usize) -> impl Iterator<Item = Range<usize>> {
    let columns = matrix.sources.len();
    let starts = (0..columns).step_by(group);
    starts.map(move |start| start..columns.min(start + group))
}

/// The arguments of [`crate::passes::sums`], with any number of sources.
pub(super) struct Sums {
    group: usize,
    plain: bool,
    targets: Vec<Value>,
    multiplied: Vec<Value>,
    factors: Vec<u8>,
    /// For each target, the sources that are added to it as they are.
    added: Vec<Vec<Value>>,
}

impl Sums {
    fn new(matrix: &Matrix, rows: &[usize], group: usize, plain: bool) -> Self {
        Self {
            group,
            plain,
            targets: rows.iter().map(|&row| matrix.targets[row]).collect(),
            multiplied: Vec::new(),
            factors: Vec::new(),
            added: vec![Vec::new(); rows.len()],
        }
    }

    /// The sums for any `rows`. If `plain`, the first must have a 1 in every column where another
    /// has more.
    pub fn sparse(matrix: &Matrix, rows: &[usize], plain: bool) -> Self {
        let mut sums = Self::new(matrix, rows, 1, plain);
        for column in 0..matrix.sources.len() {
            if matrix.only_adds(rows, column..column + 1) {
                sums.add_ones(matrix, rows, column);
            } else {
                let factors = rows.iter().map(|&row| matrix.rows[row][column]);
                sums.multiplied.push(matrix.sources[column]);
                sums.factors.extend(factors.skip(plain.into()));
            }
        }
        sums
    }

    /// The sums for rows that [`are_grouped`].
    pub fn grouped(matrix: &Matrix, rows: &[usize], group: usize) -> Self {
        let mut sums = Self::new(matrix, rows, group, false);
        for block in blocks(matrix, group) {
            if matrix.only_adds(rows, block.clone()) {
                block.for_each(|column| sums.add_ones(matrix, rows, column));
                continue;
            }
            sums.multiplied.extend(&matrix.sources[block.clone()]);
            for j in 0..group {
                for index in (0..rows.len()).filter(|index| index & j == j) {
                    let i = index % group;
                    let top_row = top_row(matrix, &rows[index - i..], block.clone());
                    let supersets = (0..group).filter(|bits| bits & (i ^ j) == i ^ j);
                    let factor = supersets.fold(0, |sum, bits| sum ^ top_row[bits]);
                    sums.factors.push(factor);
                }
            }
        }
        sums
    }

    fn add_ones(&mut self, matrix: &Matrix, rows: &[usize], column: usize) {
        for (added, &row) in self.added.iter_mut().zip(rows) {
            if matrix.rows[row][column] == 1 {
                added.push(matrix.sources[column]);
            }
        }
    }

    /// Appends one pass, or if the sources are too many, several that each add to the last.
    pub fn emit(mut self, values: &mut Values, passes: &mut Vec<Pass>) {
        let Self { group, plain, .. } = self;
        let rows = self.targets.len();
        let added_per_row = (MAX_OPERANDS - MAX_MULTIPLIED - rows) / rows;
        loop {
            let mut counts = Counts {
                multiplied: self.multiplied.len().min(MAX_MULTIPLIED),
                ..Counts::default()
            };
            let factors = counts.multiplied / group * factors_per_group(group, rows, plain);
            let mut sources: Vec<_> = self.multiplied.drain(..counts.multiplied).collect();
            for (added, count) in self.added.iter_mut().zip(&mut counts.added) {
                *count = added.len().min(added_per_row);
                sources.extend(added.drain(..*count));
            }
            let is_last = self.multiplied.is_empty() && self.added.iter().all(Vec::is_empty);
            let targets = if is_last {
                self.targets.clone()
            } else {
                values.add(rows)
            };
            for (added, &so_far) in self.added.iter_mut().zip(&targets) {
                added.insert(0, so_far);
            }
            passes.push(Pass {
                shape: Shape::Sums { group, rows, plain },
                targets,
                sources,
                counts,
                factors: self.factors.drain(..factors).collect(),
            });
            if is_last {
                return;
            }
        }
    }
}
