//! A node's files, open for writing.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::handle::Handle;
use super::queue::{Direct, WriteQueue};
use super::syncs::Syncs;
use super::waits::disks_are_slow;
use super::watchdog::Route;
use crate::node::open_files::Permit;
use crate::node::{NodeWriter, WriteHint, system};

/// Smaller files and writes gain nothing from reserved space or early writeback.
pub(super) const LARGE: u64 = 256 << 10;
/// Smaller files do not repay the thread of a [`WriteQueue`].
const LONG: u64 = 6 << 20;
/// Smaller files do not repay the buffers of direct writes.
const HUGE: u64 = 32 << 20;
/// A long file of unknown size gets its space in steps of this size.
const STEP: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub(super) struct Creation {
    pub hint: WriteHint,
    /// What [`Syncs::changes`] was just before the file was made.
    pub changes_before: u64,
}

pub(super) struct Writer {
    handle: Arc<Handle>,
    path: PathBuf,
    /// How the file was created, if it is new and its folder needs a sync too.
    created: Option<Creation>,
    queue: Option<WriteQueue>,
    /// For a file of unknown size, the end of the space that it has been given.
    reserved: Option<AtomicU64>,
    syncs: Arc<Syncs>,
}

impl Writer {
    pub fn new(
        handle: Arc<Handle>,
        path: PathBuf,
        created: Option<Creation>,
        syncs: &Arc<Syncs>,
    ) -> Self {
        let queue = created.and_then(|created| queue_for(&handle, &path, created.hint));
        let has_no_size = created.is_some_and(|created| created.hint.size.is_none());
        Self {
            reserved: has_no_size.then(|| AtomicU64::new(STEP)),
            handle,
            path,
            created,
            queue,
            syncs: Arc::clone(syncs),
        }
    }

    fn is_durable(&self) -> bool {
        self.created.is_some_and(|created| created.hint.durable)
    }

    /// Writing into space that is reserved takes a quarter less time. Closing gives back the rest.
    fn reserve_up_to(&self, end: u64) {
        let end = end.checked_next_multiple_of(STEP).unwrap_or(0);
        let Some(reserved) = &self.reserved else {
            return;
        };
        let start = reserved.fetch_max(end, Relaxed);
        // A write far past the others must not take all the space between them.
        let start = start.max(end.saturating_sub(HUGE));
        if start < end {
            let handle = Arc::clone(&self.handle);
            let reserve = move || system::reserve_at(handle.file(), start, end - start);
            // The write itself finds out whether the disk is full.
            let _ = self.handle.watchdog().write(0, reserve);
        }
    }

    fn close(self, size: u64) -> io::Result<()> {
        let durable = self.is_durable();
        let file = self.handle.file();
        match self.queue {
            Some(queue) => queue.finish()?,
            None if durable && size >= LARGE => system::flush_and_evict(file, 0, 0),
            None => {}
        }
        let metadata = file.metadata()?;
        if metadata.len() != size {
            file.set_len(size)?;
        }
        if let Some(Creation { changes_before, .. }) = self.created {
            if system::syncs_folder_with_new_file(file, &metadata)
                && self
                    .syncs
                    .cover_folder(&self.path, &self.handle, changes_before)
            {
                return Ok(());
            }
            self.syncs.named(&self.path);
        }
        self.syncs.written(self.path, self.handle, durable)
    }
}

/// A file that is to be synced and has no queue goes to the disk all at once when it is closed.
fn queue_for(handle: &Arc<Handle>, path: &Path, hint: WriteHint) -> Option<WriteQueue> {
    let direct = match hint.size {
        _ if !hint.durable => return None,
        Some(..LONG) => return None,
        // Its first block comes last, and going back for that would cost two seeks.
        Some(..HUGE) if disks_are_slow() => return None,
        Some(..HUGE) | None => None,
        Some(size) => open_direct(handle, path, size),
    };
    Some(WriteQueue::new(Arc::clone(handle), direct))
}

fn open_direct(handle: &Handle, path: &Path, size: u64) -> Option<Direct> {
    let permit = Permit::take()?;
    let file = system::reopen_direct(handle.file(), path)?;
    Some(Direct {
        file,
        size,
        _permit: permit,
    })
}

impl NodeWriter for Writer {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.reserve_up_to(offset.saturating_add(bytes.len() as u64));
        if let Some(queue) = &self.queue {
            return queue.write_at(offset, bytes);
        }
        // An unsynced write is only a copy into the cache, and a disk thread would make that two.
        let unsynced = self.created.is_some_and(|created| !created.hint.durable);
        if unsynced && self.handle.watchdog().route()? == Route::CacheFirst {
            self.handle.write_here(offset, bytes)
        } else {
            self.handle.write_at(offset, bytes)
        }
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        let watchdog = self.handle.watchdog().clone();
        let backlog = self.handle.written();
        watchdog.write(backlog, move || self.close(size))
    }
}
