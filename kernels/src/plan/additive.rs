//! The additive transform of Lin, Chung and Han, cut to any number of points.
//!
//! A *block* is 2ʲ points that start at a multiple of 2ʲ. The polynomial sⱼ is zero on the first
//! such block, 1 on the second, and constant on every other. So a polynomial `low + sⱼ·high` is
//! `low + c·high` on one block and that plus `high` on its neighbour: a butterfly for each
//! coefficient. Halving again and again gives the values at n points in (n/2) log n products.

use std::array;
use std::sync::LazyLock;

use super::graph::Graph;
use super::pass::{MAX_OPERANDS, Value};
use super::points::Points;
use crate::field::{divide, multiply};
use crate::passes::{Shape, extend_factors};

/// A coefficient or a value. `None` is known to be zero, and costs nothing.
pub(super) type Term = Option<Value>;

/// sⱼ at `point`, for the j at which blocks have `size` points.
pub(super) fn subspace_polynomial(size: usize, point: usize) -> u8 {
    static TABLES: LazyLock<[[u8; 256]; 8]> = LazyLock::new(|| {
        let mut tables = [array::from_fn(|x| x as u8); 8];
        for j in 1..8 {
            // s(s + 1) is zero wherever s is 0 or 1: on a block of twice the size.
            let doubled = tables[j - 1].map(|s| multiply(s, s ^ 1));
            tables[j] = doubled.map(|s| divide(s, doubled[1 << j]));
        }
        tables
    });
    TABLES[size.ilog2() as usize][point]
}

/// The factor of the block whose second half starts at `point`.
fn factor_before(point: usize) -> u8 {
    let half = 1 << point.trailing_zeros();
    subspace_polynomial(half, point - half)
}

/// Adds transforms to a graph.
pub(super) struct Transformer<'a> {
    pub graph: &'a mut Graph,
    /// The polynomial's value at each point, once it is known.
    pub values: [Term; 256],
    wanted: [bool; 256],
    /// The most points that one pass may take.
    radix: usize,
}

/// The values at the wanted points in one pass, if the known ones can be 0, 1, 2 and so on, the
/// wanted ones come soon after, and there is a loop for so many.
pub(super) fn extend_in_registers(graph: &mut Graph, points: &Points) -> Option<Vec<Value>> {
    let points = points.at_origin()?;
    let known = points.known.len();
    let wanted = usize::from(*points.wanted.iter().max()?) + 1 - known;
    if known + wanted > MAX_OPERANDS {
        return None;
    }
    let factors = (1..=extend_factors(known, wanted)?)
        .map(factor_before)
        .collect();
    let mut sources = vec![Value(0); known];
    for (input, &point) in points.known.iter().enumerate() {
        sources[usize::from(point)] = Value(input);
    }
    let values = graph.pass(Shape::Extend { known, wanted }, wanted, sources, factors);
    let value = |&point: &u8| values[usize::from(point) - known];
    Some(points.wanted.iter().map(value).collect())
}

/// The values at the wanted points, if the known ones can be 0, 1, 2 and so on.
pub(super) fn extend(graph: &mut Graph, points: &Points, radix: usize) -> Option<Vec<Value>> {
    let points = points.at_origin()?;
    let known = points.known.len();
    let mut transformer = Transformer::new(graph, &points.known, &points.wanted, radix);
    let last = usize::from(*points.wanted.iter().max()?);
    transformer.complete(0, known, &mut vec![None; (last + 1).next_power_of_two()]);
    transformer.values_at(&points.wanted)
}

impl<'a> Transformer<'a> {
    /// The graph's inputs are the values at the `known` points.
    pub fn new(graph: &'a mut Graph, known: &[u8], wanted: &[u8], radix: usize) -> Self {
        let mut transformer = Self {
            graph,
            values: [None; 256],
            wanted: [false; 256],
            radix,
        };
        for (input, &point) in known.iter().enumerate() {
            transformer.values[usize::from(point)] = Some(Value(input));
        }
        for &point in wanted {
            transformer.wanted[usize::from(point)] = true;
        }
        transformer
    }

    pub fn values_at(&self, points: &[u8]) -> Option<Vec<Value>> {
        let value = |&point: &u8| self.values[usize::from(point)];
        points.iter().map(value).collect()
    }

