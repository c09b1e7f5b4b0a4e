//! Histories in which two or three processes use one store at once.
//!
//! A [`Plan`] gives each actor a few tasks, and is drawn from a seed by `draw`. Each process is a
//! `client` with a `Store` of its own, on the nodes of [`simulator`](crate::simulator). Its
//! operation runs in a `coroutine`, which is suspended before every call to a node. `run` resumes
//! the one that `schedule` chooses, and sets off the `faults`. Every answer goes into the `journal`,
//! `order` looks for an order that explains them all, `checks` judges what a check or a repair
//! reports, and `aftermath` tries what is left on the nodes.
//!
//! # What happens in a history
//!
//! The tasks are puts, streams, batches, deletes, conditional writes, reads, checks and repairs.
//! A process runs for a burst of calls, gives way when it finds another in its way, and may stall
//! until others have finished whole operations.
//!
//! A process may be killed at any step, or all may lose their power. The actor then goes on in a new
//! process, which mostly tries the same operation again. A history also has at most one of these:
//!
//! - **One weak node,** which leaves and returns, fails a call, rots, or is wiped.
//! - **Full disks.** Other data fills some or all of them, and may leave again.
//! - **A removed lock file,** so that two processes hold the lock.
//! - **A writer whose claims nobody sees,** so that a repair takes it for dead.
//!
//! # What must hold
//!
//! - The operations on each name are linearizable, with what `NotFound`, `ConditionFailed`, `settled`
//!   and `Written::replaced` report. A write that failed or was cut off may take effect, but not after
//!   an acknowledged operation that began later. A read may see a write that is not yet acknowledged
//!   and is then lost: with its one node, with the power, or to a second holder of the lock.
//! - What was acknowledged survives a power loss and the loss of a node, also where there was nothing
//!   left to do. That is tried on a copy of the drives, right after the answer.
//! - A check of a store that has met no fault finds it healthy, with no leftovers and no advice to
//!   rebuild the catalog. No check or repair calls anything lost. Reads and checks write nothing.
//! - Unless a node or a lock has failed, no operation does, except with `Locked` where a node offers
//!   no claims or two repairs meet. A read fails only in a bucket, if its object is written meanwhile.
//! - On full disks, deleting and then repairing makes the store whole.
//! - At the end a repair makes the store whole, with no litter, and any k nodes can be read.

mod aftermath;
mod checks;
mod client;
pub mod coroutine;
mod draw;
mod faults;
mod journal;
mod order;
pub mod plan;
mod run;
pub mod schedule;
mod shared;

pub use plan::Plan;
pub use run::Outcome;
