//! The calls that a directory node makes, each of which may wait for its disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::access::Access;
use super::claims::HeldClaim;
use super::disk_thread::step;
use super::handle::{Handle, open_plain, open_to_read};
use super::lock::{self, HeldLock};
use super::reader::CachedFile;
use super::syncs::Syncs;
use super::watchdog::Watchdog;
use super::writer::{Creation, LARGE, Writer};
use crate::node::mounts::mounted_device;
use crate::node::system::{self, FileSystem};
use crate::node::{MARKER, OBJECTS, Storage, WriteHint, claim_refusal};
use crate::sync::Unpoisoned;

/// XFS frees a removed file in the background, and takes about this long at most.
const TIME_TO_FREE: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Files {
    pub root: PathBuf,
    pub watchdog: Watchdog,
    pub syncs: Arc<Syncs>,
    /// The access of new files, as it was found when the node was last locked or claimed.
    access: Mutex<Access>,
    /// The access of another node of the store, for the case that this one is blank.
    pub sibling: Mutex<Option<Access>>,
    last_removal: Mutex<Option<Instant>>,
}

impl Files {
    pub fn new(root: PathBuf, watchdog: Watchdog) -> Self {
        Self {
            syncs: Arc::new(Syncs::new(&root)),
            root,
            watchdog,
            access: Mutex::default(),
            sibling: Mutex::default(),
            last_removal: Mutex::default(),
        }
    }

    pub fn open(&self, path: &Path) -> io::Result<CachedFile> {
        let file = self.watchdog.timed(|| open_to_read(path))?;
        if self.watchdog.is_new() {
            self.watchdog.learn(&file, path);
        }
        self.opened(file, path)
    }

