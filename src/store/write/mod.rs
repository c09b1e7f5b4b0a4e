//! Writing objects.
//!
//! A `stage` takes content from any source. What is large becomes an extent, and `put` commits it.
//! What is small waits in the `group` for a pack and a commit that it shares with other threads'
//! writes. Either way it is a `change`, which says what becomes of the name. `writer`, `batch` and
//! `join` are the other ways in, and `repack` gives back the space that changes leave in packs.
//!
//! This folder may import `read` and all below it.

mod batch;
mod change;
mod group;
#[cfg(any(feature = "object-store", feature = "gateway"))]
mod join;
mod options;
mod put;
mod repack;
mod stage;
mod writer;

pub use batch::Batch;
pub(super) use group::Group;
pub use options::{Committed, Condition, PutOptions, Source, Written};
pub(super) use put::Writing;
pub(super) use repack::Repack;
pub use writer::Writer;
