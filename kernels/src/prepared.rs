//! The safe interface to the loops: every check of a call that they rely on is made here.

use std::fmt;
use std::sync::Arc;

use crate::compiled::{Apply, copy};
use crate::error::Error;
use crate::kernel::Kernel;
use crate::plan::Placed;

/// A matrix or a program, with the kernel and the counts that it was prepared for.
#[derive(Clone)]
pub(crate) struct Prepared {
    kernel: Kernel,
    outputs: usize,
    inputs: usize,
    loops: Arc<dyn Apply>,
}

impl Prepared {
    /// `coefficients` holds `outputs` rows of `inputs` each.
    pub fn matrix(kernel: Kernel, outputs: usize, inputs: usize, coefficients: &[u8]) -> Self {
        assert_eq!(outputs.checked_mul(inputs), Some(coefficients.len()));
        Self {
            kernel,
            outputs,
            inputs,
            loops: (kernel.backend().prepare)(outputs, inputs, coefficients),
        }
    }

    pub fn program(kernel: Kernel, placed: Placed) -> Self {
        Self {
            kernel,
            outputs: placed.outputs,
            inputs: placed.inputs,
            loops: (kernel.backend().prepare_program)(placed),
        }
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    pub fn outputs(&self) -> usize {
        self.outputs
    }

    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        let len = self.check(inputs, outputs)?;
        if inputs.is_empty() || outputs.is_empty() {
            outputs.iter_mut().for_each(|output| output.fill(0));
        } else {
            // SAFETY: the loops come from a `Kernel`, so the CPU has their instructions. The
            // counts and lengths were checked above.
            unsafe { self.loops.apply(inputs, outputs, len) };
        }
        Ok(())
    }

    pub fn apply_and_copy(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        copies: &mut [Option<&mut [u8]>],
    ) -> Result<(), Error> {
        let len = self.check(inputs, outputs)?;
        if copies.len() != self.inputs {
            return Err(Error::OutputCount {
                expected: self.outputs + self.inputs,
                given: outputs.len() + copies.len(),
            });
        }
        check_lengths(len, copies.iter().flatten().map(|copy| copy.len()))?;
        if inputs.is_empty() || outputs.is_empty() {
            copy(inputs, copies);
            return self.apply(inputs, outputs);
        }
        // SAFETY: as in `apply`, and the copies were checked too.
        unsafe { self.loops.apply_and_copy(inputs, outputs, copies, len) };
        Ok(())
    }

    /// The length of the packets, if they suit the loops.
    #[inline(always)]
    fn check(&self, inputs: &[&[u8]], outputs: &[&mut [u8]]) -> Result<usize, Error> {
        if inputs.len() != self.inputs {
            return Err(Error::InputCount {
                expected: self.inputs,
                given: inputs.len(),
            });
        }
        if outputs.len() != self.outputs {
            return Err(Error::OutputCount {
                expected: self.outputs,
                given: outputs.len(),
            });
        }
        let input_lengths = inputs.iter().map(|input| input.len());
        let mut lengths = input_lengths.chain(outputs.iter().map(|output| output.len()));
        let len = lengths.next().unwrap_or(0);
        check_lengths(len, lengths)?;
        Ok(len)
    }

    pub fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(name)
            .field("kernel", &self.kernel)
            .field("outputs", &self.outputs)
            .field("inputs", &self.inputs)
            .finish_non_exhaustive()
    }
}

#[inline(always)]
fn check_lengths(expected: usize, mut lengths: impl Iterator<Item = usize>) -> Result<(), Error> {
    match lengths.find(|&given| given != expected) {
        Some(given) => Err(Error::PacketLength { expected, given }),
        None => Ok(()),
    }
}

pub(crate) fn check_coefficients(
    outputs: usize,
    inputs: usize,
    coefficients: &[u8],
) -> Result<(), Error> {
    if outputs.checked_mul(inputs) == Some(coefficients.len()) {
        return Ok(());
    }
    Err(Error::CoefficientCount {
        outputs,
        inputs,
        given: coefficients.len(),
    })
}
