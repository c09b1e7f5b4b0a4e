//! Stores of format 1, which have no catalog. No other code knows their rules.
//!
//! `names` makes a commit of the names of their files, which is only in memory. Readers use it as
//! any other, and `lagging` says which nodes are behind it. The first writer stores that commit,
//! which is all that a `migration` takes. Where there is no room for it, `tombstones` delete objects
//! as format 1 did.

mod lagging;
mod migration;
mod names;
mod tombstones;

pub(in crate::store) use lagging::{HalfCommitted, Lagging};
pub(in crate::store) use migration::has_old_marker;
pub(super) use migration::{
    Migration, announce, commit_before_all, has_only_old_files, is_migrated, marker_for_witness,
    shut_out_old_releases, would_lose_a_name,
};
pub(super) use names::read;
pub(in crate::store) use names::{NAMELESS, Scope, is_nameless};
pub(super) use tombstones::write_tombstones;
