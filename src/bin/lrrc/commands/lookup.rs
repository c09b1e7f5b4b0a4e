//! What a NAME that was typed stands for.

use std::path::Path;
use std::time::SystemTime;

use lrrc::{Error, Snapshot, Store};

use crate::exit::Failure;
use crate::text::quote;

/// The store as it was at the time of `--as-of`, or else as it is now.
pub fn snapshot_at(store: &Store, as_of: Option<SystemTime>) -> lrrc::Result<Snapshot> {
    match as_of {
        Some(time) => store.snapshot()?.as_of(time),
        None => store.snapshot(),
    }
}

/// How the names in the directory called `name` begin.
pub fn directory_prefix(name: &[u8]) -> Vec<u8> {
    [name.strip_suffix(b"/").unwrap_or(name), b"/"].concat()
}

/// Whether any object lies in the directory called `name`.
pub fn has_directory(snapshot: &Snapshot, name: &[u8]) -> lrrc::Result<bool> {
    let first = snapshot.scan(directory_prefix(name)).next();
    Ok(first.transpose()?.is_some())
}

/// The directory's prefix if `name` means one, as it does if no object has it or it ends in a slash.
pub fn as_directory(snapshot: &Snapshot, name: &[u8]) -> lrrc::Result<Option<Vec<u8>>> {
    let is_object = match snapshot.stat(name) {
        Ok(info) => !name.ends_with(b"/") || info.size > 0,
        // With few nodes at hand, "no such object" cannot be told from "lost".
        Err(Error::NotFound { .. } | Error::Unrecoverable { .. }) => false,
        Err(error) => return Err(error),
    };
    let is_directory = !is_object && has_directory(snapshot, name)?;
    Ok(is_directory.then(|| directory_prefix(name)))
}

pub fn lookup_failure(error: Error, store: &Path) -> Failure {
    match error {
        Error::NotFound { .. } => {
            Failure::from(error).advise(format!("`lrrc ls {}` lists the names", quote(store)))
        }
        error => error.into(),
    }
}
