//! Turns matrices into passes that skip their zeros and ones.

use super::costs::Costs;
use super::graph::{Graph, Matrix, Node};
use super::pass::{Lowered, MAX_OPERANDS, Pass, Value, Values};
use crate::passes::{Counts, MAX_ROWS, Shape, factors_per_group};

/// The most sources that one pass multiplies. A multiple of every group.
const MAX_MULTIPLIED: usize = 32;
/// How far down a matrix a row looks for others to share a pass with.
const SEARCHED_ROWS: usize = 32;

/// The passes that make `outputs`.
pub(crate) fn lower(mut graph: Graph, outputs: &[Value], costs: &Costs) -> Lowered {
    let outputs = graph.finish(outputs);
    let mut values = graph.values;
    let mut passes = Vec::new();
    for node in graph.nodes {
        match node {
            Node::Pass(pass) => passes.push(pass),
            Node::Matrix(matrix) => passes.extend(cheapest_passes(&matrix, costs, &mut values)),
        }
    }
    Lowered {
        inputs: graph.inputs,
        outputs,
        values,
        passes,
    }
}

fn cheapest_passes(matrix: &Matrix, costs: &Costs, values: &mut Values) -> Vec<Pass> {
    let mut passes_for = |group: usize| {
        let grouped = grouped_rows(matrix, group);
        if group > 1 && grouped == 0 {
            return None;
        }
        let mut passes = Vec::new();
        for first in (0..grouped).step_by(MAX_ROWS) {
            let rows: Vec<_> = (first..grouped.min(first + MAX_ROWS)).collect();
            Sums::grouped(matrix, &rows, group).emit(values, &mut passes);
        }
        for rows in share_passes(matrix, grouped, costs) {
            Sums::sparse(matrix, &rows).emit(values, &mut passes);
        }
        Some(passes)
    };
    let choices = [1, 2, 4].into_iter().filter_map(&mut passes_for);
    choices
        .min_by_key(|passes| costs.passes(passes))
        .expect("any matrix has passes for groups of one")
}

/// How many of the first rows consist of blocks whose entry (i, j) depends only on i XOR j.
fn grouped_rows(matrix: &Matrix, group: usize) -> usize {
    if group == 1 || !matrix.sources.len().is_multiple_of(group) {
        return 0;
    }
    let follows_first = |rows: &&[Vec<u8>]| {
        (1..group).all(|i| (0..matrix.sources.len()).all(|j| rows[i][j] == rows[0][i ^ j]))
    };
    let bands = matrix.rows.chunks_exact(group);
    group * bands.take_while(follows_first).count()
}

/// Divides the rows from `first` on among passes. Rows that share one load and split their
/// sources once, but each multiplies every source that any of them does.
fn share_passes(matrix: &Matrix, first: usize, costs: &Costs) -> Vec<Vec<usize>> {
    let cost = |rows: &[usize]| Columns::of(matrix, rows).cost(costs);
    let mut waiting: Vec<_> = (first..matrix.rows.len())
        .map(|row| (row, cost(&[row])))
        .collect();
    let mut passes = Vec::new();
    while !waiting.is_empty() {
        let (row, mut so_far) = waiting.remove(0);
        let mut rows = vec![row];
        while rows.len() < MAX_ROWS {
            let mut best = None;
            let mut best_saving = 0;
            for (index, &(row, alone)) in waiting.iter().enumerate().take(SEARCHED_ROWS) {
                rows.push(row);
                let saving = (so_far + alone).saturating_sub(cost(&rows));
                rows.pop();
                if saving > best_saving {
                    (best, best_saving) = (Some(index), saving);
                }
            }
            let Some(index) = best else { break };
            let (row, alone) = waiting.remove(index);
            rows.push(row);
            so_far = so_far + alone - best_saving;
        }
        passes.push(rows);
    }
    passes
}

/// How some rows use the columns of their matrix.
struct Columns {
    rows: usize,
    /// The columns in which some row has a factor above 1.
    multiplied: usize,
    /// The ones in the other columns.
    added: usize,
    /// A row that has a 1 in every multiplied column, as an index among these rows.
    plain: Option<usize>,
}

impl Columns {
    fn of(matrix: &Matrix, rows: &[usize]) -> Self {
        let (mut multiplied, mut added) = (0, 0);
        let mut all_ones = [true; MAX_ROWS];
        for column in 0..matrix.sources.len() {
            let factors = rows.iter().map(|&row| matrix.rows[row][column]);
            if factors.clone().any(|factor| factor > 1) {
                multiplied += 1;
                for (all_ones, factor) in all_ones.iter_mut().zip(factors) {
                    *all_ones &= factor == 1;
                }
            } else {
                added += factors.filter(|&factor| factor == 1).count();
            }
        }
        Self {
            rows: rows.len(),
            multiplied,
            added,
            plain: (0..rows.len()).find(|&row| multiplied > 0 && all_ones[row]),
        }
    }

    fn cost(&self, costs: &Costs) -> usize {
        let plain = self.plain.is_some();
        costs.sums(1, self.rows, plain, self.multiplied, self.added)
    }
}

/// The arguments of [`crate::passes::sums`], with any number of sources.
struct Sums {
    group: usize,
    plain: bool,
    targets: Vec<Value>,
    multiplied: Vec<Value>,
    factors: Vec<u8>,
    /// For each target.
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

    fn sparse(matrix: &Matrix, rows: &[usize]) -> Self {
        let plain = Columns::of(matrix, rows).plain;
        let mut rows = rows.to_vec();
        rows.swap(0, plain.unwrap_or(0));
        let mut sums = Self::new(matrix, &rows, 1, plain.is_some());
        for (column, &source) in matrix.sources.iter().enumerate() {
            let factors = rows.iter().map(|&row| matrix.rows[row][column]);
            if factors.clone().any(|factor| factor > 1) {
                sums.multiplied.push(source);
                sums.factors.extend(factors.skip(sums.plain.into()));
            } else {
                let ones = (sums.added.iter_mut().zip(factors)).filter(|&(_, factor)| factor == 1);
                ones.for_each(|(added, _)| added.push(source));
            }
        }
        sums
    }

    /// For whole bands of those that [`grouped_rows`] counts.
    fn grouped(matrix: &Matrix, rows: &[usize], group: usize) -> Self {
        let mut sums = Self::new(matrix, rows, group, false);
        sums.multiplied.clone_from(&matrix.sources);
        for column in 0..matrix.sources.len() {
            let j = column % group;
            for index in (0..rows.len()).filter(|index| index & j == j) {
                let i = index % group;
                let top_of_block = &matrix.rows[rows[index - i]][column - j..][..group];
                let supersets = (0..group).filter(|bits| bits & (i ^ j) == i ^ j);
                let factor = supersets.fold(0, |sum, bits| sum ^ top_of_block[bits]);
                sums.factors.push(factor);
            }
        }
        sums
    }

    /// Appends one pass, or if the sources are too many, several that each add to the last.
    fn emit(mut self, values: &mut Values, passes: &mut Vec<Pass>) {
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
