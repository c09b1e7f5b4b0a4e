//! Buckets, which are the store's top-level folders.

use s3s::dto::{
    Bucket, CreateBucketInput, CreateBucketOutput, DeleteBucketInput, DeleteBucketOutput,
    GetBucketLocationInput, GetBucketLocationOutput, GetBucketVersioningInput,
    GetBucketVersioningOutput, HeadBucketInput, HeadBucketOutput, ListBucketsInput,
    ListBucketsOutput,
};
use s3s::path::check_bucket_name;
use s3s::{S3Request, S3Result, s3_error};

use super::names::{bucket_exists, check_bucket, name, no_such_bucket, with_kind};
use crate::adapter::listing;
use crate::adapter::uploads::list::{Sorted, unsorted};
use crate::gateway::asked::Asked;
use crate::gateway::content::checked_xml;
use crate::gateway::context::Context;
use crate::gateway::headers::metadata;
use crate::{Condition, Error, PutOptions, Result, Source, Store};

pub(super) fn create(
    context: &Context,
    request: S3Request<CreateBucketInput>,
) -> S3Result<CreateBucketOutput> {
    // `s3s` would ignore tags.
    if checked_xml(&request)?.contains("<Tag>") {
        return Err(s3_error!(NotImplemented, "a bucket can have no tags"));
    }
    let configuration = request
        .input
        .create_bucket_configuration
        .unwrap_or_default();
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "lrrc has no directory buckets"));
    }
    let bucket = request.input.bucket;
    let exists = || s3_error!(BucketAlreadyOwnedByYou, "the bucket {bucket} exists");
    let directory = name(&bucket, "");
    if bucket_exists(&context.store, &bucket)? && exists_durably(&context.store, &directory)? {
        return Err(exists());
    }
    let options = with_kind(PutOptions::new(), &directory, 0).condition(Condition::Absent);
    match context
        .store
        .put_with(&directory, Source::Bytes(&[]), &options)
    {
        Err(Error::ConditionFailed { .. }) => return Err(exists()),
        written => context.wrote(&directory, &written?.missed),
    }
    let location = Some(format!("/{bucket}"));
    Ok(CreateBucketOutput { location })
}

/// A client that repeats a request takes "it exists" or "it is absent" for its own success.
fn exists_durably(store: &Store, directory: &str) -> Result<bool> {
    let first = store.durable_snapshot()?.scan(directory).next();
    Ok(first.transpose()?.is_some())
}

pub(super) fn head(
    context: &Context,
    request: S3Request<HeadBucketInput>,
) -> S3Result<HeadBucketOutput> {
    check_bucket(&context.store, &request.input.bucket)?;
    Ok(HeadBucketOutput {
        // Any region will do, so the client is told that it has guessed right.
        bucket_region: Asked::of(&request.extensions)?.region.clone(),
        ..Default::default()
    })
}

pub(super) fn location(
    context: &Context,
    request: S3Request<GetBucketLocationInput>,
) -> S3Result<GetBucketLocationOutput> {
    check_bucket(&context.store, &request.input.bucket)?;
    Ok(GetBucketLocationOutput::default())
}

/// No bucket has S3's versions, whether or not the store keeps a history.
pub(super) fn versioning(
    context: &Context,
    request: S3Request<GetBucketVersioningInput>,
) -> S3Result<GetBucketVersioningOutput> {
    check_bucket(&context.store, &request.input.bucket)?;
    Ok(GetBucketVersioningOutput::default())
}

pub(super) fn list(
    context: &Context,
    request: S3Request<ListBucketsInput>,
) -> S3Result<ListBucketsOutput> {
    let ListBucketsInput {
        prefix,
        continuation_token,
        max_buckets,
        ..
    } = request.input;
    let most = max_buckets.map_or(usize::MAX, |most| most.max(1) as usize);
    let buckets = buckets(
        &context.store,
        prefix.as_deref().unwrap_or_default(),
        continuation_token,
    )?;
    let (buckets, more) = listing::page(buckets, most)?;
    Ok(ListBucketsOutput {
        continuation_token: buckets
            .last()
            .filter(|_| more)
            .and_then(|last| last.name.clone()),
        buckets: Some(buckets),
        owner: Some(context.owner()),
        prefix,
    })
}

/// A bucket's date is that of its first name, which is its directory if it has one.
fn buckets(
    store: &Store,
    prefix: &str,
    after: Option<String>,
) -> Result<impl Iterator<Item = Result<Bucket>>> {
    let mut scan = listing::scan(store, prefix)?;
    if let Some(after) = after.filter(|after| after.starts_with(prefix)) {
        listing::skip_all_under(&mut scan, &name(&after, ""));
    }
    let mut next = move || {
        while let Some(first) = scan.next().transpose()? {
            let Some((folder, _)) = first.name.to_str().and_then(|name| name.split_once('/'))
            else {
                continue;
            };
            listing::skip_all_under(&mut scan, &name(folder, ""));
            if check_bucket_name(folder) {
                return Ok(Some(Bucket {
                    name: Some(folder.to_owned()),
                    creation_date: Some(metadata::modified(&first)),
                    bucket_region: None,
                }));
            }
        }
        Ok(None)
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}

/// An object that is put meanwhile is kept, and with it the bucket.
pub(super) fn delete(
    context: &Context,
    request: S3Request<DeleteBucketInput>,
) -> S3Result<DeleteBucketOutput> {
    let store = &context.store;
    let bucket = request.input.bucket;
    let directory = name(&bucket, "");
    match listing::page(listing::scan(store, &directory)?, 1)? {
        (first, _) if first.is_empty() && exists_durably(store, &directory)? => {
            return Err(s3_error!(
                OperationAborted,
                "the bucket {bucket} is changing; try again"
            ));
        }
        (first, _) if first.is_empty() => return Err(no_such_bucket(&bucket)),
        (first, false)
            if first[0].name.as_bytes() == directory.as_bytes() && first[0].size == 0 => {}
        _ => {
            return Err(s3_error!(
                BucketNotEmpty,
                "the bucket {bucket} is not empty"
            ));
        }
    }
    // No client could list these any more.
    let older = unsorted(store, &directory)?.into_iter().map(Ok);
    for upload in older.chain(Sorted::new(store, &directory, "")?) {
        upload?.abort(store)?;
    }
    match store.delete(&directory) {
        Err(Error::NotFound { .. }) => return Err(no_such_bucket(&bucket)),
        deleted => context.wrote(&directory, &deleted?.missed),
    }
    Ok(DeleteBucketOutput::default())
}
