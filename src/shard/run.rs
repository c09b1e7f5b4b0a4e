//! A run: records sorted by key, in a tree of blocks that are each checked alone.

use std::ops::Range;

use super::checksum::{CHECKSUM_BYTES, crc64, crc64_of_parts, shifted};
use super::format::CATALOG_FORMAT;
use super::id::{StoreId, Version};
use super::wire::{Fields, PutFields};

const MAGIC: &[u8; 8] = b"LRRC-RUN";
/// A block is closed once its records take this much.
const BLOCK_TARGET: usize = 4000;
/// The size of the block, and its level.
const BLOCK_HEAD: usize = 5;
/// The level of the first block, which only says what the file is.
const LABEL: u8 = 255;

/// What a commit says of one of its runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RunInfo {
    pub id: Version,
    pub size: u64,
    /// The offset of the top block, which is the last.
    pub root: u64,
    pub records: u64,
    /// CRC-64 of the whole file.
    pub checksum: u64,
}

/// Where a block belongs. Its checksum holds nowhere else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlockPlace {
    pub run: Version,
    pub offset: u64,
}

impl BlockPlace {
    fn checksum(self, store: StoreId, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let words = [self.run.counter, self.run.id, self.offset].map(u64::to_le_bytes);
        crc64_of_parts(&[&store.0, words.as_flattened(), body]).to_le_bytes()
    }

    /// Whether `bytes` are the intact block of this place.
    pub fn holds(self, store: StoreId, bytes: &[u8]) -> bool {
        let intact = |(body, sum): (&[u8], &_)| self.checksum(store, body) == *sum;
        Block::claimed_size(bytes) == Some(bytes.len())
            && bytes.split_last_chunk().is_some_and(intact)
    }
}

/// Records in ascending order of their keys. At level 0 an empty value deletes its key. Above it,
/// a record is the last key of a block one level down, and where that block lies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Block {
    pub level: u8,
    bytes: Vec<u8>,
    records: Vec<RecordSpan>,
}

/// Where the key and the value of a record lie in the bytes of its block.
#[derive(Clone, Debug, PartialEq, Eq)]
struct RecordSpan {
    key: Range<usize>,
    value: Range<usize>,
}

impl Block {
    /// The sizes that a block may have. The longest entry fits twice.
    pub const SIZES: Range<usize> = BLOCK_HEAD + CHECKSUM_BYTES..(2 << 20) + 1;

    /// A block of level 0 that is only in memory. The keys must ascend.
    pub fn of<'a>(records: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let mut block = Self::default();
        for (key, value) in records {
            let key = block.put_field(key);
            let value = block.put_field(value);
            block.records.push(RecordSpan { key, value });
        }
        block
    }

    /// Appends a key or a value, and returns where it lies.
    fn put_field(&mut self, field: &[u8]) -> Range<usize> {
        self.bytes.put_bytes(field);
        self.bytes.len() - field.len()..self.bytes.len()
    }

    /// The size that a block beginning with `start` claims, if it is within the limits.
    pub fn claimed_size(start: &[u8]) -> Option<usize> {
        let size = u32::from_le_bytes(*start.first_chunk()?) as usize;
        Self::SIZES.contains(&size).then_some(size)
    }

    pub fn parse(store: StoreId, place: BlockPlace, bytes: &[u8]) -> Option<Self> {
        if !place.holds(store, bytes) {
            return None;
        }
        let records = &bytes[BLOCK_HEAD..bytes.len() - CHECKSUM_BYTES];
        Self::from_records(bytes[BLOCK_HEAD - 1], records).filter(|block| block.len() > 0)
    }

    pub(super) fn from_records(level: u8, bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let mut records = Vec::new();
        let mut previous: &[u8] = &[];
        while !fields.is_empty() {
            let mut span = || {
                let length = fields.bytes()?.len();
                let end = bytes.len() - fields.0.len();
                Some(end - length..end)
            };
            let key = span()?;
            let value = span()?;
            if &bytes[key.clone()] <= previous {
                return None;
            }
            previous = &bytes[key.clone()];
            records.push(RecordSpan { key, value });
        }
        Some(Self {
            level,
            bytes: bytes.to_vec(),
            records,
        })
    }

    /// The records as they are stored.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Roughly what it takes in memory.
    pub fn footprint(&self) -> usize {
        self.bytes.len() + size_of_val(&self.records[..])
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn record(&self, index: usize) -> (&[u8], &[u8]) {
        let RecordSpan { key, value } = self.records[index].clone();
        (&self.bytes[key], &self.bytes[value])
    }

    pub fn records(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        (0..self.len()).map(|index| self.record(index))
    }

    /// The index of the first record whose key is `key` or later.
    pub fn position(&self, key: &[u8]) -> usize {
        self.records
            .partition_point(|record| &self.bytes[record.key.clone()] < key)
    }

    /// The bytes of the run that hold the block which a record above level 0 points to.
    pub fn child(&self, index: usize) -> Option<Range<u64>> {
        let mut fields = Fields(self.record(index).1);
        let offset: u64 = fields.number()?;
        let size: u64 = fields.number()?;
        Some(offset..offset.checked_add(size)?)
    }
}

