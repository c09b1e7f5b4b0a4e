//! Extents that are being written ahead of their commit, and the intent that they are written under.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::code::NodeId;
use crate::shard::{
    CatalogFile, ExtentId, ExtentRecord, Manifest, Piece, Placement, Role, Version,
};
use crate::store::cluster::{Claims, Cluster, Hold, Nodes, write_file};
use crate::store::error::{Error, Result};
use crate::store::status::{NodeState, NodeStatus};
use crate::sync::Unpoisoned;

/// Extents whose counters lie this close share a folder.
const COUNTERS_PER_FOLDER: u64 = 1 << 14;

/// The versions that this process gives to its writes.
pub(in crate::store) struct Counters {
    nodes: Arc<Nodes>,
    /// No write begun here, and none seen to have ended on the nodes, has a higher counter.
    last: AtomicU64,
    /// The intents of its writers that are at work, and whether some commit has called each abandoned.
    intents: Mutex<HashMap<Version, bool>>,
}

impl Counters {
    pub fn new(nodes: &Arc<Nodes>) -> Self {
        Self {
            nodes: Arc::clone(nodes),
            last: AtomicU64::new(0),
            intents: Mutex::default(),
        }
    }

    pub fn last(&self) -> u64 {
        self.last.load(Relaxed)
    }

    /// Makes later writes count on from above `counter`.
    pub fn pass(&self, counter: u64) {
        self.last.fetch_max(counter, Relaxed);
    }

    /// The version of a write that begins now.
    pub fn next_version(&self) -> Result<Version> {
        let id = self.nodes.random()?;
        let increment = |last: u64| last.checked_add(1);
        let last = self.last.fetch_update(Relaxed, Relaxed, increment);
        let last = last.map_err(|_| Error::invalid("the store has no counters left"))?;
        Ok(Version {
            counter: last + 1,
            id,
        })
    }

    /// An extent that begins now. The first byte of its id chooses its folder, so that extents which
    /// are written together are found together. Folder zero is the catalog's.
    pub fn next_extent(&self) -> Result<ExtentId> {
        let Version { counter, id } = self.next_version()?;
        let folder = 1 + counter / COUNTERS_PER_FOLDER % 255;
        let id = (folder << 56) | (id & (u64::MAX >> 8));
        Ok(ExtentId::new(Version { counter, id }))
    }

    pub fn is_own_intent(&self, intent: Version) -> bool {
        self.intents.unpoisoned().contains_key(&intent)
    }

    /// Takes note of the commits and abandoned intents that the current commit lists.
    pub fn note_earlier(&self, earlier: &[Version]) {
        for (intent, is_given_up) in self.intents.unpoisoned().iter_mut() {
            *is_given_up |= earlier.contains(intent);
        }
    }
}

/// An empty file on each node, which says that extents with counters up to its own are being
/// written. A claim of the same name shows that their writer is alive. If it dies, a later one knows
/// by the file that they were abandoned.
pub(in crate::store) struct Intent {
    version: Version,
    counters: Arc<Counters>,
    /// Set if some shard could not be removed, so that the evidence stays with it.
    is_needed: AtomicBool,
    hold: Hold,
    _claims: Claims,
}

impl Intent {
    /// One intent serves this many counters, so that a batch does not need one for each extent.
    const COUNTERS: u64 = 1 << 16;

    /// The version of the intent whose first extent is `first`.
    pub fn version_for(first: Version) -> Version {
        let counter = first.counter.saturating_add(Self::COUNTERS);
        Version { counter, ..first }
    }

    /// The counters of the extents that are written under an intent.
    pub fn counters_of(intent: Version) -> RangeInclusive<u64> {
        intent.counter.saturating_sub(Self::COUNTERS)..=intent.counter
    }

    pub fn claim_name(intent: Version) -> String {
        format!("write-{intent}")
    }

    /// Writes the file. The caller has the lock, and has made the `claims`.
    pub fn declare(counters: &Arc<Counters>, version: Version, hold: Hold, claims: Claims) -> Self {
        counters.intents.unpoisoned().insert(version, false);
        let name = CatalogFile::Intent(version).to_string();
        hold.cluster
            .write_all(|_, node| write_file(node, &name, &[]));
        Self {
            version,
            counters: Arc::clone(counters),
            is_needed: AtomicBool::new(false),
            hold,
            _claims: claims,
        }
    }

