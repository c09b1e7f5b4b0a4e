//! The entries of a directory tree, in the order of their names in the store.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, Dir, FileType, statat};

use super::options::TreeOptions;
use super::source::{Tree, unreadable};
use crate::Error;

/// What a walk comes upon. The name of a directory ends in a slash.
pub(super) enum Found {
    /// Anything but a directory.
    Leaf(Vec<u8>),
    Directory(Vec<u8>, Directory),
    Excluded,
    /// A directory that could not be listed, or not to its end.
    Unreadable(Vec<u8>, Error),
}

#[derive(Clone, Copy)]
pub(super) struct Directory {
    pub is_mount_point: bool,
    pub is_empty: bool,
    /// Whether it is on another file system, which is not to be entered.
    pub is_left_out: bool,
}

/// One directory is open at a time, and only the entries of those on the way to it are in memory.
pub(super) struct Walk<'a> {
    tree: &'a Tree<'a>,
    options: &'a TreeOptions,
    /// The directories on the way, from the top down.
    entered: Vec<Entered>,
}

struct Entered {
    name: Vec<u8>,
    device: Option<u64>,
    /// The entries still to give, in reverse order.
    waiting: Vec<Vec<u8>>,
}

impl<'a> Walk<'a> {
    pub fn new(tree: &'a Tree<'a>, options: &'a TreeOptions) -> Self {
        let parent = tree.real.parent().and_then(|parent| parent.metadata().ok());
        let above = Entered {
            name: Vec::new(),
            device: parent.map(|parent| parent.dev()),
            waiting: vec![tree.prefix.to_vec()],
        };
        Self {
            tree,
            options,
            entered: vec![above],
        }
    }

    /// Leaves out what is in the directory that it has just given.
    pub fn skip_contents(&mut self) {
        self.entered.pop();
    }

    fn enter(&mut self, name: &[u8]) -> io::Result<Directory> {
        let opened = self.tree.open(name)?;
        let device = Some(opened.metadata()?.dev());
        let is_other_device = self
            .entered
            .last()
            .is_some_and(|parent| parent.device != device);
        let is_mount_point = self.tree.is_mount_point(name).unwrap_or(is_other_device);
        let is_left_out = self.options.one_file_system
            && name != self.tree.prefix
            && (is_other_device || is_mount_point);
        let waiting = if is_left_out {
            Vec::new()
        } else {
            list(opened)?
        };
        let is_empty = waiting.is_empty() && !is_left_out;
        self.entered.push(Entered {
            name: name.to_vec(),
            device,
            waiting,
        });
        Ok(Directory {
            is_mount_point,
            is_empty,
            is_left_out,
        })
    }
}

impl Iterator for Walk<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let is_finished = |directory: &mut Entered| directory.waiting.is_empty();
        while self.entered.pop_if(is_finished).is_some() {}
        let directory = self.entered.last_mut()?;
        let own = directory.waiting.pop()?;
        let name = [&directory.name[..], &own].concat();
        let relative = self.tree.relative(&name);
        if !relative.is_empty() && self.options.excluded.matches(relative) {
            return Some(Found::Excluded);
        }
        if !name.ends_with(b"/") {
            return Some(Found::Leaf(name));
        }
        Some(match self.enter(&name) {
            Ok(directory) => Found::Directory(name, directory),
            Err(cause) => {
                let error = unreadable(&self.tree.path(&name))(cause);
                Found::Unreadable(name, error)
            }
        })
    }
}

/// The names in a directory, from the last to the first.
fn list(directory: File) -> io::Result<Vec<Vec<u8>>> {
    let mut entries = Dir::new(directory)?;
    let mut names = Vec::new();
    while let Some(entry) = entries.read().transpose()? {
        let name = entry.file_name().to_bytes();
        let kind = match entry.file_type() {
            FileType::Unknown => match statat(entries.fd()?, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(found) => FileType::from_raw_mode(found.st_mode),
                Err(_) => FileType::Unknown,
            },
            known => known,
        };
        match name {
            b"." | b".." => {}
            _ if kind == FileType::Directory => names.push([name, b"/"].concat()),
            _ => names.push(name.to_vec()),
        }
    }
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}
