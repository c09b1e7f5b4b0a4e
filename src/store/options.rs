//! How a store is opened.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rayon::ThreadPool;

use crate::code::NodeId;
use crate::node::Settings;
use crate::shard::{Moment, Pack};

/// Settings for opening or making a [`Store`](crate::Store). None of them is stored.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let store = lrrc::StoreOptions::new().sync(false).open_or_create(dir.path(), None)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct StoreOptions {
    pub(super) sync: bool,
    pub(super) mmap: bool,
    pub(super) nodes: Settings,
    pub(super) pool: Option<Arc<ThreadPool>>,
    pub(super) lock_wait: Duration,
    pub(super) packet_bytes: Option<usize>,
    pub(super) without: Vec<NodeId>,
    pub(super) id_seed: Option<u64>,
    clock: Option<Arc<AtomicU64>>,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            sync: true,
            mmap: true,
            nodes: Settings::default(),
            pool: None,
            lock_wait: Duration::from_secs(5),
            packet_bytes: None,
            without: Vec::new(),
            id_seed: None,
            clock: None,
        }
    }
}

impl StoreOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a write waits until it would survive a power loss. On by default. When off, a
    /// power loss can take both a new version and the one it replaced, and the catalog may have to
    /// be [rebuilt](crate::RepairOptions::rebuild_catalog).
    pub fn sync(mut self, sync: bool) -> Self {
        self.sync = sync;
        self
    }

    /// Whether large source files are read through memory maps, once the program has called
    /// [`allow_memory_maps`](crate::allow_memory_maps). On by default.
    pub fn mmap(mut self, mmap: bool) -> Self {
        self.mmap = mmap;
        self
    }

    /// The pool that works on stripes, in place of rayon's global one. With a pool of one thread
    /// and only local nodes, everything happens in order on the calling thread.
    pub fn thread_pool(mut self, pool: Arc<ThreadPool>) -> Self {
        self.pool = Some(pool);
        self
    }

    /// How long a node may stay silent before it counts as unavailable. By default that is 30 s for
    /// a remote node, and a local disk is waited for.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.nodes = Settings::with_timeout(timeout);
        self
    }

    /// How long a commit waits for other processes' lock, and a repair for another repair. 5 s by
    /// default.
    pub fn lock_wait(mut self, wait: Duration) -> Self {
        self.lock_wait = wait;
        self
    }

    /// The packet size of objects written from now on: 1 to 131,064 bytes. The default suits the
    /// layout and is at most 65,528. Smaller packets make small reads cheaper and all else slower.
    pub fn packet_bytes(mut self, bytes: usize) -> Self {
        self.packet_bytes = Some(bytes);
        self
    }

    /// Makes the ids of writes follow from `seed`, and has waiting count its pauses and not sleep, so
    /// that the fault simulator can replay a history.
    /// No part of the stable interface: two writers with one seed can harm a store.
    #[doc(hidden)]
    pub fn seed_for_simulation(mut self, seed: u64) -> Self {
        self.id_seed = Some(seed);
        self
    }

    pub(super) fn is_simulated(&self) -> bool {
        self.id_seed.is_some()
    }

    /// Takes the time from `seconds`, counted from 1970, so that a test can let weeks pass.
    /// No part of the stable interface.
    #[doc(hidden)]
    pub fn clock_for_simulation(mut self, seconds: Arc<AtomicU64>) -> Self {
        self.clock = Some(seconds);
        self
    }

    /// The present time. In a simulation with no clock it stands still, so that a seed always plays
    /// the same way.
    pub(super) fn now(&self) -> Moment {
        let seconds = match &self.clock {
            Some(seconds) => seconds.load(Relaxed),
            None if self.is_simulated() => 1,
            None => return SystemTime::now().into(),
        };
        (UNIX_EPOCH + Duration::from_secs(seconds)).into()
    }

    /// Seconds since 1970, and never zero.
    pub(super) fn seconds_now(&self) -> u64 {
        Duration::from_nanos(self.now().0).as_secs().max(1)
    }

    /// The size up to which an object shares a pack with others.
    pub(super) fn largest_packed(&self) -> usize {
        const PACKETS: usize = 64;
        let scaled = self.packet_bytes.map(|bytes| bytes.saturating_mul(PACKETS));
        scaled.unwrap_or(usize::MAX).min(Pack::LARGEST_OBJECT)
    }

    /// The length up to which a pack may grow if it has larger objects too.
    pub(super) fn longest_pack(&self) -> u64 {
        const PACKETS: u64 = 512;
        let scaled = self
            .packet_bytes
            .map(|bytes| (bytes as u64).saturating_mul(PACKETS));
        scaled.unwrap_or(u64::MAX).min(Pack::MAX_BYTES)
    }

    /// Treats these nodes as unavailable and leaves them untouched.
    pub fn without(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.without.extend(nodes);
        self
    }
}