    /// The nodes as they were when it was declared, less those that have failed since.
    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.hold.cluster
    }

    /// Whether another process has taken its writer for dead. A repair that got past the lock may then
    /// be about to delete its extents. Release 0.2 calls every intent abandoned, and so does not count
    /// while the claim can be seen.
    pub fn is_given_up(&self, present: &Cluster, live_intents: &[Version]) -> bool {
        let is_listed = self.counters.intents.unpoisoned().get(&self.version) == Some(&true);
        let is_taken_for_dead = is_listed || !live_intents.contains(&self.version);
        is_taken_for_dead
            && present
                .claimed(&[Self::claim_name(self.version)])
                .is_empty()
    }

    pub fn covers(&self, extent: Version) -> bool {
        Self::counters_of(self.version).contains(&extent.counter)
    }
}

impl Drop for Intent {
    fn drop(&mut self) {
        if !self.is_needed.load(Relaxed) {
            self.cluster()
                .discard(&[CatalogFile::Intent(self.version).to_string()]);
        }
        self.counters.intents.unpoisoned().remove(&self.version);
    }
}

/// An extent from before its first byte to its commit. Dropped before that, it removes its files.
pub(in crate::store) struct Draft {
    pub extent: ExtentId,
    pub placement: Placement,
    intent: Arc<Intent>,
    is_kept: bool,
}

impl Draft {
    pub fn new(intent: &Arc<Intent>, extent: ExtentId, placement: Placement) -> Self {
        Self {
            extent,
            placement,
            intent: Arc::clone(intent),
            is_kept: false,
        }
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        self.intent.cluster()
    }

    /// Says that its shards are whole. `length` leaves out a pack's index.
    pub fn finish(self, manifest: &Manifest, length: u64) -> WrittenExtent {
        WrittenExtent {
            draft: self,
            record: ExtentRecord::new(manifest.pack, length),
            shard_bytes: manifest
                .geometry()
                .map_or(0, |geometry| geometry.shard_bytes()),
            has_store_matrices: !manifest.plain,
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_kept {
            return;
        }
        let shard = self.extent.file(Role::Shard).to_string();
        let is_removed = self
            .cluster()
            .discard_from(self.placement.nodes(), &[shard]);
        if !is_removed {
            self.intent.is_needed.store(true, Relaxed);
        }
    }
}

/// A draft whose shards are whole, and wait for their commit.
pub(in crate::store) struct WrittenExtent {
    draft: Draft,
    pub record: ExtentRecord,
    shard_bytes: u64,
    /// False for a short extent that is coded as `rs`, whose matrices never change.
    has_store_matrices: bool,
}

impl WrittenExtent {
    pub fn id(&self) -> ExtentId {
        self.draft.extent
    }

    pub fn placement(&self) -> &Placement {
        &self.draft.placement
    }

    /// All of its content.
    pub fn as_piece(&self) -> Piece {
        Piece {
            extent: self.id(),
            offset: 0,
            length: self.record.length,
        }
    }

    /// Its intent is removed when the last of these is dropped.
    pub fn intent(&self) -> Arc<Intent> {
        Arc::clone(&self.draft.intent)
    }

    /// Makes `extents` durable. That can take long, so it comes before the lock.
    pub fn sync_all(extents: &[Self]) {
        let mut synced: Vec<&Arc<Cluster>> = Vec::new();
        for cluster in extents.iter().map(|extent| extent.draft.cluster()) {
            if !synced.iter().any(|other| Arc::ptr_eq(other, cluster)) {
                cluster.sync_now(false);
                synced.push(cluster);
            }
        }
    }

    /// Why one of the `present` nodes does not count as having its shard, if it does not. No
    /// lock was held since the shard was written, so a repair may have taken it or rebuilt its node.
    pub fn fault_on(&self, present: &Cluster, node: NodeId) -> Option<NodeStatus> {
        let member = present.member(node);
        let written_to = self.draft.cluster();
        let node = member.writable()?;
        if !written_to.member(member.id).is_in_service() {
            return Some(written_to.member(member.id).status());
        }
        let has_new_matrix = self.has_store_matrices
            && present.has_redrawn(written_to, member.id)
            && !present.has_forgotten_repair(written_to, member.id);
        let detail = match node.open(&self.id().file(Role::Shard).to_string()) {
            _ if has_new_matrix => "was rebuilt during this write".to_owned(),
            Ok(file) if file.size() == self.shard_bytes => return None,
            Ok(_) => "has had a new shard cut short during this write".to_owned(),
            Err(error) => format!("has lost a new shard during this write: {error}"),
        };
        Some(NodeStatus {
            state: NodeState::Failed,
            detail,
            ..member.status()
        })
    }

    /// Keeps its files when it is dropped, since from here on some node may have a commit that names it.
    pub fn keep(&mut self) {
        self.draft.is_kept = true;
    }
}
