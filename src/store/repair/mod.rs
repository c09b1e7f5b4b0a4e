//! Restoring redundancy. Each step leaves a state from which the next repair goes on.
//!
//! 1. Under the lock, `prepare` marks the nodes and records new matrices, `level` brings their
//!    catalogs up to date, and `strays` clears away dead files. Missing shards are then rebuilt, and
//!    the `nameless` objects of a migration get any names that have turned up.
//! 2. Without the lock, `scrub` reads everything else, and takes the lock again for what it finds.
//! 3. `compact` gives back the space of dead objects.
//!
//! Both of the first two `mend` an extent: `heal` or `rebuild` writes its shards, by the `plans`,
//! and `install` makes them durable. `run` does the steps in order, for one `job`, which keeps the
//! `report`. `recover` makes a new catalog of what the extents say.
//!
//! This folder may import `check`, `write` and all below them.

mod compact;
mod heal;
mod install;
mod job;
mod level;
mod mend;
mod nameless;
mod options;
mod plans;
mod prepare;
mod rebuild;
mod recover;
mod report;
mod run;
mod scrub;
mod strays;

pub use options::RepairOptions;
pub use report::{NodeRepair, RepairReport};
pub(super) use run::repair;
