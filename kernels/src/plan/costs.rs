//! What a pass costs on one kernel, in instructions for each vector of its packets.

use super::pass::Pass;
use crate::loops::BAND_ROWS;
use crate::passes::{Shape, factors_per_group};
use crate::vector::{Multiplier, Vector, WIDTH};

const XOR: usize = 1;
const LOAD: usize = 1;
/// A core stores half as often as it loads.
const STORE: usize = 2;
/// Starting a loop, spread over the vectors of a block.
const START: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Costs {
    product: usize,
    split: usize,
    factor: usize,
    registers: usize,
    held_inputs: Option<usize>,
    /// The most known points for which the kernel has a loop of [`Shape::Extend`].
    pub extends: usize,
}

impl Costs {
    pub const fn of<M: Multiplier>() -> Self {
        Self {
            product: M::PRODUCT_COST,
            split: M::SPLIT_COST,
            factor: M::FACTOR_COST,
            registers: M::Vector::REGISTERS,
            held_inputs: M::HELD_INPUTS,
            extends: M::EXTENDS,
        }
    }

    /// Whether a product first splits its input, which makes it slow beside the caches.
    pub(super) fn splits(&self) -> bool {
        self.split > 0
    }

    /// The most points that a pass of butterflies holds in registers.
    pub(super) fn radix(&self) -> usize {
        self.registers / 2
    }

    /// What a program must cost less than, to be faster than the loops of a dense matrix.
    pub(super) fn dense_limit(&self, rows: usize, columns: usize) -> usize {
        let products = rows * columns * (self.product + self.factor / WIDTH);
        let reading = columns * (self.split + LOAD);
        let writing = rows * STORE;
        match self.held_inputs {
            // Where a product is a single instruction the caches set the pace sooner, and the
            // dense loops go through them best.
            Some(held) => (products + reading + columns.div_ceil(held) * writing + START) * 2 / 3,
            // A program's loops have more to decide at each step, and its passes more to look up.
            None => (products + rows.div_ceil(BAND_ROWS) * reading + writing + START) * 9 / 10,
        }
    }

    pub(super) fn passes(&self, passes: &[Pass]) -> usize {
        passes.iter().map(|pass| self.pass(pass)).sum()
    }

    fn pass(&self, pass: &Pass) -> usize {
        match pass.shape {
            Shape::Sums { group, rows, plain } => {
                let added = pass.counts.added.iter().sum();
                self.sums(group, rows, plain, pass.counts.multiplied, added)
            }
            Shape::Butterflies { points, origin, .. } => self.butterflies(points, origin),
            Shape::Extend { known, wanted } => self.extend(known, wanted),
        }
    }

    pub(super) fn sums(
        &self,
        group: usize,
        rows: usize,
        plain: bool,
        multiplied: usize,
        added: usize,
    ) -> usize {
        let products = multiplied / group * factors_per_group(group, rows, plain);
        let superset_sums = (multiplied + rows) * group.ilog2() as usize / 2;
        let xors = superset_sums + added + if plain { multiplied } else { 0 };
        // A group waits in registers beside the sums, a split source and its tables.
        let live = WIDTH * (rows + group) + if self.splits() { 4 } else { 0 };
        let reloads = if live > self.registers { multiplied } else { 0 };
        products * (self.product + self.factor / WIDTH)
            + multiplied / group * group.min(rows) * self.split
            + reloads * LOAD
            + xors * XOR
            + (multiplied + added) * LOAD
            + rows * STORE
            + START
    }

    fn extend(&self, known: usize, wanted: usize) -> usize {
        let points = known + wanted;
        let mut xors = 0;
        let mut products = 0;
        let mut factors = 0;
        for half in (0..known.next_power_of_two().ilog2()).map(|stage| 1 << stage) {
            // The top stage skips coefficients that are zero, and the origin its products.
            let blocks = points.div_ceil(2 * half);
            let pairs = half.min(known - half);
            xors += blocks * pairs;
            products += (blocks - 1) * pairs;
            factors += blocks - 1;
        }
        // Later blocks need the coefficients kept, beside a working copy.
        let kept = if points > known.next_power_of_two() {
            2 * known
        } else {
            known
        };
        let spilled = kept.saturating_sub(self.registers);
        let instructions = products * (self.product + self.split)
            + factors * self.factor
            + xors * XOR
            + (known + spilled) * LOAD
            + (wanted + spilled) * STORE;
        // Straight code has no inner loops to run, which saves about an eighth.
        instructions * 7 / 8 + START
    }

    fn butterflies(&self, points: usize, origin: bool) -> usize {
        let butterflies = points / 2 * points.ilog2() as usize;
        let products = butterflies - if origin { points - 1 } else { 0 };
        // The factors of up to four points stay in registers.
        let factors = if points > 4 { points - 1 } else { 0 };
        products * (self.product + self.split)
            + factors * self.factor
            + butterflies * XOR
            + points * (LOAD + STORE)
            + START
    }
}
