//! Cutting a file into the parts of an upload, and filling them from writes in any order.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use memmap2::MmapMut;

use super::fault::Fault;

/// S3 takes at most 10,000 parts, each but the last of 5 MiB to 5 GiB.
const SMALLEST_PART: u64 = 5 << 20;
const MOST_PARTS: u64 = 10_000;
/// While the size is unknown, parts double after each this many.
const PARTS_PER_STEP: u64 = 1000;
/// The longest file. Either way of cutting reaches it within those limits.
const MAX_FILE: u64 = 4 << 40;

/// Bytes in the parts of all uploads of the process.
static HELD: AtomicUsize = AtomicUsize::new(0);

pub(super) fn held_bytes() -> usize {
    HELD.load(Relaxed)
}

/// A part's memory is mapped, so that only what has been written takes room, and all of it goes
/// back to the system however many threads made and dropped parts.
struct Buffer(MmapMut);

impl Buffer {
    fn new(size: u64) -> Result<Self, Fault> {
        let map = MmapMut::map_anon(usize::try_from(size).unwrap_or(usize::MAX)).map_err(|e| {
            let message = format!("cannot hold a part of {size} bytes in memory: {e}");
            Fault::new(ErrorKind::OutOfMemory, message)
        })?;
        HELD.fetch_add(map.len(), Relaxed);
        Ok(Self(map))
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        HELD.fetch_sub(self.0.len(), Relaxed);
    }
}

struct Filling {
    buffer: Buffer,
    /// The sum of the writes.
    written: usize,
    /// Where the farthest write ended.
    end: usize,
}

/// The parts of one file, numbered from 0.
pub(super) struct Parts {
    size: Option<u64>,
    filling: BTreeMap<usize, Filling>,
    /// Which parts have been begun. Those that are not filling have been handed out.
    begun: Vec<bool>,
}

impl Parts {
    pub fn new(size: Option<u64>) -> Result<Self, Fault> {
        check_size(size.unwrap_or(0))?;
        Ok(Self {
            size,
            filling: BTreeMap::new(),
            begun: Vec::new(),
        })
    }

    /// The part that holds the byte at `offset`, and the bytes that it spans.
    pub fn part_at(&self, offset: u64) -> Result<(usize, Range<u64>), Fault> {
        check_size(offset.saturating_add(1))?;
        // The step is the stretch of parts of one size that `offset` lies in.
        let mut parts_before_step = 0;
        let mut step_start = 0;
        let mut part_bytes = SMALLEST_PART;
        match self.size {
            Some(size) if offset >= size => return Err(misuse()),
            Some(size) => part_bytes = part_bytes.max(size.div_ceil(MOST_PARTS)),
            None => {
                while offset >= step_start + part_bytes * PARTS_PER_STEP {
                    parts_before_step += PARTS_PER_STEP;
                    step_start += part_bytes * PARTS_PER_STEP;
                    part_bytes *= 2;
                }
            }
        }
        let index_in_step = (offset - step_start) / part_bytes;
        let start = step_start + index_in_step * part_bytes;
        let end = (start + part_bytes).min(self.size.unwrap_or(u64::MAX));
        Ok(((parts_before_step + index_in_step) as usize, start..end))
    }

    /// Whether a part lies beyond all that have been begun.
    pub fn is_ahead(&self, index: usize) -> bool {
        index >= self.begun.len()
    }

    /// How many parts are being filled, not counting the first, which waits for the file's header.
    pub fn filling(&self) -> usize {
        self.filling.range(1..).count()
    }