/// The block that is being filled at one level.
#[derive(Default)]
struct OpenBlock {
    records: Vec<u8>,
    count: usize,
    last_key: Vec<u8>,
}

/// Turns sorted records into the bytes of a run, holding one block for each level.
pub(crate) struct RunBuilder {
    store: StoreId,
    info: RunInfo,
    levels: Vec<OpenBlock>,
    /// Finished bytes, for the caller to take and write whenever it likes.
    pub output: Vec<u8>,
}

impl RunBuilder {
    pub fn new(store: StoreId, id: Version) -> Self {
        let info = RunInfo {
            id,
            size: 0,
            root: 0,
            records: 0,
            checksum: 0,
        };
        let mut builder = Self {
            store,
            info,
            levels: Vec::new(),
            output: Vec::new(),
        };
        let mut label = [&MAGIC[..], &CATALOG_FORMAT.to_le_bytes(), &store.0].concat();
        label.put_version(id);
        builder.emit(LABEL, &label);
        builder
    }

    /// The keys must ascend.
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.info.records += 1;
        self.push_at(0, key, value);
    }

    /// Closes the last blocks. `None` if there was no record, which makes no run.
    pub fn finish(&mut self) -> Option<RunInfo> {
        let mut level = 0;
        while level + 1 < self.levels.len() {
            self.close(level);
            level += 1;
        }
        let root = self.levels.pop()?;
        self.info.root = self.info.size;
        self.emit(level as u8, &root.records);
        Some(self.info)
    }

    fn push_at(&mut self, level: usize, key: &[u8], value: &[u8]) {
        if level == self.levels.len() {
            self.levels.push(OpenBlock::default());
        }
        // With two records or more in each block, every level is shorter than the one below.
        let open = &self.levels[level];
        if open.records.len() >= BLOCK_TARGET && (level == 0 || open.count >= 2) {
            self.close(level);
        }
        let open = &mut self.levels[level];
        open.records.put_bytes(key);
        open.records.put_bytes(value);
        open.count += 1;
        key.clone_into(&mut open.last_key);
    }

    fn close(&mut self, level: usize) {
        let block = std::mem::take(&mut self.levels[level]);
        let offset = self.info.size;
        self.emit(level as u8, &block.records);
        let mut pointer = Vec::new();
        pointer.put_number(offset);
        pointer.put_number(self.info.size - offset);
        self.push_at(level + 1, &block.last_key, &pointer);
    }

    fn emit(&mut self, level: u8, records: &[u8]) {
        let start = self.output.len();
        let size = BLOCK_HEAD + records.len() + CHECKSUM_BYTES;
        self.output.extend_from_slice(&(size as u32).to_le_bytes());
        self.output.push(level);
        self.output.extend_from_slice(records);
        let place = BlockPlace {
            run: self.info.id,
            offset: self.info.size,
        };
        let checksum = place.checksum(self.store, &self.output[start..]);
        self.output.extend_from_slice(&checksum);
        self.info.checksum =
            shifted(self.info.checksum, size as u64) ^ crc64(&self.output[start..]);
        self.info.size += size as u64;
    }
}
