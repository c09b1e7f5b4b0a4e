//! A node in a local directory.
//!
//! `files` makes the calls, and this file sends each through the `watchdog`, which runs it on a
//! `disk_thread` and gives up on a disk that hangs. `syncs` knows what is not yet durable, and
//! `access` who owns a new file. `lock` and `claims` hold files with `flock`. A long file is written
//! through a `queue` of `chunks`, and `waits` tells whether the disks are slow.

mod access;
mod chunks;
mod claims;
mod disk_thread;
mod files;
mod flock;
mod handle;
mod listing;
mod lock;
mod queue;
mod reader;
mod syncs;
#[cfg(test)]
mod tests;
mod waits;
mod watchdog;
mod writer;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use access::Access;
pub(crate) use access::give_to_owner_of;
use files::Files;
use listing::Stamp;
use reader::UncachedFile;
pub(crate) use waits::disks_are_slow;
use watchdog::{Route, Watchdog};

use super::{
    CLAIMS, Node, NodeClaim, NodeFile, NodeLock, NodeWriter, OBJECTS, Storage, WriteHint,
    check_claim_name, relative_path, subfolder_of, system,
};
use crate::sync::Unpoisoned;

/// A longer listing is not kept.
const MOST_KEPT_NAMES: usize = 1024;

/// A node kept in a directory, usually one to a disk.
///
/// A new node is private to its owner. Later files take the mode, the group and, when root writes
/// them, the owner of those that are there.
#[derive(Debug)]
pub struct DirectoryNode {
    files: Arc<Files>,
    /// Every read lists the catalog's folder, and no call does so without the risk of waiting.
    last_listing: Mutex<Option<Listing>>,
    /// The folder of claims, as it was when it was last found empty.
    empty_claims: Mutex<Option<Stamp>>,
}

#[derive(Debug)]
struct Listing {
    prefix: String,
    folder: Stamp,
    names: Vec<String>,
}

impl DirectoryNode {
    /// The node in `root`. Nothing is touched until it is used.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self::with_watchdog(root.into(), Watchdog::default())
    }

    /// The node in `root`, whose calls fail with `TimedOut` if the disk hangs for `timeout`.
    pub(super) fn with_timeout(root: &Path, timeout: Duration) -> Self {
        Self::with_watchdog(root.to_owned(), Watchdog::new(root, timeout))
    }

    fn with_watchdog(root: PathBuf, watchdog: Watchdog) -> Self {
        Self {
            files: Arc::new(Files::new(root, watchdog)),
            last_listing: Mutex::default(),
            empty_claims: Mutex::default(),
        }
    }

    /// Runs `look` on the node's directory, under the watchdog.
    pub(super) fn look<T: Send + 'static>(&self, look: fn(&Path) -> T) -> io::Result<T> {
        self.read(move |files| Ok(look(&files.root)))
    }

    fn path(&self, name: &str) -> io::Result<PathBuf> {
        Ok(self.files.root.join(relative_path(name)?))
    }

    fn read<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Files) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let files = Arc::clone(&self.files);
        self.files.watchdog.read(move || call(&files))
    }

    fn write<T: Send + 'static>(
        &self,
        backlog: u64,
        call: impl FnOnce(&Files) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let files = Arc::clone(&self.files);
        self.files.watchdog.write(backlog, move || call(&files))
    }

    fn list_afresh(&self, prefix: &str) -> io::Result<Vec<String>> {
        let prefix = prefix.to_owned();
        self.read(move |files| listing::list(&files.root, &prefix))
    }

    /// The stamp of the one folder that holds the names with `prefix`, if it is had at once.
    fn cached_stamp(&self, prefix: &str) -> Option<Stamp> {
        let folder = self.files.root.join(OBJECTS).join(subfolder_of(prefix)?);
        Stamp::of(&system::cached_metadata(&folder)?)
    }
}

fn disk_position(path: &Path) -> Option<u64> {
    let file = handle::open_to_read(path).ok()?;
    system::disk_position(&file)
}

