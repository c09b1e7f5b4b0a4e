//! Finds cheap passes for a program. This is algebra: it touches no packet and has no `unsafe`.
//!
//! From the top down, each importing only from later lines:
//!
//! | File | Job |
//! |---|---|
//! | `search` | tries each way to compute a matrix, and keeps the cheapest |
//! | `cosets`, `additive` | the ways that Reed-Solomon allows |
//! | `points` | recognises Reed-Solomon in a matrix |
//! | `place` | gives every value a slot |
//! | `lower`, `sums` | turn matrices into passes |
//! | `costs` | prices a pass on one kernel |
//! | `graph`, `pass` | a program over values that are each written once |
//!
//! Outside this folder they may import `loops`, `passes`, `vector` and `field`.

mod additive;
mod cosets;
mod costs;
mod graph;
mod lower;
mod pass;
mod place;
mod points;
mod search;
mod sums;

pub(crate) use costs::Costs;
pub(crate) use graph::Graph;
pub(crate) use lower::lower;
pub(crate) use pass::{MAX_OPERANDS, Value};
pub use place::Slot;
pub(crate) use place::{MAX_SCRATCH, Placed, place};
pub(crate) use search::cheaper_than_dense;
