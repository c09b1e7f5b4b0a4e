//! Files and links that take their name only once they are whole.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;

use rustix::fs::{AtFlags, Mode, OFlags, linkat, openat, renameat, statat, symlinkat, unlinkat};
use rustix::io::Errno;

use crate::sync::Unpoisoned;

const HIDDEN_START: &str = ".lrrc-";
const HIDDEN_END: &str = ".tmp";

/// Removes the entry `name` if it is a hidden file that a killed process has left. One that is still
/// being written is locked. Returns whether it has gone.
pub(super) fn remove_if_abandoned(directory: &File, name: &[u8]) -> bool {
    if !is_hidden_name(name) {
        return false;
    }
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let Ok(file) = openat(directory, name, flags, Mode::empty()).map(File::from) else {
        return false;
    };
    file.try_lock_shared().is_ok() && unlinkat(directory, name, AtFlags::empty()).is_ok()
}

fn is_hidden_name(name: &[u8]) -> bool {
    let random = name.strip_prefix(HIDDEN_START.as_bytes());
    let random = random.and_then(|rest| rest.strip_suffix(HIDDEN_END.as_bytes()));
    random.is_some_and(|digits| digits.len() == 16 && digits.iter().all(u8::is_ascii_hexdigit))
}

/// An entry under a hidden name, which is removed unless it is given its real one.
pub(super) struct Hidden<'a> {
    directory: BorrowedFd<'a>,
    name: OsString,
    renamed: bool,
}

impl<'a> Hidden<'a> {
    fn make<T>(
        directory: BorrowedFd<'a>,
        make: impl FnOnce(&OsStr) -> rustix::io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let name = OsString::from(format!("{HIDDEN_START}{random:016x}{HIDDEN_END}"));
        let made = make(&name)?;
        let hidden = Self {
            directory,
            name,
            renamed: false,
        };
        Ok((hidden, made))
    }

    pub fn symlink(directory: BorrowedFd<'a>, target: &[u8]) -> io::Result<Self> {
        let (hidden, ()) = Self::make(directory, |name| symlinkat(target, directory, name))?;
        Ok(hidden)
    }

    pub fn name(&self) -> &OsStr {
        &self.name
    }

    /// Gives it `name`, which must be free unless it may `replace` what is there.
    pub fn publish(mut self, name: &OsStr, replace: bool) -> io::Result<()> {
        let directory = self.directory;
        let _turn;
        if !replace {
            // Unlike a rename, a link never replaces. Dropping `self` then removes the hidden name.
            if linkat(directory, &self.name, directory, name, AtFlags::empty()).is_ok() {
                return Ok(());
            }
            // Some file systems have no links, and looking first is the best they allow. Threads
            // take turns at it, since two of their names may be one to the file system.
            static LOOKING: Mutex<()> = Mutex::new(());
            _turn = LOOKING.unpoisoned();
            if statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
                return Err(Errno::EXIST.into());
            }
        }
        renameat(directory, &self.name, directory, name)?;
        self.renamed = true;
        Ok(())
    }
}

impl Drop for Hidden<'_> {
    fn drop(&mut self) {
        if !self.renamed {
            let _ = unlinkat(self.directory, &self.name, AtFlags::empty());
        }
    }
}

/// A file being written. Where the system allows, it has no name at all, so that not even a killed
/// process leaves it behind.
pub(super) struct Staged<'a> {
    pub file: File,
    directory: BorrowedFd<'a>,
    hidden: Option<Hidden<'a>>,
}

impl<'a> Staged<'a> {
    pub fn create(directory: BorrowedFd<'a>, mode: Mode) -> io::Result<Self> {
        match nameless::create(directory, mode) {
            Some(file) => Ok(Self {
                file,
                directory,
                hidden: None,
            }),
            None => Self::create_hidden(directory, mode),
        }
    }

    fn create_hidden(directory: BorrowedFd<'a>, mode: Mode) -> io::Result<Self> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let (hidden, file) = Hidden::make(directory, |name| openat(directory, name, flags, mode))?;
        let file = File::from(file);
        // Where there are no locks, nobody can take it for abandoned either.
        let _ = file.try_lock();
        Ok(Self {
            file,
            directory,
            hidden: Some(hidden),
        })
    }

    /// Gives the file `name`, which must be free unless it may `replace` what is there.
    pub fn publish(&mut self, name: &OsStr, replace: bool) -> io::Result<()> {
        let link = |name: &OsStr| nameless::link(&self.file, self.directory, name);
        match self.hidden.take() {
            Some(hidden) => hidden.publish(name, replace),
            None => match link(name) {
                Err(Errno::EXIST) if replace => {
                    let (hidden, ()) = Hidden::make(self.directory, link)?;
                    hidden.publish(name, true)
                }
                linked => Ok(linked?),
            },
        }
    }
}

#[cfg(target_os = "linux")]
mod nameless {
    use std::os::fd::AsRawFd;
    use std::path::Path;
    use std::sync::LazyLock;

    use super::*;

    /// Without privileges, a file that has no name can be linked only by its entry here.
    const OPEN_FILES: &str = "/proc/self/fd";
    static CAN_LINK: LazyLock<bool> = LazyLock::new(|| Path::new(OPEN_FILES).is_dir());

    pub fn create(directory: BorrowedFd<'_>, mode: Mode) -> Option<File> {
        let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
        let file = CAN_LINK.then(|| openat(directory, ".", flags, mode))?;
        file.ok().map(File::from)
    }

    pub fn link(file: &File, directory: BorrowedFd<'_>, name: &OsStr) -> rustix::io::Result<()> {
        let source = format!("{OPEN_FILES}/{}", file.as_raw_fd());
        linkat(directory, source, directory, name, AtFlags::SYMLINK_FOLLOW)
    }
}

#[cfg(not(target_os = "linux"))]
mod nameless {
    use super::*;

    pub fn create(_: BorrowedFd<'_>, _: Mode) -> Option<File> {
        None
    }

    pub fn link(_: &File, _: BorrowedFd<'_>, _: &OsStr) -> rustix::io::Result<()> {
        Err(Errno::NOTSUP)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn both_ways_of_staging_replace_only_when_asked_and_leave_no_litter() {
        for portable in [false, true] {
            let dir = tempfile::tempdir().unwrap();
            let handle = File::open(dir.path()).unwrap();
            let stage = |content: &str| {
                let create = if portable {
                    Staged::create_hidden
                } else {
                    Staged::create
                };
                let mut staged = create(handle.as_fd(), Mode::RUSR | Mode::WUSR).unwrap();
                staged.file.write_all(content.as_bytes()).unwrap();
                staged
            };
            let held = || fs::read_to_string(dir.path().join("out")).unwrap();
            drop(stage("abandoned"));
            stage("first").publish("out".as_ref(), false).unwrap();
            let refused = stage("second").publish("out".as_ref(), false).unwrap_err();
            assert_eq!(refused.kind(), io::ErrorKind::AlreadyExists);
            assert_eq!(held(), "first");
            stage("third").publish("out".as_ref(), true).unwrap();
            assert_eq!(held(), "third");
            assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
        }
    }
}
