//! Changing what a store is made of: its nodes, its layout, and how many nodes a write may miss.
//!
//! `members` and `settings` only change the roster, within the `limits` of its layouts. `remove` and
//! `rebalance` plan moves over the nodes' `loads`. The `mover` commits them in batches, once
//! `transfer` has written each new shard. `convert` has `write` code the content anew. These three
//! share a `job`, which keeps the time and the report of `options`.
//!
//! This folder may import `repair` and all below it.

mod convert;
mod job;
mod limits;
mod loads;
mod members;
mod mover;
mod options;
mod rebalance;
mod remove;
mod settings;
mod transfer;

pub(super) use convert::convert;
pub(super) use members::{add_locations, add_own, set_nodes};
pub use options::{Added, MoveOptions, MoveReport, NodeOptions};
pub(super) use rebalance::rebalance;
pub(super) use remove::remove;
pub use settings::Settings;
pub(super) use settings::{set_keep, set_max_away, settings};
