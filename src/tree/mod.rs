//! Many objects at once: directory trees into and out of a store, and one store into another.
//!
//! A tree named `dir` is the objects whose names begin with `dir/`. A directory is an empty object
//! whose name ends in `/`, and a symbolic link is an object that holds its target.
//!
//! - `put` has `compare` hold a `walk` of the `source` against what is `stored`, with `marks` to guard
//!   against a lost mount. `entry` writes what has `changed`, unless it has only `moved`. Long lists of
//!   names wait in a `spool`.
//! - `get` plans a tree, and `restore` makes it in the `folders` of a destination. One object goes
//!   through `save`, which draws on `staged`, `sparse` and `salvage`.
//! - `copy` goes from store to store, and `undo` from the history to the present.
//!
//! All go through the names in order, a window at a time, which bounds their memory and
//! keeps neighbours in one pack. This folder may import `store` and all below it.

mod changed;
mod compare;
mod copy;
mod entry;
mod folders;
mod get;
mod marks;
mod moved;
mod options;
mod put;
mod report;
mod restore;
mod salvage;
mod save;
mod source;
mod sparse;
mod spool;
mod staged;
mod stored;
mod undo;
mod walk;

pub use options::TreeOptions;
pub use report::{NotKept, Planned, Skipped, TreeReport};
pub use salvage::Salvaged;
