//! A node in a local directory.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::direct::DirectWriter;
use super::{
    LOCK, MARKER, Node, NodeFile, NodeLock, NodeWriter, OBJECTS, PacketRequest, WriteHint, fan_of,
    relative_path, system,
};
use crate::sync::Unpoisoned;

/// Past this many unsynced files or folders, one sync of the file system is cheaper than one each.
const FEW: usize = 8;
/// Smaller files gain nothing from reserved space or early writeback.
const LARGE: u64 = 256 << 10;
/// Smaller files do not repay the thread and the buffers of direct writes.
const HUGE: u64 = 32 << 20;

/// A node kept in a directory, usually one to a disk.
#[derive(Debug)]
pub struct DirectoryNode {
    root: PathBuf,
    unsynced: Arc<Mutex<Unsynced>>,
    /// Held through a sync, so that nobody takes another thread's unfinished sync for their own.
    /// It keeps a failure: the system forgets what it could not write, so a later success would lie.
    failure: Mutex<Option<String>>,
}

/// What the next sync has to cover.
#[derive(Debug, Default)]
struct Unsynced {
    files: Vec<File>,
    folders: BTreeSet<PathBuf>,
    /// Too much to keep track of: sync the file system.
    everything: bool,
}

impl Unsynced {
    fn add_file(&mut self, file: File) -> io::Result<()> {
        if self.files.len() < FEW {
            self.files.push(file);
        } else if system::CAN_SYNC_FILE_SYSTEM {
            self.everything = true;
        } else {
            file.sync_all()?;
        }
        Ok(())
    }

    fn add_parent(&mut self, path: &Path) {
        if self.folders.len() >= FEW && system::CAN_SYNC_FILE_SYSTEM {
            self.everything = true;
        } else if let Some(parent) = path.parent() {
            self.folders.insert(Path::new(".").join(parent));
        }
    }
}

impl DirectoryNode {
    /// The node in `root`. Nothing is touched until it is used.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self {
            root: root.into(),
            unsynced: Arc::default(),
            failure: Mutex::default(),
        }
    }

    fn path(&self, name: &str) -> io::Result<PathBuf> {
        Ok(self.root.join(relative_path(name)?))
    }

    fn make_folders(&self, folder: &Path) -> io::Result<()> {
        let absent = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
        let made: Vec<&Path> = folder.ancestors().take_while(absent).collect();
        fs::create_dir_all(folder)?;
        let mut unsynced = self.unsynced.unpoisoned();
        made.into_iter().for_each(|path| unsynced.add_parent(path));
        Ok(())
    }

    fn writer(&self, file: File, created: Option<PathBuf>, hint: WriteHint) -> Box<dyn NodeWriter> {
        let direct = || {
            let size = hint.size.filter(|&size| hint.durable && size >= HUGE)?;
            let direct = system::reopen_direct(&file, created.as_ref()?)?;
            DirectWriter::new(file.try_clone().ok()?, direct, size).ok()
        };
        Box::new(DirectoryWriter {
            direct: direct(),
            file,
            created,
            durable: hint.durable,
            unsynced: Arc::clone(&self.unsynced),
        })
    }

    fn flush(&self, unsynced: Unsynced) -> io::Result<()> {
        if unsynced.everything {
            // The oldest open file also hears of write errors that others were told of first.
            return match unsynced.files.first() {
                Some(file) => system::sync_file_system(file),
                None => system::sync_file_system(&File::open(&self.root)?),
            };
        }
        unsynced.files.iter().try_for_each(File::sync_all)?;
        let mut folders = unsynced.folders.iter();
        folders.try_for_each(|folder| File::open(folder)?.sync_all())
    }

    /// After a failed sync the system keeps the bytes that it could not write, and calls them
    /// clean. Until they are dropped, a repair would find whole a shard that the disk does not have.
    fn distrust_cache(&self) {
        let names = self.list("").unwrap_or_default();
        for path in names.iter().filter_map(|name| self.path(name).ok()) {
            if let Ok(file) = plain_file().read(true).open(path) {
                system::release(&file, 0, 0);
            }
        }
    }
}

/// Never follows a link out of the node, and never blocks on a pipe left in a file's place.
fn plain_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

/// The names in `folder`. One that is absent is empty.
fn names_in(folder: &Path, mut each: impl FnMut(String)) -> io::Result<()> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries?,
    };
    for entry in entries {
        if let Ok(name) = entry?.file_name().into_string() {
            each(name);
        }
    }
    Ok(())
}

