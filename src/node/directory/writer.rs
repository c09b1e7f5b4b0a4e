//! A node's files, open for writing.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::direct::DirectWriter;
use super::handle::Handle;
use super::syncs::Syncs;
use super::watch::Route;
use crate::node::open_files::Permit;
use crate::node::{NodeWriter, WriteHint, system};

/// Smaller files and writes gain nothing from reserved space or early writeback.
pub(super) const LARGE: u64 = 256 << 10;
/// Smaller files do not repay the thread and the buffers of direct writes.
const HUGE: u64 = 32 << 20;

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
    direct: Option<DirectWriter>,
    syncs: Arc<Syncs>,
}

impl Writer {
    pub fn new(
        handle: Arc<Handle>,
        path: PathBuf,
        created: Option<Creation>,
        syncs: &Arc<Syncs>,
    ) -> Self {
        let direct = created.and_then(|Creation { hint, .. }| {
            let size = hint.size.filter(|&size| hint.durable && size >= HUGE)?;
            let permit = Permit::take()?;
            let direct = system::reopen_direct(handle.file(), &path)?;
            DirectWriter::new(Arc::clone(&handle), direct, permit, size).ok()
        });
        Self {
            handle,
            path,
            created,
            direct,
            syncs: Arc::clone(syncs),
        }
    }

    fn is_durable(&self) -> bool {
        self.created.is_some_and(|created| created.hint.durable)
    }

    fn close(self, size: u64) -> io::Result<()> {
        let durable = self.is_durable();
        self.direct.map_or(Ok(()), DirectWriter::finish)?;
        let file = self.handle.file();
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

impl NodeWriter for Writer {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if let Some(direct) = &self.direct {
            return direct.write_at(offset, bytes);
        }
        let length = bytes.len() as u64;
        if self.is_durable() && length >= LARGE {
            let start_writeback = move |file: &File| system::release(file, offset, length);
            return self.handle.write_then(offset, bytes, start_writeback);
        }
        // Such a write is only a copy into the cache, and a helper would make that two.
        let unsynced = self.created.is_some_and(|created| !created.hint.durable);
        match unsynced && self.handle.watch().route()? == Route::CacheFirst {
            true => self.handle.write_here(offset, bytes),
            false => self.handle.write_at(offset, bytes),
        }
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        let (watch, backlog) = (self.handle.watch().clone(), self.handle.written());
        watch.write(backlog, move || self.close(size))
    }
}
