//! The names of a node's files, and telling that a folder has not changed.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::disk_thread::step;
use crate::node::{OBJECTS, subfolder_of};

/// File times come from a clock that lags by up to 10 ms. This is well past that.
const CLOCK_LAG: Duration = Duration::from_millis(100);

/// A folder on a local file system has the same names for as long as it has the same stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    device: u64,
    inode: u64,
    changed: Duration,
}

impl Stamp {
    /// `None` if another change could leave the same time: this one is too recent, or the file
    /// system keeps whole seconds.
    pub fn of(folder: &Metadata) -> Option<Self> {
        let nanoseconds = u32::try_from(folder.ctime_nsec()).ok()?;
        let changed = Duration::new(folder.ctime().try_into().ok()?, nanoseconds);
        let now = SystemTime::UNIX_EPOCH.elapsed().ok()?;
        let reliable = nanoseconds != 0 && now.checked_sub(changed)? > CLOCK_LAG;
        reliable.then_some(Self {
            device: folder.dev(),
            inode: folder.ino(),
            changed,
        })
    }
}

/// Tells a folder from another that is later made in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    device: u64,
    inode: u64,
    born: SystemTime,
}

impl Identity {
    /// `None` if the folder is absent, or the file system keeps no times of birth.
    pub fn of(folder: &Path) -> Option<Self> {
        let folder = fs::metadata(folder).ok()?;
        Some(Self {
            device: folder.dev(),
            inode: folder.ino(),
            born: folder.created().ok()?,
        })
    }
}

/// The subfolders of `objects` in the node at `root`.
pub(super) fn subfolders(root: &Path) -> io::Result<Vec<String>> {
    names_in(&root.join(OBJECTS), |name| subfolder_of(name) == Some(name))
}

/// The names of the objects' files that begin with `prefix`.
pub(super) fn list(root: &Path, prefix: &str) -> io::Result<Vec<String>> {
    let subfolders = match subfolder_of(prefix) {
        Some(subfolder) => vec![subfolder.to_owned()],
        None => subfolders(root)?,
    };
    let mut names = Vec::new();
    for subfolder in subfolders {
        let wanted = |name: &str| name.starts_with(prefix) && name.starts_with(&subfolder);
        names.extend(names_in(&root.join(OBJECTS).join(&subfolder), wanted)?);
    }
    Ok(names)
}

/// The `wanted` names in `folder`. One that is absent is empty, and so is a stray file in its place.
pub(super) fn names_in(folder: &Path, wanted: impl Fn(&str) -> bool) -> io::Result<Vec<String>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        Err(error) if error.kind() == ErrorKind::NotADirectory && folder.is_file() => {
            return Ok(Vec::new());
        }
        entries => entries?,
    };
    let mut names = Vec::new();
    for entry in entries {
        step()?;
        let name = entry?.file_name().into_string().ok();
        names.extend(name.filter(|name| wanted(name)));
    }
    Ok(names)
}
