//! Finds cheap passes for a program. This is algebra: it touches no packet and has no `unsafe`.
//!
//! A program starts as a [`Graph`] of values that are each written once. `lower` turns its
//! matrices into passes, which `costs` prices, and `place` gives every value a slot.
//!
//! Files here may import `passes`, `vector` and `field`.

mod costs;
mod graph;
mod lower;
mod pass;
mod place;

pub(crate) use costs::Costs;
pub(crate) use graph::Graph;
pub(crate) use lower::lower;
pub(crate) use pass::{MAX_OPERANDS, Value};
pub use place::Slot;
pub(crate) use place::{MAX_SCRATCH, Placed, place};
