//! Extents that are being written, and the counters that this process gives to its writes.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::shard::{CatalogFile, ExtentId, Role, StoreId, Version};
use crate::store::cluster::{Cluster, write_file};
use crate::store::error::{Error, Result};
use crate::sync::Unpoisoned;

/// The writes that this process has begun.
pub(in crate::store) struct Drafts(Mutex<State>);

#[derive(Default)]
struct State {
    /// No write begun here, and none seen on the nodes, has a higher counter.
    last_counter: u64,
    /// Extents and intents that no commit names yet, and whose files are not litter for all that.
    open: HashSet<Version>,
    /// Only in a simulation. A real store asks the system each time, which also holds across a fork.
    seeded: Option<ChaCha8Rng>,
}

impl Drafts {
    pub fn new(seed: Option<u64>) -> Self {
        Self(Mutex::new(State {
            seeded: seed.map(ChaCha8Rng::seed_from_u64),
            ..State::default()
        }))
    }

    pub fn last_counter(&self) -> u64 {
        self.0.unpoisoned().last_counter
    }

    /// Makes later writes count on from above `counter`.
    pub fn pass(&self, counter: u64) {
        let mut state = self.0.unpoisoned();
        state.last_counter = state.last_counter.max(counter);
    }

    /// The version of a write that begins now.
    pub fn next_version(&self) -> Result<Version> {
        let mut state = self.0.unpoisoned();
        let id = match &mut state.seeded {
            Some(seeded) => seeded.next_u64(),
            None => u64::from_le_bytes(random()?),
        };
        // An id that began with a zero byte would put an extent in the catalog's folder.
        let id = if id >> 56 == 0 { !id } else { id };
        let counter = state.last_counter.checked_add(1);
        let counter = counter.ok_or_else(|| Error::invalid("the store has no counters left"))?;
        state.last_counter = counter;
        Ok(Version { counter, id })
    }

    pub fn is_open(&self, version: Version) -> bool {
        self.0.unpoisoned().open.contains(&version)
    }
}

/// An empty file on each node, which says that extents with counters up to its own are being
/// written. If their writer dies, a later one knows by it that they were abandoned.
pub(in crate::store) struct Intent {
    version: Version,
    cluster: Arc<Cluster>,
    drafts: Arc<Drafts>,
    /// Set if some shard could not be removed, so that the evidence stays with it.
    is_needed: AtomicBool,
}

impl Intent {
    /// One intent serves this many counters, so that a batch does not need one for each extent.
    const COUNTERS: u64 = 1 << 16;

    pub fn declare(drafts: &Arc<Drafts>, cluster: &Arc<Cluster>, first: Version) -> Self {
        let counter = first.counter.saturating_add(Self::COUNTERS);
        let version = Version { counter, ..first };
        drafts.0.unpoisoned().open.insert(version);
        let name = CatalogFile::Intent(version).to_string();
        cluster.write_all(|_, node| write_file(node, &name, &[]));
        Self {
            version,
            cluster: Arc::clone(cluster),
            drafts: Arc::clone(drafts),
            is_needed: AtomicBool::new(false),
        }
    }

    pub fn covers(&self, version: Version) -> bool {
        version.counter <= self.version.counter
    }
}

impl Drop for Intent {
    fn drop(&mut self) {
        if !self.is_needed.load(Relaxed) {
            (self.cluster).discard(&[CatalogFile::Intent(self.version).to_string()]);
        }
        self.drafts.0.unpoisoned().open.remove(&self.version);
    }
}

/// An extent from before its first byte to its commit. Dropped before that, it removes its files.
pub(in crate::store) struct Draft {
    pub extent: ExtentId,
    cluster: Arc<Cluster>,
    drafts: Arc<Drafts>,
    /// One that is written within a commit has the commit's.
    intent: Option<Arc<Intent>>,
    kept: bool,
}

impl Draft {
    pub fn new(
        drafts: &Arc<Drafts>,
        cluster: &Arc<Cluster>,
        version: Version,
        intent: Option<Arc<Intent>>,
    ) -> Self {
        drafts.0.unpoisoned().open.insert(version);
        Self {
            extent: ExtentId::new(version),
            cluster: Arc::clone(cluster),
            drafts: Arc::clone(drafts),
            intent,
            kept: false,
        }
    }

    /// From here on some node may have a commit that names it.
    pub fn keep(&mut self) {
        self.kept = true;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let shard = self.extent.file(Role::Shard).to_string();
        let is_gone = self.kept || self.cluster.discard(&[shard]);
        if let Some(intent) = self.intent.as_ref().filter(|_| !is_gone) {
            intent.is_needed.store(true, Relaxed);
        }
        self.drafts.0.unpoisoned().open.remove(&self.extent.version);
    }
}

pub(in crate::store) fn random_store_id() -> Result<StoreId> {
    random().map(StoreId)
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::io("get random bytes")(std::io::Error::other(error.to_string())))?;
    Ok(bytes)
}
