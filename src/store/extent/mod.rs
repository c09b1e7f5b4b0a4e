//! Extents: content to shards and back. Nothing here knows which objects an extent holds.
//!
//! A `draft` is an extent that no commit names yet. `encode` writes its shards through `sink`s, and
//! `shards` opens them again. `gather` makes any wanted packets out of stored ones, for `decode` and
//! to `remake` shards alike, by a matrix that is `solved` once. It tells the nodes `ahead` what it will read,
//! and keeps off slow `links`. Encoding and gathering both work in a worker's `rows`. A job on many
//! extents takes them in the `order` of the disks.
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
