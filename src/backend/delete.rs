//! Deleting many objects. As on S3, one that is absent counts as deleted.

use object_store::Result;
use object_store::path::Path;

use super::convert::{failure, generic};
use crate::{Error, Store};

/// The most paths that are deleted together.
pub(super) const BATCH: usize = 10_000;
/// A batch shares its syncs but lists the whole store, which fewer deletes are not worth.
const FEW: usize = 16;

/// One outcome for each of `paths`, in order.
pub(super) fn all(store: &Store, paths: Vec<Result<Path>>) -> Vec<Result<Path>> {
    // If no batch can be had, the first delete of its own says why.
    let batch = (paths.len() >= FEW).then(|| store.batch().ok()).flatten();
    let mut refusal: Option<String> = None;
    let delete = |path: Result<Path>| {
        let path = path?;
        let deleted = match (&batch, &refusal) {
            (_, Some(refusal)) => return Err(generic(refusal.as_str())),
            (Some(batch), _) => batch.delete(path.as_ref()),
            (None, _) => store.delete(path.as_ref()).map(drop),
        };
        match deleted {
            Ok(()) | Err(Error::NotFound { .. }) => Ok(path),
            Err(error) => {
                // Each of the rest would wait for the lock as long again.
                refusal = matches!(error, Error::Locked { .. }).then(|| error.to_string());
                Err(failure(error, &path))
            }
        }
    };
    let mut outcomes = Vec::from_iter(paths.into_iter().map(delete));
    if let Some(Err(error)) = batch.map(|batch| batch.finish()) {
        let (message, mut error) = (error.to_string(), Some(error));
        for outcome in outcomes.iter_mut().filter(|outcome| outcome.is_ok()) {
            *outcome = Err(error.take().map_or_else(|| generic(&*message), generic));
        }
    }
    outcomes
}
