//! A commit: the whole catalog at one moment, as a list of runs and a few records of its own.

use std::ops::Range;
use std::sync::Arc;

use super::checksum::{crc64, strip_checksum};
use super::format::{CATALOG_FORMAT, FORMAT, ParseError};
use super::history::History;
use super::id::{ExtentId, StoreId, Version};
use super::roster::Roster;
use super::run::{Block, RunInfo};
use super::usage::Usage;
use super::wire::{Fields, PutFields};
use crate::code::NodeId;

const MAGIC: &[u8; 8] = b"LRRCCMIT";

/// A pack that waits to be merged with others of about its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SmallPack {
    pub extent: ExtentId,
    pub length: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Commit {
    pub store: StoreId,
    /// Its counter is above that of every write that was begun before it.
    pub id: Version,
    /// Whether its writer waited until all that it names was durable.
    pub synced: bool,
    pub objects: u64,
    pub extents: u64,
    /// The span of the [`Doubts`](super::Doubts).
    pub doubtful: Range<u64>,
    /// The counter of the last commit that came after a write which was cut off, or that lowered w
    /// or began a move. Only before it can a dead extent have been left on more than w nodes.
    pub cut_off: u64,
    /// The latest commits before it, in order: its ancestors, and those that were abandoned.
    pub earlier: Vec<Version>,
    /// Nodes that were found to hold a commit of a clone, with that commit.
    pub diverged: Vec<(NodeId, Version)>,
    pub small_packs: Vec<SmallPack>,
    /// `None` in format 2, where the store's layout implies it.
    pub roster: Option<Arc<Roster>>,
    /// Stored only beside a roster.
    pub usage: Usage,
    /// Stored only beside a roster.
    pub history: History,
    /// The newest first.
    pub runs: Vec<RunInfo>,
    /// Records that are newer than all the runs.
    pub recent: Arc<Block>,
}

impl Commit {
    pub const MAX_BYTES: u64 = 1 << 20;
    pub const MAX_EARLIER: usize = 64;
    pub const MAX_SMALL_PACKS: usize = 96;
    pub const MAX_RUNS: usize = 1024;

    /// The catalog before the first commit.
    pub fn empty(store: StoreId) -> Self {
        Self {
            store,
            id: Version::default(),
            synced: true,
            objects: 0,
            extents: 0,
            doubtful: 0..0,
            cut_off: 0,
            earlier: Vec::new(),
            diverged: Vec::new(),
            small_packs: Vec::new(),
            roster: None,
            usage: Usage::default(),
            history: History::default(),
            runs: Vec::new(),
            recent: Arc::default(),
        }
    }

    /// The size of the catalog, but for the commit's own fields.
    pub fn catalog_bytes(&self) -> u64 {
        let runs = self.runs.iter().map(|run| run.size);
        runs.fold(self.recent.as_bytes().len() as u64, u64::saturating_add)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let format = if self.roster.is_some() {
            FORMAT
        } else {
            CATALOG_FORMAT
        };
        let mut bytes = [&MAGIC[..], &format.to_le_bytes(), &self.store.0].concat();
        if let Some(roster) = &self.roster {
            roster.put(&mut bytes);
            self.usage.put(&mut bytes);
            self.history.put(&mut bytes);
        }
        bytes.put_version(self.id);
        bytes.put_number(self.synced.into());
        bytes.put_number(self.objects);
        bytes.put_number(self.extents);
        bytes.put_number(self.doubtful.start);
        bytes.put_number(self.doubtful.end);
        bytes.put_number(self.cut_off);
        bytes.put_list(&self.earlier, |bytes, &id| bytes.put_version(id));
        bytes.put_list(&self.diverged, |bytes, &(node, id)| {
            bytes.put_node(node);
            bytes.put_version(id);
        });
        bytes.put_list(&self.small_packs, |bytes, pack| {
            bytes.put_extent(pack.extent);
            bytes.put_number(pack.length);
        });
        bytes.put_list(&self.runs, |bytes, run| {
            bytes.put_version(run.id);
            bytes.put_number(run.size);
            bytes.put_number(run.root);
            bytes.put_number(run.records);
            bytes.put_word(run.checksum);
        });
        bytes.extend_from_slice(self.recent.as_bytes());
        bytes.put_word(crc64(&bytes));
        bytes
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let body = strip_checksum(bytes).ok_or(ParseError::Damaged)?;
        let mut fields = Fields(body.strip_prefix(MAGIC).ok_or(ParseError::Damaged)?);
        let format = u32::from_le_bytes(fields.array().ok_or(ParseError::Damaged)?);
        ParseError::check_format(format)?;
        let mut has_unknown_layout = false;
        let commit = Self::parse_fields(fields, format, &mut has_unknown_layout);
        if has_unknown_layout {
            return Err(ParseError::Newer(format));
        }
        commit.ok_or(ParseError::Damaged)
    }

    fn parse_fields(
        mut fields: Fields<'_>,
        format: u32,
        has_unknown_layout: &mut bool,
    ) -> Option<Self> {
        let mut start = Self::empty(StoreId(fields.array()?));
        if format > CATALOG_FORMAT {
            start.roster = Some(Arc::new(Roster::parse(&mut fields, has_unknown_layout)?));
            start.usage = Usage::parse(&mut fields)?;
            start.history = History::parse(&mut fields)?;
        }
        Some(Self {
            id: fields.version().filter(|id| id.counter > 0)?,
            synced: fields.number::<u8>()? != 0,
            objects: fields.number()?,
            extents: fields.number()?,
            doubtful: fields.number()?..fields.number()?,
            cut_off: fields.number()?,
            earlier: fields.list(Self::MAX_EARLIER, Fields::version)?,
            diverged: fields.list(256, |fields| Some((fields.node()?, fields.version()?)))?,
            small_packs: fields.list(Self::MAX_SMALL_PACKS, |fields| {
                Some(SmallPack {
                    extent: fields.extent()?,
                    length: fields.number()?,
                })
            })?,
            runs: fields.list(Self::MAX_RUNS, run)?,
            recent: Arc::new(Block::from_records(0, fields.0)?),
            ..start
        })
    }
}

fn run(fields: &mut Fields<'_>) -> Option<RunInfo> {
    const MAX_BYTES: u64 = 1 << 50;
    let run = RunInfo {
        id: fields.version()?,
        size: fields.number()?,
        root: fields.number()?,
        records: fields.number()?,
        checksum: fields.word()?,
    };
    let root_size = usize::try_from(run.size.checked_sub(run.root)?).ok()?;
    let possible = Block::SIZES.contains(&root_size) && run.records <= run.size;
    (possible && run.size <= MAX_BYTES).then_some(run)
}
