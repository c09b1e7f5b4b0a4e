//! Histories in which a store gains and loses nodes, and changes its w and its layout.
//!
//! A [`History`] is a list of events, drawn from a seed by `draw`. `run` plays it on the nodes of
//! [`simulator`](crate::simulator), which it calls *sites*, since a node's number is the store's to
//! give. Most events are a `round`, in which one `client` or two each run an operation under faults.
//! `judge` takes their answers into the `model`, `probe` tries copies of the drives, and `recover`
//! makes the store whole. `upsets` has the clones and the outages, and `nights` the kept versions.
//!
//! # What happens in a history
//!
//! A store of any family is made on n sites or more, so that it has format 2 or 3. Nodes are added,
//! given zones and capacities, and removed live or dead, also more than w at once. A removed node comes
//! back with all that it had. w is changed, and the store is rebalanced and converted. Large objects
//! are cut into several extents. Beside any of these, a second process may write, read, repair, or make
//! another change. Each process keeps its store open until it dies, and may lack a node that was added.
//!
//! One store in three keeps what is replaced. Its clock moves on by seconds, hours or years, and its
//! objects are also purged and brought back by an undo.
//!
//! The faults are those of the other kinds: a kill or a power loss at any step, refused calls, silent
//! bad writes, full disks, rot, and nodes that leave, are wiped, or are swapped for an old copy, a
//! clone's or a stranger's. An event is skipped if more nodes would then be *suspect* than every layout in
//! use can lose, or no more than w would be sound. Only an *outage* goes past that budget: any nodes are
//! away during an operation, and often just the others during the next. No store has format 1.
//!
//! # What must hold
//!
//! - Every read gives the last acknowledged value, or that of a later unacknowledged write.
//! - That stays so on a copy of the drives that loses its power, and so many nodes that with the
//!   suspects they are all that the layout bears. In a conversion that is the lower of two margins. After a
//!   cut, a check of such a copy finds no extent with less.
//! - On any few nodes, a listing that calls itself complete is true.
//! - An acknowledged change of the members, of w or of the layout stays.
//! - With no fault and no suspect, every change succeeds and finishes, or is refused as invalid. So does
//!   the removal of all suspects, if the rest are a majority. A write succeeds with up to w suspects.
//! - At the end, each change that was cut off finishes when it is run again. A repair then leaves the
//!   store healthy, with n shards of each extent and no other file, and any zone can be lost.
//! - As of any earlier time, a read gives what it would have given then. It is refused only if that is
//!   longer ago than versions are kept. Once all is deleted and that time has passed, no shard is left.
//! - With every catalog deleted, a rebuilt one gives each live name its current bytes.

mod client;
mod draw;
pub mod history;
mod judge;
mod model;
mod nights;
mod probe;
mod recover;
mod round;
mod run;
mod upsets;

pub use history::History;
pub use run::Outcome;
