//! Listing a bucket's objects, in both versions of the protocol and as versions.

use base64_simd::URL_SAFE_NO_PAD as TOKEN;
use s3s::dto::{
    self, CommonPrefix, ListObjectVersionsInput, ListObjectVersionsOutput, ListObjectsInput,
    ListObjectsOutput, ListObjectsV2Input, ListObjectsV2Output, ObjectStorageClass, ObjectVersion,
    ObjectVersionStorageClass, Owner,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{check_bucket, name};
use super::paging::{Paging, paging};
use crate::adapter::listing::{self, Entries, Entry};
use crate::gateway::context::Context;
use crate::gateway::headers::metadata;
use crate::{Result, Store};

struct Page {
    objects: Vec<dto::Object>,
    folders: Vec<CommonPrefix>,
    /// The last key or folder, if more follow.
    resume_after: Option<String>,
}

impl Paging<'_> {
    /// The keys and folders that sort after `marker`. The bucket's own directory never does.
    fn page(&self, store: &Store, marker: &str, owner: Option<Owner>) -> S3Result<Page> {
        let prefix = name(self.bucket, self.prefix);
        let marker = name(self.bucket, marker);
        let entries = Entries::new(store, &prefix, self.delimiter, |_| true)?.after(&marker);
        let holds_marker = |entry: &Result<Entry>| entry.as_ref().is_ok_and(|e| e.name <= marker);
        let (entries, more) = listing::page(entries.skip_while(holds_marker), self.most)?;
        if entries.is_empty() {
            check_bucket(store, self.bucket)?;
        }
        let key_start = self.bucket.len() + 1;
        let mut page = Page {
            objects: Vec::new(),
            folders: Vec::new(),
            resume_after: entries
                .last()
                .filter(|_| more)
                .map(|last| last.name[key_start..].to_owned()),
        };
        for Entry { name, object } in entries {
            let key = &name[key_start..];
            match object {
                None => page.folders.push(self.folder(key)),
                Some(info) => page.objects.push(dto::Object {
                    key: Some(self.show(key)),
                    size: Some(metadata::size(&info)),
                    owner: owner.clone(),
                    e_tag: Some(metadata::e_tag(&info)),
                    last_modified: Some(metadata::modified(&info)),
                    storage_class: Some(ObjectStorageClass::from_static(
                        ObjectStorageClass::STANDARD,
                    )),
                    ..Default::default()
                }),
            }
        }
        Ok(page)
    }
}

pub(super) fn version_1(
    context: &Context,
    request: S3Request<ListObjectsInput>,
) -> S3Result<ListObjectsOutput> {
    let input = request.input;
    let paging = paging!(input, max_keys);
    let marker = input.marker.as_deref().unwrap_or_default();
    let page = paging.page(&context.store, marker, Some(context.owner()))?;
    Ok(ListObjectsOutput {
        name: Some(input.bucket.clone()),
        prefix: Some(paging.show(paging.prefix)),
        delimiter: paging.shown_delimiter(),
        marker: Some(paging.show(marker)),
        max_keys: Some(paging.most as i32),
        is_truncated: Some(page.resume_after.is_some()),
        next_marker: page.resume_after.map(|key| paging.show(&key)),
        contents: Some(page.objects),
        common_prefixes: Some(page.folders),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}

pub(super) fn version_2(
    context: &Context,
    request: S3Request<ListObjectsV2Input>,
) -> S3Result<ListObjectsV2Output> {
    let input = request.input;
    let paging = paging!(input, max_keys);
    let marker = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => (TOKEN.decode_to_vec(token).ok())
            .and_then(|key| String::from_utf8(key).ok())
            .ok_or_else(|| {
                s3_error!(InvalidArgument, "the continuation token is not one of ours")
            })?,
    };
    let owner = (input.fetch_owner == Some(true)).then(|| context.owner());
    let page = paging.page(&context.store, &marker, owner)?;
    Ok(ListObjectsV2Output {
        name: Some(input.bucket.clone()),
        prefix: Some(paging.show(paging.prefix)),
        delimiter: paging.shown_delimiter(),
        start_after: input.start_after.map(|key| paging.show(&key)),
        continuation_token: input.continuation_token,
        max_keys: Some(paging.most as i32),
        key_count: Some((page.objects.len() + page.folders.len()) as i32),
        is_truncated: Some(page.resume_after.is_some()),
        next_continuation_token: page.resume_after.map(|key| TOKEN.encode_to_string(key)),
        contents: Some(page.objects),
        common_prefixes: Some(page.folders),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}

/// As in a bucket with no versioning, each object is the one version of its key, and is called `null`.
pub(super) fn versions(
    context: &Context,
    request: S3Request<ListObjectVersionsInput>,
) -> S3Result<ListObjectVersionsOutput> {
    let input = request.input;
    let paging = paging!(input, max_keys);
    let marker = input.key_marker.as_deref().unwrap_or_default();
    if !matches!(input.version_id_marker.as_deref(), None | Some("" | "null")) {
        return Err(s3_error!(InvalidArgument, "the only version is `null`"));
    }
    let page = paging.page(&context.store, marker, Some(context.owner()))?;
    let version = |object: dto::Object| ObjectVersion {
        key: object.key,
        size: object.size,
        e_tag: object.e_tag,
        last_modified: object.last_modified,
        owner: object.owner,
        is_latest: Some(true),
        version_id: Some("null".into()),
        storage_class: Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        )),
        ..Default::default()
    };
    Ok(ListObjectVersionsOutput {
        name: Some(input.bucket.clone()),
        prefix: Some(paging.show(paging.prefix)),
        delimiter: paging.shown_delimiter(),
        key_marker: Some(paging.show(marker)),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(paging.most as i32),
        is_truncated: Some(page.resume_after.is_some()),
        next_version_id_marker: page.resume_after.is_some().then(|| "null".into()),
        next_key_marker: page.resume_after.map(|key| paging.show(&key)),
        versions: Some(page.objects.into_iter().map(version).collect()),
        common_prefixes: Some(page.folders),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
