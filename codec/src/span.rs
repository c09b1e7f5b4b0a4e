//! Gaussian elimination, in the three forms that planning needs.

use super::field::{add_scaled, divide, dot, inverse, multiply, normalize, unit, unit_position};

/// The dimension of the span of `vectors`, which have one length.
#[doc(hidden)]
pub fn rank(vectors: &[&[u8]]) -> usize {
    let length = vectors.first().map_or(0, |first| first.len());
    // Each unit vector gives one position, so only the other positions need eliminating.
    let (mut is_known, mut others) = (vec![false; length], Vec::new());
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
            .map(|&position| vector.get(position).map_or(0, |&value| value));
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

/// What some packets leave unknown of a stripe: a basis of the vectors orthogonal to theirs.
#[derive(Clone)]
pub(crate) struct Gap {
    length: usize,
    rows: Vec<u8>,
}

impl Gap {
    /// The gap that no packets leave.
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

    /// Takes in the packet with this coding vector. True if it told something new.
    pub(crate) fn narrow(&mut self, vector: &[u8]) -> bool {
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
                return true;
            }
        }
        false
    }
}

/// A [`Gap`] that is narrowed only by vectors of one list, in their order. Each of its rows is
/// kept as its products with them, which leaves narrowing nothing but the row operations.
///
/// It shrinks both ways as it goes, so the deep levels of a search over node sets, where most of
/// the sets are, cost the least.
#[derive(Clone)]
pub(crate) struct ListGap {
    vectors: usize,
    /// The products, and then the row itself if it is tracked.
    width: usize,
    rows: Vec<u8>,
}

impl ListGap {
    /// The gap that no packets leave. Unless `tracked`, only its dimension can be asked for.
    pub(crate) fn whole(length: usize, vectors: &[&[u8]], tracked: bool) -> Self {
        let mut rows = Vec::new();
        for position in 0..length {
            rows.extend(vectors.iter().map(|vector| vector[position]));
            if tracked {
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

    pub(crate) fn to_gap(&self) -> Gap {
        let rows = self
            .rows
            .chunks_exact(self.width)
            .map(|row| &row[self.vectors..]);
        Gap {
            length: self.width - self.vectors,
            rows: Vec::from_iter(rows).concat(),
        }
    }

    /// Becomes `other`, which has the same list, without allocating.
    pub(crate) fn reset_to(&mut self, other: &Self) {
        self.rows.clone_from(&other.rows);
    }

    /// Takes in vector `index` of the list. After it, only later ones can be taken in.
    pub(crate) fn narrow(&mut self, index: usize) {
        let width = self.width;
        let Some(found) = self
            .rows
            .chunks_exact(width)
            .rposition(|row| row[index] != 0)
        else {
            return;
        };
        let (earlier, rest) = self.rows.split_at_mut(found * width);
        let (scale, pivot) = (inverse(rest[index]), &rest[index + 1..width]);
        for row in earlier.chunks_exact_mut(width) {
            let factor = multiply(row[index], scale);
            add_scaled(&mut row[index + 1..], factor, pivot);
        }
        self.rows.drain(found * width..(found + 1) * width);
    }
}
