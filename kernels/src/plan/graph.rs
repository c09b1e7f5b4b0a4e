//! A program as matrices and butterflies over values that are each written once.

use std::mem;
use std::ops::Range;

use super::pass::{Pass, Value, Values};
use crate::field::multiply;
use crate::passes::{Counts, Shape};

/// Each target is the combination of the sources by its row.
#[derive(Debug, Default)]
pub(super) struct Matrix {
    pub targets: Vec<Value>,
    pub sources: Vec<Value>,
    pub rows: Vec<Vec<u8>>,
    /// Whether it is cheaper with all its rows than with only those that are needed.
    whole: bool,
}

/// A value times a factor, as part of a sum.
#[derive(Clone, Copy)]
struct Product {
    source: Value,
    factor: u8,
}

#[derive(Debug)]
pub(super) enum Node {
    Matrix(Matrix),
    /// Already in the shape of a loop.
    Pass(Pass),
}

#[derive(Debug)]
pub(crate) struct Graph {
    pub(super) inputs: usize,
    pub(super) values: Values,
    /// Each reads only inputs and the targets of earlier ones.
    pub(super) nodes: Vec<Node>,
}

impl Graph {
    pub fn new(inputs: usize) -> Self {
        Self {
            inputs,
            values: Values { count: inputs },
            nodes: Vec::new(),
        }
    }

    /// The combination of `sources` by each of `rows`. A row that only picks a source is free.
    pub fn combine(
        &mut self,
        sources: &[Value],
        rows: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Vec<Value> {
        let mut matrix = Matrix {
            sources: sources.to_vec(),
            ..Matrix::default()
        };
        let mut results = Vec::new();
        for row in rows {
            if let Some(column) = picked_column(row.as_ref()) {
                results.push(sources[column]);
            } else {
                let target = self.values.add_one();
                matrix.targets.push(target);
                matrix.rows.push(row.as_ref().to_vec());
                results.push(target);
            }
        }
        self.nodes.push(Node::Matrix(matrix));
        results
    }

    /// The combination of `sources` by each of `rows`, all computed even if only some are needed.
    pub(super) fn combine_whole(&mut self, sources: &[Value], rows: Vec<Vec<u8>>) -> Vec<Value> {
        let targets = self.values.add(rows.len());
        self.nodes.push(Node::Matrix(Matrix {
            targets: targets.clone(),
            sources: sources.to_vec(),
            rows,
            whole: true,
        }));
        targets
    }

    /// The results of [`crate::passes::butterflies`].
    pub(super) fn butterflies(
        &mut self,
        sources: Vec<Value>,
        factors: Vec<u8>,
        inverse: bool,
    ) -> Vec<Value> {
        let points = sources.len();
        let first_of_stage = |stage: u32| factors[2usize.pow(stage) - 1];
        let origin = inverse && (0..points.ilog2()).all(|stage| first_of_stage(stage) == 0);
        let shape = Shape::Butterflies {
            points,
            inverse,
            origin,
        };
        self.pass(shape, points, sources, factors)
    }

    /// The results of a loop that takes no [`Counts`].
    pub(super) fn pass(
        &mut self,
        shape: Shape,
        targets: usize,
        sources: Vec<Value>,
        factors: Vec<u8>,
    ) -> Vec<Value> {
        let targets = self.values.add(targets);
        self.nodes.push(Node::Pass(Pass {
            shape,
            targets: targets.clone(),
            sources,
            counts: Counts::default(),
            factors,
        }));
        targets
    }

    /// Makes `outputs` the only results. Returns values that equal them, of which none is an
    /// input and no two are the same, so that each can be written straight to its packet.
    pub(super) fn finish(&mut self, outputs: &[Value]) -> Vec<Value> {
        let mut taken = vec![false; self.values.count];
        taken[..self.inputs].fill(true);
        let mut distinct = outputs.to_vec();
        for output in &mut distinct {
            if mem::replace(&mut taken[output.0], true) {
                *output = self.combine_whole(&[*output], vec![vec![1]])[0];
            }
        }
        self.prune(&distinct);
        distinct
    }

    /// Drops whatever reaches none of `outputs`.
    fn prune(&mut self, outputs: &[Value]) {
        let mut needed = vec![false; self.values.count];
        outputs.iter().for_each(|output| needed[output.0] = true);
        self.nodes.reverse();
        self.nodes.retain_mut(|node| {
            if !node.targets().iter().any(|target| needed[target.0]) {
                return false;
            }
            node.trim(&needed);
            for source in node.sources() {
                needed[source.0] = true;
            }
            true
        });
        self.nodes.reverse();
    }

    /// Moves each lone row whose result only one other lone row reads into that row, where this
    /// saves a pass and adds no product.
    pub(super) fn merge_rows(&mut self, outputs: &[Value]) {
        self.prune(outputs);
        let mut readers = vec![0; self.values.count];
        for value in self.nodes.iter().flat_map(Node::sources).chain(outputs) {
            readers[value.0] += 1;
        }
        // The terms of each row that may move. Once it has, nothing reads its result.
        let mut movable: Vec<Option<Vec<Product>>> = vec![None; self.values.count];
        for node in &mut self.nodes {
            let Node::Matrix(matrix) = node else { continue };
            let ([target], [row]) = (&matrix.targets[..], &mut matrix.rows[..]) else {
                continue;
            };
            let mut terms = Vec::new();
            for (&source, &factor) in matrix.sources.iter().zip(row.iter()) {
                let adds_no_product = |inner: &mut Vec<Product>| {
                    factor == 1 || inner.iter().filter(|term| term.factor == 1).count() <= 1
                };
                let scaled = |term: &Product| Product {
                    source: term.source,
                    factor: multiply(term.factor, factor),
                };
                match movable[source.0].take_if(adds_no_product) {
                    Some(inner) => terms.extend(inner.iter().map(scaled)),
                    None => terms.push(Product { source, factor }),
                }
            }
            *row = terms.iter().map(|term| term.factor).collect();
            matrix.sources = terms.iter().map(|term| term.source).collect();
            movable[target.0] = (readers[target.0] == 1).then_some(terms);
        }
    }
}

impl Node {
    fn targets(&self) -> &[Value] {
        match self {
            Self::Matrix(matrix) => &matrix.targets,
            Self::Pass(pass) => &pass.targets,
        }
    }

