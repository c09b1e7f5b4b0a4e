//! What has changed in a node since its last sync, and making that durable.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::mem::take;
use std::path::{Path, PathBuf};
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, Mutex, MutexGuard};

use super::disk_thread::step;
use super::handle::{Handle, open_to_read};
use super::listing::{self, Identity, Stamp};
use crate::node::open_files::Permit;
use crate::node::system::{self, FileSystem};
use crate::node::{LOCK, OBJECTS, relative_path};
use crate::sync::Unpoisoned;

/// Past this many unsynced files or folders, one sync of the file system is cheaper than one each.
const FEW: usize = 8;
/// The most paths that are remembered. A store that never syncs would pile them up.
const MOST_PATHS: usize = 4096;

/// A finished file that stays open until its sync, and so is sure to hear of its write errors.
#[derive(Debug)]
struct OpenFile {
    path: PathBuf,
    handle: Arc<Handle>,
    _permit: Permit,
}

/// What the next sync has to cover. Never locked during a call to the disk.
#[derive(Debug, Default)]
struct Unsynced {
    /// Oldest first.
    open_files: Vec<OpenFile>,
    folders: BTreeSet<PathBuf>,
    /// Folders whose changes become durable with one of `open_files`, and need no sync of their own.
    covered_folders: BTreeSet<PathBuf>,
    /// Files and folders that must be synced if they are still there.
    others: BTreeSet<PathBuf>,
    /// Too much to keep track of.
    everything: bool,
}

impl Unsynced {
    fn remember(&mut self, path: PathBuf) {
        if self.others.len() < MOST_PATHS {
            self.others.insert(path);
        } else {
            self.everything = true;
        }
    }

    /// Leaves the file `open` until the next sync, if there is room.
    fn keep_open(&mut self, path: &Path, open: &Arc<Handle>) -> bool {
        if self.open_files.len() >= FEW {
            return false;
        }
        let Some(permit) = Permit::take() else {
            return false;
        };
        self.open_files.push(OpenFile {
            path: path.to_owned(),
            handle: Arc::clone(open),
            _permit: permit,
        });
        true
    }

    fn is_many(&self) -> bool {
        self.open_files.len().max(self.folders.len()) + self.others.len() > FEW
    }
}

/// Who may write, and which failures concern them. Never locked during a call to the disk.
///
/// The system forgets what it could not write, so a success after a failure would be a lie to
/// anybody who was writing then.
#[derive(Debug, Default)]
struct Writers {
    locks: usize,
    claims: usize,
    /// Whether the lock or a claim has been taken since the last sync.
    has_new_writer: bool,
    /// How many syncs have ever failed.
    failures: u64,
    last_failure: String,
    /// How many had failed when the lock was taken, or a claim while nothing else was held.
    failures_before_lock: u64,
}

impl Writers {
    fn is_empty(&self) -> bool {
        self.locks == 0 && self.claims == 0
    }
}

/// What a sync leaves for the next.
#[derive(Debug, Default)]
struct History {
    /// The node's directory and `objects`, as they were when last synced.
    top_folders: [Option<Stamp>; 2],
    /// The folders whose own names are known to be durable. One without an identity could be replaced
    /// unseen, and is forgotten at the next lock or claim.
    durable_folders: BTreeMap<PathBuf, Option<Identity>>,
}

#[derive(Debug)]
pub(super) struct Syncs {
    root: PathBuf,
    /// Locked after `history` and before `unsynced`.
    writers: Mutex<Writers>,
    unsynced: Mutex<Unsynced>,
    backlog: AtomicU64,
    changes: AtomicU64,
    /// Counts the beginnings and the ends of syncs, and so is odd during one.
    sync_steps: AtomicU64,
    /// Held through a sync, so that nobody takes another thread's unfinished sync for their own.
    history: Mutex<History>,
}

