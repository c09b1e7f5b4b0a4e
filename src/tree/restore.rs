//! Making the directories, files and links of a restore.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};

use super::changed::has_content;
use super::folders::{self, Before, Opened, open_below};
use super::options::TreeOptions;
use super::report::Tally;
use super::salvage::WHOLE;
use super::save::{Occupant, Ready, Target, apply_metadata, spelled_twice, unwritable};
use super::stored::{SMALL_OBJECT, first_under, lookup};
use crate::node::{open_file_budget, system};
use crate::shard::{Pack, crc64};
use crate::store::Place;
use crate::{ObjectInfo, ObjectKind, Result, Snapshot, Store};

/// The most small files that a worker takes at once. Their syncs overlap, and each stays open.
const GROUP: usize = 64;
/// There are to be this many groups, if there are as many files, to keep all workers busy.
const GROUPS: usize = 64;

/// A directory of the destination.
pub(super) struct Folder {
    /// Its path from the top, ending in a slash. That of the top is empty.
    pub relative: Vec<u8>,
    /// `None` if it could not be made.
    pub before: Option<Before>,
    /// The mode and time that it gets once it is filled.
    pub due: Option<ObjectInfo>,
    /// Whether it and each file in it need a sync, since that of the file system may not reach them.
    pub syncs_each: bool,
}

impl Folder {
    pub fn unmade(relative: &[u8]) -> Self {
        Self {
            relative: relative.to_vec(),
            before: None,
            due: None,
            syncs_each: false,
        }
    }
}

/// A file or link.
pub(super) struct Leaf {
    pub folder: Arc<Folder>,
    pub info: ObjectInfo,
    pub place: Place,
}

pub(super) struct Restore<'a> {
    pub store: &'a Store,
    pub snapshot: &'a Snapshot,
    pub prefix: &'a [u8],
    pub top: File,
    pub path: &'a Path,
    pub options: &'a TreeOptions,
    pub tally: Tally,
}

