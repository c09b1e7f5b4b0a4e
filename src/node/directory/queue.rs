//! Keeping a disk writing while a long file is made that is to be synced.
//!
//! Writes come in any order within a group. They are gathered into aligned chunks, and a thread
//! hands each full chunk to the disk. So the disk gets long writes in order, and a coding thread
//! waits only for a disk that has work in hand.
//!
//! A chunk that has a buffer is written past the page cache, which would only allocate, dirty and
//! write back every page within the same command. Any other is in the cache, and is written back.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use super::chunks::{Buffer, CHUNK};
use super::handle::Handle;
use crate::node::open_files::Permit;
use crate::node::system;
use crate::sync::Unpoisoned;

/// No new chunk is begun while this many wait for the disk.
const MOST_WAITING: usize = 3;

/// The file, opened a second time for writes that bypass the cache.
pub(super) struct Direct {
    pub file: File,
    pub size: u64,
    pub _permit: Permit,
}

struct Chunk {
    offset: u64,
    buffer: Option<Buffer>,
    filled: usize,
}

/// Relies on each byte of the file being written exactly once.
pub(super) struct WriteQueue {
    disk: Arc<Disk>,
    /// The chunks that have some of their bytes, by offset.
    open: Mutex<BTreeMap<u64, Arc<Mutex<Chunk>>>>,
}

/// What the writers share with the thread.
struct Disk {
    cached: Arc<Handle>,
    direct: Option<Direct>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    full: VecDeque<Chunk>,
    /// The full chunks, and the one that is being written.
    waiting: usize,
    spare: Vec<Buffer>,
    has_thread: bool,
    is_closed: bool,
    failure: Option<io::Error>,
}

impl WriteQueue {
    pub fn new(cached: Arc<Handle>, direct: Option<Direct>) -> Self {
        let disk = Disk {
            cached,
            direct,
            state: Mutex::default(),
            changed: Condvar::new(),
        };
        Self {
            disk: Arc::new(disk),
            open: Mutex::default(),
        }
    }

    /// A failure of the disk may be reported only by `finish`.
    pub fn write_at(&self, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let within = (offset % CHUNK as u64) as usize;
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK - within));
            self.fill(offset - within as u64, within, part)?;
            offset += part.len() as u64;
            bytes = rest;
        }
        Ok(())
    }

    fn fill(&self, start: u64, within: usize, part: &[u8]) -> io::Result<()> {
        let shared = self.chunk_at(start)?;
        let mut chunk = shared.unpoisoned();
        match &mut chunk.buffer {
            Some(buffer) => buffer.bytes[within..][..part.len()].copy_from_slice(part),
            None => self.disk.cached.write_at(start + within as u64, part)?,
        }
        chunk.filled += part.len();
        if chunk.filled < CHUNK {
            return Ok(());
        }
        self.open.unpoisoned().remove(&start);
        let buffer = chunk.buffer.take();
        self.hand_over(Chunk { buffer, ..*chunk })
    }

    fn chunk_at(&self, offset: u64) -> io::Result<Arc<Mutex<Chunk>>> {
        let mut open = self.open.unpoisoned();
        if let Some(chunk) = open.get(&offset) {
            return Ok(Arc::clone(chunk));
        }
        // The first chunk is completed last, and would hold its buffer all that time.
        let is_whole = |direct: &Direct| offset > 0 && offset + CHUNK as u64 <= direct.size;
        let is_direct = self.disk.direct.as_ref().is_some_and(is_whole);
        let chunk = Chunk {
            offset,
            buffer: if is_direct { self.buffer()? } else { None },
            filled: 0,
        };
        Ok(Arc::clone(
            open.entry(offset).or_insert(Arc::new(chunk.into())),
        ))
    }

    /// A free buffer. `None` if the process has none left, and this file has none to come back.
    fn buffer(&self) -> io::Result<Option<Buffer>> {
        self.wait_for_fewer_than(MOST_WAITING)?;
        loop {
            let mut state = self.disk.state.unpoisoned();
            let waiting = state.waiting;
            let spare = state.spare.pop();
            drop(state);
            match spare.or_else(Buffer::new) {
                None if waiting > 0 => self.wait_for_fewer_than(waiting)?,
                buffer => return Ok(buffer),
            }
        }
    }

    fn wait_for_fewer_than(&self, count: usize) -> io::Result<()> {
        let waiting = self.disk.state.unpoisoned().waiting;
        if waiting < count {
            return Ok(());
        }
        let disk = Arc::clone(&self.disk);
        let wait = move || {
            drop(disk.wait_while(|state| state.waiting >= count));
            Ok(())
        };
        let backlog = (waiting * CHUNK) as u64;
        self.disk.cached.watchdog().write(backlog, wait)
    }

    fn hand_over(&self, chunk: Chunk) -> io::Result<()> {
        let disk = Arc::clone(&self.disk);
        let mut state = self.disk.state.unpoisoned();
        if !state.has_thread {
            let disk = Arc::clone(&disk);
            let thread = thread::Builder::new().name("lrrc-write".into());
            state.has_thread = thread.spawn(move || disk.write_until_closed()).is_ok();
        }
        if !state.has_thread {
            drop(state);
            let write = move || disk.write(&chunk);
            return self.disk.cached.watchdog().write(CHUNK as u64, write);
        }
        state.full.push_back(chunk);
        state.waiting += 1;
        disk.changed.notify_all();
        Ok(())
    }

    /// Waits until the disk has been given every full chunk. Call it within a guarded call.
    pub fn finish(self) -> io::Result<()> {
        let mut state = self.disk.wait_while(|state| state.waiting > 0);
        if let Some(failure) = state.failure.take() {
            return Err(failure);
        }
        drop(state);
        let is_unwritten = |chunk: &Arc<Mutex<Chunk>>| chunk.unpoisoned().buffer.is_some();
        if self.open.unpoisoned().values().any(is_unwritten) {
            return Err(io::Error::other(
                "some bytes of the file were never written",
            ));
        }
        Ok(())
    }
}

