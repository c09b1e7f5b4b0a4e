#![doc = include_str!("../README.md")]

// From the top down, each importing only from later lines:
//   matrix, kernel, error    the safe interface, which checks everything
//   isa                      the list of kernels, and one thin file for each instruction set
//   backend, schedule        a matrix cut into passes, compiled once for each instruction set
//   loops                    the only code that walks over packets
//   vector, field            the traits that the loops are written over; the field's products

mod backend;
mod error;
mod field;
mod isa;
mod kernel;
mod loops;
mod matrix;
mod schedule;
mod vector;

pub use error::Error;
pub use kernel::Kernel;
pub use matrix::PreparedMatrix;
