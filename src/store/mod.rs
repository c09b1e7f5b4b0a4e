//! The store: objects spread over nodes, written, read, checked and repaired.
//!
//! - Finding things: `open` and `create` settle the `places`, `roster` says which node is where,
//!   `catalog` which files they hold, and `shards` opens those of one version.
//! - Writing: `session` locks, `encode` stages, `commit` makes it current. `put`, `writer` and
//!   `batch` are the ways in.
//! - Reading: `gather` makes any wanted packets out of stored ones, for `object` and `repair` alike.
//! - Checking: `inspect` judges one object, for `verify` and `repair`.
//!
//! This folder may import `node`, `shard` and `code`. It never asks which layout is in use.

mod batch;
mod catalog;
mod commit;
mod config;
mod create;
mod encode;
mod error;
mod gather;
mod inspect;
mod locks;
mod object;
mod open;
mod options;
mod places;
mod probe;
mod progress;
mod put;
mod reader;
mod repair;
mod roster;
mod rows;
mod session;
mod shards;
mod sink;
mod snapshot;
mod verify;
mod workers;
mod writer;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use lrrc_kernels::Kernel;

pub use batch::Batch;
#[cfg(fuzzing)]
pub(crate) use config::Config;
pub use error::{Error, Result};
pub use inspect::{ObjectHealth, Problem, ProblemKind};
pub use object::{Object, ObjectInfo};
pub use options::StoreOptions;
pub use progress::Progress;
pub use put::{Committed, Condition, PutOptions, Source, Written};
pub use reader::Reader;
pub use repair::{NodeRepair, RepairOptions, RepairReport};
pub use roster::{NodeState, NodeStatus};
#[cfg(feature = "object-store")]
pub(crate) use session::random;
pub use snapshot::{Listing, Snapshot};
pub use verify::{Health, NodeHealth, VerifyOptions};
pub use writer::Writer;

use crate::code::{Layout, NodeId};
use crate::shard::{Cut, Name, StoreId};
use crate::sync::Unpoisoned;

/// Objects spread over the nodes of one [`Layout`].
///
/// A `Store` is a cheap handle: clone it, or share it between threads. Every operation looks at
/// the nodes afresh, so they may leave and return while it is open. Readers take no lock. Writers
/// in one process share a lock that keeps other processes out only while a write is under way.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    meter: Option<Arc<progress::Meter>>,
}

struct Shared {
    id: StoreId,
    layout: Layout,
    cut: Cut,
    kernel: Kernel,
    options: StoreOptions,
    places: Vec<places::Place>,
    /// The store's own directory, if it was opened by one.
    directory: Option<PathBuf>,
    warnings: Vec<String>,
    workers: workers::Workers,
    /// Held while versions are committed or markers change, never while content moves.
    ledger: Mutex<commit::Ledger>,
    drafts: Mutex<session::Drafts>,
    repairing: AtomicBool,
}

impl Drop for Shared {
    /// Closing a connection takes a round trip, so all are closed at once.
    fn drop(&mut self) {
        self.workers.ask(std::mem::take(&mut self.places), drop);
    }
}

impl Store {
    /// Opens the store in `directory`, with default options.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        StoreOptions::new().open(directory)
    }

    /// Makes a store whose nodes are `node-1` to `node-n` in `directory`, with default options.
    pub fn create(directory: impl AsRef<Path>, layout: Layout) -> Result<Self> {
        StoreOptions::new().create(directory, Some(layout), &[])
    }

    /// The code that this store uses.
    pub fn layout(&self) -> Layout {
        self.shared.layout
    }

    /// The random text that tells this store's nodes from those of any other.
    pub fn id(&self) -> String {
        self.shared.id.to_string()
    }

    /// The kernel that does this store's arithmetic.
    pub fn kernel(&self) -> Kernel {
        self.shared.kernel
    }

    /// What was wrong with `lrrc.toml` when the store was opened in spite of it.
    pub fn warnings(&self) -> &[String] {
        &self.shared.warnings
    }

    /// Whether writes wait until they would survive a power loss.
    pub(crate) fn syncs(&self) -> bool {
        self.shared.options.sync
    }

    /// Runs `work` on every task on the store's workers, and stops at the first error.
    pub(crate) fn for_each<T: Send>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        self.shared
            .workers
            .run(tasks, |(): &mut (), task| work(task))
    }

    /// The same for tasks that each write an object to `target`. Remote nodes buffer what they are
    /// sent, so with those the large objects are held back and then done one at a time.
    pub(crate) fn for_each_object<T: Send>(
        &self,
        target: &Self,
        tasks: impl Iterator<Item = T> + Send,
        size: impl Fn(&T) -> u64 + Sync,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        const LARGE: u64 = 1 << 20;
        let remote = self.shared.workers.is_remote() || target.shared.workers.is_remote();
        let large = Mutex::new(Vec::new());
        target.for_each(tasks, |task| {
            if !remote || size(&task) <= LARGE {
                return work(task);
            }
            large.unpoisoned().push(task);
            Ok(())
        })?;
        let large = std::mem::take(&mut *large.unpoisoned());
        large.into_iter().try_for_each(work)
    }

    /// The directories on this machine that belong to the store: its own, and its nodes'.
    pub fn directories(&self) -> Vec<&Path> {
        let nodes = self.shared.places.iter().filter_map(|p| p.path.as_deref());
        let own = self.shared.directory.as_deref();
        own.into_iter().chain(nodes).collect()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store")
            .field("id", &self.id())
            .field("layout", &self.layout())
            .finish_non_exhaustive()
    }
}

fn checked_name(name: &[u8]) -> Result<Name> {
    Name::new(name).ok_or_else(|| {
        let (size, most) = (name.len(), Name::MAX_BYTES);
        Error::invalid(format!("a name has 1 to {most} bytes, not {size}"))
    })
}

fn check_nodes(layout: Layout, nodes: &[NodeId]) -> Result<()> {
    let n = layout.n();
    match nodes.iter().find(|node| node.number() > n) {
        Some(node) => Err(Error::invalid(format!(
            "{layout} has nodes 1 to {n}, and no node {node}"
        ))),
        None => Ok(()),
    }
}
