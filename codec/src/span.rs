//! Gaussian elimination, in the three forms that planning needs.

use super::field::{add_scaled, divide, dot, inverse, multiply, normalize, unit, unit_position};

/// The dimension of the span of `vectors`, which have one length.
#[doc(hidden)] // No part of the stable interface.
pub fn rank(vectors: &[&[u8]]) -> usize {
    let length = vectors.first().map_or(0, |first| first.len());
    // Each unit vector gives one position, so only the other positions need eliminating.
    let mut is_known = vec![false; length];
    let mut others = Vec::new();
    for vector in vectors {
        match unit_position(vector).and_then(|position| is_known.get_mut(position)) {
            Some(is_known) => *is_known = true,
            None => others.push(vector),
        }
    }
    let open = Vec::from_iter((0..length).filter(|&position| !is_known[position]));
    let mut basis = Basis::new(open.len(), 0);
    for vector in others {
        if basis.rank() == open.len() {
            break;
        }
        let entries = open
            .iter()
            .map(|&position| vector.get(position).copied().unwrap_or(0));
        basis.insert(&mut Vec::from_iter(entries));
    }
    length - open.len() + basis.rank()
}

/// Independent vectors in echelon form.
///
/// Each row is a vector followed by a tail that takes part in every row operation but never
/// holds a pivot, so it can record how the row was made.
pub(crate) struct Basis {
    length: usize,
    width: usize,
    rows: Vec<u8>,
    pivots: Vec<usize>,
}

impl Basis {
    pub(crate) fn new(length: usize, tail: usize) -> Self {
        Self {
            length,
            width: length + tail,
            rows: Vec::new(),
            pivots: Vec::new(),
        }
    }

    pub(crate) fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// Subtracts from `row` its part in the span. True if nothing is left of its vector.
    pub(crate) fn reduce(&self, row: &mut [u8]) -> bool {
        for (index, &pivot) in self.pivots.iter().enumerate() {
            let factor = row[pivot];
            if factor != 0 {
                let known = &self.rows[index * self.width..][..self.width];
                add_scaled(&mut row[pivot..], factor, &known[pivot..]);
            }
        }
        row[..self.length].iter().all(|&value| value == 0)
    }

    /// Adds `row`, using it as scratch space. True if it was independent of those before.
    pub(crate) fn insert(&mut self, row: &mut [u8]) -> bool {
        if self.reduce(row) {
            return false;
        }
        self.pivots.extend(normalize(row));
        self.rows.extend_from_slice(row);
        true
    }
}

/// A basis of the vectors that are orthogonal to some coding vectors. It is what their packets
/// leave unknown of a stripe.
#[derive(Clone)]
pub(crate) struct NullSpace {
    length: usize,
    rows: Vec<u8>,
}

impl NullSpace {
    /// The whole space, which is the null space of no vectors.
    pub(crate) fn whole(length: usize) -> Self {
        let mut rows = vec![0; length * length];
        for diagonal in rows.iter_mut().step_by(length + 1) {
            *diagonal = 1;
        }
        Self { length, rows }
    }

    /// How many more independent packets a decode needs.
    pub(crate) fn dimension(&self) -> usize {
        self.rows.len() / self.length
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.rows.chunks_exact(self.length)
    }

    /// Keeps only what is also orthogonal to `vector`.
    pub(crate) fn restrict(&mut self, vector: &[u8]) {
        let length = self.length;
        for start in (0..self.rows.len()).step_by(length) {
            let (pivot, later) = self.rows[start..].split_at_mut(length);
            let product = dot(vector, pivot);
            if product != 0 {
                divide(pivot, product);
                for row in later.chunks_exact_mut(length) {
                    add_scaled(row, dot(vector, row), pivot);
                }
                self.rows.drain(start..start + length);
                return;
            }
        }
    }
}

/// A [`NullSpace`] that is restricted only by vectors of one list, in their order. Each of its rows
/// is kept as its products with them, so restricting takes nothing but the row operations.
///
/// Each vector leaves it fewer rows and fewer live columns. So the deep end of a search over node
/// sets, where most of the sets are, costs the least.
#[derive(Clone)]
pub(crate) struct ListNullSpace {
    vectors: usize,
    /// The length of a row: the products, and then the row itself if that is kept.
    width: usize,
    rows: Vec<u8>,
}

impl ListNullSpace {
    /// The whole space. Unless it `keeps_rows`, only its dimension can be asked for.
    pub(crate) fn whole(length: usize, vectors: &[&[u8]], keeps_rows: bool) -> Self {
        let mut rows = Vec::new();
        for position in 0..length {
            rows.extend(vectors.iter().map(|vector| vector[position]));
            if keeps_rows {
                rows.extend(unit(length, position));
            }
        }
        Self {
            vectors: vectors.len(),
            width: rows.len() / length,
            rows,
        }
    }

    pub(crate) fn dimension(&self) -> usize {
        self.rows.len() / self.width
    }

    pub(crate) fn to_null_space(&self) -> NullSpace {
        let rows = self
            .rows
            .chunks_exact(self.width)
            .map(|row| &row[self.vectors..]);
        NullSpace {
            length: self.width - self.vectors,
            rows: Vec::from_iter(rows).concat(),
        }
    }

    /// Becomes `other`, which has the same list, without allocating.
    pub(crate) fn reset_to(&mut self, other: &Self) {
        self.rows.clone_from(&other.rows);
    }

    /// Keeps only what is also orthogonal to vector `index` of the list. Only later vectors may follow.
    pub(crate) fn restrict(&mut self, index: usize) {
        let width = self.width;
        let mut rows = self.rows.chunks_exact(width);
        let Some(found) = rows.rposition(|row| row[index] != 0) else {
            return;
        };
        let (earlier, rest) = self.rows.split_at_mut(found * width);
        let scale = inverse(rest[index]);
        let pivot = &rest[index + 1..width];
        for row in earlier.chunks_exact_mut(width) {
            let factor = multiply(row[index], scale);
            add_scaled(&mut row[index + 1..], factor, pivot);
        }
        self.rows.drain(found * width..(found + 1) * width);
    }
}
