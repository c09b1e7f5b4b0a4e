//! A stand-in for the erasure coding of ISA-L, written from its headers' documentation. That is also
//! the safety contract of every `unsafe fn` here. `docs/isal.md` is the manual.
//!
//! Callers copy, slice and free the tables, so each coefficient has a cell of 32 bytes that stands
//! alone: the one that ISA-L documents for `gf_vect_mul_init`. Only its second byte is read, which
//! is the coefficient itself.

// From the top down, each importing only from later lines:
//   exports     ISA-L's functions on buffers and tables, under all their names
//   matrices    ISA-L's functions on matrices
//   coding      applies coefficients to the caller's buffers
//   cache       the prepared matrices of one thread
//   field       GF(2⁸), and the cell of each coefficient
//   arguments   C's counts and arrays

mod arguments;
mod cache;
mod coding;
mod exports;
mod field;
mod matrices;
