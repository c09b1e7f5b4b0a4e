//! Listing a bucket's unfinished uploads.

use std::collections::BTreeMap;

use s3s::dto::{ListMultipartUploadsInput, ListMultipartUploadsOutput, MultipartUpload, Timestamp};
use s3s::{S3Request, S3Result};

use super::names::{check_bucket, name};
use super::paging::{Paging, paging};
use crate::adapter::listing::{self, folder_of};
use crate::adapter::uploads::Upload;
use crate::adapter::uploads::list::{Sorted, unsorted};
use crate::gateway::context::Context;
use crate::gateway::headers::metadata;
use crate::{Result, Store};

/// A place in the listing. A folder has no id.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    key: String,
    id: Option<String>,
}

impl Position {
    /// A marker with no id stands for all the uploads to its key.
    fn follows(&self, marker: &Self) -> bool {
        match marker.id {
            Some(_) => self > marker,
            None => self.key > marker.key,
        }
    }
}

/// The uploads and folders after `marker`, and when each was begun. It gives at least one more than
/// a page holds, if there are so many.
fn following(
    store: &Store,
    paging: &Paging<'_>,
    marker: &Position,
) -> Result<BTreeMap<Position, Timestamp>> {
    let prefix = name(paging.bucket, paging.prefix);
    let line = |upload: Upload| {
        let key = &upload.target[paging.bucket.len() + 1..];
        let folder = folder_of(key, paging.prefix, paging.delimiter);
        let position = Position {
            key: folder.unwrap_or(key).to_owned(),
            id: folder.is_none().then_some(upload.id),
        };
        position
            .follows(marker)
            .then(|| (position, metadata::modified(&upload.record)))
    };
    let sorted = Sorted::new(store, &prefix, paging.delimiter)?
        .after(&name(paging.bucket, &marker.key), marker.id.as_deref());
    let mut lines = sorted
        .filter_map(|upload| upload.map(line).transpose())
        .take(paging.most + 1)
        .collect::<Result<BTreeMap<_, _>>>()?;
    lines.extend(unsorted(store, &prefix)?.into_iter().filter_map(line));
    Ok(lines)
}

pub(super) fn list(
    context: &Context,
    request: S3Request<ListMultipartUploadsInput>,
) -> S3Result<ListMultipartUploadsOutput> {
    let input = request.input;
    let paging = paging!(input, max_uploads);
    check_bucket(&context.store, paging.bucket)?;
    let marker = Position {
        key: input.key_marker.clone().unwrap_or_default(),
        id: input.upload_id_marker.clone().filter(|id| !id.is_empty()),
    };
    let lines = following(&context.store, &paging, &marker)?;
    let (page, more) = listing::page(lines.into_iter().map(Ok), paging.most)?;
    let resume_after = page.last().filter(|_| more).map(|(last, _)| last.clone());

    let mut uploads = Vec::new();
    let mut folders = Vec::new();
    for (Position { key, id }, initiated) in page {
        match id {
            None => folders.push(paging.folder(&key)),
            upload_id => uploads.push(MultipartUpload {
                key: Some(paging.show(&key)),
                upload_id,
                initiated: Some(initiated),
                ..Default::default()
            }),
        }
    }
    Ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket.clone()),
        prefix: Some(paging.show(paging.prefix)),
        delimiter: paging.shown_delimiter(),
        key_marker: Some(paging.show(&marker.key)),
        upload_id_marker: input.upload_id_marker,
        max_uploads: Some(paging.most as i32),
        is_truncated: Some(resume_after.is_some()),
        next_key_marker: resume_after.as_ref().map(|last| paging.show(&last.key)),
        next_upload_id_marker: resume_after.and_then(|last| last.id),
        uploads: Some(uploads),
        common_prefixes: Some(folders),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}
