//! Reading an object as a stream.

use std::fmt;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::ops::RangeBounds;

use super::object::Object;
use crate::shard::shifted;
use crate::store::buffers;
use crate::store::error::{Error, Result};

/// How far a reader that keeps going reads ahead, for each worker.
const AHEAD_PER_WORKER: u64 = 2 << 20;

/// An object as [`Read`] + [`Seek`]. After a seek it fetches only the packets asked for, and it
/// reads further and further ahead while it is read in order.
///
/// Its errors wrap an [`Error`], which [`io::Error::downcast`] gives back.
pub struct Reader {
    object: Object,
    position: u64,
    /// Where reading stops.
    end: u64,
    /// Decoded bytes, and the offset of the first.
    window: Vec<u8>,
    start: u64,
    /// How much of the content `crc` covers. It grows for as long as windows follow each other.
    summed_bytes: u64,
    crc: u64,
}

impl Object {
    /// A reader at the start of the content.
    pub fn reader(&self) -> Reader {
        Reader {
            object: self.clone(),
            position: 0,
            end: self.info().size,
            window: Vec::new(),
            start: 0,
            summed_bytes: 0,
            crc: 0,
        }
    }

    /// Writes the bytes in `range` to `output` in order, and returns how many. On an error, what
    /// was written is right but incomplete.
    pub fn write_to(&self, range: impl RangeBounds<u64>, mut output: impl Write) -> Result<u64> {
        let range = self.begin(range)?;
        let mut chunks = self.chunks(range.clone(), self.longest_window());
        let mut chunk = Vec::new();
        let failed = || Error::io("write the output");
        while !chunks.is_done() {
            chunks.read_into(&mut chunk)?;
            output.write_all(&chunk).map_err(failed())?;
        }
        output.flush().map_err(failed())?;
        Ok(range.end - range.start)
    }

    fn longest_window(&self) -> u64 {
        AHEAD_PER_WORKER * self.workers() as u64
    }
}

impl Reader {
    /// The object being read.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// Decodes `wanted` bytes from the position on, and the rest of the packet that they end in.
    fn load(&mut self, wanted: u64) -> Result<()> {
        let last = self.position.saturating_add(wanted.max(1)).min(self.end) - 1;
        let end = self.object.round_up(last, wanted);
        let end = end.min(self.end);
        let mut window = std::mem::take(&mut self.window);
        buffers::resize(&mut window, end - self.position)?;
        let crc = self.object.fill(self.position, &mut window)?;
        if self.summed_bytes == self.position {
            let crc_so_far = shifted(self.crc, window.len() as u64) ^ crc;
            self.object.check_content(&(0..end), crc_so_far)?;
            self.summed_bytes = end;
            self.crc = crc_so_far;
        }
        self.start = self.position;
        self.window = window;
        Ok(())
    }

    fn fill(&mut self, wanted: usize) -> Result<&[u8]> {
        if self.position >= self.end {
            return Ok(&[]);
        }
        let held = self.start..self.start + self.window.len() as u64;
        if !held.contains(&self.position) {
            let in_order = self.position == held.end;
            let ahead = if in_order { 2 * self.window.len() } else { 0 };
            let longest = self.object.longest_window();
            if ahead as u64 >= longest {
                self.object.read_ahead(&(self.position..self.end));
            }
            match self.load((ahead.max(wanted) as u64).min(longest)) {
                // The loss may lie beyond the next bytes, which must then still be returned.
                Err(Error::Unrecoverable { ranges, .. })
                    if ranges
                        .first()
                        .is_some_and(|lost| lost.start > self.position) =>
                {
                    self.load(1)?;
                }
                result => result?,
            }
        }
        Ok(&self.window[(self.position - self.start) as usize..])
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let count = self.fill(buffer.len())?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        Ok(self.fill(1)?)
    }

    fn consume(&mut self, count: usize) {
        self.position = self.position.saturating_add(count as u64);
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.end.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or_else(|| Error::invalid("cannot seek before the start"))?;
        Ok(self.position)
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("object", &self.object)
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
