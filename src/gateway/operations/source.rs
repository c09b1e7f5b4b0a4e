//! The object that a copy reads.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::{self, CopySource};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{in_bucket, name};
use crate::ObjectInfo;
use crate::gateway::asked::Asked;
use crate::gateway::content::{Content, Download};
use crate::gateway::context::Context;
use crate::gateway::headers::{conditions, text};

/// Opens the source, checks the conditions on it, and begins to read what is to be copied.
pub(super) fn open<T>(
    context: &Arc<Context>,
    source: &CopySource,
    request: &S3Request<T>,
) -> S3Result<(ObjectInfo, Content)> {
    let store = &context.store;
    let headers = &request.headers;
    let object = match source {
        CopySource::Bucket {
            bucket,
            key,
            version_id,
        } if matches!(version_id.as_deref(), None | Some("null")) => store
            .object(name(bucket, key))
            .map_err(in_bucket(store, bucket))?,
        _ => {
            return Err(s3_error!(
                NotImplemented,
                "the source of a copy is a bucket and a key"
            ));
        }
    };
    let info = object.info().clone();
    conditions::check_source(headers, &info)?;
    let range = match text(headers, "x-amz-copy-source-range") {
        Some(range) => exact_range(range, info.size)?,
        None => 0..info.size,
    };
    let length = range.end - range.start;
    let pieces = Download::begin(context, object, range)?.err_into().boxed();
    let peer = Arc::clone(&Asked::of(&request.extensions)?.peer);
    Ok((
        info,
        Content {
            length,
            pieces,
            peer,
        },
    ))
}

/// Unlike that of a get, this range must lie within the object.
fn exact_range(text: &str, size: u64) -> S3Result<Range<u64>> {
    match dto::Range::parse(text) {
        Ok(dto::Range::Int {
            first,
            last: Some(last),
        }) if last < size => Ok(first..last + 1),
        _ => Err(s3_error!(
            InvalidArgument,
            "the range to copy must be `bytes=FIRST-LAST`, within {size} bytes"
        )),
    }
}
