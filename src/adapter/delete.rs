//! Deleting many objects together. As on S3, one that is absent counts as deleted.

use crate::{Committed, Error, Result, Store};

/// Gives an outcome for each of `names`, in order. After an error of the whole, any of them may or
/// may not have been deleted.
pub(crate) fn all(
    store: &Store,
    names: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<(Vec<Result<()>>, Committed)> {
    let batch = store.batch()?;
    let mut outcomes = Vec::new();
    for name in names {
        outcomes.push(match batch.delete_if_present(name) {
            // Each of the rest would wait for the lock as long again.
            Err(error @ Error::Locked { .. }) => return Err(error),
            outcome => outcome,
        });
    }
    Ok((outcomes, batch.finish()?))
}