impl Restore<'_> {
    /// Takes a directory into the restore. `info` is its object, if it has one.
    pub fn folder(&self, relative: &[u8], opened: Opened, info: Option<&ObjectInfo>) -> Folder {
        if info.is_some() {
            self.tally.written(ObjectKind::Directory, 0, false);
        }
        // Other systems have no sync for one file system, and sync them all.
        let is_missed = cfg!(target_os = "linux") && !system::can_sync_file_system(&opened.handle);
        Folder {
            relative: relative.to_vec(),
            before: Some(opened.before),
            due: info.filter(|_| opened.is_due).cloned(),
            syncs_each: is_missed && self.store.syncs(),
        }
    }

    pub fn make_directory(
        &self,
        parent: &Folder,
        relative: &[u8],
        info: Option<&ObjectInfo>,
    ) -> io::Result<Opened> {
        let name = file_name(&relative[..relative.len() - 1]);
        let directory = self.open(parent)?;
        if self.claim(parent, &directory, name) {
            let mode = info.map(|info| info.mode);
            return folders::reuse(&directory, name, mode, self.options.force);
        }
        match folders::make(&directory, name, info.is_some()) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Err(spelled_twice()),
            made => made,
        }
    }

    pub fn finish_directory(&self, folder: &Folder) -> io::Result<()> {
        if folder.due.is_none() && !folder.syncs_each {
            return Ok(());
        }
        let directory = self.open(folder)?;
        if let Some(info) = &folder.due {
            apply_metadata(&directory, info)?;
        }
        if folder.syncs_each {
            system::sync_folder(&directory)?;
        }
        Ok(())
    }

    /// Goes in the order of the store's disks. The longest files come last, and one at a time.
    pub fn write_leaves(&self, mut leaves: Vec<Leaf>) -> Result<()> {
        let is_long = |leaf: &Leaf| leaf.info.size > Pack::MAX_BYTES;
        leaves.sort_by_cached_key(|leaf| (is_long(leaf), leaf.place.order()));
        let (leaves, long) = leaves.split_at(leaves.partition_point(|leaf| !is_long(leaf)));
        let due = leaves.iter().filter(|leaf| !self.may_be_skipped(leaf));
        let mut ahead = self.snapshot.read_ahead(due.map(|leaf| leaf.place));

        let most = (leaves.len().min(open_file_budget()) / GROUPS).clamp(1, GROUP);
        let go_together = |a: &Leaf, b: &Leaf| {
            Arc::ptr_eq(&a.folder, &b.folder)
                && a.info.size.max(b.info.size) <= SMALL_OBJECT
                && a.place.shares_extent(&b.place)
        };
        let groups = leaves
            .chunk_by(go_together)
            .flat_map(|run| run.chunks(most));
        let groups = groups.inspect(|group| ahead.reach(group[0].place));
        self.store
            .for_each(groups, |group| self.write_group(group))?;
        long.chunks(1).try_for_each(|leaf| self.write_group(leaf))
    }

    /// Whether the leaf is likely to need no reading, since something has its name already or its
    /// folder could not be made.
    fn may_be_skipped(&self, leaf: &Leaf) -> bool {
        if self.options.force {
            return false;
        }
        let name = file_name(&leaf.info.name.as_bytes()[self.prefix.len()..]);
        match &leaf.folder.before {
            Some(before) => before.has(name),
            None => true,
        }
    }

    /// Writes leaves that are all in one folder.
    fn write_group(&self, group: &[Leaf]) -> Result<()> {
        let directory = self.open(&group[0].folder);
        let mut unsynced = Vec::new();
        for leaf in group {
            let staged = self.stage(leaf, directory.as_ref());
            let staged = self.tally.go_on(leaf.info.name.as_bytes(), staged)?;
            match staged.flatten() {
                Some(ready) if ready.needs_sync() => unsynced.push((leaf, ready)),
                Some(ready) => self.publish(leaf, ready)?,
                None => {}
            }
            self.store.advance(0)?;
        }
        unsynced
            .into_iter()
            .try_for_each(|(leaf, ready)| self.publish(leaf, ready))
    }

    /// Writes a leaf without giving it its name. `None` if it has been restored already.
    fn stage<'a>(
        &self,
        Leaf { folder, info, .. }: &'a Leaf,
        directory: Result<&'a File, &io::Error>,
    ) -> Result<Option<Ready<'a>>> {
        let relative = &info.name.as_bytes()[self.prefix.len()..];
        let name = file_name(relative);
        let path = self.path(relative);
        let copy_of = |cause: &io::Error| io::Error::new(cause.kind(), cause.to_string());
        let directory = directory.map_err(copy_of).map_err(unwritable(&path))?;
        let was_there = self.claim(folder, directory, name);
        if was_there && !self.options.force {
            if self.is_restored(directory, name, info) {
                self.tally.report().unchanged += 1;
                return Ok(None);
            }
            // The comparison may have been cancelled.
            self.store.advance(0)?;
        }
        let occupant = if !was_there {
            Occupant::AnotherSpelling
        } else if self.options.force {
            Occupant::Replaced
        } else {
            Occupant::Kept
        };
        let target = Target {
            directory: directory.as_fd(),
            name,
            path,
            occupant,
            salvage: self.options.salvage,
            sync: folder.syncs_each,
        };
        let object = self.snapshot.object(&info.name)?;
        let staged = target.stage(&object, WHOLE);
        self.tally.add_problems_of(&object);
        staged.map(Some)
    }

    fn publish(&self, Leaf { info, .. }: &Leaf, ready: Ready) -> Result<()> {
        if let Some(saved) = self.tally.go_on(info.name.as_bytes(), ready.publish())? {
            self.tally.written(info.kind, saved.bytes, false);
            if !saved.lost.is_empty() {
                self.tally.report().salvaged.push(saved);
            }
        }
        Ok(())
    }

    fn open(&self, folder: &Folder) -> io::Result<File> {
        match folder.before {
            Some(_) => open_below(&self.top, &folder.relative),
            None => Err(io::Error::other("its directory could not be made")),
        }
    }

    /// Whether `folder`, open as `directory`, held something for `name` before the restore.
    fn claim(&self, folder: &Folder, directory: &File, name: &OsStr) -> bool {
        let is_stored = |spelling: &[u8]| {
            let name = [self.prefix, &folder.relative, spelling].concat();
            let object = lookup(self.snapshot, &name);
            let first_inside = first_under(self.snapshot, &name);
            // A lookup that fails cannot rule it out.
            let is_absent = matches!(object, Ok(None)) && matches!(first_inside, Ok(None));
            !is_absent
        };
        folder
            .before
            .as_ref()
            .is_some_and(|before| before.claim(directory, name, is_stored))
    }

    fn is_restored(&self, directory: &File, name: &OsStr, stored: &ObjectInfo) -> bool {
        if stored.kind == ObjectKind::Symlink {
            let target = fs::readlinkat(directory, name, Vec::new());
            return target.is_ok_and(|target| crc64(target.as_bytes()) == stored.checksum);
        }
        // Opening a pipe would wait for a writer, and opening a device may set it going.
        let found = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW);
        let is_file = found.is_ok_and(|found| FileType::from_raw_mode(found.st_mode).is_file());
        if !is_file {
            return false;
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let Ok(file) = fs::openat(directory, name, flags, Mode::empty()) else {
            return false;
        };
        has_content(stored, &file.into(), self.store).unwrap_or(false)
    }

    pub fn path(&self, relative: &[u8]) -> PathBuf {
        self.path.join(OsStr::from_bytes(relative))
    }

    pub fn go_on<T>(&self, relative: &[u8], outcome: io::Result<T>) -> Result<Option<T>> {
        let outcome = outcome.map_err(unwritable(&self.path(relative)));
        self.tally.go_on(&[self.prefix, relative].concat(), outcome)
    }
}

/// A relative path's directory, with its slash. It is empty for a name at the top.
pub(super) fn parent_of(relative: &[u8]) -> &[u8] {
    match relative.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => &relative[..=slash],
        None => &[],
    }
}

fn file_name(relative: &[u8]) -> &OsStr {
    OsStr::from_bytes(&relative[parent_of(relative).len()..])
}
