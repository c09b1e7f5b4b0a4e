//! Listing a bucket's objects, in both versions of the protocol and as versions, and its unfinished uploads.

use std::collections::BTreeMap;

use base64_simd::URL_SAFE_NO_PAD as TOKEN;
use s3s::dto::{
    self, CommonPrefix, EncodingType, ListMultipartUploadsInput, ListMultipartUploadsOutput,
    ListObjectVersionsInput, ListObjectVersionsOutput, ListObjectsInput, ListObjectsOutput,
    ListObjectsV2Input, ListObjectsV2Output, MultipartUpload, ObjectStorageClass, ObjectVersion,
    ObjectVersionStorageClass, Owner,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{check_bucket, name};
use crate::adapter::listing::{self, Entries, Entry, folder_of};
use crate::adapter::uploads::Upload;
use crate::gateway::context::Context;
use crate::gateway::headers::metadata;
use crate::gateway::limits;
use crate::{Result, Store};

/// How many entries a page gets when a client asks for `asked`.
pub(super) fn page_size(asked: Option<i32>) -> S3Result<usize> {
    match asked.map_or(Ok(limits::KEYS), usize::try_from) {
        Ok(asked) => Ok(asked.min(limits::KEYS)),
        Err(_) => Err(s3_error!(
            InvalidArgument,
            "the size of a page cannot be negative"
        )),
    }
}

/// What all listings are asked.
struct Query<'a> {
    bucket: &'a str,
    prefix: &'a str,
    delimiter: &'a str,
    most: usize,
    url_encoded: bool,
}

/// The query in any of the types of input.
macro_rules! query {
    ($input:expr, $most:ident) => {
        Query {
            bucket: &$input.bucket,
            prefix: $input.prefix.as_deref().unwrap_or_default(),
            delimiter: $input.delimiter.as_deref().unwrap_or_default(),
            most: page_size($input.$most)?,
            url_encoded: is_url($input.encoding_type.as_ref())?,
        }
    };
}

fn is_url(encoding: Option<&EncodingType>) -> S3Result<bool> {
    match encoding.map(EncodingType::as_str) {
        None => Ok(false),
        Some(EncodingType::URL) => Ok(true),
        Some(_) => Err(s3_error!(
            InvalidArgument,
            "the only encoding type is `url`"
        )),
    }
}

struct Page {
    objects: Vec<dto::Object>,
    folders: Vec<CommonPrefix>,
    /// The last key or folder, if more follow.
    resume_after: Option<String>,
}