impl Drop for WriteQueue {
    fn drop(&mut self) {
        self.disk.state.unpoisoned().is_closed = true;
        self.disk.changed.notify_all();
    }
}

impl Disk {
    fn wait_while(&self, condition: impl FnMut(&mut State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.changed.wait_while(self.state.unpoisoned(), condition);
        waited.unwrap_or_else(PoisonError::into_inner)
    }

    fn write_until_closed(&self) {
        loop {
            let mut state = self.wait_while(|state| state.full.is_empty() && !state.is_closed);
            let Some(chunk) = state.full.pop_front().filter(|_| !state.is_closed) else {
                return;
            };
            let has_failed = state.failure.is_some();
            drop(state);
            let failure = if has_failed {
                None
            } else {
                self.write(&chunk).err()
            };

            let mut state = self.state.unpoisoned();
            state.failure = state.failure.take().or(failure);
            state.spare.extend(chunk.buffer);
            state.waiting -= 1;
            self.changed.notify_all();
        }
    }

    fn write(&self, chunk: &Chunk) -> io::Result<()> {
        let cached = self.cached.file();
        let (Some(buffer), Some(direct)) = (&chunk.buffer, &self.direct) else {
            system::flush_and_evict(cached, chunk.offset, CHUNK as u64);
            return Ok(());
        };
        match direct.file.write_all_at(&buffer.bytes, chunk.offset) {
            // Some file systems open a file for direct writes and then refuse them.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                cached.write_all_at(&buffer.bytes, chunk.offset)
            }
            outcome => outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::chunks::MOST_BUFFERS;
    use super::super::watchdog::Watchdog;
    use super::*;

    fn queue(cached: &File, direct: Option<&File>, size: usize) -> WriteQueue {
        let direct = direct.map(|file| Direct {
            file: file.try_clone().unwrap(),
            size: size as u64,
            _permit: Permit::take().unwrap(),
        });
        let cached = Handle::new(cached.try_clone().unwrap(), &Watchdog::default());
        WriteQueue::new(cached, direct)
    }

    /// One test, since its first part leaves no buffer for any other.
    #[test]
    fn every_byte_lands_in_place_or_finishing_fails() {
        let size = (MOST_BUFFERS + 3) * CHUNK + 12_345;
        let content = Vec::from_iter((0..size).map(|i| (i % 251) as u8));
        for is_direct in [true, false] {
            let file = tempfile::tempfile().unwrap();
            let queue = queue(&file, is_direct.then_some(&file), size);
            // Every other piece first, which leaves all the chunks open at once.
            for parity in [1, 0] {
                for (index, piece) in content.chunks(700_001).enumerate().skip(parity).step_by(2) {
                    queue.write_at(index as u64 * 700_001, piece).unwrap();
                }
            }
            queue.finish().unwrap();
            let mut found = vec![0; size];
            file.read_exact_at(&mut found, 0).unwrap();
            assert!(found == content);
        }

        let file = tempfile::tempfile().unwrap();
        let with_a_gap = queue(&file, Some(&file), 2 * CHUNK);
        with_a_gap.write_at(0, &content[..2 * CHUNK - 1]).unwrap();
        assert!(with_a_gap.finish().is_err());

        let read_only = File::open("/dev/null").unwrap();
        let refused = queue(&file, Some(&read_only), 2 * CHUNK);
        refused.write_at(0, &content[..2 * CHUNK]).unwrap();
        assert!(refused.finish().is_err());
    }
}
