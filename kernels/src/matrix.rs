//! The safe face of the matrix loops: every check they rely on is made here.

use std::fmt;
use std::sync::Arc;

use crate::backend::Apply;
use crate::{Error, Kernel};

/// A matrix in the form that one kernel reads. Prepare it once and apply it to many packets, from
/// any number of threads.
///
/// It takes about 8 to 32 bytes a coefficient, which clones share. Only memory limits its shape.
#[derive(Clone)]
pub struct PreparedMatrix {
    kernel: Kernel,
    outputs: usize,
    inputs: usize,
    factors: Arc<dyn Apply>,
}

impl PreparedMatrix {
    /// Prepares `coefficients`, which hold one row of `inputs` values for each output.
    ///
    /// # Errors
    ///
    /// [`Error::CoefficientCount`] unless there are `outputs * inputs` of them.
    pub fn new(
        kernel: Kernel,
        outputs: usize,
        inputs: usize,
        coefficients: &[u8],
    ) -> Result<Self, Error> {
        if outputs.checked_mul(inputs) != Some(coefficients.len()) {
            return Err(Error::CoefficientCount {
                outputs,
                inputs,
                given: coefficients.len(),
            });
        }
        let factors = (kernel.backend().prepare)(outputs, inputs, coefficients);
        Ok(Self {
            kernel,
            outputs,
            inputs,
            factors,
        })
    }

    /// The number of input packets: the matrix's columns.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The number of output packets: the matrix's rows.
    pub fn outputs(&self) -> usize {
        self.outputs
    }

    /// Overwrites each output with its row's combination of the inputs (with zeros, if the matrix
    /// has no columns). Allocates nothing.
    ///
    /// Packets may have any one length and any alignment, though 64-byte alignment is fastest.
    /// Outputs under 512 KiB are left in the cache, ready to be read. Longer ones may bypass it
    /// when the call is too large for it.
    ///
    /// # Errors
    ///
    /// [`Error::InputCount`] or [`Error::OutputCount`] if the packets do not match the matrix, and
    /// [`Error::PacketLength`] if they differ in length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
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
        let mut lengths = inputs
            .iter()
            .map(|p| p.len())
            .chain(outputs.iter().map(|p| p.len()));
        let len = lengths.next().unwrap_or(0);
        if let Some(given) = lengths.find(|&other| other != len) {
            return Err(Error::PacketLength {
                expected: len,
                given,
            });
        }
        if inputs.is_empty() || outputs.is_empty() {
            outputs.iter_mut().for_each(|output| output.fill(0));
        } else {
            // SAFETY: the factors come from a `Kernel`, so the CPU has their instructions. The
            // counts and lengths were checked above.
            unsafe { self.factors.apply(inputs, outputs, len) };
        }
        Ok(())
    }
}

impl fmt::Debug for PreparedMatrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PreparedMatrix")
            .field("kernel", &self.kernel)
            .field("outputs", &self.outputs)
            .field("inputs", &self.inputs)
            .finish_non_exhaustive()
    }
}
