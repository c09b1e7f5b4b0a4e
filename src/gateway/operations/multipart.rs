//! Multipart uploads: beginning one, adding and listing its parts, and giving it up.

use std::sync::Arc;

use hyper::HeaderMap;
use s3s::dto::{
    AbortMultipartUploadInput, AbortMultipartUploadOutput, ChecksumAlgorithm, ChecksumType,
    CopyPartResult, CreateMultipartUploadInput, CreateMultipartUploadOutput, ListPartsInput,
    ListPartsOutput, Part, UploadPartCopyInput, UploadPartCopyOutput, UploadPartInput,
    UploadPartOutput,
};
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::names::{check_bucket, name};
use super::paging::page_size;
use super::source;
use crate::adapter::attributes::Key;
use crate::adapter::listing;
use crate::adapter::uploads::Upload;
use crate::gateway::content::{self, Claims, Content, Destination};
use crate::gateway::context::Context;
use crate::gateway::headers::checksum::{self, Algorithm, Checksum, with_checksum};
use crate::gateway::headers::tags::Tags;
use crate::gateway::headers::{metadata, text};
use crate::gateway::limits::PARTS;
use crate::{ObjectInfo, PutOptions, Store};

/// The checksum that an upload's object is to get.
#[derive(Clone, Copy)]
pub(super) struct Scheme {
    pub algorithm: Algorithm,
    /// Whether it is of the parts' checksums, and not of the content.
    pub composite: bool,
}

impl Scheme {
    /// Holds the algorithm's name, a space and the type's.
    const ATTRIBUTE: Key<'static> = Key::Header("s3-checksum-scheme");

    fn new(algorithm: Algorithm, kind: Option<&str>) -> S3Result<Self> {
        let composite = match kind {
            None => algorithm != Algorithm::Crc64Nvme,
            Some(ChecksumType::COMPOSITE) => true,
            Some(ChecksumType::FULL_OBJECT) if algorithm.crc().is_some() => false,
            Some(kind) => {
                let name = algorithm.name();
                return Err(s3_error!(
                    InvalidRequest,
                    "a {name} cannot have the type {kind:?}"
                ));
            }
        };
        Ok(Self {
            algorithm,
            composite,
        })
    }

    pub fn of_request(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let new = |algorithm| Self::new(algorithm, text(headers, "x-amz-checksum-type"));
        Algorithm::of_request(headers)?.map(new).transpose()
    }

    pub fn of_upload(upload: &Upload) -> Option<Self> {
        let stored = upload.record.attributes.get(&Self::ATTRIBUTE.stored())?;
        let (algorithm, kind) = stored.split_once(' ')?;
        Self::new(Algorithm::parse(algorithm).ok()?, Some(kind)).ok()
    }

    fn add_to(self, options: PutOptions) -> PutOptions {
        let value = format!("{} {}", self.algorithm.name(), self.kind().as_str());
        options.attribute(Self::ATTRIBUTE.stored(), value)
    }

    fn name(self) -> ChecksumAlgorithm {
        ChecksumAlgorithm::from_static(self.algorithm.name())
    }

    fn kind(self) -> ChecksumType {
        checksum::kind(self.composite)
    }
}

pub(super) fn open(store: &Store, bucket: &str, key: &str, id: &str) -> S3Result<Upload> {
    let found = Upload::open_to_write(store, &name(bucket, key), id)?;
    found.ok_or_else(|| absent(store, bucket))
}

/// The answer for an upload that was not found, perhaps because its bucket is absent.
fn absent(store: &Store, bucket: &str) -> S3Error {
    check_bucket(store, bucket)
        .err()
        .unwrap_or_else(no_such_upload)
}

fn no_such_upload() -> S3Error {
    s3_error!(NoSuchUpload, "no such upload to this key is under way")
}

pub(super) fn create(
    context: &Context,
    request: S3Request<CreateMultipartUploadInput>,
) -> S3Result<CreateMultipartUploadOutput> {
    let S3Request { input, headers, .. } = request;
    check_bucket(&context.store, &input.bucket)?;
    let options = metadata::of_request(&headers, input.metadata.as_ref())?;
    let mut options = Tags::of_request(&headers)?.add_to(options);
    let scheme = Scheme::of_request(&headers)?;
    if let Some(scheme) = scheme {
        options = scheme.add_to(options);
    }
    let target = name(&input.bucket, &input.key);
    let (id, written) = Upload::begin(&context.store, &target, &options)?;
    context.wrote(&target, &written.missed);
    Ok(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(id),
        checksum_algorithm: scheme.map(Scheme::name),
        checksum_type: scheme.map(Scheme::kind),
        ..Default::default()
    })
}

