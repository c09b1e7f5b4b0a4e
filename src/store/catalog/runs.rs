//! Reading the blocks of runs, each from whichever node has it sound.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::code::NodeId;
use crate::node::{NodeFile, NodeKind};
use crate::shard::{Block, BlockPlace, CatalogFile, RunBuilder, RunInfo, Version, crc64, shifted};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;
use crate::store::extent::Access;
use crate::sync::Unpoisoned;

/// A generation of cached blocks. Two are kept.
const GENERATION_BYTES: usize = 12 << 20;
/// How many bytes a remote node is asked for at first.
const FIRST_WINDOW: u64 = 256 << 10;
/// The window doubles up to this size while a run is read in order.
const LARGEST_WINDOW: u64 = 2 << 20;

/// Blocks that were read lately. A run never changes, so they never go out of date.
#[derive(Default)]
pub(super) struct BlockCache(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: HashMap<BlockPlace, Arc<Block>>,
    young_bytes: usize,
    old: HashMap<BlockPlace, Arc<Block>>,
}

impl BlockCache {
    fn get(&self, place: BlockPlace) -> Option<Arc<Block>> {
        let mut cache = self.0.unpoisoned();
        if let Some(block) = cache.young.get(&place) {
            return Some(Arc::clone(block));
        }
        let block = cache.old.remove(&place)?;
        drop(cache);
        Some(self.keep(place, block))
    }

    fn keep(&self, place: BlockPlace, block: Arc<Block>) -> Arc<Block> {
        let mut cache = self.0.unpoisoned();
        if cache.young_bytes > GENERATION_BYTES {
            cache.old = std::mem::take(&mut cache.young);
            cache.young_bytes = 0;
        }
        cache.young_bytes += block.footprint();
        cache.young.insert(place, Arc::clone(&block));
        block
    }
}

/// One node's copy of a run.
struct OpenRun {
    file: Box<dyn NodeFile>,
    /// Only a remote node has one.
    window: Option<Mutex<Window>>,
}

/// The bytes of a run that were fetched last.
#[derive(Default)]
struct Window {
    start: u64,
    bytes: Vec<u8>,
}

impl OpenRun {
    fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let fetch = |range: Range<u64>| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            self.file.read_at(range.start, &mut bytes).map(|()| bytes)
        };
        let window = match &self.window {
            Some(window) if range.end <= self.file.size() => window,
            _ => return fetch(range),
        };
        let Window { start, bytes } = &mut *window.unpoisoned();
        let held = *start..*start + bytes.len() as u64;
        if range.start < held.start || range.end > held.end {
            let in_order = (held.start..=held.end).contains(&range.start);
            let size = if in_order { 2 * bytes.len() as u64 } else { 0 };
            let size = size.clamp(FIRST_WINDOW, LARGEST_WINDOW);
            // The root is last and its children lie before it, so a short run comes in one piece.
            let end = (range.start + size).clamp(range.end, self.file.size());
            let from = end.saturating_sub(size).min(range.start);
            // A bad sector elsewhere in the window must not cost this block.
            let Ok(fetched) = fetch(from..end) else {
                return fetch(range);
            };
            *start = from;
            *bytes = fetched;
        }
        Ok(bytes[(range.start - *start) as usize..(range.end - *start) as usize].to_vec())
    }
}

type OpenRuns = HashMap<(Version, NodeId), Option<Arc<OpenRun>>>;

/// The runs as one operation reads them. It keeps open the files that it has used.
pub(super) struct Runs {
    pub cluster: Arc<Cluster>,
    cache: Arc<BlockCache>,
    open: Mutex<OpenRuns>,
}

impl Runs {
    pub fn new(cluster: &Arc<Cluster>, cache: &Arc<BlockCache>) -> Self {
        Self {
            cluster: Arc::clone(cluster),
            cache: Arc::clone(cache),
            open: Mutex::default(),
        }
    }

