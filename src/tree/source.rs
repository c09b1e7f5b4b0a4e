//! The directory that is being stored. Its entries may change at any time, so each is opened without
//! following a link or waiting for a pipe, and is judged by what was opened.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;

use crate::node::mount_points;
use crate::node::system::open_unnoticed;
use crate::{Error, Result};

pub(super) struct Tree<'a> {
    /// As it was given, for messages.
    pub directory: &'a Path,
    /// The same place, from the root and with no links.
    pub real: PathBuf,
    /// How its names in the store begin.
    pub prefix: &'a [u8],
    /// Empty where the system cannot tell.
    pub mounts: BTreeSet<PathBuf>,
    top: File,
}

impl<'a> Tree<'a> {
    pub fn new(directory: &'a Path, prefix: &'a [u8]) -> Result<Self> {
        // The final slash refuses what is no directory. Opening it also wakes an automounter.
        let top = File::open(directory.join("")).map_err(unreadable(directory))?;
        Ok(Self {
            directory,
            real: directory.canonicalize().map_err(unreadable(directory))?,
            prefix,
            mounts: mount_points(),
            top,
        })
    }

    pub fn relative<'n>(&self, name: &'n [u8]) -> &'n [u8] {
        &name[self.prefix.len()..]
    }

    fn bare<'n>(&self, name: &'n [u8]) -> &'n Path {
        let relative = self.relative(name);
        OsStr::from_bytes(relative.strip_suffix(b"/").unwrap_or(relative)).as_ref()
    }

    /// Only the top's path ends in a slash, so only there is a symbolic link followed.
    pub fn path(&self, name: &[u8]) -> PathBuf {
        self.directory.join(self.bare(name))
    }

    /// `None` where the system cannot tell.
    pub fn is_mount_point(&self, name: &[u8]) -> Option<bool> {
        (!self.mounts.is_empty()).then(|| self.mounts.contains(&self.real.join(self.bare(name))))
    }

    /// Opens a directory if `name` ends in a slash, and otherwise whatever is there but a link.
    pub fn open(&self, name: &[u8]) -> io::Result<File> {
        let path = Path::new(".").join(self.bare(name));
        let kind = if name.ends_with(b"/") {
            OFlags::DIRECTORY
        } else {
            OFlags::empty()
        };
        let open_path = |flags| open_below(&self.top, &path, flags);
        let opened = match open_unnoticed(OFlags::NONBLOCK | kind, open_path) {
            // A file server has a lease on this regular file, and has now been asked to give that up.
            Err(Errno::WOULDBLOCK) => open_unnoticed(kind, open_path),
            opened => opened,
        };
        Ok(opened?)
    }
}

/// Follows no link on the way.
fn open_below(top: &File, path: &Path, flags: OFlags) -> rustix::io::Result<File> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{ResolveFlags, openat2};
        match openat2(top, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
            // An old kernel, or a sandbox that does not know the call.
            Err(Errno::NOSYS | Errno::PERM) => {}
            opened => return opened.map(File::from),
        }
    }
    let on_the_way = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut parts = path.iter().peekable();
    let mut opened: Option<File> = None;
    while let Some(part) = parts.next() {
        let flags = if parts.peek().is_some() {
            on_the_way
        } else {
            flags
        };
        let parent = opened.as_ref().unwrap_or(top);
        opened = Some(openat(parent, part, flags | OFlags::NOFOLLOW, Mode::empty())?.into());
    }
    opened.ok_or(Errno::NOENT)
}

pub(super) fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| match Errno::from_io_error(&cause) {
        // Something on its path has become a link.
        Some(Errno::LOOP) => Error::SourceChanged {
            path: path.to_owned(),
        },
        _ => Error::io(format_args!("read {}", path.display()))(cause),
    }
}

/// Whether the error says that an entry of the tree has gone since it was listed.
pub(super) fn has_vanished(error: &Error) -> bool {
    let Error::Io { action, cause } = error else {
        return false;
    };
    action.starts_with("read ") && cause.kind() == io::ErrorKind::NotFound
}
