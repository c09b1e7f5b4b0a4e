//! The catalog: which objects the store holds, and where. `docs/reliability.md` has the protocol.
//!
//! - Reading: `head` finds the current commit in each node's `holding` by the rules in `choose`, or
//!   has `format1` make one up for a store of that format. A `view` looks into it, through `records`
//!   and `runs`.
//! - Writing: a `session` holds the lock, and its `transaction` gathers `edits`. `protocol` commits
//!   them, with `publish` writing the files. No other code commits. `membership` changes the roster,
//!   and `keeping` makes history.
//! - `deletion` says which files may go. `absence` notes since when nodes have been away.
//! - `state` is what the threads of a process share.
//!
//! This folder may import `extent` and `cluster`.
//!
//! # Invariants
//!
//! A commit that would break one of these stops with an error, and deletes nothing.
//!
//! | Invariant | Checked in |
//! |---|---|
//! | A commit is made under the lock. | `invariants` |
//! | Its counter is above that of its base, and of every object and extent that it names. | `invariants` |
//! | Every piece of an object or a kept version lies in an extent that has a record. | `invariants` |
//! | A record counts the pieces that those have of its extent, and goes with the last of them. | `invariants` |
//! | A commit reads back as itself. | `invariants` |
//! | A record names only nodes of the roster, and no placement unless the store is a pool. | `transaction` |
//! | Its roster is that of its base, or else it has a quorum under both. | `transaction`, `membership` |
//! | Its base is still current: no other committer has written to its nodes, before or after it. | `protocol` |
//! | Each new extent is whole, with the present matrices, on all but w of its nodes. | `protocol` |
//! | No other process has taken the writer of a new extent for dead. | `protocol` |
//! | A file is deleted only under the lock, and only by the one rule. | `deletion` |
//!
//! # The order of locks
//!
//! A thread that holds one of these takes only later ones.
//!
//! 1. The one repair of a process, and then the claim `repair` of all processes.
//! 2. The lead of a group commit, the right to tidy, and a batch's intent or its view.
//! 3. The process's turn, then a ticket among other processes, then the lock of every node. A
//!    [`Session`] is these three. It never waits for a client, or for the pool of workers.
//! 4. Mutexes that guard a value in memory, and are never held during a call to a node.
//!
//! A writer's own claim has a name that nobody else asks for, so nobody waits for it.

pub(super) mod absence;
mod choose;
mod deletion;
mod edits;
mod format1;
mod head;
mod holding;
mod invariants;
mod keeping;
mod membership;
mod protocol;
mod publish;
mod records;
mod runs;
mod session;
mod state;
mod transaction;
mod view;

pub(super) use deletion::{Evidence, File, Standing, Verdict, delete, verdict};
pub(super) use edits::{SMALL_PACK, tabulate};
pub(super) use format1::{HalfCommitted, NAMELESS, Scope, has_old_marker, is_nameless};
pub(super) use head::{Head, Ruling};
pub(super) use protocol::Outcome;
pub(super) use publish::copy_catalog;
pub(super) use session::{Session, durable_view};
pub(super) use state::{Catalog, mark_diverged};
pub(super) use transaction::Transaction;
pub(super) use view::View;
