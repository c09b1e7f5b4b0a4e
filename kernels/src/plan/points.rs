//! Reed-Solomon as interpolation: the inputs are the values of a polynomial at some points, and
//! the outputs are its values at others.

use crate::field::{divide, multiply};

/// Where the inputs and the outputs of a matrix lie. No wanted point is known.
#[derive(Debug, PartialEq)]
pub(super) struct Points {
    /// All different.
    pub known: Vec<u8>,
    pub wanted: Vec<u8>,
}

impl Points {
    /// Finds points whose matrix is `rows`, if the known ones can be consecutive. They are when
    /// parity is made from the data, and when the first nodes are made from those after them.
    pub fn of(rows: &[&[u8]]) -> Option<Self> {
        let columns = rows.first()?.len();
        let keeps_constants = |row: &&[u8]| row.iter().fold(0, |sum, factor| sum ^ factor) == 1;
        if !(2..256).contains(&columns) || !rows.iter().all(keeps_constants) {
            return None;
        }
        (0..=256 - columns).find_map(|first| Self::starting_at(first, rows))
    }

    /// The points whose matrix is `rows`, if the known ones are consecutive from `first`.
    fn starting_at(first: usize, rows: &[&[u8]]) -> Option<Self> {
        let columns = rows[0].len();
        let known = (first..first + columns).map(|point| point as u8);
        let image = |row: &[u8], polynomial: fn(u8) -> u8| {
            let terms = row.iter().zip(known.clone());
            terms.fold(0, |sum, (&factor, x)| sum ^ multiply(factor, polynomial(x)))
        };
        // The polynomial x has each point as its value there, and x³ rules out most guesses.
        let point_of = |row: &[u8]| image(row, |x| x);
        let cube = |x| multiply(x, multiply(x, x));
        if columns > 3 && image(rows[0], cube) != cube(point_of(rows[0])) {
            return None;
        }
        let points = Self {
            wanted: rows.iter().map(|row| point_of(row)).collect(),
            known: known.collect(),
        };
        let apart = points.wanted.iter().all(|y| !points.known.contains(y));
        (apart && points.matrix() == rows).then_some(points)
    }

    /// Lagrange's formula: a row for each wanted point, with a factor for each known one.
    pub fn matrix(&self) -> Vec<Vec<u8>> {
        let distances_from = |point: u8| {
            let others = self.known.iter().filter(|&&x| x != point);
            others.fold(1, |product, x| multiply(product, point ^ x))
        };
        let weights: Vec<_> = self.known.iter().map(|&x| distances_from(x)).collect();
        let row = |&y: &u8| {
            let all = distances_from(y);
            let columns = self.known.iter().zip(&weights);
            columns
                .map(|(x, &weight)| divide(all, multiply(weight, y ^ x)))
                .collect()
        };
        self.wanted.iter().map(row).collect()
    }

    /// These points shifted so that the known ones are the first of all, if that can be.
    pub fn at_origin(&self) -> Option<Self> {
        let count = self.known.len();
        let ends = [self.known[0], self.known[count - 1]];
        let fits = |shift: &u8| self.known.iter().all(|x| usize::from(x ^ shift) < count);
        ends.into_iter().find(fits).map(|shift| self.shifted(shift))
    }

    /// Adds `shift` to every point, which leaves the matrix as it is.
    pub fn shifted(&self, shift: u8) -> Self {
        Self {
            known: self.known.iter().map(|point| point ^ shift).collect(),
            wanted: self.wanted.iter().map(|point| point ^ shift).collect(),
        }
    }
}
