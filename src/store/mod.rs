//! The store: objects spread over nodes, written, read, checked and repaired.
//!
//! [`Store`] only delegates. Each folder imports only from those below it here:
//!
//! | Folder | Job |
//! |---|---|
//! | `open` | opening and making a store |
//! | `pool` | adding and removing nodes, rebalancing, converting |
//! | `repair` | rebuilding and healing shards, scrubbing, compacting |
//! | `check` | the health of an extent and of the store, and the margin of safety |
//! | `write` | puts, batches and streams; group commit; rewriting packs |
//! | `read` | objects, readers and listings |
//! | `catalog` | runs and commits, the rules for choosing one, and the only code that commits |
//! | `extent` | content to shards and back |
//! | `cluster` | where the nodes are, who is at hand, and the locks |
//!
//! The files beside them serve all. This folder may import `node`, `shard` and `code`. It never
//! asks which layout is in use.

pub(crate) mod buffers;
mod catalog;
mod check;
mod cluster;
mod error;
mod error_kind;
mod extent;
mod handle;
mod open;
mod options;
mod pool;
mod progress;
mod read;
mod repair;
mod status;
mod waiters;
mod workers;
mod write;

pub use check::{Health, NodeHealth, ObjectHealth, Sharing, VerifyOptions};
#[cfg(fuzzing)]
pub(crate) use cluster::config::Config;
#[cfg(any(feature = "object-store", feature = "gateway"))]
pub(crate) use cluster::random;
pub use error::{Error, Result};
pub use error_kind::ErrorKind;
pub use handle::Store;
pub use options::StoreOptions;
pub use pool::{Added, MoveOptions, MoveReport, NodeOptions, Settings};
pub use progress::Progress;
#[cfg(any(feature = "object-store", feature = "gateway"))]
pub(crate) use read::Chunks;
pub(crate) use read::Place;
pub use read::{Listing, Object, ObjectInfo, Problem, ProblemKind, Reader, Scan, Snapshot};
pub use repair::{Explanation, NodeRepair, RepairOptions, RepairReport};
#[cfg(feature = "gateway")]
pub(crate) use status::Vitals;
pub use status::{NodeState, NodeStatus};
pub(crate) use write::checksum_of_start;
pub use write::{Batch, Committed, Condition, PutOptions, Source, Upgraded, Writer, Written};
