//! Checking a store without changing it.
//!
//! - `inspect` reads the shards of one extent and checks their `packets`. `margin` says how many more
//!   nodes that extent can lose.
//! - A `selection` leads from objects to extents and back.
//! - `inventory` compares the nodes' files with the catalog.
//! - `sharing` finds the nodes that share a disk or a host, `room` says how much more fits, and
//!   `scrubs` reads what repairs have noted on each node.
//! - `observer` tells a finding from a writer's work in progress.
//! - `verify` puts all that together as the store's `health`.
//!
//! This folder may import `read` and all below it.

mod health;
mod inspect;
mod inventory;
mod margin;
mod observer;
mod packets;
mod room;
mod scrubs;
mod selection;
mod sharing;
mod verify;

pub use health::{Health, NodeHealth, ObjectHealth};
pub(super) use inspect::{ExtentHealth, Finding, Inspection, Inspector, WHOLE};
pub(super) use inventory::{Inventory, Lacking, Stray};
pub(super) use observer::{Leftovers, REPAIR_CLAIM, nodes_in_commit, unsound_runs};
pub(super) use scrubs::{read_scrub_record, write_scrub_record};
pub(super) use selection::{Selection, object_health};
pub use sharing::Sharing;
pub use verify::VerifyOptions;
pub(super) use verify::verify;
