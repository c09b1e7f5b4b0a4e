//! The nodes: where they are, which is which, who is at hand, and the writer's lock on them.
//!
//! - [`Nodes`] is what a store knows for as long as it is open: its `place`s, from `config`.
//! - Each operation makes a `survey`. It `probe`s the places, and `locate` finds each node among
//!   them. The result is a [`Cluster`] of `member`s.
//! - A writer gets `permits` for those: the `locks`, after its turn in the `queue`, or claims.
//! - Besides shards, every node holds small `files`, a `reserve` and a `pack_reserve`. The `markers`
//!   say which node is which, and have the `codes`.
//! - `room` chooses the nodes of a new extent, by the rule in `spread`.
//! - `outside` writes to a node that is about to join, or has left.
//!
//! This folder may import the files beside it in `store/`.

mod codes;
pub(super) mod config;
mod files;
mod locate;
mod locks;
mod markers;
mod member;
mod nodes;
mod outside;
pub(super) mod pack_reserve;
mod permits;
mod place;
mod probe;
mod queue;
mod reserve;
mod room;
mod spread;
mod survey;

pub(super) use files::{is_refusal, move_file, read_file, read_header, replace_file, write_file};
pub(super) use markers::STAGED_MARKER;
pub(super) use member::Member;
pub(super) use nodes::Nodes;
pub(crate) use nodes::random;
pub(super) use permits::{Claims, Hold, Unclaimed};
pub(super) use place::{
    Origin, Place, as_listed, custom_places, default_names, listed_places, with_subdirectories,
};
pub(super) use probe::{Identity, Probe, latest_roster, probe_all};
pub(super) use queue::{Turn, Wait};
pub(super) use reserve::{
    COMMIT_ROOM, extra_reserve, give_up_reserve, keep_reserve, reserved_bytes, with_reserve,
};
pub(super) use room::IfFull;
pub(super) use spread::{Room, Rooms, UNKNOWN_ROOM, first_fit, most_in_zone};
pub(super) use survey::Cluster;
