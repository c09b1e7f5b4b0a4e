//! Reading an object, or only its headers.

use std::ops::Range;
use std::sync::Arc;

use futures_util::TryStreamExt;
use hyper::HeaderMap;
use hyper::header::CONTENT_RANGE;
use s3s::dto::{
    self, GetObjectAttributesInput, GetObjectAttributesOutput, GetObjectAttributesParts,
    GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, ObjectPart, StorageClass,
    StreamingBlob,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{in_bucket, name, stat};
use super::paging::page_size;
use crate::gateway::asked::Asked;
use crate::gateway::content::Download;
use crate::gateway::context::Context;
use crate::gateway::headers::checksum::{Checksum, with_checksum};
use crate::gateway::headers::tags::Tags;
use crate::gateway::headers::{conditions, metadata, parts, text};
use crate::gateway::places::Place;
use crate::{Error, ObjectInfo};

/// The answer to a get or a head, whose types have these fields in common.
macro_rules! describe {
    ($output:ident, $request:expr, $info:expr, $range:expr) => {{
        let (info, range): (&ObjectInfo, &Option<Range<u64>>) = ($info, $range);
        let input = &$request.input;
        let asked = Asked::of(&$request.extensions)?;
        let mut headers = metadata::content_headers(info);
        headers.extend(asked.overrides.clone());
        let _ = asked.answer_headers.set(headers);
        let (user, left_out) = metadata::user(info);
        let checksum =
            (input.checksum_mode.is_some() && range.is_none()).then(|| Checksum::shown(info));
        let span = |range: &Range<u64>| format!("{}-{}", range.start, range.end - 1);
        let output = $output {
            accept_ranges: Some("bytes".into()),
            checksum_type: checksum.as_ref().map(Checksum::kind),
            content_length: Some(match range {
                Some(range) => (range.end - range.start) as i64,
                None => metadata::size(info),
            }),
            content_range: (range.as_ref())
                .map(|range| format!("bytes {}/{}", span(range), info.size)),
            content_type: Some("application/octet-stream".into()),
            e_tag: Some(metadata::e_tag(info)),
            last_modified: Some(metadata::modified(info)),
            metadata: Some(user),
            missing_meta: (left_out > 0).then_some(left_out),
            parts_count: input.part_number.and(parts::count(info)),
            ..Default::default()
        };
        with_checksum!(output, checksum)
    }};
}

pub(super) async fn get(
    context: &Arc<Context>,
    request: S3Request<GetObjectInput>,
) -> S3Result<GetObjectOutput> {
    let asked = Asked::of(&request.extensions)?;
    let request = Arc::new(request);
    let mut place = None;
    loop {
        let turn = context.reads.take(&asked.peer).await?;
        let request = Arc::clone(&request);
        let begin = move |context: &Arc<Context>| {
            let _turn = turn;
            begin_download(context, &request, place)
        };
        match context.run(begin).await? {
            Some(output) => return Ok(output),
            None => place = Some(context.downloads.take(&asked.peer).await?),
        }
    }
}

/// `None` if the download needs a `place` and none is free. It must not wait for one with its files open.
fn begin_download(
    context: &Arc<Context>,
    request: &S3Request<GetObjectInput>,
    mut place: Option<Place>,
) -> S3Result<Option<GetObjectOutput>> {
    let store = &context.store;
    let input = &request.input;
    let object = store.object_to_read(name(&input.bucket, &input.key));
    let object = object.map_err(in_bucket(store, &input.bucket))?;
    let info = object.info();
    let range = select(&request.headers, input.part_number, info)?;
    let mut output = describe!(GetObjectOutput, request, info, &range);
    output.tag_count = Some(Tags::stored(info).0.len() as i32).filter(|&count| count > 0);

    let range = range.unwrap_or(0..info.size);
    let peer = &Asked::of(&request.extensions)?.peer;
    if place.is_none() && !Download::is_short(range.end - range.start) {
        place = context.downloads.try_take(peer);
        if place.is_none() {
            return Ok(None);
        }
    }
    let download = Download::begin(context, object, range)?;
    let context = Arc::clone(context);
    let held = (place, peer.busy());
    let log = move |error: &Error| {
        let _until_it_ends = &held;
        context
            .log
            .line(format_args!("get_object was cut off: {error}"))
    };
    output.body = Some(StreamingBlob::wrap(download.inspect_err(log)));
    Ok(Some(output))
}

pub(super) fn head(
    context: &Context,
    request: S3Request<HeadObjectInput>,
) -> S3Result<HeadObjectOutput> {
    let info = stat(&context.store, &request.input.bucket, &request.input.key)?;
    let range = select(&request.headers, request.input.part_number, &info)?;
    Ok(describe!(HeadObjectOutput, request, &info, &range))
}

pub(super) fn attributes(
    context: &Context,
    request: S3Request<GetObjectAttributesInput>,
) -> S3Result<GetObjectAttributesOutput> {
    let input = &request.input;
    let info = stat(&context.store, &input.bucket, &input.key)?;
    conditions::check_read(&request.headers, &info)?;
    let mut output = GetObjectAttributesOutput {
        last_modified: Some(metadata::modified(&info)),
        ..Default::default()
    };
    for asked in input
        .object_attributes
        .iter()
        .flat_map(|list| list.as_str().split(','))
    {
        match asked.trim() {
            "ETag" => output.e_tag = Some(metadata::e_tag(&info)),
            "ObjectSize" => output.object_size = Some(metadata::size(&info)),
            "StorageClass" => {
                output.storage_class = Some(StorageClass::from_static(StorageClass::STANDARD))
            }
            "ObjectParts" => output.object_parts = list_parts(input, &info)?,
            "Checksum" => {
                let checksum = Checksum::shown(&info);
                let fields = dto::Checksum {
                    checksum_type: Some(checksum.kind()),
                    ..Default::default()
                };
                output.checksum = Some(with_checksum!(fields, Some(checksum)));
            }
            other => {
                return Err(s3_error!(
                    InvalidArgument,
                    "an object has no attribute {other:?}"
                ));
            }
        }
    }
    Ok(output)
}

fn list_parts(
    input: &GetObjectAttributesInput,
    info: &ObjectInfo,
) -> S3Result<Option<GetObjectAttributesParts>> {
    let most = page_size(input.max_parts)?;
    let marker = input.part_number_marker.unwrap_or(0);
    let numbered = (1..).zip(parts::sizes(info).unwrap_or_default());
    let mut rest = numbered
        .filter(|(number, _)| *number > marker)
        .map(|(number, size)| ObjectPart {
            part_number: Some(number),
            size: size.try_into().ok(),
            ..Default::default()
        });
    let page = Vec::from_iter(rest.by_ref().take(most));
    Ok(parts::count(info).map(|count| GetObjectAttributesParts {
        is_truncated: Some(most > 0 && rest.next().is_some()),
        max_parts: Some(most as i32),
        part_number_marker: Some(marker),
        next_part_number_marker: page.last().and_then(|last| last.part_number),
        parts: Some(page),
        total_parts_count: Some(count),
    }))
}

/// Checks the conditions, and gives the bytes that are asked for unless all are.
fn select(
    headers: &HeaderMap,
    part_number: Option<i32>,
    info: &ObjectInfo,
) -> S3Result<Option<Range<u64>>> {
    conditions::check_read(headers, info)?;
    // As on S3, several ranges or a malformed one get the whole object.
    let asked = text(headers, "range")
        .and_then(|range| dto::Range::parse(&range.to_ascii_lowercase()).ok());
    if let Some(number) = part_number {
        if asked.is_some() {
            return Err(s3_error!(
                InvalidRequest,
                "ask for a range or a part, and not both"
            ));
        }
        let part = parts::range(info, number)?;
        if part.is_empty() && info.size > 0 {
            return Err(s3_error!(InvalidRange, "that part is empty"));
        }
        return Ok(Some(part).filter(|part| !part.is_empty()));
    }
    let Some(asked) = asked.filter(|_| conditions::allows_range(headers, info)) else {
        return Ok(None);
    };
    match asked.check(info.size) {
        // The end of an empty object is all of it, and no `Content-Range` can say so.
        Ok(range) => Ok(Some(range).filter(|range| !range.is_empty())),
        Err(_) => {
            let mut error = s3_error!(InvalidRange, "the object has {} bytes", info.size);
            let whole = format!("bytes */{}", info.size).try_into();
            error.set_headers(
                whole
                    .into_iter()
                    .map(|whole| (CONTENT_RANGE, whole))
                    .collect(),
            );
            Err(error)
        }
    }
}
