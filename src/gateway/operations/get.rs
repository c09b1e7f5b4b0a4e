//! Reading an object, or only its headers.

use std::ops::Range;
use std::sync::Arc;

use futures_util::TryStreamExt;
use hyper::HeaderMap;
use hyper::header::CONTENT_RANGE;
use s3s::dto::{
    self, GetObjectInput, GetObjectOutput, GetObjectTaggingInput, GetObjectTaggingOutput,
    HeadObjectInput, HeadObjectOutput, StreamingBlob, Timestamp, TimestampFormat,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{in_bucket, name};
use crate::gateway::content::Download;
use crate::gateway::context::Context;
use crate::gateway::headers::checksum::{Checksum, with_checksum};
use crate::gateway::headers::{conditions, metadata};
use crate::{Error, ObjectInfo};

/// The answer to a get or a head, whose types have these fields in common.
macro_rules! describe {
    ($output:ident, $request:expr, $info:expr, $range:expr) => {{
        let (info, range): (&ObjectInfo, &Option<Range<u64>>) = ($info, $range);
        let header = |name| metadata::content_header(info, name);
        let date = |text: String| Timestamp::parse(TimestampFormat::HttpDate, &text).ok();
        let (user, left_out) = metadata::user(info);
        let checksum = ($request.input.checksum_mode.is_some() && range.is_none())
            .then(|| Checksum::stored(info).unwrap_or_else(|| Checksum::native(info)));
        let span = |range: &Range<u64>| format!("{}-{}", range.start, range.end - 1);
        let output = $output {
            accept_ranges: Some("bytes".into()),
            cache_control: header("cache-control"),
            checksum_type: checksum.as_ref().map(Checksum::kind),
            content_disposition: header("content-disposition"),
            content_encoding: header("content-encoding"),
            content_language: header("content-language"),
            content_length: Some(match range {
                Some(range) => (range.end - range.start) as i64,
                None => metadata::size(info),
            }),
            content_range: (range.as_ref())
                .map(|range| format!("bytes {}/{}", span(range), info.size)),
            content_type: header("content-type").or(Some("application/octet-stream".into())),
            e_tag: Some(metadata::e_tag(info)),
            expires: header("expires").and_then(date),
            last_modified: Some(metadata::modified(info)),
            metadata: Some(user),
            missing_meta: (left_out > 0).then_some(left_out),
            ..Default::default()
        };
        with_checksum!(output, checksum)
    }};
}

pub(super) fn get(
    context: &Arc<Context>,
    request: S3Request<GetObjectInput>,
) -> S3Result<GetObjectOutput> {
    let (store, input) = (&context.store, &request.input);
    let object = store.object_to_read(name(&input.bucket, &input.key));
    let object = object.map_err(in_bucket(store, &input.bucket))?;
    let info = object.info();
    let range = select(&request.headers, input.range, info)?;
    let mut output = describe!(GetObjectOutput, request, info, &range);

    let range = range.unwrap_or(0..info.size);
    let download = Download::begin(store, object, range)?;
    let context = Arc::clone(context);
    let log = move |error: &Error| {
        context
            .log
            .line(format_args!("get_object was cut off: {error}"))
    };
    output.body = Some(StreamingBlob::wrap(download.inspect_err(log)));
    Ok(output)
}

pub(super) fn head(
    context: &Context,
    request: S3Request<HeadObjectInput>,
) -> S3Result<HeadObjectOutput> {
    let (store, input) = (&context.store, &request.input);
    let info = store.stat(name(&input.bucket, &input.key));
    let info = info.map_err(in_bucket(store, &input.bucket))?;
    let range = select(&request.headers, input.range, &info)?;
    Ok(describe!(HeadObjectOutput, request, &info, &range))
}

/// No object has tags, but the AWS command line asks for them before it copies a large one.
pub(super) fn tags(
    context: &Context,
    request: S3Request<GetObjectTaggingInput>,
) -> S3Result<GetObjectTaggingOutput> {
    let (store, input) = (&context.store, &request.input);
    let info = store.stat(name(&input.bucket, &input.key));
    info.map_err(in_bucket(store, &input.bucket))?;
    Ok(GetObjectTaggingOutput::default())
}

/// Checks the conditions, and gives the bytes that are asked for unless all are.
fn select(
    headers: &HeaderMap,
    asked: Option<dto::Range>,
    info: &ObjectInfo,
) -> S3Result<Option<Range<u64>>> {
    conditions::check_read(headers, info)?;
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
