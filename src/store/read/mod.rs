//! Reading, which takes no lock and writes nothing.
//!
//! - `reading` follows the catalog for one operation or one `snapshot`, and opens each extent as an
//!   `extent_reader`.
//! - An `object` reads its pieces from those: into memory, in `chunks`, through a `reader`, or to
//!   an `output` file. `small` is a short cut for small objects.
//! - `info` is an object's metadata, and `problem` what its reads have found wrong.
//! - A job that reads many objects sorts them by `place`, and `ahead` announces them to the disks.
//! - `walk` goes through entries by name, and `owners` finds the entries of an extent.
//!
//! This folder may import `catalog` and all below it.

mod ahead;
mod chunks;
mod extent_reader;
mod info;
mod object;
mod output;
mod owners;
mod place;
mod problem;
mod reader;
mod reading;
mod small;
mod snapshot;
mod walk;

#[cfg(any(feature = "object-store", feature = "gateway"))]
pub(crate) use chunks::Chunks;
pub use info::ObjectInfo;
pub use object::Object;
pub(super) use owners::Owners;
pub(crate) use place::Place;
pub(super) use problem::absence;
pub use problem::{Problem, ProblemKind};
pub use reader::Reader;
pub(super) use reading::Reading;
pub use snapshot::{Listing, Scan, Snapshot};
pub(super) use walk::{Versions, Walk};
