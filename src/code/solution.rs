//! Expressing wanted packets through available ones.

use std::collections::HashMap;

use lrrc_kernels::Kernel;

use super::span::Basis;
use super::wire::{Form, Reader, seal};
use super::{CodeError, Transform, rank};

/// The most coefficients in a coding vector: M of `rs:255+1`.
const MAX_LENGTH: usize = 255;
/// The most packets wanted at once: all those of the largest layout.
const MAX_WANTED: usize = 256;

/// How to compute some packets from others, given only their coding vectors.
///
/// Decoding wants the unit vectors, a range read a few of them, and healing the columns of a
/// damaged node.
///
/// ```
/// use lrrc::code::Solution;
///
/// // The second source packet is the sum of the first and the last available ones.
/// let solution = Solution::find(&[&[1, 0, 0], &[0, 0, 1], &[1, 1, 0]], &[&[0, 1, 0]])?;
/// assert_eq!(solution.inputs(), [0, 2]);
/// # Ok::<(), lrrc::code::CodeError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Solution {
    inputs: Vec<usize>,
    outputs: usize,
    /// For each output, a factor for each input.
    factors: Vec<u8>,
}

impl Solution {
    /// Succeeds whenever each `wanted` vector is in the span of the `available` ones, even if
    /// those could not decode the whole stripe.
    ///
    /// Available vectors equal to a wanted one are taken first, as they need no arithmetic, and
    /// then the others in the order given. All vectors must have one length, of at most 255, and
    /// at most 256 may be wanted.
    pub fn find(available: &[&[u8]], wanted: &[&[u8]]) -> Result<Self, CodeError> {
        let length = wanted
            .iter()
            .chain(available)
            .next()
            .map_or(0, |first| first.len());
        CodeError::check_size("coefficients at most", length.min(MAX_LENGTH), length)?;
        CodeError::check_size(
            "wanted packets at most",
            wanted.len().min(MAX_WANTED),
            wanted.len(),
        )?;
        for vector in wanted.iter().chain(available) {
            CodeError::check_size("coefficients in every coding vector", length, vector.len())?;
        }
        let position: HashMap<&[u8], usize> = available
            .iter()
            .enumerate()
            .rev()
            .map(|(index, &vector)| (vector, index))
            .collect();
        let copies: Vec<_> = wanted
            .iter()
            .map(|vector| position.get(vector).copied())
            .collect();

        // The tail of each row says how it is made from the available vectors in `taken`.
        let mut basis = Basis::new(length, length);
        let mut taken = Vec::new();
        let mut row = vec![0; 2 * length];
        let load = |row: &mut [u8], vector: &[u8]| {
            row[..length].copy_from_slice(vector);
            row[length..].fill(0);
        };
        if copies.contains(&None) {
            for index in copies.iter().flatten().copied().chain(0..available.len()) {
                if taken.len() == length {
                    break;
                }
                if taken.contains(&index) {
                    continue;
                }
                load(&mut row, available[index]);
                row[length + taken.len()] = 1;
                if basis.insert(&mut row) {
                    taken.push(index);
                }
            }
        }

        let mut terms = Vec::new();
        for (output, (vector, copy)) in wanted.iter().zip(copies).enumerate() {
            if let Some(index) = copy {
                terms.push((output, index, 1));
                continue;
            }
            load(&mut row, vector);
            if !basis.reduce(&mut row) {
                let needed = rank(&[available, wanted].concat());
                return Err(CodeError::TooFewPackets {
                    rank: basis.rank(),
                    needed,
                });
            }
            let used = taken
                .iter()
                .zip(&row[length..])
                .filter(|&(_, &factor)| factor != 0);
            terms.extend(used.map(|(&index, &factor)| (output, index, factor)));
        }
        Ok(Self::from_terms(available.len(), wanted.len(), &terms))
    }

    /// From (output, index among the available, factor). What no term uses is no input.
    fn from_terms(available: usize, outputs: usize, terms: &[(usize, usize, u8)]) -> Self {
        let mut used = vec![false; available];
        for &(_, index, _) in terms {
            used[index] = true;
        }
        let inputs: Vec<_> = (0..available).filter(|&index| used[index]).collect();
        let mut column = vec![0; available];
        for (position, &index) in inputs.iter().enumerate() {
            column[index] = position;
        }
        let mut factors = vec![0; outputs * inputs.len()];
        for &(output, index, factor) in terms {
            factors[output * inputs.len() + column[index]] = factor;
        }
        Self {
            inputs,
            outputs,
            factors,
        }
    }

    /// The packets to read, as ascending indices into `available`.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// From the packets of [`inputs`](Self::inputs), in that order, to the wanted ones.
    pub fn transform(&self, kernel: Kernel) -> Transform {
        Transform::from_flat(kernel, self.outputs, self.inputs.len(), &self.factors)
    }

    pub(super) fn into_factors(self) -> Vec<u8> {
        self.factors
    }

    /// The solution in a form that later versions will read. It carries a checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![Form::Solution as u8];
        bytes.extend((self.outputs as u16).to_le_bytes());
        bytes.extend((self.inputs.len() as u16).to_le_bytes());
        bytes.extend(
            self.inputs
                .iter()
                .flat_map(|&index| (index as u64).to_le_bytes()),
        );
        bytes.extend(&self.factors);
        seal(bytes)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CodeError> {
        let mut reader = Reader::new(Form::Solution, bytes)?;
        let outputs = usize::from(u16::from_le_bytes(reader.array()?));
        let count = usize::from(u16::from_le_bytes(reader.array()?));
        if outputs > MAX_WANTED || count > MAX_LENGTH + MAX_WANTED {
            return Err(reader.error(format!(
                "{outputs} outputs from {count} inputs are too many"
            )));
        }
        let mut inputs = Vec::new();
        for _ in 0..count {
            let index = u64::from_le_bytes(reader.array()?);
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
        })
    }
}