    pub fn close(&self) {
        self.open.unpoisoned().clear();
    }

    /// The block in `bytes` of a run.
    pub fn block(&self, run: Version, bytes: Range<u64>) -> Result<Arc<Block>> {
        let place = BlockPlace {
            run,
            offset: bytes.start,
        };
        if let Some(block) = self.cache.get(place) {
            return Ok(block);
        }
        let size = usize::try_from(bytes.end - bytes.start);
        let has_possible_size = size.is_ok_and(|size| Block::SIZES.contains(&size));
        let block = self.first_sound(run, |copy| {
            if !has_possible_size {
                return Ok(None);
            }
            let stored = copy.read(bytes.clone())?;
            Ok(Block::parse(self.cluster.nodes.id, place, &stored))
        })?;
        Ok(self.cache.keep(place, Arc::new(block)))
    }

    /// The stored bytes of the block that begins at `offset`, for making a copy of the run.
    pub fn stored_block(&self, run: Version, offset: u64) -> Result<Vec<u8>> {
        if offset == 0 {
            // The label is known, and no reader would notice that every copy of it is bad.
            return Ok(RunBuilder::new(self.cluster.nodes.id, run).output);
        }
        let place = BlockPlace { run, offset };
        self.first_sound(run, |copy| {
            let Some(size) = Block::claimed_size(&copy.read(offset..offset + 4)?) else {
                return Ok(None);
            };
            let bytes = copy.read(offset..offset + size as u64)?;
            Ok(place.holds(self.cluster.nodes.id, &bytes).then_some(bytes))
        })
    }

    /// Tries `read` on each node's copy of a run, the nearest first, until it gives a value.
    fn first_sound<T>(
        &self,
        run: Version,
        read: impl Fn(&OpenRun) -> io::Result<Option<T>>,
    ) -> Result<T> {
        let mut members = Vec::from_iter(self.cluster.readable());
        members.sort_by_key(|member| member.distance());
        let from = |member: &&Member| {
            let read = read(&*self.open(run, member)?);
            read.map_err(|error| member.fail_file(&error)).ok()?
        };
        let found = members.iter().find_map(from).or_else(|| {
            // A repair, also in another process, may have replaced the copies that are open.
            self.open.unpoisoned().retain(|&(open, _), _| open != run);
            members.iter().find_map(from)
        });
        found.ok_or_else(|| self.cluster.catalog_lost())
    }

    fn open(&self, run: Version, member: &Member) -> Option<Arc<OpenRun>> {
        let node = member.readable()?;
        let mut open = self.open.unpoisoned();
        let copy = open.entry((run, member.id)).or_insert_with(|| {
            let file = node.open(&CatalogFile::Run(run).to_string());
            Some(Arc::new(OpenRun {
                file: file.map_err(|error| member.fail_file(&error)).ok()?,
                window: (node.kind() != NodeKind::Disk).then(Mutex::default),
            }))
        });
        copy.clone()
    }
}

/// Whether a node's copy of a run is sound from end to end.
pub(super) fn is_sound(member: &Member, run: &RunInfo, access: Access) -> bool {
    const CHUNK: u64 = 1 << 20;
    let check = |node| -> io::Result<bool> {
        let file = access.open(node, &CatalogFile::Run(run.id).to_string())?;
        if file.size() != run.size {
            return Ok(false);
        }
        let mut crc = 0;
        let mut buffer = Vec::new();
        for offset in (0..run.size).step_by(CHUNK as usize) {
            buffer.resize((run.size - offset).min(CHUNK) as usize, 0);
            file.read_at(offset, &mut buffer)?;
            crc = shifted(crc, buffer.len() as u64) ^ crc64(&buffer);
        }
        Ok(crc == run.checksum)
    };
    let Some(node) = member.readable() else {
        return false;
    };
    check(node)
        .inspect_err(|error| member.fail_file(error))
        .unwrap_or(false)
}
