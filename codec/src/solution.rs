//! Expressing wanted packets through available ones.

use lrrc_kernels::Kernel;

use super::error::CodeError;
use super::field::{add_scaled, unit_position};
use super::program::{Program, products};
use super::span::{Basis, rank};
use super::transform::Transform;
use super::wire::{Form, Reader, seal};

/// The most coefficients in a coding vector: M of `msr:16+4`.
const MAX_LENGTH: usize = 256;
/// The most packets wanted at once: the largest stripe.
const MAX_WANTED: usize = 256;

/// How to compute some packets from others, given only their coding vectors.
///
/// Decoding wants the unit vectors, a range read a few of them, and healing the columns of a
/// damaged node.
///
/// ```
/// use lrrc_code::Solution;
///
/// // The second source packet is the sum of the first and the last available ones.
/// let solution = Solution::find(&[&[1, 0, 0], &[0, 0, 1], &[1, 1, 0]], &[&[0, 1, 0]])?;
/// assert_eq!(solution.inputs(), [0, 2]);
/// # Ok::<(), lrrc_code::CodeError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Solution {
    inputs: Vec<usize>,
    outputs: usize,
    /// For each output, a factor for each input.
    factors: Vec<u8>,
    /// A quicker way to apply `factors`, over all the available packets. It is not serialized.
    program: Option<Program>,
}

impl PartialEq for Solution {
    fn eq(&self, other: &Self) -> bool {
        (&self.inputs, self.outputs, &self.factors)
            == (&other.inputs, other.outputs, &other.factors)
    }
}

impl Eq for Solution {}

/// One available packet's part in one output.
struct Term {
    output: usize,
    /// The packet's position among the available ones.
    index: usize,
    factor: u8,
}

impl Solution {
    /// Succeeds whenever each `wanted` vector is in the span of the `available` ones, even if
    /// those could not decode the whole stripe.
    ///
    /// Available vectors equal to a wanted one are taken first, as they need no arithmetic, and
    /// then the others in the order given. All vectors must have one length, of at most 256, and
    /// at most 256 may be wanted.
    pub fn find(available: &[&[u8]], wanted: &[&[u8]]) -> Result<Self, CodeError> {
        Self::find_or(available, wanted, || None)
    }

    /// Solves as [`find`](Self::find) does, but asks `shortcut` first where arithmetic is needed.
    pub(crate) fn find_or(
        available: &[&[u8]],
        wanted: &[&[u8]],
        shortcut: impl FnOnce() -> Option<Self>,
    ) -> Result<Self, CodeError> {
        let length = check_vectors(available, wanted)?;
        let copies = copies(available, wanted, length);
        let mut terms = Vec::new();
        for (output, &copy) in copies.iter().enumerate() {
            if let Some(index) = copy {
                terms.push(Term {
                    output,
                    index,
                    factor: 1,
                });
            }
        }
        if copies.contains(&None) {
            if let Some(solution) = shortcut() {
                return Ok(solution);
            }
            let order = copies.iter().flatten().copied().chain(0..available.len());
            let span = Span::new(available, order, length);
            for output in (0..wanted.len()).filter(|&output| copies[output].is_none()) {
                let Some(factors) = span.express(wanted[output]) else {
                    return Err(CodeError::TooFewPackets {
                        rank: rank(available),
                        needed: rank(&[available, wanted].concat()),
                    });
                };
                terms.extend(factors.map(|(index, factor)| Term {
                    output,
                    index,
                    factor,
                }));
            }
        }
        Ok(Self::from_terms(available.len(), wanted.len(), &terms))
    }

    /// What a program makes of the available packets, which are its inputs.
    pub(crate) fn from_program(program: Program) -> Self {
        let rows = program.matrix();
        let available = rows.first().map_or(0, Vec::len);
        let is_used = |&index: &usize| rows.iter().any(|row| row[index] != 0);
        let inputs = Vec::from_iter((0..available).filter(is_used));
        let mut factors = Vec::with_capacity(rows.len() * inputs.len());
        for row in &rows {
            factors.extend(inputs.iter().map(|&index| row[index]));
        }
        // For a few outputs, their dense rows are the shorter way.
        let program = (program.products() < products(&factors)).then_some(program);
        Self {
            inputs,
            outputs: rows.len(),
            factors,
            program,
        }
    }

    /// The solution with these `terms`. Its inputs are the available packets that some term uses.
    fn from_terms(available: usize, outputs: usize, terms: &[Term]) -> Self {
        let mut used = vec![false; available];
        for term in terms {
            used[term.index] = true;
        }
        let inputs: Vec<_> = (0..available).filter(|&index| used[index]).collect();
        let mut column = vec![0; available];
        for (position, &index) in inputs.iter().enumerate() {
            column[index] = position;
        }
        let mut factors = vec![0; outputs * inputs.len()];
        for term in terms {
            factors[term.output * inputs.len() + column[term.index]] = term.factor;
        }
        Self {
            inputs,
            outputs,
            factors,
            program: None,
        }
    }

    /// The packets to read, as ascending indices into `available`.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// From the packets of [`inputs`](Self::inputs), in that order, to the wanted ones.
    pub fn transform(&self, kernel: Kernel) -> Transform {
        match &self.program {
            Some(program) => program.transform(kernel, &self.inputs),
            None => Transform::from_flat(kernel, self.outputs, self.inputs.len(), &self.factors),
        }
    }

    /// For each output, a factor for each input.
    pub(crate) fn factors(&self) -> &[u8] {
        &self.factors
    }

