//! Turns matrices into passes that skip their zeros and ones.

use super::costs::Costs;
use super::graph::{Graph, Matrix, Node};
use super::pass::{Lowered, Pass, Value, Values};
use super::sums::{Sums, are_grouped};
use crate::passes::MAX_ROWS;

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
    let choices = [1, 2, 4].into_iter().filter_map(|group| {
        let mut passes = Vec::new();
        for sums in divide(matrix, group, costs)? {
            sums.emit(values, &mut passes);
        }
        Some(passes)
    });
    choices
        .min_by_key(|passes| costs.passes(passes))
        .expect("any matrix has passes for groups of one")
}

/// Divides the rows among passes, and takes as many as it can in groups of `group`. `None` if that
/// is more than 1 and no rows form such a group.
fn divide(matrix: &Matrix, group: usize, costs: &Costs) -> Option<Vec<Sums>> {
    let mut rest: Vec<_> = (0..matrix.rows.len()).collect();
    let mut sums = Vec::new();
    if group > 1 {
        let is_three_of_four = group == 4 && rest.len() == 3 && costs.splits();
        let left_over = if is_three_of_four {
            0
        } else {
            rest.len() % group
        };
        let mut ungrouped = rest.split_off(rest.len() - left_over);
        for rows in rest.chunks(MAX_ROWS) {
            if are_grouped(matrix, rows, group) {
                sums.push(Sums::grouped(matrix, rows, group));
            } else {
                ungrouped.extend(rows);
            }
        }
        if sums.is_empty() {
            return None;
        }
        rest = ungrouped;
    }

    let mut waiting: Vec<_> = rest.into_iter().map(|row| Row::of(matrix, row)).collect();
    while !waiting.is_empty() {
        let mut rows = take_sharers(&mut waiting, costs);
        let plain = Usage::of(&Vec::from_iter(&rows)).plain;
        rows.swap(0, plain.unwrap_or(0));
        let rows: Vec<_> = rows.iter().map(|row| row.index).collect();
        sums.push(Sums::sparse(matrix, &rows, plain.is_some()));
    }
    Some(sums)
}

/// Takes the first row, and those that gain most by sharing its pass. Rows in one pass load and
/// split their sources only once, but each multiplies every source that any of them does.
fn take_sharers(waiting: &mut Vec<Row>, costs: &Costs) -> Vec<Row> {
    let cost = |rows: &[&Row]| Usage::of(rows).cost(costs);
    let mut rows = vec![waiting.remove(0)];
    while rows.len() < MAX_ROWS && !waiting.is_empty() {
        let mut trial = Vec::from_iter(&rows);
        let so_far = cost(&trial);
        let mut best = None;
        let mut best_saving = 0;
        for (index, row) in waiting.iter().enumerate().take(SEARCHED_ROWS) {
            trial.push(row);
            let saving = (so_far + cost(&[row])).saturating_sub(cost(&trial));
            trial.pop();
            if saving > best_saving {
                best = Some(index);
                best_saving = saving;
            }
        }
        let Some(index) = best else { break };
        rows.push(waiting.remove(index));
    }
    rows
}

/// A row of a matrix, as far as its cost goes.
struct Row {
    index: usize,
    /// One for each 64 columns.
    marks: Vec<Marks>,
}

/// A bit for each column.
#[derive(Default)]
struct Marks {
    ones: u64,
    above_one: u64,
}

impl Row {
    fn of(matrix: &Matrix, index: usize) -> Self {
        let marks = matrix.rows[index].chunks(64).map(|factors| {
            let mut marks = Marks::default();
            for (bit, &factor) in factors.iter().enumerate() {
                marks.ones |= u64::from(factor == 1) << bit;
                marks.above_one |= u64::from(factor > 1) << bit;
            }
            marks
        });
        Self {
            index,
            marks: marks.collect(),
        }
    }
}

/// How the rows of one pass use the columns.
struct Usage {
    rows: usize,
    /// The columns in which some row has a factor above 1.
    multiplied: usize,
    /// The ones in the other columns.
    added: usize,
    /// Which of the rows has a 1 in every multiplied column.
    plain: Option<usize>,
}

impl Usage {
    fn of(rows: &[&Row]) -> Self {
        let mut multiplied = 0;
        let mut added = 0;
        let mut is_plain = [true; MAX_ROWS];
        for word in 0..rows[0].marks.len() {
            let marks = rows.iter().map(|row| &row.marks[word]);
            let columns = marks.clone().fold(0, |all, marks| all | marks.above_one);
            multiplied += columns.count_ones() as usize;
            for (is_plain, marks) in is_plain.iter_mut().zip(marks) {
                *is_plain &= columns & !marks.ones == 0;
                added += (marks.ones & !columns).count_ones() as usize;
            }
        }
        Self {
            rows: rows.len(),
            multiplied,
            added,
            plain: (0..rows.len()).find(|&row| multiplied > 0 && is_plain[row]),
        }
    }

    fn cost(&self, costs: &Costs) -> usize {
        let plain = self.plain.is_some();
        costs.sums(1, self.rows, plain, self.multiplied, self.added)
    }
}
