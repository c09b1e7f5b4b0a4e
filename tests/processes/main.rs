//! Several real processes on one store: gateways, commands, and `kill -9`.
//!
//! It needs the features `gateway` and `s3`, which `cargo test --workspace` turns on.
//! `LRRC_ROUNDS=100` makes the test of histories a hundred times as long, and `LRRC_SEED` gives the
//! seed of its first round. A seed fixes what each client does, and not how they interleave.

mod actors;
mod beside;
mod client;
#[path = "../faults/files.rs"]
#[allow(dead_code, reason = "other tests use the rest")]
mod files;
mod histories;
mod limits;
mod logs;
mod model;
mod pools;
mod retries;
mod rig;
