//! A program as matrices and butterflies over values that are each written once.

use super::pass::{Pass, Value, Values};

/// Each target is the combination of the sources by its row.
#[derive(Clone, Debug)]
pub(super) struct Matrix {
    pub targets: Vec<Value>,
    pub sources: Vec<Value>,
    pub rows: Vec<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub(super) enum Node {
    Matrix(Matrix),
    /// Already in the shape of a loop.
    #[allow(dead_code)]
    Pass(Pass),
}

#[derive(Clone, Debug)]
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
    pub fn combine<'a>(
        &mut self,
        sources: &[Value],
        rows: impl IntoIterator<Item = &'a [u8]>,
    ) -> Vec<Value> {
        let mut matrix = Matrix {
            targets: Vec::new(),
            sources: sources.to_vec(),
            rows: Vec::new(),
        };
        let mut results = Vec::new();
        for row in rows {
            if let Some(column) = picked_column(row) {
                results.push(sources[column]);
            } else {
                let target = self.values.add(1)[0];
                matrix.targets.push(target);
                matrix.rows.push(row.to_vec());
                results.push(target);
            }
        }
        self.nodes.push(Node::Matrix(matrix));
        results
    }

    /// Makes `outputs` the only results. Returns values that equal them, of which none is an
    /// input and no two are the same, so that each can be written straight to its packet.
    pub(super) fn finish(&mut self, outputs: &[Value]) -> Vec<Value> {
        let mut taken = vec![false; self.values.count];
        taken[..self.inputs].fill(true);
        let mut distinct = Vec::new();
        for &output in outputs {
            let needs_copy = std::mem::replace(&mut taken[output.0], true);
            distinct.push(if needs_copy {
                self.copy(output)
            } else {
                output
            });
        }
        self.prune(&distinct);
        distinct
    }

    fn copy(&mut self, source: Value) -> Value {
        let target = self.values.add(1)[0];
        self.nodes.push(Node::Matrix(Matrix {
            targets: vec![target],
            sources: vec![source],
            rows: vec![vec![1]],
        }));
        target
    }

    /// Drops whatever reaches none of `outputs`.
    fn prune(&mut self, outputs: &[Value]) {
        let mut needed = vec![false; self.values.count];
        outputs.iter().for_each(|output| needed[output.0] = true);
        self.nodes.reverse();
        self.nodes.retain_mut(|node| {
            let (targets, sources) = match node {
                Node::Matrix(matrix) => {
                    matrix.keep_rows(&needed);
                    (&matrix.targets, &matrix.sources)
                }
                Node::Pass(pass) => (&pass.targets, &pass.sources),
            };
            let keep = targets.iter().any(|target| needed[target.0]);
            if keep {
                sources.iter().for_each(|source| needed[source.0] = true);
            }
            keep
        });
        self.nodes.reverse();
    }
}

impl Matrix {
    /// Keeps the rows of the `needed` values, and the columns that those use.
    fn keep_rows(&mut self, needed: &[bool]) {
        let rows: Vec<_> = self.targets.iter().map(|target| needed[target.0]).collect();
        keep(&mut self.targets, &rows);
        keep(&mut self.rows, &rows);

        let is_used = |column: usize| self.rows.iter().any(|row| row[column] != 0);
        let columns: Vec<_> = (0..self.sources.len()).map(is_used).collect();
        keep(&mut self.sources, &columns);
        self.rows.iter_mut().for_each(|row| keep(row, &columns));
    }
}

fn keep<T>(items: &mut Vec<T>, marks: &[bool]) {
    let mut marks = marks.iter();
    items.retain(|_| marks.next() == Some(&true));
}

/// The column of a row's 1, if the rest of it is zero.
fn picked_column(row: &[u8]) -> Option<usize> {
    let first = row.iter().position(|&factor| factor != 0)?;
    (row[first] == 1 && row[first + 1..].iter().all(|&factor| factor == 0)).then_some(first)
}
