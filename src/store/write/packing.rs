//! Filling packs. Small objects always share one. In a batch, objects of several MiB do too, since
//! a disk streams one long shard in the time that it needs to find a few short ones.

use std::sync::{Arc, OnceLock};

use crate::shard::{Entry, ExtentId, Pack, Piece};
use crate::store::catalog::View;
use crate::store::cluster::{Cluster, Member, pack_reserve};

/// An object takes at most one part in this many of the longest pack.
const LEAST_OBJECTS: u64 = Pack::MAX_BYTES / Pack::LARGEST_IN_BATCH;

/// What a batch may put in packs, and in commits.
pub(super) struct PackLimits {
    cluster: Arc<Cluster>,
    /// The nodes are asked for their room only when the first large object comes.
    longest: OnceLock<u64>,
    catalog_bytes: u64,
    has_ample_room: OnceLock<bool>,
}

impl PackLimits {
    pub fn new(view: &View) -> Self {
        Self {
            cluster: Arc::clone(&view.cluster),
            catalog_bytes: view.head.commit().catalog_bytes(),
            has_ample_room: OnceLock::new(),
            longest: OnceLock::new(),
        }
    }

    /// The greatest length of a pack that has a large object.
    pub fn longest(&self) -> u64 {
        let longest =
            || pack_reserve::longest_pack(&self.cluster).min(self.cluster.longest_extent(0));
        *self.longest.get_or_init(longest)
    }

    /// Whether every node could take the longest commit and a merge of the catalog, with no reserve.
    pub fn has_ample_room(&self) -> bool {
        let for_merge = self.catalog_bytes.saturating_mul(4);
        let needed = for_merge.saturating_add(64 << 20);
        *self.has_ample_room.get_or_init(|| {
            let workers = &self.cluster.nodes.workers;
            let free_bytes = workers.ask(&self.cluster.members, Member::free_bytes);
            free_bytes.into_iter().flatten().all(|free| free >= needed)
        })
    }

    /// Whether a large object of this size goes into a pack.
    pub fn takes_large(&self, size: u64) -> bool {
        let most = self.cluster.nodes.options.longest_pack();
        size <= most / LEAST_OBJECTS && size <= self.longest() / LEAST_OBJECTS
    }
}

/// A pack that is being filled, and what it has taken.
pub(super) struct Filling {
    pub pack: Pack,
    /// The size above which an object is large.
    largest_small: u64,
    large_bytes: u64,
    shortest_large: Option<u64>,
}

impl Filling {
    pub fn new(extent: ExtentId, largest_small: usize) -> Self {
        Self {
            pack: Pack::new(extent),
            largest_small: largest_small as u64,
            large_bytes: 0,
            shortest_large: None,
        }
    }

    pub fn is_large(&self, size: u64) -> bool {
        size > self.largest_small
    }

    pub fn has_large(&self) -> bool {
        self.shortest_large.is_some()
    }

    /// Whether it can take `entry` with `size` bytes of content, and stay within `longest`.
    pub fn has_room(&self, entry: &Entry, size: u64, longest: u64) -> bool {
        self.pack.length() + Pack::room_for(entry, size) <= longest
    }

    /// Whether it has as much of small objects as a pack takes.
    pub fn is_full(&self) -> bool {
        self.pack.length() - self.large_bytes >= Pack::FULL as u64
    }

    pub fn add_content(&mut self, content: &[u8]) -> Piece {
        let size = content.len() as u64;
        if self.is_large(size) {
            self.large_bytes += size;
            self.shortest_large = Some(self.shortest_large.map_or(size, |other| other.min(size)));
        }
        self.pack.add_content(content)
    }

    /// The most that is left to move when one of its large objects is deleted, if it has any.
    pub fn left_without_one(&self) -> Option<u64> {
        Some(self.pack.length() - self.shortest_large?)
    }
}
