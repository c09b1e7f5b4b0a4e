//! Writing objects.
//!
//! A `stage` takes content from any `source`, by way of a `stream` if its length is unknown. What is large becomes extents, or `parts`, written without the
//! lock, and `put` commits it. What is small waits in the `group` for a pack and a commit that it
//! shares with other threads' writes. Either way it is a `change`, which says what becomes of the
//! name, and `order` decides between two of one process. `writer`, `batch` (with `settled` and `packing`) and
//! `join` are the other ways in. `tidy` has `repack` give back the space that changes leave in packs,
//! and `recode` gives large objects another layout. `expiry` removes old versions.
//! All start from a `context`, and so does an `upgrade`.
//!
//! This folder may import `read` and all below it.

mod batch;
mod change;
mod context;
mod expiry;
mod group;
#[cfg(any(feature = "object-store", feature = "gateway"))]
mod join;
mod options;
mod order;
mod packing;
mod parts;
mod put;
mod recode;
mod repack;
mod settled;
mod source;
mod stage;
mod stream;
mod tidy;
mod upgrade;
mod writer;

pub use batch::Batch;
pub(super) use context::Writing;
pub use options::{Committed, Condition, PutOptions, Source, Written};
pub(super) use put::SingleWrites;
pub(super) use recode::Recode;
pub(super) use repack::Repack;
pub(crate) use source::checksum_of_start;
pub use upgrade::Upgraded;
pub use writer::Writer;
