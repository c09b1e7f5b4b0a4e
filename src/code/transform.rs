//! A matrix made ready to run over packets.

use std::fmt;
use std::sync::Arc;

use lrrc_kernels::{Kernel, PreparedMatrix};

use super::CodeError;

/// A matrix ready to apply to packets, any number of times and from any thread. Cloning is cheap.
///
/// Outputs that equal an input are split off and copied, so they cost no arithmetic.
#[derive(Clone)]
pub struct Transform(Arc<Parts>);

struct Parts {
    /// For each output, the input that it equals.
    copies: Vec<Option<usize>>,
    /// The rows of the other outputs.
    computed: PreparedMatrix,
}

impl Transform {
    /// Each row gives one output's factor for each of the `inputs`.
    ///
    /// # Panics
    /// If a row has another length.
    pub(crate) fn from_rows(kernel: Kernel, inputs: usize, rows: &[&[u8]]) -> Self {
        assert!(
            rows.iter().all(|row| row.len() == inputs),
            "a row needs {inputs} factors"
        );
        let copies: Vec<_> = rows.iter().map(|row| copied_input(row)).collect();
        let others = rows.iter().zip(&copies).filter(|(_, copy)| copy.is_none());
        let others: Vec<_> = others.map(|(&row, _)| row).collect();
        let computed = PreparedMatrix::new(kernel, others.len(), inputs, &others.concat())
            .expect("the rows fill the matrix");
        Self(Arc::new(Parts { copies, computed }))
    }

    pub(super) fn from_flat(kernel: Kernel, outputs: usize, inputs: usize, factors: &[u8]) -> Self {
        let rows: Vec<_> = (0..outputs)
            .map(|row| &factors[row * inputs..][..inputs])
            .collect();
        Self::from_rows(kernel, inputs, &rows)
    }

    /// How many packets it takes.
    pub fn inputs(&self) -> usize {
        self.0.computed.inputs()
    }

    /// How many packets it makes.
    pub fn outputs(&self) -> usize {
        self.0.copies.len()
    }

    /// The input that `output` equals, if there is one.
    pub(crate) fn copy_of(&self, output: usize) -> Option<usize> {
        self.0.copies.get(output).copied().flatten()
    }

    /// How many outputs are not copies.
    pub(crate) fn computed(&self) -> usize {
        self.0.computed.outputs()
    }

    /// Overwrites all the outputs. The packets must have one length, which may be any. On an
    /// error nothing is written.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), CodeError> {
        if self.computed() == self.outputs() {
            return self.apply_computed(inputs, outputs);
        }
        self.check(inputs, outputs, self.outputs())?;
        let mut computed = Vec::with_capacity(self.computed());
        for (index, output) in outputs.iter_mut().enumerate() {
            match self.copy_of(index) {
                Some(input) => output.copy_from_slice(inputs[input]),
                None => computed.push(&mut **output),
            }
        }
        self.apply_computed(inputs, &mut computed)
    }

    /// As [`apply`](Self::apply), with only the outputs that are not copies, in order.
    pub(crate) fn apply_computed(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), CodeError> {
        self.check(inputs, outputs, self.computed())?;
        if !outputs.is_empty() {
            self.0
                .computed
                .apply(inputs, outputs)
                .expect("the counts and lengths were checked");
        }
        Ok(())
    }

    fn check(
        &self,
        inputs: &[&[u8]],
        outputs: &[&mut [u8]],
        wanted: usize,
    ) -> Result<(), CodeError> {
        CodeError::check_size("input packets", self.inputs(), inputs.len())?;
        CodeError::check_size("output packets", wanted, outputs.len())?;
        let mut lengths = inputs
            .iter()
            .map(|p| p.len())
            .chain(outputs.iter().map(|p| p.len()));
        let first = lengths.next().unwrap_or(0);
        lengths.try_for_each(|length| CodeError::check_size("bytes in every packet", first, length))
    }
}

impl fmt::Debug for Transform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transform")
            .field("inputs", &self.inputs())
            .field("outputs", &self.outputs())
            .finish_non_exhaustive()
    }
}

fn copied_input(row: &[u8]) -> Option<usize> {
    let first = row.iter().position(|&factor| factor != 0)?;
    (row[first] == 1 && row[first + 1..].iter().all(|&factor| factor == 0)).then_some(first)
}
