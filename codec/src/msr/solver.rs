//! From the checks to a program that makes unknown packets, group by group.
//!
//! A group with at most m unknowns is solved alone. Where none is left, a few groups that share
//! their unknowns make a *block*. Only the unknowns that stand in the way of solving these one by
//! one are taken from the block's inverse, which is dense.

use super::checks::{Checks, Term};
use crate::field::{lagrange, unit};
use crate::program::{Program, Value};
use crate::solution::Solution;

/// A program from the `available` packets to the `wanted` ones, if the groups lead to one. It does
/// for any k whole nodes. An input that is `None` is not used.
pub(super) fn solve(
    checks: &Checks,
    packets: usize,
    available: &[Option<usize>],
    wanted: &[usize],
) -> Option<Program> {
    let mut solver = Solver {
        checks,
        inputs: available.len(),
        program: Program::new(available.len()),
        values: vec![None; packets],
    };
    for (input, &packet) in available.iter().enumerate() {
        if let Some(packet) = packet {
            solver.values[packet].get_or_insert(input);
        }
    }
    while wanted.iter().any(|&packet| solver.values[packet].is_none()) {
        let block = solver.next_block()?;
        solver.solve_block(&block)?;
    }
    let outputs = wanted.iter().flat_map(|&packet| solver.values[packet]);
    Some(solver.program.finish(outputs.collect()))
}

struct Solver<'a> {
    checks: &'a Checks,
    inputs: usize,
    program: Program,
    /// For each stored packet, the value that holds it once it is known.
    values: Vec<Option<Value>>,
}

/// A group's m checks, recombined so that they take few products.
///
/// With m of its terms as a basis, row i is the Lagrange polynomial that is 1 at the point of term
/// i and 0 at the other basis points. Row 0 is instead the sum of them all, which is all ones.
struct Equations {
    /// The terms that were not known when the block began.
    unknown: Vec<Term>,
    basis: Vec<Term>,
    /// How many of the basis, counted from its end, this group is to solve.
    pivots: usize,
    /// For each row, its sum over the known terms.
    sums: Vec<Value>,
}

/// The factor of each of `terms` in row `index` of the [`Equations`] with this `basis`.
fn row(basis: &[Term], index: usize, terms: &[Term]) -> Vec<u8> {
    if index == 0 {
        return vec![1; terms.len()];
    }
    let points = Vec::from_iter(basis.iter().map(|term| term.point));
    let factor = |term: &Term| lagrange(&points, index, term.point);
    terms.iter().map(factor).collect()
}

fn holds(terms: &[Term], packet: usize) -> bool {
    terms.iter().any(|term| term.packet == packet)
}

