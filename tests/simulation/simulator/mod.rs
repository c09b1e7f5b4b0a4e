//! The real store over nodes in memory that fail, judged against a plain map.
//!
//! A [`History`] is a list of events, drawn from a seed by `draw`. `run` plays it on the nodes of
//! `node`, whose files live in a `drive` and may begin in `format_1`. The `world` decides which calls
//! fail, and `holds` has each node's lock and claims. `harm` damages the files, `operate` calls the
//! store, `answer` takes what it says into the `model` of what each read may return, and `oracle`
//! checks the rest. The targets in `fuzz/` include this folder too, so it imports only `lrrc`,
//! `crc-fast` and `rayon`.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `LRRC_SIM_SEED` | the first seed; 0 by default. A seed also gives the store's ids |
//! | `LRRC_SIM_COUNT` | how many histories; 400 by default, or 1 if a seed is given |
//! | `LRRC_SIM_KIND` | `sequential`, [`concurrent`](crate::concurrent), `both` of those, [`pool`](crate::pool), or by default `all`, in which a fifth are of pools |
//! | `LRRC_SIM_LAYOUT` | play only those of one layout. Rare failures gather in `rs:1+2` |
//! | `LRRC_SIM_FORMAT` | play only those that begin in this format. Rare failures gather in 1 |
//! | `LRRC_SIM_EVENTS` | play only those with at least this many events |
//! | `LRRC_SIM_TROUBLE` | of concurrent ones, play only those with `WeakNode`, `FullDisks`, `RemovedLock`, `UnseenClaims` or `None` |
//! | `LRRC_SIM_SECONDS` | begin no history after this long |
//! | `LRRC_SIM_TRACE` | replay a failure with every node's files shown after each event, or if it is concurrent with every call to a node |
//!
//! # What happens in a history
//!
//! Layouts are mostly `exact`, `mbr` and `rs:4+2`, with others of every family. Packets are 1 to 100
//! bytes, so a small object has many stripes and a large one several groups. The operations are
//! put, replace, delete, batch, each kind of repair, a rebuilt catalog, and a stream that stays open
//! across any of those. Packs are rewritten and runs merged on the way, and some histories begin in
//! format 1. In one history of six, one node or all offer no claims, like those of release 0.2.
//!
//! - **Power loss:** any subset of the unsynced creations, renames and removals survives. Unsynced
//!   data is kept, lost, cut short or torn in 64-byte sectors.
//! - **Kill:** the process stops at any step. Its unsynced work stays visible, and a later power
//!   loss can still take it.
//! - **Silent bad write:** a write reports success and is torn, lost, or lands elsewhere in its file
//!   or in another.
//! - **Refusal:** one I/O error, a full or read-only disk, a node that loses power in mid-operation.
//! - **Rot:** a flipped bit, a zeroed run, a bad sector; a file cut, grown, removed or overwritten
//!   by another; a digit of a name changed; an empty file named like a later write; a lost marker;
//!   a bad packet on every node.
//! - **Whole nodes** leave and return, are wiped, or are replaced by an old copy of themselves, by a
//!   node of a clone that has gone on, or by one of another store.
//!
//! # What must hold
//!
//! A node is *sound* for an object if it is at hand, missed no write of it, and has not been harmed
//! since it was last repaired. The model counts these without asking the store, and asks for the
//! last value only where the nodes at hand are bound to choose its commit.
//!
//! | Sound nodes | A read gives |
//! |---|---|
//! | k or more | the last acknowledged value, or that of a later unacknowledged write, whole |
//! | 1 to k − 1 | the same, or `Unrecoverable` |
//! | none | some value that the object once had, or `Unrecoverable` |
//!
//! - A process changes a node only under its own lock or one of its own claims.
//! - A write succeeds if no more nodes are out than the layout allows.
//! - A repair, even one that is cut off, leaves readable every byte that was, unless a node drops or
//!   misplaces its writes.
//! - After a complete repair `verify` is clean and no spare file is left. Every history ends with
//!   one, then a power loss, then the loss of n − k nodes, and everything must still read.
//! - `verify` promises no more losses than can be borne. Reads, checks and dry runs write nothing.

mod answer;
pub mod dice;
pub mod draw;
pub mod drive;
mod format_1;
mod harm;
pub mod history;
mod holds;
pub mod model;
pub mod node;
mod operate;
mod oracle;
pub mod run;
pub mod trace;
pub mod world;

pub use history::History;
