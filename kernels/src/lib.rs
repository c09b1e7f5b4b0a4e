#![doc = include_str!("../README.md")]

// From the top down, each importing only from later lines:
//   matrix, program     the public types that apply to packets
//   prepared            the checks that make them safe
//   kernel              the proof that the CPU has an instruction set
//   error
//   isa                 the list of kernels, and one thin file for each instruction set
//   backend             compiles what follows once for each instruction set
//   dense, blocks       the order in which a matrix and a program go through their packets
//   plan                finds the cheapest passes for a program: algebra, with no packets
//   compiled            the loops, as one instruction set offers them
//   loops, passes       the only code that walks over packets: for a matrix, and for a program
//   vector, field       the traits that the loops are written over; the field's arithmetic
//   crc                 the checksum of packets, apart from all the rest

mod backend;
mod blocks;
mod compiled;
#[cfg(target_arch = "x86_64")]
mod crc;
mod dense;
mod error;
mod field;
mod isa;
mod kernel;
mod loops;
mod matrix;
mod passes;
mod plan;
mod prepared;
mod program;
mod vector;

// No part of the stable interface. It is for `lrrc-code`, which holds no `unsafe` code itself.
#[cfg(target_arch = "x86_64")]
#[doc(hidden)]
pub use crc::fold_crc64;
pub use error::Error;
pub use kernel::Kernel;
pub use matrix::PreparedMatrix;
pub use plan::Slot;
pub use program::{Program, Step};