impl Solver<'_> {
    fn unknown(&self, group: usize) -> impl Iterator<Item = Term> {
        let terms = self.checks.groups[group].iter().copied();
        terms.filter(|term| self.values[term.packet].is_none())
    }

    /// The groups to solve next: the one that gives most by itself, or else the smallest block.
    fn next_block(&self) -> Option<Vec<usize>> {
        let groups = 0..self.checks.groups.len();
        let unknowns = Vec::from_iter(groups.clone().map(|group| self.unknown(group).count()));
        let open = groups.filter(|&group| unknowns[group] > 0);
        let is_solved_alone = |&group: &usize| unknowns[group] <= self.checks.m;
        let alone = open.clone().filter(is_solved_alone);
        if let Some(group) = alone.max_by_key(|&group| (unknowns[group], group)) {
            return Some(vec![group]);
        }
        let blocks = open.map(|group| self.block_of(group));
        blocks.min_by_key(Vec::len)
    }

    /// The block that starts from group `first`. Each unknown packet in it brings in the group of
    /// that packet's own z.
    fn block_of(&self, first: usize) -> Vec<usize> {
        let mut block = vec![first];
        let mut seen = 0;
        while let Some(&group) = block.get(seen) {
            for term in self.unknown(group) {
                let own = term.packet % self.checks.groups.len();
                if !block.contains(&own) {
                    block.push(own);
                }
            }
            seen += 1;
        }
        block
    }

    fn solve_block(&mut self, block: &[usize]) -> Option<()> {
        let mut unknown = Vec::new();
        let mut in_the_way = Vec::new();
        let mut all = Vec::new();
        for &group in block {
            let is_new = |term: &Term| !holds(&unknown, term.packet);
            let mut pivots = Vec::from_iter(self.unknown(group).filter(is_new));
            unknown.extend(&pivots);
            in_the_way.extend(pivots.drain(pivots.len().min(self.checks.m)..));
            all.push(self.sum_known(group, &pivots));
        }
        if !in_the_way.is_empty() {
            self.invert(&all, &unknown, &in_the_way)?;
        }
        all.iter().for_each(|equations| self.substitute(equations));
        Some(())
    }

    /// The equations of `group` for these `pivots`, with a step that sums their known terms.
    fn sum_known(&mut self, group: usize, pivots: &[Term]) -> Equations {
        let m = self.checks.m;
        let terms = &self.checks.groups[group];
        // The rest of the basis drops out of the pivots' rows. So it takes first the packets that
        // must be made, and then those of the last nodes, which a reader has no other use for.
        let is_no_pivot = |term: &Term| !holds(pivots, term.packet);
        let mut basis = Vec::from_iter(terms.iter().rev().copied().filter(is_no_pivot));
        let is_input = |value: Value| value < self.inputs;
        basis.sort_by_key(|term| self.values[term.packet].map(is_input));
        basis.truncate(m - pivots.len());
        basis.extend(pivots);

        let (known, unknown): (Vec<Term>, _) = terms
            .iter()
            .partition(|term| self.values[term.packet].is_some());
        let rows = (0..m).map(|index| row(&basis, index, &known)).collect();
        let sums = self.program.push(self.values_of(&known), rows).collect();
        Equations {
            unknown,
            basis,
            pivots: pivots.len(),
            sums,
        }
    }

    /// Makes the `wanted` among the `unknown` of a block from the sums of all its equations.
    fn invert(&mut self, all: &[Equations], unknown: &[Term], wanted: &[Term]) -> Option<()> {
        let column = |term: &Term| unknown.iter().position(|other| other.packet == term.packet);
        let mut matrix = Vec::new();
        let mut sums = Vec::new();
        for equations in all {
            for (index, &sum) in equations.sums.iter().enumerate() {
                let mut vector = vec![0; unknown.len()];
                let factors = row(&equations.basis, index, &equations.unknown);
                for (term, factor) in equations.unknown.iter().zip(factors) {
                    vector[column(term)?] = factor;
                }
                matrix.push(vector);
                sums.push(sum);
            }
        }
        let wanted_columns = wanted.iter().flat_map(column);
        let units = Vec::from_iter(wanted_columns.map(|at| unit(unknown.len(), at)));
        let matrix = Vec::from_iter(matrix.iter().map(Vec::as_slice));
        let units = Vec::from_iter(units.iter().map(Vec::as_slice));
        let inverse = Solution::find(&matrix, &units).ok()?;
        let sources = inverse.inputs().iter().map(|&index| sums[index]).collect();
        let rows = inverse.factors().chunks_exact(inverse.inputs().len());
        self.make(wanted, sources, rows.map(<[u8]>::to_vec).collect());
        Some(())
    }

    /// Makes the pivots of a group whose other unknowns have been made.
    fn substitute(&mut self, equations: &Equations) {
        let m = self.checks.m;
        let first = m - equations.pivots;
        // The row of ones has every other pivot in it, so it comes last.
        for indices in [first.max(1)..m, first.min(1)..1] {
            let made = |term: &Term| self.values[term.packet].is_some();
            let others = Vec::from_iter(equations.unknown.iter().copied().filter(made));
            let rows = indices.clone().map(|index| {
                let own_sum = unit(indices.len(), index - indices.start);
                [own_sum, row(&equations.basis, index, &others)].concat()
            });
            let sources = [&equations.sums[indices.clone()], &self.values_of(&others)].concat();
            self.make(&equations.basis[indices.clone()], sources, rows.collect());
        }
    }

    fn make(&mut self, terms: &[Term], sources: Vec<Value>, rows: Vec<Vec<u8>>) {
        for (term, value) in terms.iter().zip(self.program.push(sources, rows)) {
            self.values[term.packet] = Some(value);
        }
    }

    fn values_of(&self, known: &[Term]) -> Vec<Value> {
        known
            .iter()
            .flat_map(|term| self.values[term.packet])
            .collect()
    }
}
