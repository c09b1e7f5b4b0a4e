//! Restoring a directory tree.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, Mode, OFlags};

use super::changed::has_content;
use super::folders::{self, Before, Opened, open_below, spelled_twice};
use super::options::{TreeOptions, directories_of};
use super::report::{Tally, TreeReport};
use super::salvage::WHOLE;
use super::save::{Target, apply_metadata, in_the_way, unwritable};
use super::stored::{Stored, WINDOW, first_under, lookup, prefix_of, supersedes};
use crate::node::system;
use crate::shard::crc64;
use crate::{Error, Name, ObjectInfo, ObjectKind, Result, Snapshot, Store};

impl Store {
    /// Restores the objects named `name/…` into `directory`, which is made if it is absent. The
    /// empty name stands for the whole store.
    ///
    /// Nothing is written outside `directory` or through a symbolic link. An object that cannot be
    /// restored is in the report, and the rest go on. Files get what [`save`](crate::Object::save)
    /// gives them. One that is there with the stored content is skipped unless forced, so a restore
    /// that was cut off resumes. If `directory` exists it keeps its own mode, as do those in it
    /// unless forced.
    pub fn get_tree(
        &self,
        name: impl AsRef<[u8]>,
        directory: impl AsRef<Path>,
        options: &TreeOptions,
    ) -> Result<TreeReport> {
        let (prefix, path) = (prefix_of(name.as_ref()), directory.as_ref());
        let snapshot = self.snapshot()?;
        let mut stored = Stored::new(&snapshot, &prefix)?;
        if let Some(name) = Name::new(&prefix).filter(|_| stored.peek().is_none()) {
            return Err(absent(&snapshot, name));
        }
        let is_marked = stored.peek().is_some_and(is_directory);
        let own = stored.take_if(|name| is_marked && name == prefix)?;
        let top = folders::open_top(path, own.is_some()).map_err(unwritable(path))?;
        let restore = Restore {
            store: self,
            snapshot: &snapshot,
            prefix: &prefix,
            top: top.handle.try_clone().map_err(unwritable(path))?,
            path,
            options,
            tally: Tally::default(),
        };
        let mut plan = Plan::default();
        let top = plan.admit(Vec::new(), top, own.as_ref(), &restore);
        plan.entered.push(top.map_err(unwritable(path))?.into());
        while let Some(info) = stored.take()? {
            let name = info.name.clone();
            let added = plan.add(info, &stored, &restore);
            restore.tally.go_on(name.as_bytes(), added)?;
            if plan.leaves.len() + plan.left.len() >= WINDOW {
                plan.carry_out(&restore)?;
            }
            self.advance(0)?;
        }
        plan.left.extend(plan.entered.drain(..).rev());
        plan.carry_out(&restore)?;
        if self.syncs() {
            let synced = (plan.file_systems.values()).try_for_each(system::sync_file_system);
            synced.map_err(unwritable(path))?;
        }
        let mut report = restore.tally.finish();
        report.unlisted = !snapshot.is_complete();
        report.away = snapshot.away();
        Ok(report)
    }
}

/// With few nodes at hand, "no such tree" cannot be told from "lost".
fn absent(snapshot: &Snapshot, name: Name) -> Error {
    match snapshot.stat(name.as_bytes()) {
        Err(error) => error,
        Ok(_) => Error::NotFound { name },
    }
}

/// A directory of the destination.
struct Folder {
    /// Its path from the top, ending in a slash. That of the top is empty.
    relative: Vec<u8>,
    /// `None` if it could not be made.
    before: Option<Before>,
    /// The mode and time that it gets once it is filled.
    due: Option<ObjectInfo>,
    /// Whether it and each file in it need a sync, since that of the file system may not reach them.
    syncs_each: bool,
}

/// The work of one window, and where the names have come to.
#[derive(Default)]
struct Plan {
    /// The folders on the way to the latest name, from the top down.
    entered: Vec<Arc<Folder>>,
    /// Those that no later name lies in, children before their parents.
    left: Vec<Arc<Folder>>,
    /// Files and links.
    leaves: Vec<(Arc<Folder>, ObjectInfo)>,
    /// The prefixes of directories still to come whose path a newer file has. The next is the last.
    superseded: Vec<Vec<u8>>,
    /// A directory on each file system that is written to.
    file_systems: HashMap<u64, File>,
}