impl Node for DirectoryNode {
    fn location(&self) -> String {
        self.files.root.display().to_string()
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        if self.files.watchdog.route()? != Route::CacheFirst {
            return self.list_afresh(prefix);
        }
        let Some(folder) = self.cached_stamp(prefix) else {
            return self.list_afresh(prefix);
        };
        if let Some(last) = &*self.last_listing.unpoisoned()
            && last.folder == folder
            && last.prefix == prefix
        {
            return Ok(last.names.clone());
        }
        let names = self.list_afresh(prefix)?;
        if names.len() <= MOST_KEPT_NAMES {
            *self.last_listing.unpoisoned() = Some(Listing {
                prefix: prefix.to_owned(),
                folder,
                names: names.clone(),
            });
        }
        Ok(names)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        let path = self.path(name)?;
        let cached = match self.files.watchdog.route()? {
            Route::Directly | Route::CacheFirst => system::open_cached(&path),
            Route::OnDiskThread => None,
        };
        let file = match cached {
            Some(file) => self.files.opened(file?, &path),
            None => self.read(move |files| files.open(&path)),
        };
        Ok(Box::new(file?))
    }

    fn open_uncached(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        let path = self.path(name)?;
        let file = self.read(move |files| files.open(&path).map(UncachedFile::new));
        Ok(Box::new(file?))
    }

    fn storage(&self) -> io::Result<Storage> {
        self.read(Files::storage)
    }

    fn match_access(&self, sibling: &Path) {
        let sibling = sibling.to_owned();
        if let Ok(access @ Some(_)) = self.read(move |_| Ok(Access::of_node(&sibling))) {
            *self.files.sibling.unpoisoned() = access;
        }
    }

    fn lock(&self) -> io::Result<NodeLock> {
        Ok(Box::new(self.write(0, Files::lock)?))
    }

    fn claim(&self, name: &str) -> io::Result<Box<dyn NodeClaim>> {
        check_claim_name(name)?;
        let files = Arc::clone(&self.files);
        let name = name.to_owned();
        let claim = self.files.watchdog.write(0, move || files.claim(&name));
        Ok(Box::new(claim?))
    }

    fn claims(&self) -> io::Result<Vec<String>> {
        let folder = self.files.root.join(CLAIMS);
        let cached = match self.files.watchdog.route()? {
            Route::CacheFirst => system::open_cached(&folder),
            Route::Directly | Route::OnDiskThread => None,
        };
        let stamp = match cached {
            Some(Ok(opened)) => Stamp::of(&opened.metadata()?),
            Some(Err(_absent)) => return Ok(Vec::new()),
            None => None,
        };
        if stamp.is_some() && stamp == *self.empty_claims.unpoisoned() {
            return Ok(Vec::new());
        }
        let survey = self.read(move |_| claims::survey(&folder))?;
        if survey.is_empty {
            *self.empty_claims.unpoisoned() = stamp;
        }
        Ok(survey.held)
    }

    fn is_locked(&self) -> io::Result<bool> {
        self.read(|files| lock::is_held(&files.root))
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        let path = self.path(name)?;
        let writer = self.write(0, move |files| files.create(path, hint));
        Ok(Box::new(writer?))
    }

    fn allocate(&self, name: &str, size: u64) -> io::Result<()> {
        let path = self.path(name)?;
        self.write(0, move |files| files.allocate(&path, size))
    }

    fn disk_positions(&self, names: &[String]) -> Vec<Option<u64>> {
        let paths = Vec::from_iter(names.iter().map(|name| self.path(name).ok()));
        let positions = self.read(move |_| {
            let mut positions = Vec::new();
            for path in &paths {
                disk_thread::step()?;
                positions.push(path.as_deref().and_then(disk_position));
            }
            Ok(positions)
        });
        positions.unwrap_or_default()
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        let path = self.path(name)?;
        Ok(Box::new(self.write(0, move |files| files.edit(path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let from = self.path(from)?;
        let to = self.path(to)?;
        self.write(0, move |files| files.syncs.rename(&from, &to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path(name)?;
        self.write(0, move |files| files.remove(&path))
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let paths = names.iter().map(|name| self.path(name));
        let paths = paths.collect::<io::Result<Vec<_>>>()?;
        self.write(0, move |files| files.remove_all(&paths))
    }

    fn sync(&self) -> io::Result<()> {
        self.write(self.files.syncs.backlog(), |files| files.syncs.sync(false))
    }

    fn sync_all(&self) -> io::Result<()> {
        self.write(self.files.syncs.backlog(), |files| files.syncs.sync(true))
    }
}
