//! Restoring a directory tree.

use std::collections::hash_map::{Entry, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::folders;
use super::options::{TreeOptions, directories_of};
use super::report::{Tally, TreeReport};
use super::restore::{Folder, Leaf, Restore, parent_of};
use super::save::{in_the_way, unwritable};
use super::stored::{Stored, WINDOW, prefix_of, supersedes};
use crate::node::system;
use crate::store::Place;
use crate::{Error, Name, ObjectInfo, ObjectKind, Result, Store};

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
        let prefix = prefix_of(name.as_ref());
        let path = directory.as_ref();
        let snapshot = match options.as_of {
            Some(time) => self.snapshot()?.as_of(time)?,
            None => self.snapshot()?,
        };
        let mut stored = Stored::new(&snapshot, &prefix)?;
        if stored.peek().is_none()
            && let Some(name) = Name::new(&prefix)
        {
            return Err(if snapshot.is_complete() {
                Error::NotFound { name }
            } else {
                snapshot.too_few(Some(name))
            });
        }
        let starts_with_directory = stored.peek().is_some_and(is_directory);
        let top_info = stored.take_if(|name| starts_with_directory && name == prefix)?;
        let top = folders::open_top(path, top_info.is_some()).map_err(unwritable(path))?;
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
        plan.note_file_system(&top.handle)
            .map_err(unwritable(path))?;
        plan.entered
            .push(restore.folder(b"", top, top_info.as_ref()).into());
        while let Some((info, place)) = stored.take()? {
            let name = info.name.clone();
            let added = plan.add(info, place, &stored, &restore);
            restore.tally.go_on(name.as_bytes(), added)?;
            if plan.leaves.len() + plan.left.len() >= WINDOW {
                plan.carry_out(&restore)?;
            }
            self.advance(0)?;
        }
        plan.left.extend(plan.entered.drain(..).rev());
        plan.carry_out(&restore)?;
        if self.syncs() {
            let synced = plan
                .file_systems
                .values()
                .try_for_each(system::sync_file_system);
            synced.map_err(unwritable(path))?;
        }
        let mut report = restore.tally.finish();
        report.unlisted = !snapshot.is_complete();
        report.away = snapshot.away();
        Ok(report)
    }
}

/// The work of one window, and the position in the tree that the listing has reached.
#[derive(Default)]
struct Plan {
    /// The folders on the way to the latest name, from the top down.
    entered: Vec<Arc<Folder>>,
    /// Those that no later name lies in, children before their parents.
    left: Vec<Arc<Folder>>,
    /// Files and links.
    leaves: Vec<Leaf>,
    /// A stack of the directories still to come whose path a newer file has taken, by prefix.
    superseded: Vec<Vec<u8>>,
    /// A directory on each file system that is written to.
    file_systems: HashMap<u64, File>,
}

impl Plan {
    fn add(
        &mut self,
        info: ObjectInfo,
        place: Place,
        stored: &Stored,
        restore: &Restore,
    ) -> Result<()> {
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
        let folder = self.enter(parent_of(relative), None, restore)?;
        self.leaves.push(Leaf {
            folder,
            info,
            place,
        });
        Ok(())
    }

    fn is_superseded(&mut self, name: &[u8]) -> bool {
        let is_passed = |prefix: &mut Vec<u8>| **prefix < *name && !name.starts_with(prefix);
        while self.superseded.pop_if(is_passed).is_some() {}
        self.superseded
            .last()
            .is_some_and(|prefix| name.starts_with(prefix))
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
            let made = made.and_then(|opened| {
                self.note_file_system(&opened.handle)?;
                Ok(restore.folder(below, opened, info))
            });
            let made = restore.go_on(&below[..below.len() - 1], made)?;
            folder = Arc::new(made.unwrap_or_else(|| Folder::unmade(below)));
            self.entered.push(Arc::clone(&folder));
        }
        Ok(folder)
    }

    fn note_file_system(&mut self, directory: &File) -> io::Result<()> {
        if let Entry::Vacant(slot) = self.file_systems.entry(directory.metadata()?.dev()) {
            slot.insert(directory.try_clone()?);
        }
        Ok(())
    }

    fn carry_out(&mut self, restore: &Restore) -> Result<()> {
        restore.write_leaves(std::mem::take(&mut self.leaves))?;
        // Last and from the bottom up: writing in a directory moves its time, and its mode may
        // forbid that.
        for folder in self.left.drain(..) {
            restore.go_on(&folder.relative, restore.finish_directory(&folder))?;
        }
        Ok(())
    }
}

/// S3 clients mark a directory with an empty object whose name ends in a slash.
fn is_directory(info: &ObjectInfo) -> bool {
    info.kind == ObjectKind::Directory || (info.name.as_bytes().ends_with(b"/") && info.size == 0)
}

fn check_path(relative: &[u8], info: &ObjectInfo) -> Result<()> {
    let bare = match relative.strip_suffix(b"/") {
        Some(bare) if is_directory(info) => bare,
        _ => relative,
    };
    let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
    if bare.split(|&byte| byte == b'/').all(is_plain) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{:?} is no path inside the destination; decode it alone, to a path of your choice",
        info.name
    )))
}