    /// Writes `bytes`, which must lie in one part. Returns that part if it is now full, unless it
    /// is the first or the last: a file of no more than those two is sent in one request.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<Option<(usize, Bytes)>, Fault> {
        let (index, span) = self.part_at(offset)?;
        self.begun.resize(self.begun.len().max(index + 1), false);
        if !self.begun[index] {
            let filling = Filling {
                buffer: Buffer::new(span.end - span.start)?,
                written: 0,
                end: 0,
            };
            self.filling.insert(index, filling);
            self.begun[index] = true;
        }
        let part = self.filling.get_mut(&index).ok_or_else(misuse)?;
        let start = (offset - span.start) as usize;
        let room = part.buffer.0.get_mut(start..start + bytes.len());
        room.ok_or_else(misuse)?.copy_from_slice(bytes);
        part.written += bytes.len();
        part.end = part.end.max(start + bytes.len());
        let is_full = part.written == part.buffer.0.len();
        let is_first_or_last = index == 0 || Some(span.end) == self.size;
        if !is_full || is_first_or_last {
            return Ok(None);
        }
        let full = self.filling.remove(&index);
        Ok(full.map(|part| (index, Bytes::from_owner(part.buffer))))
    }

    /// The parts not yet handed out, if the writes add up to exactly `size` bytes.
    pub fn finish(&mut self, size: u64) -> Result<Vec<(usize, Bytes)>, Fault> {
        let Some(last_byte) = size.checked_sub(1) else {
            return if self.begun.is_empty() {
                Ok(Vec::new())
            } else {
                Err(misuse())
            };
        };
        let (last, span) = self.part_at(last_byte)?;
        let ends_there = span.end == size || self.filling.contains_key(&last);
        if self.begun.len() != last + 1 || self.begun.contains(&false) || !ends_there {
            return Err(misuse());
        }
        let rest = std::mem::take(&mut self.filling).into_iter();
        let close = |(index, part): (usize, Filling)| {
            let length = if index == last {
                (size - span.start) as usize
            } else {
                part.buffer.0.len()
            };
            if part.written != length || part.end != length {
                return Err(misuse());
            }
            Ok((index, Bytes::from_owner(part.buffer).slice(..length)))
        };
        rest.map(close).collect()
    }
}

fn check_size(size: u64) -> Result<(), Fault> {
    if size > MAX_FILE {
        let message = format!("a shard in a bucket has at most {MAX_FILE} bytes, not {size}");
        return Err(Fault::new(ErrorKind::FileTooLarge, message));
    }
    Ok(())
}

fn misuse() -> Fault {
    let message = "the writes do not cover the file exactly once";
    Fault::new(ErrorKind::InvalidInput, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PART: usize = SMALLEST_PART as usize;

    #[test]
    fn any_size_is_cut_within_the_limits_of_s3() {
        let edge = SMALLEST_PART * MOST_PARTS;
        for size in [1, SMALLEST_PART + 1, edge, edge + 1, 1 << 40, MAX_FILE] {
            for hint in [Some(size), None] {
                let parts = Parts::new(hint).unwrap();
                let mut offset = 0;
                let mut count = 0;
                while offset < size {
                    let (index, span) = parts.part_at(offset).unwrap();
                    assert_eq!((index, span.start), (count, offset));
                    assert_eq!(parts.part_at(span.end.min(size) - 1).unwrap().0, index);
                    let length = span.end - span.start;
                    assert!(length <= 5 << 30 && (length >= 5 << 20 || span.end == size));
                    (offset, count) = (span.end, count + 1);
                }
                assert!(count <= 10_000, "{count} parts for {size} bytes");
            }
        }
        assert!(Parts::new(Some(MAX_FILE + 1)).is_err());
        assert!(Parts::new(None).unwrap().part_at(MAX_FILE).is_err());
    }

    #[test]
    fn writes_in_any_order_make_the_file() {
        const BLOCK: usize = PART / 4;
        for size in [1, PART, 2 * PART, 2 * PART + 1] {
            let content = Vec::from_iter((0..size).map(|i| (i % 251) as u8));
            for hint in [Some(size as u64), None] {
                let mut parts = Parts::new(hint).unwrap();
                let mut out = BTreeMap::new();
                for (at, block) in content.chunks(BLOCK).enumerate().rev() {
                    out.extend(parts.write((at * BLOCK) as u64, block).unwrap());
                }
                assert!(!out.contains_key(&0));
                out.extend(parts.finish(size as u64).unwrap());
                assert!(Vec::from_iter(out.into_values()).concat() == content);
            }
        }
    }

    #[test]
    fn a_file_with_a_gap_or_the_wrong_size_is_refused() {
        for (writes, size) in [
            (&[(1, 9)][..], 10),
            (&[(1, 9)], 9),
            (&[(0, 10)], 9),
            (&[(0, 10)], 0),
            (&[(PART, 10)], PART + 10),
            (&[(0, PART), (PART, PART)], PART + 10),
        ] {
            let mut parts = Parts::new(None).unwrap();
            for &(offset, length) in writes {
                parts.write(offset as u64, &vec![1; length]).unwrap();
            }
            assert!(parts.finish(size as u64).is_err(), "{writes:?} as {size}");
        }
    }
}
