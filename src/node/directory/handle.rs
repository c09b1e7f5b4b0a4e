//! An open file whose reads, writes and closing are watched.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::watch::{Route, Watch};
use crate::node::system;

thread_local! {
    /// Carries bytes to and from a helper, which cannot borrow from a caller that may leave it.
    static CARRIER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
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
    watch: Watch,
    written: AtomicU64,
    /// Whether some read has had to wait for the disk.
    is_cold: AtomicBool,
}

impl Handle {
    pub fn new(file: File, watch: &Watch) -> Arc<Self> {
        Arc::new(Self {
            file: Some(file),
            watch: watch.clone(),
            written: AtomicU64::new(0),
            is_cold: AtomicBool::new(false),
        })
    }

    /// For use within a watched call.
    pub fn file(&self) -> &File {
        self.file.as_ref().expect("open until it is dropped")
    }

    pub fn watch(&self) -> &Watch {
        &self.watch
    }

    /// The bytes that have gone into the cache through this handle.
    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub fn read_at(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let cached = match self.watch.route()? {
            Route::Directly => return self.file().read_exact_at(buffer, offset),
            Route::CacheFirst => self.read_through_cache(offset, buffer)?,
            Route::Watched => 0,
        };
        let (offset, rest) = (offset + cached as u64, &mut buffer[cached..]);
        if rest.is_empty() {
            return Ok(());
        }
        self.is_cold.store(true, Relaxed);
        let (handle, size, mut carrier) = (Arc::clone(self), rest.len(), CARRIER.take());
        carrier.resize(carrier.len().max(size), 0);
        let carrier = self.watch.read(move || {
            handle.file().read_exact_at(&mut carrier[..size], offset)?;
            Ok(carrier)
        })?;
        rest.copy_from_slice(&carrier[..size]);
        CARRIER.set(carrier);
        Ok(())
    }

    /// Fills as much of the beginning of `buffer` as the cache gives, and says how much that was.
    ///
    /// A miss sets the disk reading. A helper then waits for the last byte alone, which spares
    /// carrying the others from its thread to this one.
    fn read_through_cache(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let cached = system::read_cached(self.file(), offset, buffer);
        let (offset, rest) = (offset + cached as u64, &mut buffer[cached..]);
        if rest.is_empty() {
            return Ok(cached);
        }
        self.is_cold.store(true, Relaxed);
        let last = offset.saturating_add(rest.len() as u64 - 1);
        let handle = Arc::clone(self);
        (self.watch).read(move || handle.file().read_exact_at(&mut [0], last))?;
        Ok(cached + system::read_cached(self.file(), offset, rest))
    }

    /// Has the disk fetch these ranges, all at once, and nothing between them.
    pub fn read_ahead(self: &Arc<Self>, ranges: Vec<Range<u64>>) {
        system::stop_reading_ahead(self.file());
        let handle = Arc::clone(self);
        let start = move || {
            (ranges.into_iter()).for_each(|range| system::start_reading(handle.file(), range));
            Ok(())
        };
        if self.is_cold.load(Relaxed) || self.watch.route().is_ok_and(|r| r == Route::Directly) {
            // The read itself will meet any failure.
            let _ = self.watch.read(start);
        }
    }

    pub fn write_at(self: &Arc<Self>, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_then(offset, bytes, |_| ())
    }

    /// Writes, and calls `then` within the same watched call.
    pub fn write_then(
        self: &Arc<Self>,
        offset: u64,
        bytes: &[u8],
        then: impl FnOnce(&File) + Send + 'static,
    ) -> io::Result<()> {
        if self.watch.route()? == Route::Directly {
            return self.write_here(offset, bytes).map(|()| then(self.file()));
        }
        let (handle, mut carrier) = (Arc::clone(self), CARRIER.take());
        bytes.clone_into(&mut carrier);
        let carrier = self.watch.write(bytes.len() as u64, move || {
            handle.write_here(offset, &carrier)?;
            then(handle.file());
            Ok(carrier)
        })?;
        CARRIER.set(carrier);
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
            self.watch.close(file, self.written());
        }
    }
}
