//! What a store knows of its nodes for as long as it is open.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use lrrc_kernels::Kernel;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::place::Place;
use super::probe::{Probe, probe_again};
use super::queue::Queue;
use crate::code::Layout;
use crate::node::{self, NodeKind};
use crate::shard::StoreId;
use crate::store::error::{Error, Result};
use crate::store::options::StoreOptions;
use crate::store::workers::{Crew, Reach, Workers};
use crate::sync::Unpoisoned;

/// How long the probes that opened a remote store may stand in for a fresh look.
const RECENT: Duration = Duration::from_millis(250);

pub(in crate::store) struct Nodes {
    pub id: StoreId,
    pub layout: Layout,
    pub kernel: Kernel,
    pub options: StoreOptions,
    pub places: Vec<Place>,
    /// The store's own directory, if it was opened by one.
    pub directory: Option<PathBuf>,
    pub workers: Workers,
    pub(super) queue: Queue,
    /// Only in a simulation. A real store asks the system each time, which also holds across a fork.
    seeded: Option<Mutex<ChaCha8Rng>>,
    first_probes: Mutex<Option<(Instant, Vec<Probe>)>>,
    notices: Mutex<Vec<String>>,
}

impl Nodes {
    pub fn new(
        (id, layout): (StoreId, Layout),
        options: &StoreOptions,
        places: Vec<Place>,
        directory: Option<&Path>,
    ) -> Result<Self> {
        Ok(Self {
            id,
            layout,
            kernel: node::kernel()?,
            workers: Self::workers_for(options, &places),
            options: options.clone(),
            places,
            directory: directory.map(Path::to_owned),
            queue: Queue::default(),
            seeded: (options.id_seed).map(|seed| Mutex::new(ChaCha8Rng::seed_from_u64(seed))),
            first_probes: Mutex::default(),
            notices: Mutex::default(),
        })
    }

    pub fn workers_for(options: &StoreOptions, places: &[Place]) -> Workers {
        let reach = if places.iter().any(|p| p.node.kind() != NodeKind::Disk) {
            Reach::Network
        } else if places.iter().any(|place| place.path.is_some()) {
            Reach::Directories
        } else {
            Reach::Program
        };
        Workers::new(options.pool.clone(), reach)
    }

    pub fn random(&self) -> Result<u64> {
        match &self.seeded {
            Some(seeded) => Ok(seeded.unpoisoned().next_u64()),
            None => random().map(u64::from_le_bytes),
        }
    }

    /// Workers that each have an extent or two open, within the limit on open files.
    pub fn extent_crew(&self) -> Crew<'_> {
        self.workers.crew(self.extents_at_once())
    }

    /// How many extents the limit on open files leaves room for.
    pub fn extents_at_once(&self) -> usize {
        let local = self.places.iter().filter(|p| p.path.is_some()).count();
        (node::open_file_budget() / (2 * local).max(1)).max(1)
    }

    pub(super) fn probe(&self) -> Result<Vec<Probe>> {
        probe_again(&self.workers, &self.places, &self.options.without)
    }

    /// Keeps the probes that opened the store, where that saves its first operation a round trip.
    pub fn keep_probes(&self, probes: Vec<Probe>) {
        if self.places.iter().all(|p| p.node.kind() != NodeKind::Disk) {
            *self.first_probes.unpoisoned() = Some((Instant::now(), probes));
        }
    }

    pub(super) fn recent_probes(&self) -> Result<Vec<Probe>> {
        let kept = self.first_probes.unpoisoned().take();
        match kept {
            Some((at, probes)) if at.elapsed() < RECENT => Ok(probes),
            _ => self.probe(),
        }
    }

    /// Notes something that was done unasked, and that a person should hear of.
    pub fn notify(&self, notice: String) {
        let mut notices = self.notices.unpoisoned();
        if !notices.contains(&notice) {
            notices.push(notice);
        }
    }

    pub fn take_notices(&self) -> Vec<String> {
        std::mem::take(&mut self.notices.unpoisoned())
    }
}

impl Drop for Nodes {
    /// Closing a connection takes a round trip, so all are closed at once.
    fn drop(&mut self) {
        self.workers.ask(std::mem::take(&mut self.places), drop);
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::io("get random bytes")(std::io::Error::other(error.to_string())))?;
    Ok(bytes)
}