impl Plan {
    fn add(&mut self, info: ObjectInfo, stored: &Stored, restore: &Restore) -> Result<()> {
        let name = info.name.as_bytes();
        if self.is_superseded(name) {
            restore.tally.report().superseded += 1;
            return Ok(());
        }
        let relative = &name[restore.prefix.len()..];
        check_path(relative, &info)?;
        if !name.ends_with(b"/")
            && let Some(rival) = stored.rival_of(name)?
        {
            if is_directory(&info) || supersedes(&rival, &info) {
                restore.tally.report().superseded += 1;
                return Ok(());
            }
            if !supersedes(&info, &rival) {
                let path = restore.path(relative);
                return Err(unwritable(&path)(in_the_way("a directory")));
            }
            self.superseded.push(prefix_of(name));
        }
        if is_directory(&info) {
            return self
                .enter(&prefix_of(relative), Some(&info), restore)
                .map(drop);
        }
        let folder = self.enter(split(relative).0, None, restore)?;
        self.leaves.push((folder, info));
        Ok(())
    }

    fn is_superseded(&mut self, name: &[u8]) -> bool {
        let is_passed = |prefix: &mut Vec<u8>| **prefix < *name && !name.starts_with(prefix);
        while self.superseded.pop_if(is_passed).is_some() {}
        (self.superseded.last()).is_some_and(|prefix| name.starts_with(prefix))
    }

    /// Goes to the folder `relative`, making it and those that only its name implies.
    fn enter(
        &mut self,
        relative: &[u8],
        info: Option<&ObjectInfo>,
        restore: &Restore,
    ) -> Result<Arc<Folder>> {
        let is_passed = |folder: &mut Arc<Folder>| !relative.starts_with(&folder.relative);
        while let Some(passed) = self.entered.pop_if(is_passed) {
            self.left.push(passed);
        }
        let mut folder = Arc::clone(&self.entered[self.entered.len() - 1]);
        for below in directories_of(relative).skip(self.entered.len() - 1) {
            let info = info.filter(|_| below == relative);
            let made = restore.make_directory(&folder, below, info);
            let made = made.and_then(|opened| self.admit(below.to_vec(), opened, info, restore));
            let bare = &below[..below.len() - 1];
            let made = restore.go_on(bare, made)?;
            folder = Arc::new(made.unwrap_or_else(|| Folder {
                relative: below.to_vec(),
                before: None,
                due: None,
                syncs_each: false,
            }));
            self.entered.push(Arc::clone(&folder));
        }
        Ok(folder)
    }

    fn admit(
        &mut self,
        relative: Vec<u8>,
        opened: Opened,
        info: Option<&ObjectInfo>,
        restore: &Restore,
    ) -> io::Result<Folder> {
        let device = opened.handle.metadata()?.dev();
        // Other systems have no sync for one file system, and sync them all.
        let is_missed = cfg!(target_os = "linux") && !system::can_sync_file_system(&opened.handle);
        self.file_systems.entry(device).or_insert(opened.handle);
        info.inspect(|_| restore.tally.written(ObjectKind::Directory, 0, false));
        Ok(Folder {
            relative,
            before: Some(opened.before),
            due: info.filter(|_| opened.is_due).cloned(),
            syncs_each: is_missed && restore.store.syncs(),
        })
    }

    fn carry_out(&mut self, restore: &Restore) -> Result<()> {
        let Restore { store, tally, .. } = restore;
        store.for_each(self.leaves.drain(..), |(folder, info)| {
            tally.go_on(info.name.as_bytes(), restore.leaf(&folder, &info))?;
            store.advance(0)
        })?;
        // Last and from the bottom up: writing in a directory moves its time, and its mode may
        // forbid that.
        for folder in self.left.drain(..) {
            restore.go_on(&folder.relative, restore.finish_directory(&folder))?;
        }
        Ok(())
    }
}

struct Restore<'a> {
    store: &'a Store,
    snapshot: &'a Snapshot,
    prefix: &'a [u8],
    top: File,
    path: &'a Path,
    options: &'a TreeOptions,
    tally: Tally,
}