impl Syncs {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            writers: Mutex::default(),
            unsynced: Mutex::default(),
            backlog: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            sync_steps: AtomicU64::new(0),
            history: Mutex::default(),
        }
    }

    /// The bytes that a sync may have to wait for.
    pub fn backlog(&self) -> u64 {
        self.backlog.load(Relaxed)
    }

    /// Grows with each name that is noted, and with each lock, since others may have changed names.
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub fn is_locked(&self) -> bool {
        self.writers.unpoisoned().locks > 0
    }

    pub fn locked(&self) {
        let mut writers = self.writers.unpoisoned();
        self.changes.fetch_add(1, SeqCst);
        writers.locks += 1;
        writers.has_new_writer = true;
        writers.failures_before_lock = writers.failures;
    }

    /// Returns how many syncs have failed so far, for [`sync_claim`](Self::sync_claim).
    pub fn claimed(&self) -> u64 {
        let mut writers = self.writers.unpoisoned();
        if writers.is_empty() {
            writers.failures_before_lock = writers.failures;
        }
        writers.claims += 1;
        writers.has_new_writer = true;
        writers.failures
    }

    pub fn unlocked(&self) {
        let mut writers = self.writers.unpoisoned();
        writers.locks -= 1;
        self.close_files_if_idle(writers);
    }

    pub fn unclaimed(&self) {
        let mut writers = self.writers.unpoisoned();
        writers.claims -= 1;
        self.close_files_if_idle(writers);
    }

    /// Closes the open files once the last writer has gone. From then on another process may remove
    /// any of them, and a store that never syncs would keep their space taken.
    fn close_files_if_idle(&self, writers: MutexGuard<Writers>) {
        if !writers.is_empty() {
            return;
        }
        let mut unsynced = self.unsynced.unpoisoned();
        let files = take(&mut unsynced.open_files);
        let mut folders = take(&mut unsynced.folders);
        folders.append(&mut unsynced.covered_folders);
        for path in files.iter().map(|file| file.path.clone()).chain(folders) {
            unsynced.remember(path);
        }
        drop(unsynced);
        drop(writers);
        drop(files);
    }

    /// Notes a finished file. If it is `durable`, a sync is sure to follow.
    pub fn written(&self, path: PathBuf, handle: Arc<Handle>, durable: bool) -> io::Result<()> {
        self.backlog.fetch_add(handle.written(), Relaxed);
        if self.unsynced.unpoisoned().keep_open(&path, &handle) {
            return Ok(());
        }
        if durable && !system::can_sync_file_system(handle.file()) {
            // Now, since a network file system tells of a failed write only until the file closes.
            let synced = system::sync_file(handle.file());
            return synced.inspect_err(|_| system::flush_and_evict(handle.file(), 0, 0));
        }
        self.unsynced.unpoisoned().remember(path);
        Ok(())
    }

    /// Notes a new file whose sync covers its folder as it was when the file was made. Returns false,
    /// and notes nothing, if a name may have changed since then or the file cannot stay open.
    pub fn cover_folder(&self, path: &Path, handle: &Arc<Handle>, changes_before: u64) -> bool {
        let Some(folder) = path.parent().filter(|_| self.is_locked()) else {
            return false;
        };
        let mut unsynced = self.unsynced.unpoisoned();
        if self.changes() != changes_before || !unsynced.keep_open(path, handle) {
            return false;
        }
        self.backlog.fetch_add(handle.written(), Relaxed);
        unsynced.others.remove(folder);
        unsynced.folders.remove(folder);
        unsynced.covered_folders.insert(folder.to_owned());
        true
    }

    /// Notes that the name `path` has been made or removed.
    pub fn named(&self, path: &Path) {
        if let Some(parent) = path.parent() {
            let parent = if parent.as_os_str().is_empty() {
                Path::new(".")
            } else {
                parent
            };
            let mut unsynced = self.unsynced.unpoisoned();
            self.changes.fetch_add(1, SeqCst);
            unsynced.others.remove(parent);
            unsynced.folders.insert(parent.to_owned());
        }
    }

    pub fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let steps_before = self.sync_steps.load(SeqCst);
        fs::rename(from, to)?;
        self.named(from);
        self.named(to);
        let mut unsynced = self.unsynced.unpoisoned();
        let was_waiting = unsynced.others.remove(from);
        // Such a sync may have looked for the file under its old name, and not found it.
        let has_met_sync = steps_before % 2 == 1 || self.sync_steps.load(SeqCst) != steps_before;
        let mut open_files = unsynced.open_files.iter_mut();
        match open_files.find(|file| file.path == from) {
            Some(file) => to.clone_into(&mut file.path),
            None if was_waiting || has_met_sync => unsynced.remember(to.to_owned()),
            None => {}
        }
        Ok(())
    }

    /// Notes that a file has been removed. Closes it if it is open, since its space comes free only
    /// then.
    pub fn removed(&self, path: &Path) {
        // First, since the file may be what covers its folder.
        self.named(path);
        let mut unsynced = self.unsynced.unpoisoned();
        unsynced.others.remove(path);
        let open = unsynced.open_files.extract_if(.., |file| file.path == path);
        let open = Vec::from_iter(open);
        drop(unsynced);
        drop(open);
    }

    /// Syncs what has been noted, or with `everything` the whole node.
    pub fn sync(&self, everything: bool) -> io::Result<()> {
        let failures_before = self.writers.unpoisoned().failures_before_lock;
        self.sync_since(failures_before, everything)
    }

    /// Syncs for the claim to which [`claimed`](Self::claimed) gave `failures_before`.
    pub fn sync_claim(&self, failures_before: u64) -> io::Result<()> {
        self.sync_since(failures_before, false)
    }

    fn sync_since(&self, failures_before: u64, everything: bool) -> io::Result<()> {
        let mut history = self.history.unpoisoned();
        let mut writers = self.writers.unpoisoned();
        if writers.failures != failures_before {
            let cause = &writers.last_failure;
            return Err(io::Error::other(format!("an earlier sync failed: {cause}")));
        }
        self.sync_steps.fetch_add(1, SeqCst);
        let has_new_writer = take(&mut writers.has_new_writer);
        let backlog = self.backlog();
        let mut unsynced = take(&mut *self.unsynced.unpoisoned());
        drop(writers);
        unsynced.everything |= everything;
        if has_new_writer {
            history
                .durable_folders
                .retain(|_, identity| identity.is_some());
        }
        let folders = unsynced.folders.union(&unsynced.covered_folders);
        let folders = Vec::from_iter(folders.map(|path| (path.clone(), Identity::of(path))));
        let is_durable =
            |(path, now): &(PathBuf, _)| history.durable_folders.get(path) == Some(now);
        if !folders.iter().all(is_durable) || (has_new_writer && folders.is_empty()) {
            self.add_top_folders(&mut history, &mut unsynced);
        }
        let outcome = self.flush(&unsynced);
        self.sync_steps.fetch_add(1, SeqCst);
        self.backlog.fetch_sub(backlog, Relaxed);
        match &outcome {
            Ok(()) => history.durable_folders.extend(folders),
            Err(error) => {
                *history = History::default();
                self.note_failure(error);
                self.distrust_cache();
            }
        }
        outcome
    }

    fn note_failure(&self, error: &io::Error) {
        let mut writers = self.writers.unpoisoned();
        writers.failures += 1;
        writers.last_failure = error.to_string();
    }

    /// Another process may have made folders that it has not synced, and that ours lie in.
    fn add_top_folders(&self, history: &mut History, unsynced: &mut Unsynced) {
        let paths = [self.root.clone(), self.root.join(OBJECTS)];
        for (path, synced) in paths.into_iter().zip(&mut history.top_folders) {
            let stamp = local_stamp(&path);
            let may_have_changed = stamp.is_none() || stamp != *synced;
            if may_have_changed && !unsynced.folders.contains(&path) {
                unsynced.others.insert(path);
            }
            *synced = stamp;
        }
    }

    fn flush(&self, unsynced: &Unsynced) -> io::Result<()> {
        if unsynced.everything || unsynced.is_many() {
            let root = File::open(&self.root)?;
            // The oldest open file also hears of write errors that others were told of first.
            let oldest = unsynced.open_files.first();
            let file = oldest.map_or(&root, |open| open.handle.file());
            if system::can_sync_file_system(file) {
                return system::sync_file_system(file);
            }
        }
        for open in &unsynced.open_files {
            step()?;
            system::sync_file(open.handle.file())?;
        }
        for path in &unsynced.others {
            sync_if_present(path)?;
        }
        if unsynced.everything {
            self.sync_one_by_one()?;
        }
        // An open file takes a sync even when its folder has gone.
        for folder in &unsynced.covered_folders {
            fs::metadata(folder)?;
        }
        for folder in &unsynced.folders {
            step()?;
            system::sync_folder(&File::open(folder)?)?;
        }
        Ok(())
    }

    /// Syncs every file and folder of the node.
    fn sync_one_by_one(&self) -> io::Result<()> {
        let objects = self.root.join(OBJECTS);
        let sync_with_files = |folder: &Path, prefix: &str| {
            let ours = |name: &str| name.starts_with(prefix) && name != LOCK;
            for name in listing::names_in(folder, ours)? {
                match sync_if_present(&folder.join(name)) {
                    // Nothing can rely on a file that may not be read.
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                    result => result?,
                }
            }
            sync_if_present(folder)
        };
        for subfolder in listing::subfolders(&self.root)? {
            sync_with_files(&objects.join(&subfolder), &subfolder)?;
        }
        sync_if_present(&objects)?;
        sync_with_files(&self.root, "lrrc-")
    }

    /// After a failed sync the system keeps the bytes that it could not write, and calls them
    /// clean. Until they are dropped, a repair would find whole a shard that the disk does not have.
    fn distrust_cache(&self) {
        let names = listing::list(&self.root, "").unwrap_or_default();
        for path in names.iter().filter_map(|name| relative_path(name).ok()) {
            let _ = step();
            if let Ok(file) = open_to_read(&self.root.join(path)) {
                system::flush_and_evict(&file, 0, 0);
            }
        }
    }
}

/// The stamp of a folder, if it lies on a local file system.
fn local_stamp(path: &Path) -> Option<Stamp> {
    let folder = File::open(path).ok()?;
    if !FileSystem::of(&folder).is_local() {
        return None;
    }
    Stamp::of(&folder.metadata().ok()?)
}

fn sync_if_present(path: &Path) -> io::Result<()> {
    step()?;
    let synced = fs::metadata(path).and_then(|found| match found.file_type() {
        kind if kind.is_dir() => system::sync_folder(&File::open(path)?),
        kind if kind.is_file() => system::sync_file(&File::open(path)?),
        _ => Ok(()),
    });
    match synced {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
