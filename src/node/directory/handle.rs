//! An open file that is read, written and closed under the watchdog.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::disk_thread::step;
use super::waits::timed;
use super::watchdog::{Route, Watchdog};
use crate::node::system;

/// Linux cuts a longer hint short on a disk with its default settings.
const ASKED_AT_ONCE: u64 = 128 << 10;

thread_local! {
    /// Holds the bytes for a disk thread, which cannot borrow from a caller that may abandon it.
    static HANDOVER_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Never follows a link out of the node, and never blocks on a pipe left in a file's place.
pub(super) fn open_plain(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    match options
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)
    {
        // A file server has a lease on this regular file. It has now been asked to give that up, and
        // the system takes it away if it does not.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            options.custom_flags(libc::O_NOFOLLOW).open(path)
        }
        file => file,
    }
}

pub(super) fn open_to_read(path: &Path) -> io::Result<File> {
    open_plain(path, File::options().read(true))
}

/// Opens a folder, but not a link in its place.
pub(super) fn open_folder(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY);
    options.read(true).open(path)
}

#[derive(Debug)]
pub(super) struct Handle {
    /// Taken only to be closed.
    file: Option<File>,
    watchdog: Watchdog,
    written: AtomicU64,
    /// Whether some read has had to wait for the disk.
    is_cold: AtomicBool,
}

impl Handle {
    pub fn new(file: File, watchdog: &Watchdog) -> Arc<Self> {
        Arc::new(Self {
            file: Some(file),
            watchdog: watchdog.clone(),
            written: AtomicU64::new(0),
            is_cold: AtomicBool::new(false),
        })
    }

    /// For use within a guarded call.
    pub fn file(&self) -> &File {
        self.file.as_ref().expect("open until it is dropped")
    }

    pub fn watchdog(&self) -> &Watchdog {
        &self.watchdog
    }

    /// The bytes that have gone into the cache through this handle.
    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub fn read_at(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let route = self.watchdog.route()?;
        let cached = match route {
            Route::Directly => system::read_cached(self.file(), offset, buffer),
            Route::CacheFirst => self.read_through_cache(offset, buffer)?,
            Route::OnDiskThread => 0,
        };
        let offset = offset + cached as u64;
        let rest = &mut buffer[cached..];
        if rest.is_empty() {
            return Ok(());
        }
        self.is_cold.store(true, Relaxed);
        if route == Route::Directly {
            return self
                .watchdog
                .timed(|| self.file().read_exact_at(rest, offset));
        }
        let handle = Arc::clone(self);
        let size = rest.len();
        let mut handover = HANDOVER_BUFFER.take();
        handover.resize(handover.len().max(size), 0);
        let handover = self.watchdog.read(move || {
            timed(|| handle.file().read_exact_at(&mut handover[..size], offset))?;
            Ok(handover)
        })?;
        rest.copy_from_slice(&handover[..size]);
        HANDOVER_BUFFER.set(handover);
        Ok(())
    }

    /// Fills as much of the beginning of `buffer` as the cache gives, and says how much that was.
    ///
    /// A miss sets the disk reading. A disk thread then waits for the last byte alone, which spares
    /// copying the others from that thread to this one.
    fn read_through_cache(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let cached = system::read_cached(self.file(), offset, buffer);
        let offset = offset + cached as u64;
        let rest = &mut buffer[cached..];
        if rest.is_empty() {
            return Ok(cached);
        }
        self.is_cold.store(true, Relaxed);
        let last = offset.saturating_add(rest.len() as u64 - 1);
        let handle = Arc::clone(self);
        let wait = move || timed(|| handle.file().read_exact_at(&mut [0], last));
        self.watchdog.read(wait)?;
        Ok(cached + system::read_cached(self.file(), offset, rest))
    }

    /// Puts these ranges in the disk's queue, in order, and nothing between them.
    pub fn read_ahead(self: &Arc<Self>, ranges: &[Range<u64>]) {
        if self.seems_cached(ranges) {
            return;
        }
        self.is_cold.store(true, Relaxed);
        let handle = Arc::clone(self);
        let ranges = ranges.to_vec();
        // The reads themselves will meet any failure.
        let _ = self.watchdog.read(move || {
            system::stop_reading_ahead(handle.file());
            for range in ranges {
                for offset in range.clone().step_by(ASKED_AT_ONCE as usize) {
                    step()?;
                    let end = range.end.min(offset.saturating_add(ASKED_AT_ONCE));
                    system::start_reading(handle.file(), offset..end);
                }
            }
            Ok(())
        });
    }

    /// Judges by one byte, and by no read having missed so far.
    fn seems_cached(&self, ranges: &[Range<u64>]) -> bool {
        let Some(longest) = ranges.iter().max_by_key(|range| range.end - range.start) else {
            return true;
        };
        let middle = longest.start.midpoint(longest.end);
        if self.is_cold.load(Relaxed) {
            return false;
        }
        let may_ask_cache = matches!(
            self.watchdog.route(),
            Ok(Route::Directly | Route::CacheFirst)
        );
        may_ask_cache && system::read_cached(self.file(), middle, &mut [0]) == 1
    }

    pub fn write_at(self: &Arc<Self>, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.watchdog.route()? == Route::Directly {
            return self.write_here(offset, bytes);
        }
        let handle = Arc::clone(self);
        let mut handover = HANDOVER_BUFFER.take();
        bytes.clone_into(&mut handover);
        let handover = self.watchdog.write(bytes.len() as u64, move || {
            handle.write_here(offset, &handover).map(|()| handover)
        })?;
        HANDOVER_BUFFER.set(handover);
        Ok(())
    }

    /// Writes on this thread, however long it takes.
    pub fn write_here(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.written.fetch_add(bytes.len() as u64, Relaxed);
        self.file().write_all_at(bytes, offset)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            self.watchdog.close(file, self.written());
        }
    }
}
