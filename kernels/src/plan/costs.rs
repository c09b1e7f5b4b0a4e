//! What a pass costs on one kernel, in instructions for each vector of its packets.

use super::pass::Pass;
use crate::passes::{Shape, factors_per_group};
use crate::vector::{Multiplier, WIDTH};

const XOR: usize = 1;
const LOAD: usize = 1;
/// A core stores half as often as it loads.
const STORE: usize = 2;
/// Starting a loop, spread over the vectors of a block.
const START: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Costs {
    product: usize,
    split: usize,
    factor: usize,
}

impl Costs {
    pub const fn of<M: Multiplier>() -> Self {
        Self {
            product: M::PRODUCT_COST,
            split: M::SPLIT_COST,
            factor: M::FACTOR_COST,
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
        products * (self.product + self.factor / WIDTH)
            + multiplied * self.split
            + xors * XOR
            + (multiplied + added) * LOAD
            + rows * STORE
            + START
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
