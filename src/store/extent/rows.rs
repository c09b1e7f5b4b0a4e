//! The reusable buffer that a worker holds packets in.

use std::sync::Mutex;

use crate::store::buffers;
use crate::store::error::Result;
use crate::sync::Unpoisoned;

const LINE: usize = 64;
/// Rows a power of two apart would compete for the same cache sets.
const STAGGER: usize = 5 * LINE;
/// The most buffers, and bytes in them, that are kept for later jobs. A new buffer costs its page
/// faults, which is as much as coding into it.
const MOST_SPARE: usize = 16;
const MOST_SPARE_BYTES: usize = 32 << 20;

/// The one that was used last comes last.
static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Rows of bytes, each aligned to a cache line. A row holds one column's slots for some stripes,
/// laid out as in a shard, so it is read and written in one piece.
#[derive(Default)]
pub(in crate::store) struct Rows(Vec<u8>);

impl Rows {
    /// `count` rows of `bytes` each, holding whatever was there before.
    pub fn split(&mut self, count: usize, bytes: usize) -> Result<Vec<&mut [u8]>> {
        let pitch = bytes.next_multiple_of(LINE) + STAGGER;
        let size = count * pitch + LINE;
        if self.0.len() < size {
            self.0 = match take_spare(size) {
                Some(spare) => spare,
                None => buffers::zeroed(size as u64)?,
            };
        }
        // Aligned by hand: glibc seldom reuses a block that it aligned itself, and the heap grows.
        let start = self.0.as_ptr().addr().wrapping_neg() % LINE;
        let rows = self.0[start..][..count * pitch].chunks_mut(pitch);
        Ok(rows.map(|row| &mut row[..bytes]).collect())
    }
}

fn take_spare(size: usize) -> Option<Vec<u8>> {
    let mut spare = SPARE.unpoisoned();
    let index = spare.iter().rposition(|buffer| buffer.len() >= size)?;
    Some(spare.remove(index))
}

impl Drop for Rows {
    fn drop(&mut self) {
        if !(1..=MOST_SPARE_BYTES).contains(&self.0.len()) {
            return;
        }
        let mut spare = SPARE.unpoisoned();
        spare.push(std::mem::take(&mut self.0));
        while spare.len() > MOST_SPARE
            || spare.iter().map(Vec::len).sum::<usize>() > MOST_SPARE_BYTES
        {
            spare.remove(0);
        }
    }
}
