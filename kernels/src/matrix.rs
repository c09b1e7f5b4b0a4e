//! A dense matrix, in which every coefficient costs the same.

use std::fmt;

use crate::error::Error;
use crate::kernel::Kernel;
use crate::prepared::{Prepared, check_coefficients};

/// A matrix in the form that one kernel reads. Prepare it once and apply it to many packets, from
/// any number of threads.
///
/// It takes about 8 to 32 bytes a coefficient, which clones share. Only memory limits its shape.
#[derive(Clone)]
pub struct PreparedMatrix(Prepared);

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
        check_coefficients(outputs, inputs, coefficients)?;
        Ok(Self(Prepared::matrix(
            kernel,
            outputs,
            inputs,
            coefficients,
        )))
    }

    /// The number of input packets: the matrix's columns.
    pub fn inputs(&self) -> usize {
        self.0.inputs()
    }

    /// The number of output packets: the matrix's rows.
    pub fn outputs(&self) -> usize {
        self.0.outputs()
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
        self.0.apply(inputs, outputs)
    }
}

impl fmt::Debug for PreparedMatrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.describe("PreparedMatrix", f)
    }
}
