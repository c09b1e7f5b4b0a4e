//! Writing a large file that is to be synced, past the page cache.
//!
//! Such a file gains nothing from the cache: every page would be allocated, dirtied and written
//! back within the same command. Here writes are gathered into aligned chunks, and a thread for
//! each file hands the full ones to its disk, so all disks stay busy while the workers encode.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use memmap2::MmapMut;

use super::handle::Handle;
use crate::node::open_files::Permit;
use crate::sync::Unpoisoned;

/// The size of a huge page.
pub(super) const CHUNK: usize = 2 << 20;
/// The most chunks in a process. A part of a file that finds none goes through the cache.
const MOST_CHUNKS: usize = 32;

static CHUNKS_IN_USE: AtomicUsize = AtomicUsize::new(0);

/// Memory for one chunk. A map, since direct transfers need whole pages, and with one huge page
/// they measured three times as fast.
pub(super) fn map_chunk() -> io::Result<MmapMut> {
    let map = MmapMut::map_anon(CHUNK)?;
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    Ok(map)
}

/// One of the [`MOST_CHUNKS`].
struct Buffer(MmapMut);

impl Buffer {
    fn new() -> Option<Self> {
        let map = map_chunk().ok()?;
        let one_more = |count: usize| (count < MOST_CHUNKS).then_some(count + 1);
        CHUNKS_IN_USE
            .fetch_update(Relaxed, Relaxed, one_more)
            .ok()?;
        Some(Self(map))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        CHUNKS_IN_USE.fetch_sub(1, Relaxed);
    }
}

struct Chunk {
    buffer: Option<Buffer>,
    filled: usize,
}

/// Relies on each byte of the file being written exactly once.
pub(super) struct DirectWriter {
    cached: Arc<Handle>,
    /// The chunks that have some of their bytes, by offset.
    open: Mutex<BTreeMap<u64, Arc<Mutex<Chunk>>>>,
    spare: Arc<Mutex<Vec<Buffer>>>,
    full: SyncSender<(u64, Buffer)>,
    thread: JoinHandle<io::Result<()>>,
    /// Only whole chunks of the file are written directly.
    direct_bytes: u64,
}

impl DirectWriter {
    /// `cached` and `direct` are the same file of `size` bytes, opened in the two ways.
    pub fn new(cached: Arc<Handle>, direct: File, permit: Permit, size: u64) -> io::Result<Self> {
        let (full, queue) = sync_channel::<(u64, Buffer)>(1);
        let spare = Arc::new(Mutex::new(Vec::new()));
        let (fallback, returned) = (Arc::clone(&cached), Arc::clone(&spare));
        let thread = thread::Builder::new().spawn(move || {
            let _permit = permit;
            for (offset, buffer) in queue {
                match direct.write_all_at(&buffer.0, offset) {
                    // Some file systems open a file for direct writes and then refuse them.
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                        fallback.file().write_all_at(&buffer.0, offset)?;
                    }
                    result => result?,
                }
                returned.unpoisoned().push(buffer);
            }
            Ok(())
        })?;
        Ok(Self {
            cached,
            open: Mutex::default(),
            spare,
            full,
            thread,
            direct_bytes: size - size % CHUNK as u64,
        })
    }

    /// A failure of the disk is reported by `finish`.
    pub fn write_at(&self, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() && offset < self.direct_bytes {
            let within = (offset % CHUNK as u64) as usize;
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK - within));
            self.fill(offset - within as u64, within, part)?;
            (offset, bytes) = (offset + part.len() as u64, rest);
        }
        match bytes.is_empty() {
            true => Ok(()),
            false => self.cached.write_at(offset, bytes),
        }
    }

    fn fill(&self, start: u64, within: usize, part: &[u8]) -> io::Result<()> {
        let begin = || {
            // The first chunk is completed last, and would hold its buffer all that time.
            let buffer = (start > 0).then(|| self.spare.unpoisoned().pop().or_else(Buffer::new));
            let (buffer, filled) = (buffer.flatten(), 0);
            Arc::new(Mutex::new(Chunk { buffer, filled }))
        };
        let shared = Arc::clone(self.open.unpoisoned().entry(start).or_insert_with(begin));
        let mut chunk = shared.unpoisoned();
        match &mut chunk.buffer {
            Some(buffer) => buffer.0[within..][..part.len()].copy_from_slice(part),
            None => self.cached.write_at(start + within as u64, part)?,
        }
        chunk.filled += part.len();
        if chunk.filled == CHUNK {
            self.open.unpoisoned().remove(&start);
            if let Some(buffer) = chunk.buffer.take() {
                self.hand_over(start, buffer)?;
            }
        }
        Ok(())
    }

    /// The queue closes only if the thread has ended on an error, which `finish` gets.
    fn hand_over(&self, offset: u64, buffer: Buffer) -> io::Result<()> {
        let Err(TrySendError::Full(chunk)) = self.full.try_send((offset, buffer)) else {
            return Ok(());
        };
        let queue = self.full.clone();
        self.cached.watch().write(CHUNK as u64, move || {
            let _ = queue.send(chunk);
            Ok(())
        })
    }

    /// Waits until every chunk is written.
    pub fn finish(self) -> io::Result<()> {
        drop(self.full);
        let panicked = |_| io::Error::other("the writing thread panicked");
        self.thread.join().map_err(panicked)??;
        match self.open.unpoisoned().is_empty() {
            true => Ok(()),
            false => Err(io::Error::other(
                "some bytes of the file were never written",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::watch::Watch;
    use super::*;

    fn writer(file: &File, size: usize) -> DirectWriter {
        let twin = || file.try_clone().unwrap();
        let cached = Handle::new(twin(), &Watch::default());
        DirectWriter::new(cached, twin(), Permit::take().unwrap(), size as u64).unwrap()
    }

    #[test]
    fn pieces_in_any_order_land_in_place_even_with_no_chunk_to_spare() {
        let size = (MOST_CHUNKS + 3) * CHUNK + 12_345;
        let content = Vec::from_iter((0..size).map(|i| (i % 251) as u8));
        let file = tempfile::tempfile().unwrap();
        let writer = writer(&file, size);
        // Every other piece first, which leaves all the chunks open at once.
        for parity in [1, 0] {
            for (index, piece) in content.chunks(700_001).enumerate().skip(parity).step_by(2) {
                writer.write_at(index as u64 * 700_001, piece).unwrap();
            }
        }
        writer.finish().unwrap();
        let mut found = vec![0; size];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == content);
    }

    #[test]
    fn a_gap_is_an_error() {
        let writer = writer(&tempfile::tempfile().unwrap(), 2 * CHUNK);
        writer.write_at(0, &vec![1; 2 * CHUNK - 1]).unwrap();
        assert!(writer.finish().is_err());
    }
}
