//! The directories that a tree is restored into.
//!
//! Stored names are not trusted to stay inside the destination. Every path is walked from the open
//! top, one component at a time, and no step follows a symbolic link.
//!
//! A file system that ignores case, or the form of accents, takes two names for one. Its rules are
//! not known here, so a directory is listed before anything is written in it. What is then found
//! under a name that was not listed is there by another spelling.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::{self, AtFlags, CWD, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::save::exists;
use super::staged::remove_if_abandoned;
use crate::sync::Unpoisoned;

/// The mode of a directory that is still due its stored one. It keeps the directory private, and
/// the sticky bit, of no use in a private one, tells a later restore that this one was cut off.
const UNFINISHED: u32 = 0o1700;

/// An open directory.
pub(super) struct Opened {
    pub handle: File,
    pub before: Before,
    /// Whether it is to get its stored mode and time once it is filled.
    pub is_due: bool,
}

/// Opens the destination, and makes it if it is absent.
pub(super) fn open_top(path: &Path, has_mode: bool) -> io::Result<Opened> {
    let made = match fs::mkdir(path, first_mode(has_mode)) {
        Ok(()) => true,
        Err(Errno::EXIST) => false,
        Err(cause) => return Err(cause.into()),
    };
    let handle = match open_directory(CWD, path.as_os_str()) {
        Err(_) if path.is_symlink() => {
            return Err(io::Error::other(
                "it is a symbolic link; name the directory that it leads to, or another",
            ));
        }
        opened => opened?,
    };
    Ok(Opened {
        before: Before::list(&handle)?,
        is_due: made || is_unfinished(handle.metadata()?.mode()),
        handle,
    })
}

/// Opens the directory at a path below `top`. The empty path is `top` itself.
pub(super) fn open_below(top: &File, relative: &[u8]) -> io::Result<File> {
    let parts = relative.split(|&byte| byte == b'/');
    let mut parts = parts.filter(|part| !part.is_empty()).map(OsStr::from_bytes);
    match parts.next() {
        Some(first) => parts.try_fold(open_directory(top, first)?, open_directory),
        None => top.try_clone(),
    }
}

/// Makes a directory where nothing is.
pub(super) fn make(parent: &File, name: &OsStr, has_mode: bool) -> io::Result<Opened> {
    fs::mkdirat(parent, name, first_mode(has_mode))?;
    Ok(Opened {
        handle: open_directory(parent, name)?,
        before: Before::default(),
        is_due: true,
    })
}

/// Takes the directory that was there before the restore. With `force` it is due the `stored` mode
/// whatever its own, and a file or link makes way for it.
pub(super) fn reuse(
    parent: &File,
    name: &OsStr,
    stored: Option<u32>,
    force: bool,
) -> io::Result<Opened> {
    let found = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
    match FileType::from_raw_mode(found.st_mode) {
        FileType::Directory => {}
        FileType::RegularFile | FileType::Symlink if force => {
            fs::unlinkat(parent, name, AtFlags::empty())?;
            return make(parent, name, stored.is_some());
        }
        _ => return Err(exists("it exists and is no directory")),
    }
    let handle = open_directory(parent, name)?;
    let mode = handle.metadata()?.mode() & 0o7777;
    let is_due = stored.is_some_and(|stored| force || mode == stored || is_unfinished(mode));
    if is_due && mode & 0o700 != 0o700 {
        // An earlier restore left it read-only. If it is not ours to change, its files will say.
        let _ = fs::fchmod(&handle, first_mode(true));
    }
    Ok(Opened {
        before: Before::list(&handle)?,
        is_due,
        handle,
    })
}

/// What a directory held before the restore wrote in it.
#[derive(Default)]
pub(super) struct Before {
    names: HashSet<Vec<u8>>,
    /// The names of each inode that no object has claimed under another spelling.
    unclaimed: Mutex<HashMap<u64, Vec<Vec<u8>>>>,
}

impl Before {
    /// Lists the directory, and removes what a restore that was killed has left there.
    fn list(directory: &File) -> io::Result<Self> {
        let mut names = HashSet::new();
        let mut inodes = HashMap::<_, Vec<_>>::new();
        for entry in Dir::read_from(directory)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if !matches!(name, b"." | b"..") && !remove_if_abandoned(directory, name) {
                names.insert(name.to_vec());
                inodes.entry(entry.ino()).or_default().push(name.to_vec());
            }
        }
        let unclaimed = inodes.into();
        Ok(Self { names, unclaimed })
    }

    pub fn has(&self, name: &OsStr) -> bool {
        self.names.contains(name.as_bytes())
    }

    /// Whether `name` leads to something that was there before, and that no other object has a
    /// better claim to. `is_stored` says whether an object has exactly the name that it is given.
    pub fn claim(&self, directory: &File, name: &OsStr, is_stored: impl Fn(&[u8]) -> bool) -> bool {
        if self.names.is_empty() {
            return false;
        }
        if self.has(name) {
            return true;
        }
        let Ok(found) = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW) else {
            return false;
        };
        let Some(spellings) = self.unclaimed.unpoisoned().remove(&found.st_ino) else {
            return false;
        };
        !spellings.iter().any(|listed| is_stored(listed))
    }
}

fn first_mode(has_mode: bool) -> Mode {
    let mode = if has_mode { UNFINISHED } else { 0o777 };
    Mode::from_raw_mode(mode as _)
}

/// A directory may inherit the setgid bit.
fn is_unfinished(mode: u32) -> bool {
    mode & 0o1777 == UNFINISHED
}

fn open_directory(parent: impl AsFd, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::empty())?.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A hard link made after the listing stands in for another spelling.
    #[test]
    fn another_spelling_is_claimed_once_and_never_from_the_object_that_has_it_exactly() {
        let dir = tempfile::tempdir().unwrap();
        let path = |name: &str| dir.path().join(name);
        for name in ["stored", "stranger"] {
            std::fs::write(path(name), "").unwrap();
        }
        let Opened { handle, before, .. } = open_top(dir.path(), false).unwrap();
        std::fs::write(path("new"), "").unwrap();
        for (name, spelling) in [
            ("stored", "STORED"),
            ("stranger", "STRANGER"),
            ("stranger", "Stranger"),
            ("new", "NEW"),
        ] {
            std::fs::hard_link(path(name), path(spelling)).unwrap();
        }
        let claim = |name: &&str| before.claim(&handle, name.as_ref(), |name| name == b"stored");
        let names = ["STORED", "stored", "STRANGER", "Stranger", "NEW", "absent"];
        let claimed = Vec::from_iter(names.into_iter().filter(claim));
        assert_eq!(claimed, ["stored", "STRANGER"]);
    }
}
