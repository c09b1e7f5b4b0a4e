//! Restoring a directory tree.
//!
//! Stored names are not trusted to stay inside the destination. Every path is walked from the open
//! root, one component at a time, and no step follows a symbolic link.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Bound::Unbounded;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::save::{Target, apply_metadata, exists, unwritable};
use super::{Tally, TreeOptions, TreeReport, prefix_of};
use crate::node::system;
use crate::{Error, Name, ObjectInfo, ObjectKind, Result, Snapshot, Store};

impl Store {
    /// Restores the objects named `name/…` into `directory`, which is made if it is absent. The
    /// empty name stands for the whole store.
    ///
    /// Nothing is written outside `directory` or through a symbolic link. An object that cannot be
    /// restored is in the report, and the rest go on. Files get what [`save`](crate::Object::save)
    /// gives them. If `directory` exists it keeps its own mode, as do those in it unless forced.
    pub fn get_tree(
        &self,
        name: impl AsRef<[u8]>,
        directory: impl AsRef<Path>,
        options: &TreeOptions,
    ) -> Result<TreeReport> {
        let (prefix, path) = (prefix_of(name.as_ref()), directory.as_ref());
        let snapshot = self.snapshot()?;
        let listing = snapshot.list(&prefix)?;
        if let ([], Some(name)) = (&listing.objects[..], Name::new(&prefix)) {
            return Err(match listing.complete {
                true => Error::NotFound { name },
                false => Error::Unrecoverable {
                    name: Some(name),
                    ranges: Vec::new(),
                    absent: listing.away.iter().map(|status| status.node).collect(),
                    enough: Vec::new(),
                },
            });
        }
        let tally = Tally::default();
        let mut plan = Plan::default();
        for info in &listing.objects {
            let added = plan.add(&info.name.as_bytes()[prefix.len()..], info);
            tally.go_on(info.name.as_bytes(), added)?;
        }
        let top = plan.directories.remove(&b""[..]).flatten();
        let (root, made) = open_root(path, top.is_some()).map_err(unwritable(path))?;
        let restore = Restore {
            store: self,
            prefix: &prefix,
            root,
            path,
            force: options.force,
            tally,
        };

        let mut unfinished = Vec::from_iter(top.filter(|_| made).map(|info| (&b""[..], info)));
        let mut file_systems = HashMap::new();
        let outcome = restore
            .make_directories(&plan, &mut unfinished, &mut file_systems)
            .and_then(|()| {
                self.for_each(plan.leaves.iter(), |&(relative, info)| {
                    restore.go_on(relative, restore.leaf(&snapshot, relative, info))?;
                    self.advance(0)
                })
            });
        // Last and from the bottom up: writing in a directory moves its time, and its mode may
        // forbid that.
        for (relative, info) in unfinished.into_iter().rev() {
            let applied = restore
                .open(relative)
                .and_then(|d| apply_metadata(&d, info));
            restore.go_on(
                relative,
                applied.map_err(unwritable(&restore.path(relative))),
            )?;
        }
        outcome?;
        if self.syncs() {
            let synced = file_systems.values().try_for_each(system::sync_file_system);
            synced.map_err(unwritable(path))?;
        }
        top.inspect(|info| restore.tally.written(info));
        let mut report = restore.tally.finish();
        report.unlisted = !listing.complete;
        Ok(report)
    }
}

/// What to make, by path relative to the root.
#[derive(Default)]
struct Plan<'a> {
    /// Parents sort before their children. One that only a longer name implies has no metadata.
    directories: BTreeMap<&'a [u8], Option<&'a ObjectInfo>>,
    leaves: Vec<(&'a [u8], &'a ObjectInfo)>,
}

impl<'a> Plan<'a> {
    fn add(&mut self, relative: &'a [u8], info: &'a ObjectInfo) -> Result<()> {
        let marked = info.name.as_bytes().ends_with(b"/") && info.size == 0;
        let is_directory = marked || info.kind == ObjectKind::Directory;
        let is_root = is_directory && relative.is_empty();
        let relative = match is_directory {
            true => relative.strip_suffix(b"/").unwrap_or(relative),
            false => relative,
        };
        let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        if !is_root && !relative.split(|&byte| byte == b'/').all(is_plain) {
            return Err(Error::invalid(format!(
                "{:?} is no path inside the destination; decode it alone, to a path of your choice",
                info.name
            )));
        }
        let mut parent = split(relative).0;
        while !parent.is_empty() && !self.directories.contains_key(parent) {
            self.directories.insert(parent, None);
            parent = split(parent).0;
        }
        match is_directory {
            true => _ = self.directories.insert(relative, Some(info)),
            false => self.leaves.push((relative, info)),
        }
        Ok(())
    }
}

