//! The loops of a program, written once for every instruction set.
//!
//! # Safety
//!
//! Each requires a CPU that has the instructions of its multiplier, and as many factors and packets
//! as its [`Shape`] and [`Counts`] say. The packets are the targets, the sources and any copies, each
//! valid for `len` bytes, which are at least one step of any loop. No target overlaps another
//! packet, so a step that is taken twice writes the same bytes twice.

// Indices of constant range unroll into plain registers, which iterator chains do not promise.
#![allow(clippy::needless_range_loop)]

mod butterflies;
mod sums;

pub(crate) use butterflies::{Block, Points, butterflies, extend, extend_factors};
pub(crate) use sums::{Counts, MAX_ROWS, factors_per_group, sums};

/// Which loop a pass runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    /// See [`sums()`].
    Sums {
        group: usize,
        rows: usize,
        plain: bool,
    },
    /// See [`butterflies()`].
    Butterflies {
        points: usize,
        inverse: bool,
        origin: bool,
    },
    /// See [`extend`].
    Extend { known: usize, wanted: usize },
}
