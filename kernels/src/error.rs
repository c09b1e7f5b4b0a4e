//! What a caller can get wrong.

use std::fmt;

use crate::isa::BACKENDS;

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
    /// A step of a program cannot be run.
    InvalidStep {
        /// Its place in the program, counted from 0.
        step: usize,
        /// What is wrong with it.
        reason: String,
    },
    /// No step of a program writes this output.
    OutputUnwritten {
        /// The output, counted from 0.
        output: usize,
    },
    /// A program keeps too many scratch packets at once.
    TooMuchScratch {
        /// How many it keeps.
        needed: usize,
        /// How many it may.
        limit: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::KernelUnavailable { name } => {
                let available = BACKENDS.iter().filter(|backend| (backend.detect)());
                let names: Vec<_> = available.map(|backend| backend.name).collect();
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
            Self::InvalidStep { step, reason } => write!(f, "step {step} {reason}"),
            Self::OutputUnwritten { output } => {
                write!(f, "no step writes output {output}; add one that does")
            }
            Self::TooMuchScratch { needed, limit } => write!(
                f,
                "the program keeps {needed} scratch packets at once and the limit is {limit}; \
                 move the steps that read them closer to those that write them"
            ),
        }
    }
}

impl std::error::Error for Error {}