struct Restore<'a> {
    store: &'a Store,
    prefix: &'a [u8],
    root: File,
    path: &'a Path,
    force: bool,
    tally: Tally,
}

impl Restore<'_> {
    /// Also collects the directories that are due their metadata, and one on each file system.
    fn make_directories<'p>(
        &self,
        plan: &Plan<'p>,
        unfinished: &mut Vec<(&'p [u8], &'p ObjectInfo)>,
        file_systems: &mut HashMap<u64, File>,
    ) -> Result<()> {
        let mut note = |directory: File| {
            let device = directory.metadata()?.dev();
            file_systems.entry(device).or_insert(directory);
            Ok(())
        };
        let noted = self.root.try_clone().and_then(&mut note);
        noted.map_err(unwritable(self.path))?;
        for (&relative, &info) in &plan.directories {
            let made = self.make_directory(relative, info.is_some());
            let made = made.and_then(|(directory, new)| {
                unfinished.extend(info.filter(|_| new || self.force).map(|i| (relative, i)));
                info.inspect(|info| self.tally.written(info));
                note(directory)
            });
            self.go_on(relative, made.map_err(unwritable(&self.path(relative))))?;
            self.store.advance(0)?;
        }
        Ok(())
    }

    /// Opens a directory, and says whether it had to be made.
    fn make_directory(&self, relative: &[u8], has_mode: bool) -> io::Result<(File, bool)> {
        let (parent, name) = split(relative);
        let parent = self.open(parent)?;
        let found = fs::statat(&parent, name, AtFlags::SYMLINK_NOFOLLOW);
        match found.map(|found| (FileType::from_raw_mode(found.st_mode), found.st_mode)) {
            Ok((FileType::Directory, mode)) => {
                let directory = open_directory(&parent, name)?;
                if self.force && has_mode {
                    // An earlier restore may have left it read-only. If not ours, its files will say.
                    let _ = fs::fchmod(&directory, Mode::from_raw_mode(mode) | Mode::RWXU);
                }
                return Ok((directory, false));
            }
            Ok((FileType::RegularFile | FileType::Symlink, _)) if self.force => {
                fs::unlinkat(&parent, name, AtFlags::empty())?;
            }
            Ok(_) => return Err(exists("it exists and is no directory")),
            Err(_) => {}
        }
        fs::mkdirat(&parent, name, first_mode(has_mode))?;
        Ok((open_directory(&parent, name)?, true))
    }

    fn leaf(&self, snapshot: &Snapshot, relative: &[u8], listed: &ObjectInfo) -> Result<()> {
        let ((parent, name), path) = (split(relative), self.path(relative));
        let directory = self.open(parent).map_err(unwritable(&path))?;
        let target = Target {
            directory: directory.as_fd(),
            name,
            path: &path,
            replace: self.force,
            sync: false,
        };
        let object = snapshot.object(&listed.name)?;
        let written = target.write(&object, (Unbounded, Unbounded));
        self.tally.read(&object);
        written.map(|_| self.tally.written(object.info()))
    }

    fn open(&self, relative: &[u8]) -> io::Result<File> {
        let mut parts = relative.split(|&byte| byte == b'/').map(OsStr::from_bytes);
        match parts.next().filter(|first| !first.is_empty()) {
            Some(first) => parts.try_fold(open_directory(&self.root, first)?, open_directory),
            None => self.root.try_clone(),
        }
    }

    fn path(&self, relative: &[u8]) -> PathBuf {
        self.path.join(OsStr::from_bytes(relative))
    }

    fn go_on(&self, relative: &[u8], outcome: Result<()>) -> Result<()> {
        self.tally.go_on(&[self.prefix, relative].concat(), outcome)
    }
}

/// Opens the destination, and says whether it had to be made.
fn open_root(path: &Path, has_mode: bool) -> io::Result<(File, bool)> {
    let made = match fs::mkdir(path, first_mode(has_mode)) {
        Err(Errno::EXIST) => false,
        made => made.map(|()| true)?,
    };
    match open_directory(CWD, path.as_os_str()) {
        Err(_) if path.is_symlink() => Err(io::Error::other(
            "it is a symbolic link; name the directory that it leads to, or another",
        )),
        opened => Ok((opened?, made)),
    }
}

/// A directory that will get a stored mode stays private until then.
fn first_mode(has_mode: bool) -> Mode {
    Mode::from_raw_mode(if has_mode { 0o700 } else { 0o777 })
}

fn open_directory(parent: impl AsFd, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::empty())?.into())
}

/// A relative path's directory and last component.
fn split(relative: &[u8]) -> (&[u8], &OsStr) {
    match relative.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (
            &relative[..slash],
            OsStr::from_bytes(&relative[slash + 1..]),
        ),
        None => (b"", OsStr::from_bytes(relative)),
    }
}
