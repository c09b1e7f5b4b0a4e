//! Writing objects.
//!
//! - Every write starts from a `context`, and so does an `upgrade`.
//! - A `stage` takes content from any `source`, by way of a `stream` if its length is unknown.
//! - Large content becomes one or more extents (`parts`), which are written without the lock and
//!   committed by `put`. Small content waits in the `group` for a pack and a commit that it shares
//!   with other threads' writes.
//! - Either way the commit applies a `change`, which says what becomes of the name. `order` decides
//!   between overlapping writes of one process.
//! - `writer`, `join` and `batch` are the other ways in. A batch fills packs by the rules in
//!   `packing`, and `settled` tells it what is stored already.
//! - After a write, `tidy` has `repack` give back the dead space in packs, and `expiry` remove old
//!   versions. `recode` gives large objects another layout.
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
