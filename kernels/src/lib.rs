//! GF(2^8) matrix-times-packets kernels, modulo the polynomial 0x11D.

mod error;
mod field;

use std::fmt;

pub use error::Error;

/// One way to multiply. Holding a `Kernel` proves that this CPU can run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kernel(());

impl Kernel {
    /// The fastest kernel this CPU has.
    pub fn best() -> Self {
        Self(())
    }

    /// The kernel that `LRRC_KERNEL` names, or the best if it is unset or empty.
    pub fn from_env() -> Result<Self, Error> {
        match std::env::var_os("LRRC_KERNEL") {
            Some(name) if !name.is_empty() => Self::by_name(&name.to_string_lossy()),
            _ => Ok(Self::best()),
        }
    }

    /// The kernel of this name, if this CPU has it.
    pub fn by_name(name: &str) -> Result<Self, Error> {
        Self::available()
            .find(|kernel| kernel.name() == name)
            .ok_or_else(|| Error::KernelUnavailable { name: name.into() })
    }

    /// Every kernel this CPU has, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        std::iter::once(Self(()))
    }

    /// The name that [`Kernel::by_name`] takes.
    pub fn name(self) -> &'static str {
        "table"
    }

    /// Adds `coefficient * source` to `target`.
    pub fn mul_add(self, coefficient: u8, source: &[u8], target: &mut [u8]) -> Result<(), Error> {
        if source.len() != target.len() {
            return Err(Error::PacketLength {
                expected: source.len(),
                given: target.len(),
            });
        }
        let products = field::products(coefficient);
        for (sum, &x) in target.iter_mut().zip(source) {
            *sum ^= products[usize::from(x)];
        }
        Ok(())
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A matrix in the form that one kernel reads.
#[derive(Clone, Debug)]
pub struct PreparedMatrix {
    kernel: Kernel,
    outputs: usize,
    inputs: usize,
    coefficients: Vec<u8>,
}

impl PreparedMatrix {
    /// Prepares `coefficients`: one row of `inputs` values for each output.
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
        Ok(Self {
            kernel,
            outputs,
            inputs,
            coefficients: coefficients.into(),
        })
    }

    /// The number of input packets.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The number of output packets.
    pub fn outputs(&self) -> usize {
        self.outputs
    }

    /// Overwrites each output with its row's combination of the inputs.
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
        let expected = lengths.next().unwrap_or(0);
        if let Some(given) = lengths.find(|&len| len != expected) {
            return Err(Error::PacketLength { expected, given });
        }
        for (row, output) in outputs.iter_mut().enumerate() {
            output.fill(0);
            for (&c, input) in self.coefficients[row * self.inputs..].iter().zip(inputs) {
                self.kernel.mul_add(c, input, output)?;
            }
        }
        Ok(())
    }
}
