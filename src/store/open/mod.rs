//! From a directory, or a list of nodes, to an open store: one that is `existing`, or one to `create`.
//!
//! This folder may import `catalog` and all below it.

mod create;
mod existing;

pub(super) use create::restore_config;
pub(super) use existing::Opened;