    pub fn opened(&self, file: File, path: &Path) -> io::Result<CachedFile> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            let name = path.file_name().unwrap_or_default().display();
            return Err(io::Error::other(format!("{name} is not a regular file")));
        }
        Ok(CachedFile {
            handle: Handle::new(file, &self.watchdog),
            size: metadata.len(),
        })
    }

    pub fn lock(&self) -> io::Result<HeldLock> {
        let access = match Access::of_node(&self.root) {
            Some(access) => access,
            None => self.prepare_blank()?,
        };
        let locked = lock::acquire(&self.root, &access)?;
        self.prepare_to_write(&locked.main, access);
        let local = FileSystem::of(&locked.main).is_local();
        Ok(HeldLock::new(locked, local, &self.watchdog, &self.syncs))
    }

    pub fn claim(self: Arc<Self>, name: &str) -> io::Result<HeldClaim> {
        let access = match Access::of_node(&self.root) {
            Some(access) => access,
            // The holder of the lock has decided to make a node here.
            None if self.syncs.is_locked() => *self.access.unpoisoned(),
            None => {
                fs::metadata(&self.root)?;
                let message = "the directory holds no node";
                return Err(io::Error::new(ErrorKind::NotFound, message));
            }
        };
        HeldClaim::acquire(self, name, &access).map_err(claim_refusal)
    }

    /// Takes note of the node as it is now that its lock or a claim hangs on `held`.
    pub fn prepare_to_write(&self, held: &File, access: Access) {
        *self.access.unpoisoned() = access;
        // Again, since another disk may have been mounted here.
        self.watchdog.learn(held, &self.root);
    }

    /// Makes the directory of a node that does not exist yet, and decides on its access.
    fn prepare_blank(&self) -> io::Result<Access> {
        let sibling = *self.sibling.unpoisoned();
        let access = sibling.unwrap_or_else(|| Access::of_blank(&self.root));
        let absent = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
        let parents = Vec::from_iter(self.root.ancestors().skip(1).take_while(absent));
        if let Some(parent) = parents.first() {
            fs::create_dir_all(parent)?;
        }
        for made in parents {
            self.syncs.named(made);
        }
        if access.create_root(&self.root)? {
            self.syncs.named(&self.root);
        } else if sibling.is_some() {
            access.adopt_root(&self.root);
        }
        Ok(access)
    }

    pub fn create(&self, path: PathBuf, hint: WriteHint) -> io::Result<Writer> {
        let (file, changes_before) = loop {
            match self.create_file(&path) {
                Err(error) if error.kind() == ErrorKind::StorageFull && self.is_freeing() => {
                    sleep(TIME_TO_FREE / 20);
                }
                result => break result?,
            }
        };
        if let Some(size) = hint.size.filter(|&size| size >= LARGE) {
            // A reservation that fails may keep some space, which the next file would lack.
            system::reserve(&file, size).inspect_err(|_| drop(fs::remove_file(&path)))?;
        }
        let handle = Handle::new(file, &self.watchdog);
        let creation = Creation {
            hint,
            changes_before,
        };
        Ok(Writer::new(handle, path, Some(creation), &self.syncs))
    }

    /// Makes a file `size` bytes long, which takes its room without being written.
    pub fn allocate(&self, path: &Path, size: u64) -> io::Result<()> {
        let file = match open_plain(path, File::options().write(true)) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.create_file(path)?.0,
            file => file?,
        };
        self.syncs.named(path);
        if size > 0 {
            system::allocate(&file, size)?;
        }
        file.set_len(size)
    }

    fn is_freeing(&self) -> bool {
        let last_removal = *self.last_removal.unpoisoned();
        last_removal.is_some_and(|time| time.elapsed() < TIME_TO_FREE)
    }

    /// Returns the file, and what [`Syncs::changes`] was just before it was made.
    fn create_file(&self, path: &Path) -> io::Result<(File, u64)> {
        let access = *self.access.unpoisoned();
        let create = || {
            let changes_before = self.syncs.changes();
            Ok((access.create_file(path)?, changes_before))
        };
        let created: io::Result<_> = create();
        match created {
            // A new file, not a truncated one: a reader may have the old one open.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => self.remove(path)?,
            // Without the marker this may be the mount point of a disk that has just gone.
            Err(error)
                if error.kind() == ErrorKind::NotFound && self.root.join(MARKER).exists() =>
            {
                self.create_folders_for(path, &access)?;
            }
            result => return result,
        }
        create()
    }

    fn create_folders_for(&self, path: &Path, access: &Access) -> io::Result<()> {
        let objects = self.root.join(OBJECTS);
        for folder in [&objects, path.parent().unwrap_or(&objects)] {
            if access.create_folder(folder)? {
                self.syncs.named(folder);
            }
        }
        Ok(())
    }

    pub fn edit(&self, path: PathBuf) -> io::Result<Writer> {
        let file = open_plain(&path, File::options().write(true))?;
        let handle = Handle::new(file, &self.watchdog);
        Ok(Writer::new(handle, path, None, &self.syncs))
    }

    pub fn remove(&self, path: &Path) -> io::Result<()> {
        match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            result => result?,
        }
        self.syncs.removed(path);
        self.expect_room();
        Ok(())
    }

    pub fn remove_all(&self, paths: &[PathBuf]) -> io::Result<()> {
        for path in paths {
            step()?;
            self.remove(path)?;
        }
        // Even if none was here: other nodes on this disk are removing theirs.
        self.expect_room();
        Ok(())
    }

    fn expect_room(&self) {
        *self.last_removal.unpoisoned() = Some(Instant::now());
    }

    /// A node that is absent would be made on the file system of its nearest parent.
    pub fn storage(&self) -> io::Result<Storage> {
        let root = std::path::absolute(&self.root)?;
        let path = root.ancestors().find(|path| path.exists());
        let path = path.unwrap_or(&root);
        let is_btrfs = |folder: File| FileSystem::of(&folder) == FileSystem::Btrfs;
        let btrfs_device = if File::open(path).is_ok_and(is_btrfs) {
            mounted_device(path)
        } else {
            None
        };
        let device = match btrfs_device {
            Some(device) => device,
            None => fs::metadata(path)?.dev(),
        };
        Ok(Storage {
            host: None,
            file_system: Some(format!("{device:x}")),
            free_bytes: free_bytes(path),
            read_only: is_read_only(path),
        })
    }
}

fn is_read_only(path: &Path) -> bool {
    let read_only = rustix::fs::StatVfsMountFlags::RDONLY;
    rustix::fs::statvfs(path).is_ok_and(|mount| mount.f_flag.contains(read_only))
}

/// The free bytes as `df` counts them. `None` where the file system does not know its size.
fn free_bytes(path: &Path) -> Option<u64> {
    let space = rustix::fs::statvfs(path).ok()?;
    (space.f_blocks > 0).then(|| space.f_bavail.saturating_mul(space.f_frsize))
}
