//! The writer's lock on a directory.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::access::Access;
use super::handle::{Handle, plain_file};
use super::syncs::Syncs;
use crate::node::{LOCK, is_full};

/// Locks the node in `root`, and returns the file that the lock hangs on.
///
/// That is the lock file, or on a disk too full to make one, the directory. Only a holder of the
/// directory's lock makes the file, so the two kinds of writer keep each other out.
pub(super) fn acquire(root: &Path, access: &Access) -> io::Result<File> {
    let path = root.join(LOCK);
    let open = || plain_file().write(true).open(&path);
    let locked = |file: File| try_lock(&file).map(|()| file);
    match open() {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        file => return locked(file?),
    }
    let directory = File::open(root)?;
    let holds_directory = match try_lock(&directory) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
        // Not every file system can lock a directory.
        outcome => outcome.is_ok(),
    };
    let file = match open().or_else(|_| access.create_file(&path)) {
        Err(error) if is_full(&error) && holds_directory => return Ok(directory),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => open(),
        file => file,
    };
    let file = file.and_then(locked);
    let _ = directory.unlock();
    file
}

fn try_lock(file: &File) -> io::Result<()> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
        TryLockError::Error(error) => error,
    })
}

pub(super) struct HeldLock {
    pub handle: Arc<Handle>,
    pub syncs: Arc<Syncs>,
    /// Whether the kernel keeps the lock by itself, so that letting go cannot hang.
    pub local: bool,
}

impl Drop for HeldLock {
    fn drop(&mut self) {
        self.syncs.unlocked();
        // By hand, since a child process between fork and exec would keep a closed file's lock.
        let handle = Arc::clone(&self.handle);
        let unlock = move || handle.file().unlock();
        let _ = match self.local {
            true => unlock(),
            false => self.handle.watch().write(0, unlock),
        };
    }
}
