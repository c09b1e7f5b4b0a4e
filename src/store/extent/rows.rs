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
    /// Makes room for `count` rows of `bytes` each. `split` would abort if there were none.
    pub fn reserve(&mut self, count: usize, bytes: usize) -> Result<()> {
        let size = count * pitch(bytes) + LINE;
        if self.0.len() < size {
            self.0 = buffers::zeroed(size as u64)?;
        }
        Ok(())
    }

    /// `count` rows of `bytes` each, holding whatever was there before.
    pub fn split(&mut self, count: usize, bytes: usize) -> Vec<&mut [u8]> {
        let pitch = pitch(bytes);
        if self.0.len() < count * pitch + LINE {
            self.0 = vec![0; count * pitch + LINE];
        }
        // Aligned by hand: glibc seldom reuses a block that it aligned itself, and the heap grows.
        let start = self.0.as_ptr().addr().wrapping_neg() % LINE;
        let rows = self.0[start..][..count * pitch].chunks_mut(pitch);
        rows.map(|row| &mut row[..bytes]).collect()
    }
}

fn pitch(bytes: usize) -> usize {
    bytes.next_multiple_of(LINE) + STAGGER
}
