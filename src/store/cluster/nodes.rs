//! What a store knows of its nodes for as long as it is open.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use lrrc_kernels::Kernel;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::config::Config;
use super::place::{Origin, Place, listed_places};
use super::probe::{Probe, latest_roster, probe_again};
use super::queue::Queue;
use crate::code::Layout;
use crate::node::{self, NodeKind};
use crate::shard::{CATALOG_FORMAT, Roster, StoreId};
use crate::store::error::{Error, Result};
use crate::store::options::StoreOptions;
use crate::store::workers::{JobThreads, Reach, Workers};
use crate::sync::Unpoisoned;

/// How long the probes that opened a remote store may stand in for a fresh look.
const RECENT: Duration = Duration::from_millis(250);

pub(in crate::store) struct Nodes {
    pub id: StoreId,
    pub kernel: Kernel,
    pub options: StoreOptions,
    /// A place keeps its index for as long as the store is open.
    pub places: boxcar::Vec<Place>,
    /// The roster of the last commit that was read, or before that of the markers.
    roster: Mutex<Arc<Roster>>,
    /// The epoch of the roster that `places` were last brought up to date for.
    listed_epoch: Mutex<u64>,
    /// The store's own directory, if it was opened by one.
    pub directory: Option<PathBuf>,
    pub workers: Workers,
    pub(super) queue: Queue,
    /// The random numbers of a simulation. A real store asks the system each time, which is safe
    /// across a fork too.
    seeded: Option<Mutex<ChaCha8Rng>>,
    first_probes: Mutex<Option<KeptProbes>>,
    notices: Mutex<Vec<String>>,
}

/// The probes that opened a store.
struct KeptProbes {
    kept_at: Instant,
    probes: Vec<Probe>,
}

impl Nodes {
    pub fn new(
        id: StoreId,
        roster: Roster,
        options: &StoreOptions,
        places: Vec<Place>,
        directory: Option<&Path>,
    ) -> Result<Self> {
        let generator = |seed| Mutex::new(ChaCha8Rng::seed_from_u64(seed));
        Ok(Self {
            id,
            listed_epoch: Mutex::new(roster.epoch),
            roster: Mutex::new(Arc::new(roster)),
            kernel: node::kernel()?,
            workers: Self::workers_for(options, &places),
            options: options.clone(),
            places: places.into_iter().collect(),
            directory: directory.map(Path::to_owned),
            queue: Queue::default(),
            seeded: options.id_seed.map(generator),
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

    pub fn all_places(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().map(|(_, place)| place)
    }

    pub fn last_roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.unpoisoned())
    }

    pub fn note_roster(&self, roster: &Arc<Roster>) {
        *self.roster.unpoisoned() = Arc::clone(roster);
    }

    /// The layout of new extents, as far as is known without asking the nodes.
    pub fn layout(&self) -> Layout {
        self.roster.unpoisoned().layout
    }

    /// The roster that the current commit most likely has.
    pub(super) fn likely_roster(&self, probes: &[Probe]) -> Arc<Roster> {
        let last = self.last_roster();
        let later = latest_roster(probes, self.id).filter(|roster| roster.epoch > last.epoch);
        later.map_or(last, Arc::clone)
    }

    /// Adds a place to the list, unless it is known already. Returns its index.
    pub fn list(&self, place: Place) -> usize {
        let _only_one = self.listed_epoch.unpoisoned();
        self.list_unless_known(place)
    }

    fn list_unless_known(&self, place: Place) -> usize {
        // A program's own nodes need not have locations that differ.
        let is_same = |known: &Place| match self.directory {
            Some(_) => known.node.location() == place.node.location(),
            None => Arc::ptr_eq(&known.node, &place.node),
        };
        let same = self.places.iter().filter(|(_, known)| is_same(known));
        for (index, known) in same {
            // A subdirectory that was only found gives way to the listed place.
            known.set_forgotten(known.origin == Origin::Found);
            if known.is_listed() {
                return index;
            }
        }
        if place.node.kind() != NodeKind::Disk {
            self.workers.note_remote_node();
        }
        self.places.push(place)
    }

    pub fn forget(&self, place: usize) {
        self.places[place].set_forgotten(true);
    }

    /// Reads `lrrc.toml` again if `roster` is new to this process, since it may list new nodes.
    /// Returns whether it did.
    pub(super) fn follow_config(&self, roster: &Roster) -> bool {
        let mut listed_epoch = self.listed_epoch.unpoisoned();
        let is_new = std::mem::replace(&mut *listed_epoch, roster.epoch) != roster.epoch;
        if is_new && let Some(config) = self.config() {
            self.relist(config);
            return true;
        }
        false
    }

    /// Reads `lrrc.toml` again if too few of the known places hold a node to tell of a later roster.
    /// They may all have been replaced. Returns whether there are places that `probes` lack.
    pub(super) fn look_for_successors(&self, probes: &[Probe]) -> bool {
        let marked = probes.iter().filter_map(|probe| probe.marker_of(self.id));
        if marked.count() <= self.last_roster().max_away
            && let Some(config) = self.config()
            && config.format > CATALOG_FORMAT
        {
            let _only_one = self.listed_epoch.unpoisoned();
            self.relist(config);
        }
        probes.len() < self.places.count()
    }

    fn config(&self) -> Option<Config> {
        let config = Config::read(self.directory.as_ref()?).ok()?;
        let is_ours = config.store.is_none_or(|store| store == self.id);
        is_ours.then_some(config)
    }

    fn relist(&self, config: Config) {
        let Some(directory) = &self.directory else {
            return;
        };
        let mut names = config.nodes;
        // A node that is at hand is listed from before the commit that adds it until after the one that drops it.
        for place in self.all_places().filter(|place| place.is_listed()) {
            place.set_forgotten(!names.contains(&place.text));
            names.retain(|name| *name != place.text);
        }
        for place in listed_places(self.options.nodes, directory, &names).unwrap_or_default() {
            self.list_unless_known(place);
        }
    }

    pub fn random(&self) -> Result<u64> {
        match &self.seeded {
            Some(seeded) => Ok(seeded.unpoisoned().next_u64()),
            None => random().map(u64::from_le_bytes),
        }
    }

    /// Workers that each have an extent or two open, within the limit on open files.
    pub fn extent_threads(&self) -> JobThreads<'_> {
        self.workers.at_most(self.extents_at_once())
    }

    /// How many extents the limit on open files leaves room for.
    pub fn extents_at_once(&self) -> usize {
        let local = self.all_places().filter(|p| p.path.is_some()).count();
        let roster = self.last_roster();
        let local = local.min(roster.layout.n().max(roster.first.layout().n()));
        (node::open_file_budget() / (2 * local).max(1)).max(1)
    }

    pub(super) fn probe(&self) -> Result<Vec<Probe>> {
        let places = Vec::from_iter(self.all_places());
        probe_again(&self.workers, &places, &self.options.without)
    }

    /// Keeps the probes that opened the store, where that saves its first operation a round trip.
    pub fn keep_probes(&self, probes: Vec<Probe>) {
        if self.all_places().all(|p| p.node.kind() != NodeKind::Disk) {
            let kept_at = Instant::now();
            *self.first_probes.unpoisoned() = Some(KeptProbes { kept_at, probes });
        }
    }

    pub(super) fn recent_probes(&self) -> Result<Vec<Probe>> {
        let kept = self.first_probes.unpoisoned().take();
        match kept {
            Some(KeptProbes { kept_at, probes }) if kept_at.elapsed() < RECENT => Ok(probes),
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
