//! The entries of a directory tree, in the order of their names in the store.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::options::Excluded;
use crate::Error;

/// A directory, and its name in the store.
#[derive(Clone, Copy)]
pub(super) struct Tree<'a> {
    pub directory: &'a Path,
    pub prefix: &'a [u8],
}

impl Tree<'_> {
    pub fn relative<'n>(&self, name: &'n [u8]) -> &'n [u8] {
        &name[self.prefix.len()..]
    }

    /// Only the top's path ends in a slash, so only there is a symbolic link followed.
    pub fn path(&self, name: &[u8]) -> PathBuf {
        let relative = self.relative(name);
        let bare = relative.strip_suffix(b"/").unwrap_or(relative);
        self.directory.join(OsStr::from_bytes(bare))
    }
}

/// What a walk comes upon, with its name in the store. That of a directory ends in a slash.
pub(super) enum Found {
    Entry(Vec<u8>),
    Excluded,
    /// A directory that could not be listed, or not to its end.
    Unreadable(Vec<u8>, Error),
}

/// One directory is open at a time, and only the entries of those on the way to it are in memory.
pub(super) struct Walk<'a> {
    tree: Tree<'a>,
    excluded: &'a Excluded,
    /// The next name is the last.
    waiting: Vec<Vec<u8>>,
}

impl<'a> Walk<'a> {
    pub fn new(tree: Tree<'a>, excluded: &'a Excluded) -> Self {
        Self {
            tree,
            excluded,
            waiting: vec![tree.prefix.to_vec()],
        }
    }

    fn list(&mut self, directory: &[u8], path: &Path) -> io::Result<()> {
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            let is_directory = entry.file_type().is_ok_and(|kind| kind.is_dir());
            let slash: &[u8] = if is_directory { b"/" } else { b"" };
            let name = [directory, entry.file_name().as_bytes(), slash].concat();
            self.waiting.push(name);
        }
        Ok(())
    }
}

impl Iterator for Walk<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let name = self.waiting.pop()?;
        let relative = self.tree.relative(&name);
        if !relative.is_empty() && self.excluded.matches(relative) {
            return Some(Found::Excluded);
        }
        if name.ends_with(b"/") {
            let (path, earlier) = (self.tree.path(&name), self.waiting.len());
            let listed = self.list(&name, &path);
            self.waiting[earlier..].sort_unstable_by(|a, b| b.cmp(a));
            if let Err(cause) = listed {
                return Some(Found::Unreadable(name, unreadable(&path)(cause)));
            }
        }
        Some(Found::Entry(name))
    }
}

pub(super) fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(format_args!("read {}", path.display()))(cause)
}