impl Query<'_> {
    /// A key, or a piece of one, as the client wants it written.
    fn show(&self, key: &str) -> String {
        match self.url_encoded {
            true => urlencoding::encode(key).replace("%2F", "/"),
            false => key.to_owned(),
        }
    }

    fn shown_delimiter(&self) -> Option<String> {
        (!self.delimiter.is_empty()).then(|| self.show(self.delimiter))
    }

    fn folder(&self, key: &str) -> CommonPrefix {
        CommonPrefix {
            prefix: Some(self.show(key)),
        }
    }

    /// The keys and folders that sort after `marker`. The bucket's own directory never does.
    fn page(&self, store: &Store, marker: &str, owner: Option<Owner>) -> S3Result<Page> {
        let (prefix, marker) = (name(self.bucket, self.prefix), name(self.bucket, marker));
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
    let (query, marker) = (
        query!(input, max_keys),
        input.marker.as_deref().unwrap_or_default(),
    );
    let page = query.page(&context.store, marker, Some(context.owner()))?;
    Ok(ListObjectsOutput {
        name: Some(input.bucket.clone()),
        prefix: Some(query.show(query.prefix)),
        delimiter: query.shown_delimiter(),
        marker: Some(query.show(marker)),
        max_keys: Some(query.most as i32),
        is_truncated: Some(page.resume_after.is_some()),
        next_marker: page.resume_after.map(|key| query.show(&key)),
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
    let query = query!(input, max_keys);
    let marker = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => (TOKEN.decode_to_vec(token).ok())
            .and_then(|key| String::from_utf8(key).ok())
            .ok_or_else(|| {
                s3_error!(InvalidArgument, "the continuation token is not one of ours")
            })?,
    };
    let owner = (input.fetch_owner == Some(true)).then(|| context.owner());
    let page = query.page(&context.store, &marker, owner)?;
    Ok(ListObjectsV2Output {
        name: Some(input.bucket.clone()),
        prefix: Some(query.show(query.prefix)),
        delimiter: query.shown_delimiter(),
        start_after: input.start_after.map(|key| query.show(&key)),
        continuation_token: input.continuation_token,
        max_keys: Some(query.most as i32),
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
    let (query, marker) = (
        query!(input, max_keys),
        input.key_marker.as_deref().unwrap_or_default(),
    );
    if !matches!(input.version_id_marker.as_deref(), None | Some("" | "null")) {
        return Err(s3_error!(InvalidArgument, "the only version is `null`"));
    }
    let page = query.page(&context.store, marker, Some(context.owner()))?;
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
        prefix: Some(query.show(query.prefix)),
        delimiter: query.shown_delimiter(),
        key_marker: Some(query.show(marker)),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(query.most as i32),
        is_truncated: Some(page.resume_after.is_some()),
        next_version_id_marker: page.resume_after.is_some().then(|| "null".into()),
        next_key_marker: page.resume_after.map(|key| query.show(&key)),
        versions: Some(page.objects.into_iter().map(version).collect()),
        common_prefixes: Some(page.folders),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

/// Uploads are stored by id and listed by key, so each page looks at all of them in the catalog.
pub(super) fn uploads(
    context: &Context,
    request: S3Request<ListMultipartUploadsInput>,
) -> S3Result<ListMultipartUploadsOutput> {
    let input = request.input;
    let query = query!(input, max_uploads);
    check_bucket(&context.store, query.bucket)?;
    let key_marker = input.key_marker.as_deref().unwrap_or_default();
    let id_marker = input
        .upload_id_marker
        .as_deref()
        .filter(|id| !id.is_empty());

    // By key and id. A folder has no id.
    let mut first = BTreeMap::new();
    let directory = name(query.bucket, "");
    for upload in Upload::all(&context.store)? {
        let Upload { id, target, record } = upload?;
        let Some(key) = target
            .strip_prefix(&directory)
            .filter(|key| key.starts_with(query.prefix))
        else {
            continue;
        };
        let (key, id) = match folder_of(key, query.prefix, query.delimiter) {
            Some(folder) => (folder, None),
            None => (key, Some(id)),
        };
        let follows_id = id_marker.is_some() && id.as_deref() > id_marker;
        if key > key_marker || (key == key_marker && follows_id) {
            first.insert((key.to_owned(), id), metadata::modified(&record));
        }
        if first.len() > query.most + 1 {
            first.pop_last();
        }
    }
    let (page, more) = listing::page(first.into_iter().map(Ok), query.most)?;
    let resume_after = page.last().filter(|_| more).map(|(place, _)| place.clone());

    let (mut uploads, mut folders) = (Vec::new(), Vec::new());
    for ((key, upload_id), initiated) in page {
        match upload_id {
            None => folders.push(query.folder(&key)),
            Some(_) => uploads.push(MultipartUpload {
                key: Some(query.show(&key)),
                upload_id,
                initiated: Some(initiated),
                ..Default::default()
            }),
        }
    }
    Ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket.clone()),
        prefix: Some(query.show(query.prefix)),
        delimiter: query.shown_delimiter(),
        key_marker: Some(query.show(key_marker)),
        upload_id_marker: input.upload_id_marker,
        max_uploads: Some(query.most as i32),
        is_truncated: Some(resume_after.is_some()),
        next_key_marker: resume_after.as_ref().map(|(key, _)| query.show(key)),
        next_upload_id_marker: resume_after.and_then(|(_, id)| id),
        uploads: Some(uploads),
        common_prefixes: Some(folders),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}
