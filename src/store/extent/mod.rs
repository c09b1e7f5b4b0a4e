//! Extents: content to shards and back. Nothing here knows which objects an extent holds.
//!
//! - Writing: a `draft` is an extent that no commit names yet. `encode` writes its shards, each
//!   through a `sink`.
//! - Reading: `shards` opens them again, and `gather` makes any wanted packets out of stored ones.
//!   `decode` uses that for content, and `remake` for whole shards. `solved` caches the matrices,
//!   and `lost` says which bytes could not be made.
//! - Speed: `ahead` tells the nodes what a job will read, `links` finds the hosts that are slow to
//!   reach, and `order` sorts extents as they lie on the disks. `rows` are a worker's buffers.
//!
//! This folder may import `cluster`.

mod ahead;
mod decode;
mod draft;
mod encode;
mod gather;
mod links;
mod lost;
mod order;
mod remake;
mod rows;
mod shards;
mod sink;
mod solved;

pub(super) use decode::Decoded;
pub(super) use draft::{Counters, Draft, Intent, WrittenExtent};
pub(super) use encode::{Content, Encoders, Encoding};
pub(super) use gather::Gather;
pub(super) use lost::{has_too_many_holes, joined, lost_ranges};
pub(super) use order::in_disk_order;
pub(super) use remake::Output;
pub(super) use rows::Rows;
pub(super) use shards::{Access, OpenExtent, Shard, ShardSet, Traffic};
pub(super) use sink::Sink;
