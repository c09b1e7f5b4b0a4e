//! Reading, which takes no lock and writes nothing.
//!
//! A `reading` follows the catalog for one operation or one `snapshot`, and opens each extent as an
//! `extent_reader`. An `object` reads its pieces from those: into memory, through a `reader`, or to
//! an `output` file, and `small` is a short cut. `info` and `problem` are what it tells of itself.
//!
//! This folder may import `catalog` and all below it.

mod extent_reader;
mod info;
mod object;
mod output;
mod problem;
mod reader;
mod reading;
mod small;
mod snapshot;

pub use info::ObjectInfo;
pub use object::Object;
pub(super) use problem::absence;
pub use problem::{Problem, ProblemKind};
pub use reader::Reader;
pub(super) use reading::{Reading, Walk};
pub use snapshot::{Listing, Scan, Snapshot};
