//! The real binary on real file systems: other users, mounts, full and hung disks, and power cuts.
//!
//! Every test needs root, and so is ignored until `scripts/test-machine` runs it.
#![cfg(all(target_os = "linux", feature = "cli"))]

mod disk;
#[path = "../faults/files.rs"]
mod files;
mod full;
mod hangs;
mod mounts;
mod names;
mod pools;
mod read_only;
mod restores;
mod rig;
mod room;
mod syncs;
mod users;
