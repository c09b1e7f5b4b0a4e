//! Reading and changing an object's tags. A change copies no content, and keeps the e-tag and the time.

use s3s::dto::{
    DeleteObjectTaggingInput, DeleteObjectTaggingOutput, GetObjectTaggingInput,
    GetObjectTaggingOutput, PutObjectTaggingInput, PutObjectTaggingOutput, Tag,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{name, stat};
use crate::gateway::content::checked_xml;
use crate::gateway::context::Context;
use crate::gateway::headers::metadata;
use crate::gateway::headers::tags::{self, Tags};
use crate::{Error, PutOptions};

/// How often a change starts over because another write came first.
const TRIES: usize = 8;

pub(super) fn get(
    context: &Context,
    request: S3Request<GetObjectTaggingInput>,
) -> S3Result<GetObjectTaggingOutput> {
    let Tags(tags) = Tags::stored(&stat(
        &context.store,
        &request.input.bucket,
        &request.input.key,
    )?);
    let tag = |(key, value)| Tag {
        key: Some(key),
        value: Some(value),
    };
    Ok(GetObjectTaggingOutput {
        tag_set: tags.into_iter().map(tag).collect(),
        ..Default::default()
    })
}

pub(super) fn put(
    context: &Context,
    request: S3Request<PutObjectTaggingInput>,
) -> S3Result<PutObjectTaggingOutput> {
    checked_xml(&request)?;
    let input = request.input;
    let pair = |tag: Tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default());
    set(
        context,
        &input.bucket,
        &input.key,
        &Tags::new(input.tagging.tag_set.into_iter().map(pair))?,
    )?;
    Ok(PutObjectTaggingOutput::default())
}

pub(super) fn delete(
    context: &Context,
    request: S3Request<DeleteObjectTaggingInput>,
) -> S3Result<DeleteObjectTaggingOutput> {
    set(
        context,
        &request.input.bucket,
        &request.input.key,
        &Tags::default(),
    )?;
    Ok(DeleteObjectTaggingOutput::default())
}

fn set(context: &Context, bucket: &str, key: &str, tags: &Tags) -> S3Result {
    for _ in 0..TRIES {
        let mut info = stat(&context.store, bucket, key)?;
        info.attributes.remove(&tags::ATTRIBUTE.stored());
        let options = PutOptions::like(&info).e_tag(metadata::e_tag(&info).into_value());
        match context.store.describe_anew(&info, &tags.add_to(options)) {
            Err(Error::ConditionFailed { .. }) => {}
            written => {
                context.wrote(&name(bucket, key), &written?.missed);
                return Ok(());
            }
        }
    }
    Err(s3_error!(
        SlowDown,
        "the object keeps changing while its tags are set"
    ))
}
