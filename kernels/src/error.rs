//! What a caller can get wrong.

use std::fmt;

use crate::Kernel;

/// Why a call was refused. A refused call has written nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// No kernel of this name can run here: it is misspelt, the CPU lacks its instructions, or
    /// the build left it out.
    KernelUnavailable {
        /// The name asked for.
        name: String,
    },
    /// The coefficients do not fill the matrix exactly.
    CoefficientCount {
        /// Rows of the matrix.
        outputs: usize,
        /// Columns of the matrix.
        inputs: usize,
        /// Coefficients given.
        given: usize,
    },
    /// The input packets are not one for each column.
    InputCount {
        /// Columns of the matrix.
        expected: usize,
        /// Packets given.
        given: usize,
    },
    /// The output packets are not one for each row.
    OutputCount {
        /// Rows of the matrix.
        expected: usize,
        /// Packets given.
        given: usize,
    },
    /// The packets of one call differ in length.
    PacketLength {
        /// Bytes in the first packet.
        expected: usize,
        /// Bytes in the first packet that differs from it.
        given: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::KernelUnavailable { name } => {
                let names: Vec<_> = Kernel::available().map(Kernel::name).collect();
                write!(
                    f,
                    "no kernel named {name:?} runs on this CPU in this build; choose one of {} \
                     (or leave LRRC_KERNEL unset for the fastest)",
                    names.join(", ")
                )
            }
            Self::CoefficientCount {
                outputs,
                inputs,
                given,
            } => write!(
                f,
                "got {given} coefficients; pass {outputs} rows (one per output) of {inputs} each"
            ),
            Self::InputCount { expected, given } => {
                write!(
                    f,
                    "got {given} input packets; pass {expected}, one per column of the matrix"
                )
            }
            Self::OutputCount { expected, given } => {
                write!(
                    f,
                    "got {given} output packets; pass {expected}, one per row of the matrix"
                )
            }
            Self::PacketLength { expected, given } => write!(
                f,
                "one packet has {expected} bytes and another {given}; pass packets of one length"
            ),
        }
    }
}

impl std::error::Error for Error {}
