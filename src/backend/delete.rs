//! Deleting many objects.

use object_store::Result;
use object_store::path::Path;

use super::convert::{failure, generic};
use crate::Store;
use crate::adapter::delete;

/// The most paths that are deleted together.
pub(super) const BATCH: usize = 10_000;

/// One outcome for each of `paths`, in order.
pub(super) fn all(store: &Store, mut paths: Vec<Result<Path>>) -> Vec<Result<Path>> {
    let deleted = delete::all(store, paths.iter().flatten().map(AsRef::<str>::as_ref));
    let tried = paths.iter_mut().filter(|path| path.is_ok());
    match deleted {
        Ok((outcomes, _)) => {
            for (slot, outcome) in tried.zip(outcomes) {
                if let (Ok(path), Err(error)) = (&slot, outcome) {
                    *slot = Err(failure(error, path));
                }
            }
        }
        Err(error) => {
            // An error cannot be cloned, so the first path gets it and the others get its words.
            let message = error.to_string();
            let mut error = Some(error);
            for slot in tried {
                *slot = Err(error.take().map_or_else(|| generic(&*message), generic));
            }
        }
    }
    paths
}
