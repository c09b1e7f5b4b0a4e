//! The content of a pack: objects end to end, and then an index of their entries.
//!
//! Readers go by the catalog. The index lets a pack be rewritten, and a lost catalog be rebuilt.

use super::entry::{Entry, Piece};
use super::id::ExtentId;
use super::wire::{Fields, PutFields};

/// A pack that is being filled.
pub(crate) struct Pack {
    pub extent: ExtentId,
    objects: Vec<u8>,
    index: Vec<u8>,
}

impl Pack {
    /// A larger object has an extent of its own, unless it comes in a batch.
    pub const LARGEST_OBJECT: usize = 256 << 10;
    /// A larger object has an extent of its own even in a batch.
    pub const LARGEST_IN_BATCH: u64 = Self::MAX_BYTES / 4;
    /// A pack takes no more once its small objects have this size.
    pub const FULL: usize = 8 << 20;
    /// No pack is longer, so a reader may hold one in memory.
    pub const MAX_BYTES: u64 = 32 << 20;
    /// The last bytes of a pack give the offset of its index.
    pub const FOOTER: u64 = 8;

    pub fn new(extent: ExtentId) -> Self {
        Self {
            extent,
            objects: Vec::new(),
            index: Vec::new(),
        }
    }

    pub fn add_content(&mut self, bytes: &[u8]) -> Piece {
        let offset = self.object_bytes();
        self.objects.extend_from_slice(bytes);
        Piece {
            extent: self.extent,
            offset,
            length: bytes.len() as u64,
        }
    }

    pub fn add_entry(&mut self, entry: &Entry) {
        self.index.put_bytes(entry.name().as_bytes());
        self.index.put_bytes(&entry.to_value());
    }

    pub fn object_bytes(&self) -> u64 {
        self.objects.len() as u64
    }

    pub fn index_bytes(&self) -> usize {
        self.index.len()
    }

    /// The length of its content as it stands.
    pub fn length(&self) -> u64 {
        (self.objects.len() + self.index.len()) as u64 + Self::FOOTER
    }

    /// At most what `entry` adds to a pack's length, with `bytes` of content.
    pub fn room_for(entry: &Entry, bytes: u64) -> u64 {
        // Its version and one more piece may be yet to come, and two lengths go before it.
        const TO_COME: usize = 80;
        bytes + (entry.name().as_bytes().len() + entry.to_value().len() + TO_COME) as u64
    }

    /// Makes room in one step, where growing would double the buffer.
    pub fn reserve(&mut self, length: u64) {
        let more = (length as usize).saturating_sub(self.objects.len());
        self.objects.reserve_exact(more);
    }

    pub fn into_content(self) -> Vec<u8> {
        let offset = self.object_bytes();
        let mut content = self.objects;
        content.extend_from_slice(&self.index);
        content.put_word(offset);
        content
    }

    /// Where the index begins in a pack of `length` bytes that ends with `footer`.
    pub fn index_offset(footer: &[u8], length: u64) -> Option<u64> {
        let last = length.checked_sub(Self::FOOTER)?;
        let offset = Fields(footer).word()?;
        (offset <= last && length <= Self::MAX_BYTES).then_some(offset)
    }

    pub fn parse_index(index: &[u8]) -> Option<Vec<Entry>> {
        let mut fields = Fields(index);
        let mut entries = Vec::new();
        while !fields.is_empty() {
            entries.push(Entry::parse(fields.bytes()?, fields.bytes()?)?);
        }
        Some(entries)
    }
}