pub(super) async fn put_part(
    context: &Arc<Context>,
    mut request: S3Request<UploadPartInput>,
) -> S3Result<UploadPartOutput> {
    let body = request.input.body.take();
    let content = Content::of_request(&request, body)?;
    let claims = Claims::of(&request)?;
    let UploadPartInput {
        bucket,
        key,
        upload_id,
        part_number,
        ..
    } = request.input;
    let prepare = move |context: &Arc<Context>| open(&context.store, &bucket, &key, &upload_id);
    let upload = context.run(prepare).await?;
    let part = store_part(context, upload, part_number, content, claims).await?;
    let output = UploadPartOutput {
        e_tag: Some(metadata::e_tag(&part)),
        ..Default::default()
    };
    Ok(with_checksum!(output, Checksum::stored(&part)))
}

pub(super) async fn copy_part(
    context: &Arc<Context>,
    request: S3Request<UploadPartCopyInput>,
) -> S3Result<UploadPartCopyOutput> {
    let number = request.input.part_number;
    let prepare = move |context: &Arc<Context>| {
        let input = &request.input;
        let upload = open(&context.store, &input.bucket, &input.key, &input.upload_id)?;
        let (_, content) = source::open(context, &input.copy_source, &request)?;
        Ok((upload, content))
    };
    let (upload, content) = context.run(prepare).await?;
    let part = store_part(context, upload, number, content, Claims::none(None)).await?;
    let result = CopyPartResult {
        e_tag: Some(metadata::e_tag(&part)),
        last_modified: Some(metadata::modified(&part)),
        ..Default::default()
    };
    Ok(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(result, Checksum::stored(&part))),
        ..Default::default()
    })
}

async fn store_part(
    context: &Arc<Context>,
    upload: Upload,
    number: i32,
    content: Content,
    mut claims: Claims,
) -> S3Result<ObjectInfo> {
    let Ok(number @ 1..=PARTS) = usize::try_from(number) else {
        return Err(s3_error!(
            InvalidArgument,
            "parts are numbered from 1 to {PARTS}"
        ));
    };
    if let Some(Scheme { algorithm, .. }) = Scheme::of_upload(&upload)
        && *claims.algorithm.get_or_insert(algorithm) != algorithm
    {
        return Err(s3_error!(
            InvalidRequest,
            "this upload's checksum is {}",
            algorithm.name()
        ));
    }
    let to = Destination {
        name: upload.part_name(number),
        options: PutOptions::new(),
    };
    let part = content::store(context, content, claims, to).await?;
    let is_kept = context.run(move |context| Ok(upload.keep_part(&context.store)?));
    if !is_kept.await? {
        return Err(no_such_upload());
    }
    Ok(part)
}

pub(super) fn list_parts(
    context: &Context,
    request: S3Request<ListPartsInput>,
) -> S3Result<ListPartsOutput> {
    let input = request.input;
    let target = name(&input.bucket, &input.key);
    let found = Upload::open(&context.store, &target, &input.upload_id)?;
    let upload = found.ok_or_else(|| absent(&context.store, &input.bucket))?;
    let most = page_size(input.max_parts)?;
    let marker = input.part_number_marker.unwrap_or(0);
    let describe = |(number, info): (usize, ObjectInfo)| {
        let part = Part {
            part_number: Some(
                i32::try_from(number)
                    .ok()
                    .filter(|&number| number > marker)?,
            ),
            size: Some(metadata::size(&info)),
            e_tag: Some(metadata::e_tag(&info)),
            last_modified: Some(metadata::modified(&info)),
            ..Default::default()
        };
        Some(Ok(with_checksum!(part, Checksum::stored(&info))))
    };
    let parts = upload
        .parts(&context.store)?
        .into_iter()
        .filter_map(describe);
    let (parts, more) = listing::page(parts, most)?;
    let scheme = Scheme::of_upload(&upload);
    Ok(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(upload.id),
        checksum_algorithm: scheme.map(Scheme::name),
        checksum_type: scheme.map(Scheme::kind),
        max_parts: Some(most as i32),
        part_number_marker: Some(marker),
        is_truncated: Some(more && most > 0),
        next_part_number_marker: parts.last().and_then(|last| last.part_number),
        parts: Some(parts),
        ..Default::default()
    })
}

pub(super) fn abort(
    context: &Context,
    request: S3Request<AbortMultipartUploadInput>,
) -> S3Result<AbortMultipartUploadOutput> {
    let input = request.input;
    let upload = open(&context.store, &input.bucket, &input.key, &input.upload_id)?;
    context.wrote(&upload.target, &upload.abort(&context.store)?.missed);
    Ok(AbortMultipartUploadOutput::default())
}
