//! Buckets and keys as the store's names. The key `a/b` of the bucket `photos` is `photos/a/b`.

use s3s::{S3Error, S3Result, s3_error};

use crate::adapter::listing;
use crate::{Error, ObjectInfo, ObjectKind, PutOptions, Store};

/// With an empty key, this is the bucket's directory, and how all the names in it begin.
pub(super) fn name(bucket: &str, key: &str) -> String {
    format!("{bucket}/{key}")
}

/// A bucket exists while anything is in it, if only its directory.
pub(super) fn bucket_exists(store: &Store, bucket: &str) -> S3Result<bool> {
    Ok(listing::has_any(store, &name(bucket, ""))?)
}

pub(super) fn check_bucket(store: &Store, bucket: &str) -> S3Result {
    if !bucket_exists(store, bucket)? {
        return Err(no_such_bucket(bucket));
    }
    Ok(())
}

pub(super) fn no_such_bucket(bucket: &str) -> S3Error {
    s3_error!(NoSuchBucket, "there is no bucket named {bucket}")
}

/// For `map_err`: tells a key that is absent from a bucket that is.
pub(super) fn in_bucket(store: &Store, bucket: &str) -> impl FnOnce(Error) -> S3Error {
    move |error| match error {
        Error::NotFound { .. } => check_bucket(store, bucket).err().unwrap_or(error.into()),
        error => error.into(),
    }
}

pub(super) fn stat(store: &Store, bucket: &str, key: &str) -> S3Result<ObjectInfo> {
    store
        .stat(name(bucket, key))
        .map_err(in_bucket(store, bucket))
}

/// An empty object whose name ends in a slash is a directory, both to S3 clients and to `decode`.
pub(super) fn with_kind(options: PutOptions, name: &str, size: u64) -> PutOptions {
    if size == 0 && name.ends_with('/') {
        options.kind(ObjectKind::Directory).mode(0o755)
    } else {
        options
    }
}