    /// Van der Hoeven's truncated transform. Given the first `known` values of the block at `start`,
    /// and all `terms` but the first `known`, it finds those first terms and the other values.
    fn complete(&mut self, start: usize, known: usize, terms: &mut [Term]) {
        if known == 0 {
            return self.evaluate(start, &mut terms.to_vec());
        }
        if known == terms.len() {
            return self.interpolate(start, terms);
        }
        let half = terms.len() / 2;
        let factor = factor_before(start + half);
        let (low, high) = terms.split_at_mut(half);
        let mut left = vec![None; half];
        let mut right = vec![None; half];
        if known < half {
            for j in known..half {
                [left[j], right[j]] = self.forward(factor, low[j], high[j]);
            }
            self.complete(start, known, &mut left);
            for j in 0..known {
                right[j] = self.mul_add(left[j], 1, high[j]);
                low[j] = self.mul_add(left[j], factor, high[j]);
            }
            self.evaluate(start + half, &mut right);
        } else {
            let known = known - half;
            self.interpolate(start, &mut left);
            for j in known..half {
                right[j] = self.mul_add(left[j], 1, high[j]);
                low[j] = self.mul_add(left[j], factor, high[j]);
            }
            self.complete(start + half, known, &mut right);
            for j in 0..known {
                [low[j], high[j]] = self.inverse(factor, left[j], right[j]);
            }
        }
    }

    /// Sets `terms` to the coefficients that give the values of the whole block at `start`.
    pub fn interpolate(&mut self, start: usize, terms: &mut [Term]) {
        if let [term] = terms {
            *term = self.values[start];
            return;
        }
        let parts = self.parts(terms.len());
        let part = terms.len() / parts;
        for (index, terms) in terms.chunks_mut(part).enumerate() {
            self.interpolate(start + index * part, terms);
        }
        self.top_stages(start, terms, parts, true);
    }

    /// Finds the wanted values of the block at `start` from its coefficients, which it spoils.
    pub fn evaluate(&mut self, start: usize, terms: &mut [Term]) {
        let wanted = &self.wanted[start..start + terms.len()];
        if !wanted.contains(&true) {
            return;
        }
        if let [value] = *terms {
            self.values[start] = value;
            return;
        }
        // One stage at a time lets zeros, and results that nobody wants, drop out.
        let mut parts = self.parts(terms.len());
        let unwanted = |parts: usize| {
            let parts = wanted.chunks(terms.len() / parts);
            parts.filter(|part| !part.contains(&true)).count()
        };
        if terms.contains(&None) || unwanted(parts) > parts / 4 {
            parts = 2;
        }
        self.top_stages(start, terms, parts, false);
        let part = terms.len() / parts;
        for (index, terms) in terms.chunks_mut(part).enumerate() {
            self.evaluate(start + index * part, terms);
        }
    }

    /// Into how many parts one pass should cut a block, to reach single points in the fewest.
    fn parts(&self, size: usize) -> usize {
        let passes = size.ilog2().div_ceil(self.radix.ilog2());
        1 << (size.ilog2() / passes)
    }

    /// The butterflies between a block and its `parts`. With more than two, no term may be zero.
    fn top_stages(&mut self, start: usize, terms: &mut [Term], parts: usize, inverse: bool) {
        let part = terms.len() / parts;
        let factors: Vec<_> = (1..parts)
            .map(|n| factor_before(start + n * part))
            .collect();
        for j in 0..part {
            if parts == 2 {
                let butterfly = if inverse {
                    Self::inverse
                } else {
                    Self::forward
                };
                [terms[j], terms[part + j]] =
                    butterfly(self, factors[0], terms[j], terms[part + j]);
                continue;
            }
            let sources = terms[j..].iter().step_by(part).flatten().copied().collect();
            let results = self.graph.butterflies(sources, factors.clone(), inverse);
            for (term, result) in terms[j..].iter_mut().step_by(part).zip(results) {
                *term = Some(result);
            }
        }
    }

    /// One butterfly: from two coefficients to those of the left and the right half of their block.
    fn forward(&mut self, factor: u8, low: Term, high: Term) -> [Term; 2] {
        if factor != 0
            && let Some(low) = low
            && let Some(high) = high
        {
            let results = self.graph.butterflies(vec![low, high], vec![factor], false);
            return [Some(results[0]), Some(results[1])];
        }
        let left = self.mul_add(low, factor, high);
        [left, self.mul_add(left, 1, high)]
    }

    /// Undoes [`Self::forward`].
    fn inverse(&mut self, factor: u8, left: Term, right: Term) -> [Term; 2] {
        if factor != 0
            && let Some(left) = left
            && let Some(right) = right
        {
            let results = self
                .graph
                .butterflies(vec![left, right], vec![factor], true);
            return [Some(results[0]), Some(results[1])];
        }
        let high = self.mul_add(left, 1, right);
        [self.mul_add(left, factor, high), high]
    }

    /// `sum + factor * x`.
    fn mul_add(&mut self, sum: Term, factor: u8, x: Term) -> Term {
        let Some(x) = x.filter(|_| factor != 0) else {
            return sum;
        };
        let results = match sum {
            Some(sum) => self.graph.combine(&[sum, x], [[1, factor]]),
            None => self.graph.combine(&[x], [[factor]]),
        };
        Some(results[0])
    }
}