    /// How many multiplications the transform takes.
    #[cfg(test)]
    pub(crate) fn products(&self) -> usize {
        match &self.program {
            Some(program) => program.products(),
            None => products(&self.factors),
        }
    }

    /// The solution in a form that later versions will read. `docs/format-code.md` has the checksum.
    ///
    /// | Bytes | Field |
    /// |---|---|
    /// | 1 | 3 |
    /// | 2 | w, the number of wanted packets, at most 256 |
    /// | 2 | s, the number of packets to read, at most 512 |
    /// | 8 × s | their positions among the available packets, from 0, strictly ascending |
    /// | w × s | for each wanted packet, a factor for each packet read |
    /// | 8 | checksum |
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![Form::Solution as u8];
        bytes.extend((self.outputs as u16).to_le_bytes());
        bytes.extend((self.inputs.len() as u16).to_le_bytes());
        for &index in &self.inputs {
            bytes.extend((index as u64).to_le_bytes());
        }
        bytes.extend(&self.factors);
        seal(bytes)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CodeError> {
        let mut reader = Reader::new(Form::Solution, bytes)?;
        let outputs = usize::from(reader.u16()?);
        let count = usize::from(reader.u16()?);
        if outputs > MAX_WANTED || count > MAX_LENGTH + MAX_WANTED {
            return Err(reader.error(format!(
                "{outputs} outputs from {count} inputs are too many"
            )));
        }
        let mut inputs = Vec::new();
        for _ in 0..count {
            let index = reader.u64()?;
            match usize::try_from(index) {
                Ok(index) if inputs.last() < Some(&index) => inputs.push(index),
                _ => return Err(reader.error(format!("input {index} is out of order or range"))),
            }
        }
        let factors = reader.take(outputs * count)?.to_vec();
        reader.finish()?;
        Ok(Self {
            inputs,
            outputs,
            factors,
            program: None,
        })
    }
}

/// Checks that the vectors are within the limits and have one length, and returns that.
fn check_vectors(available: &[&[u8]], wanted: &[&[u8]]) -> Result<usize, CodeError> {
    let first = wanted.first().or(available.first());
    let length = first.map_or(0, |first| first.len());
    let count = wanted.len();
    CodeError::check_size("coefficients at most", length.min(MAX_LENGTH), length)?;
    CodeError::check_size("wanted packets at most", count.min(MAX_WANTED), count)?;
    for vector in wanted.iter().chain(available) {
        CodeError::check_size("coefficients in every coding vector", length, vector.len())?;
    }
    Ok(length)
}

/// For each wanted vector, the first available one that equals it.
fn copies(available: &[&[u8]], wanted: &[&[u8]], length: usize) -> Vec<Option<usize>> {
    let mut units = vec![None; length];
    for (index, vector) in available.iter().enumerate() {
        if let Some(position) = unit_position(vector) {
            units[position].get_or_insert(index);
        }
    }
    let copy = |vector: &&[u8]| match unit_position(vector) {
        Some(position) => units[position],
        None => available.iter().position(|other| other == vector),
    };
    wanted.iter().map(copy).collect()
}

/// The span of the available vectors. The unit vectors that come first each give a position,
/// so elimination is over the erased positions only.
struct Span<'a> {
    available: &'a [&'a [u8]],
    /// For each position, the available vector that gives it.
    units: Vec<Option<usize>>,
    erased: Vec<usize>,
    /// The tail of each row says how it is made from the available vectors in `taken`.
    basis: Basis,
    taken: Vec<usize>,
}

impl<'a> Span<'a> {
    /// Takes, in this `order`, each vector that adds to those before it.
    fn new(available: &'a [&'a [u8]], order: impl Iterator<Item = usize>, length: usize) -> Self {
        let mut order = order.peekable();
        let mut units = vec![None; length];
        while let Some(&index) = order.peek()
            && let Some(position) = unit_position(available[index])
        {
            units[position].get_or_insert(index);
            order.next();
        }
        let erased = Vec::from_iter((0..length).filter(|&position| units[position].is_none()));
        let count = erased.len();
        let mut span = Self {
            available,
            units,
            erased,
            basis: Basis::new(count, count),
            taken: Vec::new(),
        };
        for index in order {
            if span.taken.len() == count {
                break;
            }
            let mut row = span.row(available[index]);
            row[count + span.taken.len()] = 1;
            if span.basis.insert(&mut row) {
                span.taken.push(index);
            }
        }
        span
    }

    /// The erased positions of `vector`, and a tail of zeros.
    fn row(&self, vector: &[u8]) -> Vec<u8> {
        let mut row = vec![0; 2 * self.erased.len()];
        for (entry, &position) in row.iter_mut().zip(&self.erased) {
            *entry = vector[position];
        }
        row
    }

    /// The available vectors that sum to `vector`, each as its index and a factor that is not 0.
    fn express(&self, vector: &[u8]) -> Option<impl Iterator<Item = (usize, u8)>> {
        let mut row = self.row(vector);
        if !self.basis.reduce(&mut row) {
            return None;
        }
        let factors = row.split_off(self.erased.len());
        let mut rest = vector.to_vec();
        for (&index, &factor) in self.taken.iter().zip(&factors) {
            add_scaled(&mut rest, factor, self.available[index]);
        }
        let from_units = self
            .units
            .iter()
            .zip(rest)
            .filter_map(|(&unit, factor)| Some((unit?, factor)));
        let terms = self.taken.iter().copied().zip(factors).chain(from_units);
        Some(terms.filter(|&(_, factor)| factor != 0))
    }
}
