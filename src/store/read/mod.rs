//! Reading, which takes no lock and writes nothing.
//!
//! A `reading` follows the catalog for one operation or one `snapshot`, and opens each extent as an
//! `extent_reader`. An `object` reads its pieces from those: into memory, in `chunks`, through a
//! `reader`, or to an `output` file, and `small` is a short cut. `info` and `problem` are what it tells
//! of itself. A job that reads many objects goes by their `place`, and keeps the disks `ahead` of it.
//! A `walk` goes through entries by name, and `owners` finds those of an extent.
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
