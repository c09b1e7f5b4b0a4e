//! The catalog: which objects the store holds, and where. `docs/reliability.md` has the protocol.
//!
//! - Reading: `head` finds the current commit in each node's `holding` by the rules in `choose`, or
//!   has `format1` make one up for a store of that format. A `view` looks into it, through `records`
//!   and `runs`.
//! - Writing: a `session` holds the locks, and its `transaction` gathers `edits` and commits them,
//!   with `publish` writing the files. No other code commits.
//! - `state` is what the threads of a process share.
//!
//! This folder may import `extent` and `cluster`.

mod choose;
mod edits;
mod format1;
mod head;
mod holding;
mod publish;
mod records;
mod runs;
mod session;
mod state;
mod transaction;
mod view;

pub(super) use edits::{SMALL_PACK, tabulate};
pub(super) use format1::{HalfCommitted, NAMELESS, Scope, is_nameless};
pub(super) use head::{Basis, Head};
pub(super) use publish::copy_catalog;
pub(super) use session::Session;
pub(super) use state::Catalog;
pub(super) use transaction::{Outcome, Transaction};
pub(super) use view::{Entries, View};
