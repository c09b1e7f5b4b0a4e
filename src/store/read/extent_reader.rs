//! An open extent that objects are read from.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::problem::{Findings, ProblemKind, absence};
use crate::code::{NodeId, rank};
use crate::node::NodeKind;
use crate::shard::{ExtentId, Geometry, Name, Placement, crc64};
use crate::store::cluster::Cluster;
use crate::store::error::{Error, Result};
use crate::store::extent::{Access, Decoded, OpenExtent, ShardSet, Traffic};
use crate::store::progress::Meter;
use crate::sync::Unpoisoned;

pub(super) struct ExtentReader {
    pub cluster: Arc<Cluster>,
    extent: OpenExtent,
    traffic: Arc<Traffic>,
    /// Set once a second object is read from this pack, and the nodes are remote.
    is_shared: AtomicBool,
    /// All of a shared pack, fetched once for all its objects. `None` if some of it is lost.
    content: OnceLock<Option<Vec<u8>>>,
    /// Whether a writer had retired or moved the extent, as of when a shard was first found to be gone.
    was_retired: OnceLock<bool>,
}

impl ExtentReader {
    pub fn open(cluster: &Arc<Cluster>, id: ExtentId, placement: &Placement) -> Result<Self> {
        let traffic = Arc::default();
        Ok(Self {
            cluster: Arc::clone(cluster),
            extent: OpenExtent::open(cluster, id, placement, Access::Cached, &traffic)?,
            traffic,
            is_shared: AtomicBool::new(false),
            content: OnceLock::new(),
            was_retired: OnceLock::new(),
        })
    }

    pub fn id(&self) -> ExtentId {
        self.extent.id
    }

    pub fn placement(&self) -> &Placement {
        &self.extent.placement
    }

    fn set(&self) -> Option<&ShardSet> {
        self.extent.set.as_ref()
    }

    pub fn is_pack(&self) -> bool {
        self.set().is_some_and(|set| set.manifest.pack)
    }

    /// Says that a further object is read from it.
    pub fn share(&self) {
        let is_remote = self.cluster.nodes.workers.is_remote();
        self.is_shared.store(is_remote, Relaxed);
    }

    /// `None` if no shard has its metadata.
    pub fn geometry(&self) -> Option<Geometry> {
        self.set().map(|set| set.geometry)
    }

    /// Says that these ranges of the content are read from here on, in order.
    pub fn read_ahead(&self, content: &[Range<u64>]) {
        if let Some(set) = self.set() {
            set.read_ahead(content);
        }
    }

    /// Says that `content` is read from here on, in order, which is worth it only if that is long.
    pub fn begin_reading(&self, content: &Range<u64>) {
        if let Some(set) = self.set() {
            set.begin_reading(content);
        }
    }

    pub fn stored_bytes(&self) -> u64 {
        self.set().map_or(0, ShardSet::stored_bytes)
    }

    pub fn can_decode(&self) -> bool {
        let k = self.placement().layout().k();
        self.set()
            .is_some_and(|set| set.shards.len() >= k || set.can_decode())
    }

    pub fn bytes_read(&self) -> u64 {
        self.traffic.read.load(Relaxed)
    }

    /// The bytes in `range`, if the whole pack is held in memory.
    fn held(&self, range: &Range<u64>) -> Option<&[u8]> {
        let set = self.set().filter(|_| self.is_shared.load(Relaxed))?;
        let threads = self.cluster.nodes.workers.off_pool();
        let fetch = || {
            set.read_small(0..set.manifest.length, threads)
                .ok()
                .flatten()
        };
        let content = self.content.get_or_init(fetch).as_ref()?;
        content.get(range.start as usize..range.end as usize)
    }

    pub fn fill(&self, offset: u64, buffer: &mut [u8], meter: &Meter) -> Result<Decoded> {
        let range = offset..offset + buffer.len() as u64;
        if let Some(bytes) = self.held(&range) {
            buffer.copy_from_slice(bytes);
            meter.advance(bytes.len() as u64)?;
            return Ok(Ok(crc64(bytes)));
        }
        match self.set() {
            Some(set) => set.fill(offset, buffer, self.cluster.nodes.workers.all(), meter),
            None => Ok(Err(vec![range])),
        }
    }

    /// Hands `range` to `deliver` in pieces, each with its offset in the extent.
    pub fn decode(
        &self,
        range: Range<u64>,
        meter: &Meter,
        deliver: impl Fn(u64, &[&[u8]]) -> Result<()> + Sync,
    ) -> Result<Decoded> {
        if let Some(bytes) = self.held(&range) {
            deliver(range.start, &[bytes])?;
            meter.advance(bytes.len() as u64)?;
            return Ok(Ok(crc64(bytes)));
        }
        let threads = self.cluster.nodes.workers.all();
        match self.set() {
            Some(set) => set.decode(range, threads, meter, drop, |(), offset, parts| {
                deliver(offset, parts)
            }),
            None => Ok(Err(vec![range])),
        }
    }

    /// Adds what has been found wrong so far. A shard that has gone from a node at hand is a
    /// problem only if the extent has been neither retired nor moved. `is_retired` tells that, and
    /// is called at most once.
    pub fn add_findings(&self, findings: &mut Findings, is_retired: impl Fn() -> bool) {
        for &node in self.placement().nodes() {
            let shard = self.set().and_then(|set| set.on(node));
            if let Some(shard) = shard.filter(|shard| !shard.has_failed()) {
                let bad = shard.bad_positions.unpoisoned();
                if !bad.is_empty() || !shard.looks_whole {
                    let packets = bad.iter().map(|&position| (self.id(), position));
                    findings.add(node, ProblemKind::Damaged, packets);
                }
                continue;
            }
            let is_at_hand = self.cluster.member(node).readable().is_some();
            if is_at_hand && *self.was_retired.get_or_init(&is_retired) {
                continue;
            }
            let kind = match shard {
                // Bad packets come as an answer, so a remote shard fails only when its node does.
                Some(shard) if shard.kind != NodeKind::Disk => ProblemKind::Unavailable,
                _ => absence(&self.cluster, &self.extent, node),
            };
            findings.add(node, kind, []);
        }
    }

    /// The error for the lost `ranges` of an object, with the nodes that would bring them back.
    pub fn unrecoverable(&self, name: &Name, ranges: Vec<Range<u64>>) -> Error {
        let mut absent = self.placement().sorted_nodes();
        let mut enough = Vec::new();
        if let Some(set) = self.set() {
            absent.retain(|&node| set.live().all(|shard| shard.node != node));
            enough = self.nodes_that_would_suffice(set, &absent);
        }
        self.cluster
            .unrecoverable(Some(name.clone()), ranges, absent, enough)
    }

    /// Those of the `absent` nodes that are away, and whose return alone would let `set` decode.
    fn nodes_that_would_suffice(&self, set: &ShardSet, absent: &[NodeId]) -> Vec<NodeId> {
        let held = set.vectors();
        let m = set.geometry.file_packets();
        // With rank to spare the cause is damage, and no node's return is sure to make up for it.
        let one_could_help = (1..=set.geometry.columns()).contains(&(m - rank(&held)));
        let would_suffice = |&node: &NodeId| {
            let mut vectors = held.clone();
            if let Some(number) = self.placement().number_on(node) {
                vectors.extend(set.code.matrix(number.0).columns());
            }
            let is_away = self.cluster.member(node).readable().is_none();
            one_could_help && is_away && rank(&vectors) == m
        };
        absent.iter().copied().filter(would_suffice).collect()
    }
}
