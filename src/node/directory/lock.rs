//! The writer's lock on a directory.
//!
//! It hangs on the lock file and on the directory itself. The file works on every file system that
//! has locks. The directory needs no room on a full disk, and cannot be removed by somebody who
//! takes it for stale. Release 0.2 locks the file, and the directory only while there is no file.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::access::Access;
use super::flock;
use super::handle::{Handle, open_to_read};
use super::syncs::Syncs;
use super::watchdog::Watchdog;
use crate::node::open_files::Permit;
use crate::node::{LOCK, is_full};

/// The files that the lock hangs on.
pub(super) struct LockedFiles {
    /// The lock file, or on a disk too full to make one, the directory.
    pub main: File,
    /// The directory as well, unless it has no locks or the process is short of open files.
    directory: Option<(File, Permit)>,
}

/// Locks the node in `root`.
pub(super) fn acquire(root: &Path, access: &Access) -> io::Result<LockedFiles> {
    let Some(directory) = hold_directory(root)? else {
        return Ok(LockedFiles {
            main: hold_lock_file(root, access)?,
            directory: None,
        });
    };
    match (hold_lock_file(root, access), Permit::take()) {
        (Err(error), _) if is_full(&error) => Ok(LockedFiles {
            main: directory,
            directory: None,
        }),
        (Ok(main), Some(permit)) => Ok(LockedFiles {
            main,
            directory: Some((directory, permit)),
        }),
        (main, _) => {
            let _ = directory.unlock();
            Ok(LockedFiles {
                main: main?,
                directory: None,
            })
        }
    }
}

/// `None` where a directory cannot be locked.
fn hold_directory(root: &Path) -> io::Result<Option<File>> {
    let directory = match File::open(root) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => return Ok(None),
        directory => directory?,
    };
    match flock::hold(&directory) {
        Ok(()) => Ok(Some(directory)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(error),
        Err(_) => Ok(None),
    }
}

fn hold_lock_file(root: &Path, access: &Access) -> io::Result<File> {
    let file = access.open_or_create(&root.join(LOCK))?;
    flock::hold(&file)?;
    Ok(file)
}

/// Whether anybody holds the lock of the node in `root`.
pub(super) fn is_held(root: &Path) -> io::Result<bool> {
    let directory = File::open(root.join(".")).and_then(|directory| flock::is_held(&directory));
    if directory.unwrap_or(false) {
        return Ok(true);
    }
    match open_to_read(&root.join(LOCK)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        file => flock::is_held(&file?),
    }
}

pub(super) struct HeldLock {
    main: Arc<Handle>,
    directory: Option<(Arc<Handle>, Permit)>,
    syncs: Arc<Syncs>,
    /// Whether the kernel keeps the lock by itself, so that letting go cannot hang.
    local: bool,
}

impl HeldLock {
    pub fn new(files: LockedFiles, local: bool, watchdog: &Watchdog, syncs: &Arc<Syncs>) -> Self {
        syncs.locked();
        let with_handle = |(file, permit)| (Handle::new(file, watchdog), permit);
        Self {
            main: Handle::new(files.main, watchdog),
            directory: files.directory.map(with_handle),
            syncs: Arc::clone(syncs),
            local,
        }
    }
}

impl Drop for HeldLock {
    fn drop(&mut self) {
        self.syncs.unlocked();
        let main = Arc::clone(&self.main);
        let directory = self.directory.take();
        // By hand, since a child process between fork and exec would keep a closed file's lock.
        let unlock = move || {
            let unlocked = main.file().unlock();
            if let Some((directory, _)) = directory {
                directory.file().unlock()?;
            }
            unlocked
        };
        let _ = if self.local {
            unlock()
        } else {
            self.main.watchdog().write(0, unlock)
        };
    }
}
