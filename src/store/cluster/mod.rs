//! The nodes: where they are, which is which, who is at hand, and the writer's lock on them.
//!
//! [`Nodes`] is what a store knows for as long as it is open: its `place`s, from `config`. Each
//! operation `probe`s them, and `seating` makes of that a [`Cluster`] of `member`s, which a writer
//! holds the `locks` of. `files` and `reserve` are what every node holds besides shards.
//!
//! This folder may import the files beside it in `store/`.

pub(super) mod config;
mod files;
mod locks;
mod member;
mod nodes;
mod place;
mod probe;
mod reserve;
mod seating;
mod survey;

pub(super) use files::{is_refusal, move_file, read_file, read_header, replace_file, write_file};
pub(super) use member::Member;
pub(super) use nodes::Nodes;
pub(super) use place::{
    Origin, Place, as_listed, custom_places, default_names, listed_places, with_subdirectories,
};
pub(super) use probe::{Identity, Probe, probe_all};
pub(super) use reserve::{keep_reserve, with_reserve};
pub(super) use survey::Cluster;