impl Restore<'_> {
    fn make_directory(
        &self,
        parent: &Folder,
        relative: &[u8],
        info: Option<&ObjectInfo>,
    ) -> io::Result<Opened> {
        let name = split(&relative[..relative.len() - 1]).1;
        let (directory, was_there) = self.claim(parent, name)?;
        if was_there {
            let mode = info.map(|info| info.mode);
            return folders::reuse(&directory, name, mode, self.options.force);
        }
        match folders::make(&directory, name, info.is_some()) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Err(spelled_twice()),
            made => made,
        }
    }

    fn finish_directory(&self, folder: &Folder) -> io::Result<()> {
        if folder.due.is_none() && !folder.syncs_each {
            return Ok(());
        }
        let directory = open_below(&self.top, &folder.relative)?;
        if let Some(info) = &folder.due {
            apply_metadata(&directory, info)?;
        }
        if folder.syncs_each {
            system::sync_folder(&directory)?;
        }
        Ok(())
    }

    fn leaf(&self, folder: &Folder, listed: &ObjectInfo) -> Result<()> {
        let relative = &listed.name.as_bytes()[self.prefix.len()..];
        let (name, path) = (split(relative).1, self.path(relative));
        let (directory, was_there) = self.claim(folder, name).map_err(unwritable(&path))?;
        if was_there && !self.options.force && self.is_restored(&directory, name, listed) {
            self.tally.report().unchanged += 1;
            return Ok(());
        }
        // The comparison may have been cancelled.
        self.store.advance(0)?;
        let target = Target {
            directory: directory.as_fd(),
            name,
            path: &path,
            replace: self.options.force && was_there,
            salvage: self.options.salvage,
            sync: folder.syncs_each,
        };
        let object = self.snapshot.object(&listed.name)?;
        let written = target.write(&object, WHOLE);
        self.tally.read(&object);
        let saved = match written {
            Err(Error::Io { cause, .. })
                if !was_there && cause.kind() == ErrorKind::AlreadyExists =>
            {
                return Err(unwritable(&path)(spelled_twice()));
            }
            written => written?,
        };
        self.tally.written(object.info().kind, saved.bytes, false);
        if !saved.lost.is_empty() {
            self.tally.report().salvaged.push(saved);
        }
        Ok(())
    }

    /// Opens `folder`, and says whether it held something for `name` before the restore.
    fn claim(&self, folder: &Folder, name: &OsStr) -> io::Result<(File, bool)> {
        let Some(before) = &folder.before else {
            return Err(io::Error::other("its directory could not be made"));
        };
        let directory = open_below(&self.top, &folder.relative)?;
        let is_stored = |spelling: &[u8]| {
            let name = [self.prefix, &folder.relative, spelling].concat();
            let found = [lookup, first_under].map(|find| find(self.snapshot, &name));
            !matches!(found, [Ok(None), Ok(None)])
        };
        let was_there = before.claim(&directory, name, is_stored);
        Ok((directory, was_there))
    }

    fn is_restored(&self, directory: &File, name: &OsStr, stored: &ObjectInfo) -> bool {
        if stored.kind == ObjectKind::Symlink {
            let target = fs::readlinkat(directory, name, Vec::new());
            return target.is_ok_and(|target| crc64(target.as_bytes()) == stored.checksum);
        }
        // Opening a pipe would wait for a writer, and opening a device may set it going.
        let found = fs::statat(directory, name, fs::AtFlags::SYMLINK_NOFOLLOW);
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        found.is_ok_and(|found| fs::FileType::from_raw_mode(found.st_mode).is_file())
            && fs::openat(directory, name, flags, Mode::empty())
                .is_ok_and(|file| has_content(stored, &file.into(), self.store).unwrap_or(false))
    }

    fn path(&self, relative: &[u8]) -> PathBuf {
        self.path.join(OsStr::from_bytes(relative))
    }

    fn go_on<T>(&self, relative: &[u8], outcome: io::Result<T>) -> Result<Option<T>> {
        let outcome = outcome.map_err(unwritable(&self.path(relative)));
        self.tally.go_on(&[self.prefix, relative].concat(), outcome)
    }
}

/// S3 clients mark a directory with an empty object whose name ends in a slash.
fn is_directory(info: &ObjectInfo) -> bool {
    info.kind == ObjectKind::Directory || (info.name.as_bytes().ends_with(b"/") && info.size == 0)
}

fn check_path(relative: &[u8], info: &ObjectInfo) -> Result<()> {
    let bare = relative.strip_suffix(b"/").filter(|_| is_directory(info));
    let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
    if (bare.unwrap_or(relative).split(|&byte| byte == b'/')).all(is_plain) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{:?} is no path inside the destination; decode it alone, to a path of your choice",
        info.name
    )))
}

/// A relative path's directory, with its slash, and its last component.
fn split(relative: &[u8]) -> (&[u8], &OsStr) {
    let slash = relative.iter().rposition(|&byte| byte == b'/');
    let (directory, name) = relative.split_at(slash.map_or(0, |slash| slash + 1));
    (directory, OsStr::from_bytes(name))
}
