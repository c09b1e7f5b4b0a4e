//! Reed-Solomon through the blocks of points that are known whole.
//!
//! The polynomial through those blocks alone is cheap to evaluate. What it misses at the few other
//! known points then corrects each output, by that point's own column of the matrix.

use super::additive::{Transformer, subspace_polynomial};
use super::graph::Graph;
use super::pass::Value;
use super::points::Points;

/// How to get from whole blocks to other points.
#[derive(Clone, Copy)]
pub(super) enum Method {
    /// By a matrix, in which [`crate::passes::sums`] finds groups as large as the blocks.
    Groups,
    /// By a transform of each block, with passes of at most so many points, and a small matrix for
    /// each coefficient.
    Transforms { radix: usize },
}

/// The outputs of `rows`, which is the matrix of `points`, through blocks of `size` points.
/// `None` if too few of the known points lie in whole blocks.
pub(super) fn through_blocks(
    graph: &mut Graph,
    points: &Points,
    rows: &[&[u8]],
    size: usize,
    method: Method,
) -> Option<Vec<Value>> {
    // The first whole block goes to the origin, where a transform has the fewest products.
    let first_whole = *blocks(&points.known, size, size).first()?;
    let points = points.shifted(first_whole);
    let whole = blocks(&points.known, size, size);
    let is_outside = |&input: &usize| !whole.contains(&block_of(points.known[input], size));
    let outside: Vec<_> = (0..points.known.len()).filter(is_outside).collect();
    if outside.len() > whole.len() * size / 2 {
        return None;
    }

    let mut targets = points.wanted.clone();
    targets.extend(outside.iter().map(|&input| points.known[input]));
    let mut estimates = match method {
        Method::Groups => by_groups(graph, &points.known, &whole, size, &targets),
        Method::Transforms { radix } => {
            let transformer = Transformer::new(graph, &points.known, &targets, radix);
            by_transforms(transformer, &whole, size, &targets)
        }
    }?;

    let at_outside = estimates.split_off(rows.len());
    let residual = |(&input, estimate)| graph.combine(&[Value(input), estimate], [[1, 1]])[0];
    let mut sources: Vec<_> = outside.iter().zip(at_outside).map(residual).collect();
    sources.extend(estimates);
    let corrected = rows.iter().enumerate().map(|(output, row)| {
        let own_estimate = (0..rows.len()).map(|other| u8::from(other == output));
        Vec::from_iter(outside.iter().map(|&input| row[input]).chain(own_estimate))
    });
    Some(graph.combine(&sources, corrected))
}

/// The outputs of `rows`, if three points are wanted, the fourth of their block is known, and all other
/// known points lie in whole blocks of four. It only puts the matrix in the order in which
/// [`crate::passes::sums`] takes three rows of a group.
pub(super) fn rest_of_block(
    graph: &mut Graph,
    points: &Points,
    rows: &[&[u8]],
) -> Option<Vec<Value>> {
    let &[a, b, c] = &points.wanted[..] else {
        return None;
    };
    let points = points.shifted(a ^ b ^ c ^ 3);
    if points.wanted.iter().any(|&point| point > 2) {
        return None;
    }
    let mut columns = Vec::from_iter(0..points.known.len());
    // The fourth point has a column of ones, which goes last.
    columns.sort_by_key(|&input| (points.known[input] == 3, points.known[input]));
    let mut sorted = vec![vec![0; columns.len()]; rows.len()];
    for (row, &point) in rows.iter().zip(&points.wanted) {
        sorted[usize::from(point)] = columns.iter().map(|&input| row[input]).collect();
    }
    let sources: Vec<_> = columns.into_iter().map(Value).collect();
    let values = graph.combine(&sources, sorted);
    let value = |&point: &u8| values[usize::from(point)];
    Some(points.wanted.iter().map(value).collect())
}

/// The values at `targets` of the polynomial through the `whole` blocks, by [`Method::Groups`].
fn by_groups(
    graph: &mut Graph,
    known: &[u8],
    whole: &[u8],
    size: usize,
    targets: &[u8],
) -> Option<Vec<Value>> {
    let points_of = |blocks: &[u8]| -> Vec<u8> {
        let points = |&start: &u8| (0..size).map(move |offset| start + offset as u8);
        blocks.iter().flat_map(points).collect()
    };
    let matrix = |wanted: &[u8]| {
        let known = points_of(whole);
        let wanted = wanted.to_vec();
        Points { known, wanted }.matrix()
    };
    let input = |point: &u8| known.iter().position(|x| x == point).map(Value);
    let sources: Vec<_> = points_of(whole).iter().map(input).collect::<Option<_>>()?;

    // A block that is mostly wanted is cheaper whole than point by point.
    let mut points = points_of(&blocks(targets, size, size / 2 + 1));
    let mut values = graph.combine_whole(&sources, matrix(&points));
    let mut others = targets.to_vec();
    others.retain(|point| !points.contains(point));
    others.sort_unstable();
    values.extend(graph.combine(&sources, matrix(&others)));
    points.extend(others);

    let value = |target| {
        let index = points.iter().position(|point| point == target)?;
        Some(values[index])
    };
    targets.iter().map(value).collect()
}

/// The values at `targets` of the polynomial through the `whole` blocks, by [`Method::Transforms`].
fn by_transforms(
    mut transformer: Transformer,
    whole: &[u8],
    size: usize,
    targets: &[u8],
) -> Option<Vec<Value>> {
    let coefficients_of = |&start: &u8| {
        let mut terms = vec![None; size];
        transformer.interpolate(start.into(), &mut terms);
        terms
    };
    let known: Vec<_> = whole.iter().map(coefficients_of).collect();

    // From block to block, each coefficient is itself a polynomial: in sⱼ.
    let reached = blocks(targets, size, 1);
    let image = |&start: &u8| subspace_polynomial(size, start.into());
    let between_blocks = Points {
        known: whole.iter().map(image).collect(),
        wanted: reached.iter().map(image).collect(),
    };
    let matrix = between_blocks.matrix();
    let mut found = vec![Vec::new(); reached.len()];
    for j in 0..size {
        let sources: Vec<_> = known.iter().map(|terms| terms[j]).collect::<Option<_>>()?;
        let results = transformer.graph.combine(&sources, &matrix);
        for (terms, result) in found.iter_mut().zip(results) {
            terms.push(Some(result));
        }
    }

    for (&start, terms) in reached.iter().zip(&mut found) {
        transformer.evaluate(start.into(), terms);
    }
    transformer.values_at(targets)
}

fn block_of(point: u8, size: usize) -> u8 {
    point & !(size - 1) as u8
}

/// The starts of the blocks that hold at least `least` of `points`, in order.
fn blocks(points: &[u8], size: usize, least: usize) -> Vec<u8> {
    let mut starts: Vec<_> = points.iter().map(|&point| block_of(point, size)).collect();
    starts.sort_unstable();
    let blocks = starts.chunk_by(u8::eq).filter(|held| held.len() >= least);
    blocks.map(|held| held[0]).collect()
}
