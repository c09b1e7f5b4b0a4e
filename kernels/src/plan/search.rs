//! Tries each way to compute a matrix, and keeps the one that costs least on the kernel.

use super::additive::{extend, extend_in_registers};
use super::cosets::{Method, rest_of_block, through_blocks};
use super::costs::Costs;
use super::graph::Graph;
use super::lower::lower;
use super::pass::Value;
use super::place::{MAX_SCRATCH, Placed, place};
use super::points::Points;

/// With fewer rows or columns, a transform's passes cost more than its products save.
const MIN_TRANSFORMED: usize = 5;
/// With more rows, looking through all their pairs takes too long.
const MAX_PAIRED: usize = 32;

#[derive(Clone, Copy)]
enum Way<'a> {
    /// The rows as they are.
    Direct,
    /// Some rows as sums of others.
    RowSums,
    /// The truncated additive transform in one pass.
    InRegisters(&'a Points),
    /// The truncated additive transform, in passes of at most `radix` points.
    Transform { points: &'a Points, radix: usize },
    /// Three points of a block of four, from the fourth and other whole blocks.
    RestOfBlock(&'a Points),
    /// Through whole blocks of `size` points.
    Blocks {
        points: &'a Points,
        size: usize,
        method: Method,
    },
}

/// A program for `rows`, which have one length, unless the dense loops are as fast.
pub(crate) fn cheaper_than_dense(rows: &[&[u8]], costs: &Costs) -> Option<Placed> {
    let columns = rows.first()?.len();
    let points = Points::of(rows);
    let programs = ways(points.as_ref(), costs).into_iter().filter_map(|way| {
        let mut graph = Graph::new(columns);
        let outputs = way.build(&mut graph, rows)?;
        let program = lower(graph, &outputs, costs);
        Some((costs.passes(&program.passes), program))
    });
    let (cost, program) = programs.min_by_key(|&(cost, _)| cost)?;
    if cost >= costs.dense_limit(rows.len(), columns) {
        return None;
    }
    let placed = place(program);
    (placed.scratch <= MAX_SCRATCH).then_some(placed)
}

fn ways<'a>(points: Option<&'a Points>, costs: &Costs) -> Vec<Way<'a>> {
    let mut ways = vec![Way::Direct, Way::RowSums];
    let Some(points) = points else { return ways };
    let blocks = |size, method| Way::Blocks {
        points,
        size,
        method,
    };
    ways.extend([2, 4].map(|size| blocks(size, Method::Groups)));
    if costs.splits() {
        ways.push(Way::RestOfBlock(points));
    }
    if points.known.len() <= costs.extends {
        ways.push(Way::InRegisters(points));
    }

    let shorter_side = points.known.len().min(points.wanted.len());
    if shorter_side >= MIN_TRANSFORMED {
        let radix = costs.radix();
        ways.push(Way::Transform { points, radix });
        let largest = shorter_side.next_power_of_two();
        let sizes = [largest / 4, largest / 2, largest].into_iter();
        ways.extend(sizes.map(|size| blocks(size, Method::Transforms { radix })));
    }
    ways
}

impl Way<'_> {
    /// Adds to `graph` what makes the outputs, if this way applies.
    fn build(self, graph: &mut Graph, rows: &[&[u8]]) -> Option<Vec<Value>> {
        let inputs: Vec<_> = (0..graph.inputs).map(Value).collect();
        let outputs = match self {
            Self::Direct => return Some(graph.combine(&inputs, rows)),
            Self::RowSums => return with_row_sums(graph, &inputs, rows),
            Self::InRegisters(points) => extend_in_registers(graph, points)?,
            Self::Transform { points, radix } => extend(graph, points, radix)?,
            Self::RestOfBlock(points) => rest_of_block(graph, points, rows)?,
            Self::Blocks {
                points,
                size,
                method,
            } => through_blocks(graph, points, rows, size, method)?,
        };
        graph.merge_rows(&outputs);
        Some(outputs)
    }
}

/// Multiplies out only the rows that XORs cannot make from one or two others and the inputs.
/// `None` if that is all of them.
fn with_row_sums(graph: &mut Graph, inputs: &[Value], rows: &[&[u8]]) -> Option<Vec<Value>> {
    if rows.len() > MAX_PAIRED {
        return None;
    }
    let mut lightest_first: Vec<_> = (0..rows.len()).collect();
    lightest_first.sort_by_key(|&row| rows[row].iter().filter(|&&factor| factor > 1).count());
    let mut multiplied = Vec::new();
    let mut parts_of = vec![None; rows.len()];
    for row in lightest_first {
        parts_of[row] = parts(rows, row, &multiplied);
        if parts_of[row].is_none() {
            multiplied.push(row);
        }
    }
    if multiplied.len() == rows.len() {
        return None;
    }

    let mut sources = inputs.to_vec();
    sources.extend(graph.combine(inputs, multiplied.iter().map(|&row| rows[row])));
    let sums = parts_of.into_iter().enumerate().map(|(row, parts)| {
        let parts = parts.unwrap_or_else(|| vec![row]);
        let left_over = (0..inputs.len()).map(|column| remainder(rows, row, &parts, column));
        let of_parts = multiplied.iter().map(|row| u8::from(parts.contains(row)));
        Vec::from_iter(left_over.chain(of_parts))
    });
    Some(graph.combine(&sources, sums))
}

/// One or two of the rows `among` whose sum differs from `row` only by zeros and ones.
fn parts(rows: &[&[u8]], row: usize, among: &[usize]) -> Option<Vec<usize>> {
    let fits = |parts: &[usize]| {
        (0..rows[row].len()).all(|column| remainder(rows, row, parts, column) <= 1)
    };
    if let Some(&part) = among.iter().find(|&&part| fits(&[part])) {
        return Some(vec![part]);
    }
    let mut pairs = (0..among.len()).flat_map(|i| (0..i).map(move |j| [among[i], among[j]]));
    pairs.find(|pair| fits(pair)).map(Vec::from)
}

/// What is left of `row` in `column` once the rows `parts` are subtracted.
fn remainder(rows: &[&[u8]], row: usize, parts: &[usize], column: usize) -> u8 {
    let factors = parts.iter().map(|&part| rows[part][column]);
    factors.fold(rows[row][column], |sum, factor| sum ^ factor)
}
