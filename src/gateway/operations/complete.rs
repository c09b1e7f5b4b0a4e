//! Completing a multipart upload. No content is read: the object's sums come from its parts'.

use hyper::HeaderMap;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::{CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, s3_error};

use super::multipart::{self, Scheme};
use super::names::{name, with_kind};
use crate::adapter::attributes::Key;
use crate::adapter::uploads::Upload;
use crate::gateway::context::Context;
use crate::gateway::headers::checksum::{Algorithm, Checksum, field, with_checksum};
use crate::gateway::headers::tags::Tags;
use crate::gateway::headers::{self, conditions, metadata};
use crate::{Error, ObjectInfo, Store};

/// Holds the id of the upload that made an object.
const MADE_BY: Key = Key::Header("s3-upload");

pub(super) fn complete(
    context: &Context,
    request: S3Request<CompleteMultipartUploadInput>,
) -> S3Result<CompleteMultipartUploadOutput> {
    let S3Request {
        mut input, headers, ..
    } = request;
    let info = match join(context, &mut input, &headers) {
        Ok(info) => info,
        Err(error) if *error.code() == S3ErrorCode::NoSuchUpload => {
            made_earlier(&context.store, &input)?.ok_or(error)?
        }
        Err(error) => return Err(error),
    };
    let checksum = Checksum::stored(&info);
    let output = CompleteMultipartUploadOutput {
        location: Some(request.uri.path().to_owned()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        e_tag: Some(metadata::e_tag(&info)),
        checksum_type: checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    Ok(with_checksum!(output, checksum))
}

/// A client whose answer was lost asks again, and must not hear that its upload failed. The first
/// try may have been cut off with its commit on one node, so that is made durable first.
fn made_earlier(
    store: &Store,
    input: &CompleteMultipartUploadInput,
) -> S3Result<Option<ObjectInfo>> {
    let info = match store
        .durable_snapshot()?
        .stat(name(&input.bucket, &input.key))
    {
        Err(Error::NotFound { .. }) => return Ok(None),
        info => info?,
    };
    let is_made_by_it = info.attributes.get(&MADE_BY.stored()) == Some(&input.upload_id);
    Ok(is_made_by_it.then_some(info))
}

fn join(
    context: &Context,
    input: &mut CompleteMultipartUploadInput,
    headers: &HeaderMap,
) -> S3Result<ObjectInfo> {
    let store = &context.store;
    let upload = multipart::open(store, &input.bucket, &input.key, &input.upload_id)?;
    let listed = input.multipart_upload.take().and_then(|list| list.parts);
    let parts = find_parts(store, &upload, listed.unwrap_or_default())?;
    let size = parts
        .iter()
        .fold(0, |size, part| part.size.saturating_add(size));
    if input
        .mpu_object_size
        .is_some_and(|claimed| u64::try_from(claimed) != Ok(size))
    {
        return Err(s3_error!(InvalidRequest, "the parts have {size} bytes"));
    }

    let options = Tags::stored(&upload.record).add_to(metadata::copied_from(&upload.record));
    let mut options = with_kind(
        headers::parts::add_to(options, &parts),
        &upload.target,
        size,
    )
    .attribute(MADE_BY.stored(), &upload.id)
    .e_tag(e_tag(&parts))
    .condition(conditions::for_write(headers, store, &upload.target)?);
    if let Some(checksum) = checksum(&upload, &parts, headers)? {
        options = checksum.add_to(options);
    }
    let written = match upload.complete(store, &parts, &options) {
        Err(Error::ConditionFailed { name, .. }) if name.as_bytes() != upload.target.as_bytes() => {
            // Either the upload has ended meanwhile, or the part was sent again.
            multipart::open(store, &input.bucket, &input.key, &input.upload_id)?;
            return Err(s3_error!(
                InvalidPart,
                "a part was replaced while the upload was completed"
            ));
        }
        written => written?,
    };
    context.wrote(&upload.target, &written.missed);
    Ok(written.object)
}

/// The stored parts that are `listed`, if each is what the client says.
fn find_parts(
    store: &Store,
    upload: &Upload,
    listed: Vec<CompletedPart>,
) -> S3Result<Vec<ObjectInfo>> {
    if listed.is_empty() {
        return Err(s3_error!(MalformedXML, "an upload needs at least one part"));
    }
    if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(s3_error!(
            InvalidPartOrder,
            "list the parts by rising number"
        ));
    }
    let mut stored = upload.parts(store)?;
    let find = |mut claimed: CompletedPart| {
        let number = claimed.part_number.unwrap_or(0);
        let part = usize::try_from(number)
            .ok()
            .and_then(|number| stored.remove(&number));
        let part = part.filter(|part| matches(&mut claimed, part));
        part.ok_or_else(|| invalid_part(number))
    };
    listed.into_iter().map(find).collect()
}

fn invalid_part(number: i32) -> S3Error {
    s3_error!(
        InvalidPart,
        "part {number} is absent, or has another e-tag or checksum"
    )
}

fn matches(claimed: &mut CompletedPart, part: &ObjectInfo) -> bool {
    let has_checksum = |algorithm| match field!(claimed, algorithm).take() {
        Some(value) => Checksum::of(algorithm, part).is_some_and(|actual| actual.value == value),
        None => true,
    };
    Algorithm::ALL.into_iter().all(has_checksum)
        && (claimed.e_tag.as_ref()).is_some_and(|e_tag| e_tag.weak_cmp(&metadata::e_tag(part)))
}

/// The MD5 of the parts' MD5s, a dash and their number.
fn e_tag(parts: &[ObjectInfo]) -> String {
    let mut md5 = Md5::new();
    for part in parts {
        let e_tag = metadata::e_tag(part).into_value();
        md5.update(&hex::decode(&e_tag).unwrap_or(e_tag.into_bytes()));
    }
    format!("{}-{}", hex::encode(md5.finalize()), parts.len())
}

/// The object's checksum, if the upload or this request asks for one and it is as claimed.
fn checksum(
    upload: &Upload,
    parts: &[ObjectInfo],
    headers: &HeaderMap,
) -> S3Result<Option<Checksum>> {
    let Scheme {
        algorithm,
        composite,
    } = match (Scheme::of_upload(upload), Scheme::of_request(headers)?) {
        (Some(begun), Some(asked)) if begun.algorithm != asked.algorithm => {
            return Err(s3_error!(
                InvalidRequest,
                "this upload's checksum is {}",
                begun.algorithm.name()
            ));
        }
        (Some(scheme), _) | (None, Some(scheme)) => scheme,
        (None, None) => return Ok(None),
    };
    let checksum = if composite {
        Checksum::composite(algorithm, parts)
    } else {
        Checksum::combined(algorithm, parts)
    };
    let checksum =
        checksum.ok_or_else(|| s3_error!(InvalidRequest, "a part has no {}", algorithm.name()))?;
    if let Some(claimed) = algorithm.value_in(headers) {
        checksum.check(claimed)?;
    }
    Ok(Some(checksum))
}
