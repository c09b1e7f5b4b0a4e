//! Claims on a directory: each is the lock on an empty file, `lrrc-claims/NAME.claim`.
//!
//! A file that nobody holds is left from a process that died, and the next claim removes it. A file
//! is removed only by its holder, or by one sweeper at a time while nobody can hold it. So a claim
//! that holds a file, and then finds it still under its name, keeps that name.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::access::Access;
use super::files::Files;
use super::flock;
use super::handle::{Handle, open_folder, open_to_read};
use super::listing::names_in;
use crate::node::{CLAIMS, NodeClaim, check_claim_name};

const ENDING: &str = ".claim";
/// An attempt is lost only if the file is removed between two calls.
const MOST_ATTEMPTS: u32 = 100;

pub(super) struct HeldClaim {
    files: Arc<Files>,
    handle: Arc<Handle>,
    path: PathBuf,
    /// How many syncs of the node had failed when the claim was made.
    failures_before: u64,
}

impl HeldClaim {
    /// Call it within a guarded call.
    pub fn acquire(files: Arc<Files>, name: &str, access: &Access) -> io::Result<Self> {
        let folder = files.root.join(CLAIMS);
        let opened = match open_folder(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                access.create_folder(&folder)?;
                open_folder(&folder)?
            }
            opened => opened?,
        };
        sweep(&folder, &opened);
        let path = path_of(&folder, name);
        let file = hold(&path, access)?;
        files.prepare_to_write(&file, *access);
        Ok(Self {
            handle: Handle::new(file, &files.watchdog),
            failures_before: files.syncs.claimed(),
            files,
            path,
        })
    }
}

impl NodeClaim for HeldClaim {
    fn sync(&self) -> io::Result<()> {
        let syncs = Arc::clone(&self.files.syncs);
        let failures_before = self.failures_before;
        let backlog = syncs.backlog();
        let sync = move || syncs.sync_claim(failures_before);
        self.files.watchdog.write(backlog, sync)
    }
}

impl Drop for HeldClaim {
    fn drop(&mut self) {
        self.files.syncs.unclaimed();
        let handle = Arc::clone(&self.handle);
        let path = std::mem::take(&mut self.path);
        let _ = self.files.watchdog.write(0, move || {
            let removed = remove(handle.file(), &path);
            handle.file().unlock().and(removed)
        });
    }
}

fn path_of(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}{ENDING}"))
}

fn hold(path: &Path, access: &Access) -> io::Result<File> {
    for _ in 0..MOST_ATTEMPTS {
        let file = match access.open_or_create(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            file => file?,
        };
        flock::hold(&file)?;
        if is_at(&file, path)? {
            return Ok(file);
        }
    }
    let message = format!("{} is removed as soon as it is made", path.display());
    Err(io::Error::other(message))
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let named = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        named => named?,
    };
    let open = file.metadata()?;
    Ok(open.dev() == named.dev() && open.ino() == named.ino())
}

/// Removes `file`, but no other that has taken its place at `path`.
fn remove(file: &File, path: &Path) -> io::Result<()> {
    if is_at(file, path)? {
        fs::remove_file(path)?;
    }
    Ok(())
}

/// Removes what it can of the files that nobody holds. `opened` is the `folder`.
fn sweep(folder: &Path, opened: &File) {
    let names = names(folder).unwrap_or_default();
    if names.is_empty() || matches!(opened.try_lock(), Err(TryLockError::WouldBlock)) {
        return;
    }
    for name in names {
        let path = path_of(folder, &name);
        if let Ok(file) = open_to_read(&path) {
            let _ = flock::while_unheld(&file, || remove(&file, &path));
        }
    }
    let _ = opened.unlock();
}

/// The names of the claims that have a file in `folder`, held or not.
fn names(folder: &Path) -> io::Result<Vec<String>> {
    let files = names_in(folder, |_| true)?;
    let names = files.iter().filter_map(|file| file.strip_suffix(ENDING));
    let valid = names.filter(|name| check_claim_name(name).is_ok());
    Ok(valid.map(str::to_owned).collect())
}

pub(super) struct Survey {
    pub held: Vec<String>,
    /// Whether there is no file, so that no claim can be made without a change to the folder.
    pub is_empty: bool,
}

/// Finds the claims that are held in `folder`.
pub(super) fn survey(folder: &Path) -> io::Result<Survey> {
    let names = names(folder)?;
    let mut survey = Survey {
        held: Vec::new(),
        is_empty: names.is_empty(),
    };
    for name in names {
        if is_held(folder, &name)? {
            survey.held.push(name);
        }
    }
    Ok(survey)
}

fn is_held(folder: &Path, name: &str) -> io::Result<bool> {
    match open_to_read(&path_of(folder, name)) {
        Ok(file) => flock::is_held(&file),
        // Gone since it was listed, or so new that it has not yet been given the node's modes.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::PermissionDenied
            ) =>
        {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