impl Node for DirectoryNode {
    fn location(&self) -> String {
        self.root.display().to_string()
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let objects = self.root.join(OBJECTS);
        let mut fans = Vec::from_iter(fan_of(prefix).map(str::to_owned));
        if fans.is_empty() {
            names_in(&objects, |name| fans.push(name))?;
            fans.retain(|fan| fan_of(fan) == Some(fan));
        }
        let mut names = Vec::new();
        for fan in fans {
            names_in(&objects.join(&fan), |name| {
                if name.starts_with(prefix) && name.starts_with(&fan) {
                    names.push(name);
                }
            })?;
        }
        Ok(names)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        let file = plain_file().read(true).open(self.path(name)?)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other(format!("{name} is not a regular file")));
        }
        Ok(Box::new(DirectoryFile {
            file,
            size: metadata.len(),
        }))
    }

    fn lock(&self) -> io::Result<NodeLock> {
        self.make_folders(&self.root)?;
        let path = self.root.join(LOCK);
        let file = plain_file().write(true).create(true).open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        })?;
        *self.failure.unpoisoned() = None;
        // A killed writer may have made folders that it never synced, and that ours will lie in.
        let folders = [self.root.clone(), self.root.join(OBJECTS)].into_iter();
        (self.unsynced.unpoisoned().folders).extend(folders.filter(|folder| folder.is_dir()));
        Ok(Box::new(HeldLock(file, Arc::clone(&self.unsynced))))
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        let path = self.path(name)?;
        let create = || plain_file().write(true).create_new(true).open(&path);
        let file = match create() {
            // A new file, not a truncated one: a reader may have the old one open.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs::remove_file(&path).and_then(|()| create())
            }
            // Without the marker this may be the mount point of a disk that has just gone.
            Err(error)
                if error.kind() == ErrorKind::NotFound && self.root.join(MARKER).exists() =>
            {
                self.make_folders(path.parent().unwrap_or(&self.root))?;
                create()
            }
            result => result,
        }?;
        if let Some(size) = hint.size.filter(|&size| size >= LARGE) {
            system::reserve(&file, size)?;
        }
        Ok(self.writer(file, Some(path), hint))
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        let file = plain_file().write(true).open(self.path(name)?)?;
        Ok(self.writer(file, None, WriteHint::default()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let to = self.path(to)?;
        fs::rename(self.path(from)?, &to)?;
        self.unsynced.unpoisoned().add_parent(&to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path(name)?;
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result.map(|()| self.unsynced.unpoisoned().add_parent(&path)),
        }
    }

    fn sync(&self) -> io::Result<()> {
        let mut failure = self.failure.unpoisoned();
        if let Some(cause) = &*failure {
            return Err(io::Error::other(format!("an earlier sync failed: {cause}")));
        }
        let unsynced = std::mem::take(&mut *self.unsynced.unpoisoned());
        self.flush(unsynced).inspect_err(|error| {
            *failure = Some(error.to_string());
            self.distrust_cache();
        })
    }

    fn sync_all(&self) -> io::Result<()> {
        let synced = system::sync_file_system(&File::open(&self.root)?);
        synced.inspect_err(|_| self.distrust_cache())?;
        self.sync()
    }
}

struct HeldLock(File, Arc<Mutex<Unsynced>>);

impl Drop for HeldLock {
    fn drop(&mut self) {
        // A store that never syncs would keep these open, and their space taken once deleted.
        let mut unsynced = self.1.unpoisoned();
        unsynced.everything |= !unsynced.files.is_empty();
        unsynced.files.clear();
        // By hand, since a child process between fork and exec would keep a closed file's lock.
        let _ = self.0.unlock();
    }
}

/// Read with plain reads. A shard's packets are copied anyway, and maps of them measured slower.
struct DirectoryFile {
    file: File,
    size: u64,
}

impl NodeFile for DirectoryFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn combine(&self, request: &PacketRequest, output: &mut [u8]) -> io::Result<Vec<u64>> {
        let mut bad = Vec::new();
        for (part, place) in request.parts() {
            bad.extend(part.combine(self, &mut output[place])?);
        }
        Ok(bad)
    }

    fn check(&self, request: &PacketRequest) -> io::Result<Vec<u64>> {
        let mut bad = Vec::new();
        for (part, _) in request.parts() {
            bad.extend(part.check(self)?);
        }
        Ok(bad)
    }
}

struct DirectoryWriter {
    file: File,
    direct: Option<DirectWriter>,
    /// The path, if the file is new and its folder needs a sync too.
    created: Option<PathBuf>,
    durable: bool,
    unsynced: Arc<Mutex<Unsynced>>,
}

impl NodeWriter for DirectoryWriter {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if let Some(direct) = &self.direct {
            return direct.write_at(offset, bytes);
        }
        self.file.write_all_at(bytes, offset)?;
        if self.durable && bytes.len() as u64 >= LARGE {
            system::release(&self.file, offset, bytes.len() as u64);
        }
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        self.direct.map_or(Ok(()), DirectWriter::finish)?;
        if self.file.metadata()?.len() != size {
            self.file.set_len(size)?;
        }
        let mut unsynced = self.unsynced.unpoisoned();
        if let Some(path) = &self.created {
            unsynced.add_parent(path);
        }
        unsynced.add_file(self.file)
    }
}
