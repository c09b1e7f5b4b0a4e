//! Reading a range of an object in order, a chunk at a time.

use std::ops::Range;

use super::object::Object;
use crate::shard::{Geometry, shifted};
use crate::store::buffers;
use crate::store::error::Result;

/// A chunk is made long enough to read this much of each column at a time,
const SHORTEST_ROW: usize = 32 << 10;
/// unless it would then be longer than this.
const LONGEST_FOR_ROWS: u64 = 8 << 20;

/// A range of an object that is read in order. The nodes read ahead of it, and chunks end with a
/// stripe, so that no stripe is decoded twice.
pub(crate) struct Chunks {
    object: Object,
    size: u64,
    start: u64,
    left: Range<u64>,
    /// Of the bytes from `start` up to those `left`.
    crc: u64,
}

impl Object {
    /// `range` lies within the content. Its chunks are about `size` bytes long.
    pub(crate) fn chunks(&self, range: Range<u64>, size: u64) -> Chunks {
        Chunks {
            object: self.clone(),
            size,
            start: range.start,
            left: range,
            crc: 0,
        }
    }
}

impl Chunks {
    pub fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    #[cfg(feature = "gateway")]
    pub fn has_met_problems(&self) -> bool {
        !self.object.problems().is_empty()
    }

    /// Makes `buffer` the next chunk.
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        buffers::resize(buffer, self.next_size())?;
        self.fill(buffer)
    }

    /// Reads the next chunk into `buffer`, which must have [its size](Self::next_size). If the range
    /// is all of the content, its checksum is checked before the last chunk is returned.
    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        let size = buffer.len() as u64;
        self.crc = shifted(self.crc, size) ^ self.object.fill(self.left.start, buffer)?;
        self.left.start += size;
        if self.is_done() {
            let range = self.start..self.left.end;
            self.object.check_content(&range, self.crc)?;
        }
        Ok(())
    }

    pub fn next_size(&self) -> u64 {
        let left = self.left.end - self.left.start;
        if left <= self.size {
            return left;
        }
        self.object.read_ahead(&self.left);
        let Some((geometry, piece)) = self.object.first_piece(&self.left) else {
            return self.size;
        };
        let step = whole_stripes(&geometry, self.size);
        (step - piece.offset % step).min(piece.length)
    }
}

/// About `size` bytes, in as many stripes as divide a group.
fn whole_stripes(geometry: &Geometry, size: u64) -> u64 {
    let stripe_bytes = geometry.stripe_bytes();
    let for_rows = (SHORTEST_ROW / geometry.stride()) as u64;
    let stripes = (size / stripe_bytes).max(for_rows.min(LONGEST_FOR_ROWS / stripe_bytes));
    (1 << stripes.max(1).ilog2()) * stripe_bytes
}
