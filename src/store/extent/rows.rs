//! The reusable buffer that a worker holds packets in.

use crate::store::buffers;
use crate::store::error::Result;

const LINE: usize = 64;
/// Rows a power of two apart would compete for the same cache sets.
const STAGGER: usize = 5 * LINE;

/// Rows of bytes, each aligned to a cache line. A row holds one column's slots for some stripes,
/// laid out as in a shard, so it is read and written in one piece.
#[derive(Default)]
pub(in crate::store) struct Rows(Vec<u8>);

impl Rows {
    /// `count` rows of `bytes` each, holding whatever was there before.
    pub fn split(&mut self, count: usize, bytes: usize) -> Result<Vec<&mut [u8]>> {
        let pitch = bytes.next_multiple_of(LINE) + STAGGER;
        if self.0.len() < count * pitch + LINE {
            self.0 = buffers::zeroed((count * pitch + LINE) as u64)?;
        }
        // Aligned by hand: glibc seldom reuses a block that it aligned itself, and the heap grows.
        let start = self.0.as_ptr().addr().wrapping_neg() % LINE;
        let rows = self.0[start..][..count * pitch].chunks_mut(pitch);
        Ok(rows.map(|row| &mut row[..bytes]).collect())
    }
}
