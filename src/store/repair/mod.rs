//! Restoring redundancy. Each step leaves a state from which the next repair goes on.
//!
//! Each part is a plan and then its execution. A dry run makes the same plans, and `forecast`s what
//! they would cost. The lock is taken only to mark nodes, commit, name shards and delete.
//!
//! 1. `nodes` chooses the targets, marks them and records new matrices.
//! 2. `files` plans from the nodes' lists. It has `catalog` bring their catalogs up to date and
//!    `strays` clear away dead files, and then rebuilds missing shards. The `nameless` objects of a
//!    migration get any names that have turned up.
//! 3. `scrub` reads everything else. It lets other repairs in, except while it mends what it finds.
//! 4. `compact` gives back the space of dead objects.
//!
//! `steps` does these in order for one `job`, which keeps the `report`.
//!
//! Steps 2 and 3 `mend` an extent: `heal` or `rebuild` writes its shards, by the cached `plans`, and
//! `install` makes them durable. `explain` notes how each was rebuilt, if asked to.
//!
//! `recover` makes a new catalog of what the extents say, and has `locate` find their nodes.
//!
//! This folder may import `check`, `write` and all below them.

mod catalog;
mod compact;
mod explain;
mod files;
mod forecast;
mod heal;
mod install;
mod job;
mod locate;
mod mend;
mod nameless;
mod nodes;
mod options;
mod plans;
mod rebuild;
mod recover;
mod report;
mod scrub;
mod steps;
mod strays;

pub use explain::Explanation;
pub(super) use install::is_whole_file;
pub use options::RepairOptions;
pub(super) use plans::Plans;
pub(super) use rebuild::helpers_among;
pub use report::{NodeRepair, RepairReport};
pub(super) use steps::repair;