    fn sources(&self) -> &[Value] {
        match self {
            Self::Matrix(matrix) => &matrix.sources,
            Self::Pass(pass) => &pass.sources,
        }
    }

    /// Drops what work it can on targets that are not `needed`. A single butterfly becomes a matrix,
    /// so that it can lose a row.
    fn trim(&mut self, needed: &[bool]) {
        if let Self::Pass(pass) = self
            && let Shape::Butterflies { inverse, .. } = pass.shape
            && let [factor] = pass.factors[..]
            && pass.targets.iter().any(|target| !needed[target.0])
        {
            let rows = if inverse {
                [[factor ^ 1, factor], [1, 1]]
            } else {
                [[1, factor], [1, factor ^ 1]]
            };
            *self = Self::Matrix(Matrix {
                targets: mem::take(&mut pass.targets),
                sources: mem::take(&mut pass.sources),
                rows: rows.map(Vec::from).into(),
                whole: false,
            });
        }
        if let Self::Matrix(matrix) = self
            && !matrix.whole
        {
            matrix.keep_rows(needed);
        }
    }
}

impl Matrix {
    /// Whether this part of the matrix has only zeros and ones.
    pub fn only_adds(&self, rows: &[usize], columns: Range<usize>) -> bool {
        let mut factors = rows
            .iter()
            .flat_map(|&row| &self.rows[row][columns.clone()]);
        factors.all(|&factor| factor <= 1)
    }

    /// Keeps the rows of the `needed` values, and the columns that those use.
    fn keep_rows(&mut self, needed: &[bool]) {
        let mut rows_needed = self.targets.iter().map(|target| needed[target.0]);
        self.rows.retain(|_| rows_needed.next() == Some(true));
        self.targets.retain(|target| needed[target.0]);

        let is_used = |column: usize| self.rows.iter().any(|row| row[column] != 0);
        if !(0..self.sources.len()).all(is_used) {
            let columns: Vec<_> = (0..self.sources.len()).map(is_used).collect();
            keep(&mut self.sources, &columns);
            self.rows.iter_mut().for_each(|row| keep(row, &columns));
        }
    }
}

fn keep<T>(items: &mut Vec<T>, marks: &[bool]) {
    let mut marks = marks.iter();
    items.retain(|_| marks.next() == Some(&true));
}

/// The column of a row's 1, if the rest of it is zero.
fn picked_column(row: &[u8]) -> Option<usize> {
    let first = row.iter().position(|&factor| factor != 0)?;
    let is_unit = row[first] == 1 && row[first + 1..].iter().all(|&factor| factor == 0);
    is_unit.then_some(first)
}
