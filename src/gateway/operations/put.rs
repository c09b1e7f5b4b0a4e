//! Writing an object in one request, from its body or from another object.

use std::sync::Arc;

use hyper::HeaderMap;
use hyper::header::{IF_MATCH, IF_NONE_MATCH};
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, PutObjectInput, PutObjectOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};

use super::names::{check_bucket, name, with_kind};
use super::source;
use crate::gateway::content::{self, Claims, Content, Destination};
use crate::gateway::context::Context;
use crate::gateway::headers::checksum::{Algorithm, Checksum, with_checksum};
use crate::gateway::headers::tags::Tags;
use crate::gateway::headers::{conditions, metadata, text};
use crate::{Condition, ObjectInfo, PutOptions, Store};

/// How often a copy of an object onto itself starts over because another write came first.
const COPY_TRIES: usize = 8;

pub(super) async fn put(
    context: &Arc<Context>,
    mut request: S3Request<PutObjectInput>,
) -> S3Result<PutObjectOutput> {
    let body = request.input.body.take();
    let content = Content::of_request(&request, body)?;
    let claims = Claims::of(&request)?;
    let S3Request { input, headers, .. } = request;
    let options = metadata::of_request(&headers, input.metadata.as_ref())?;
    let options = Tags::of_request(&headers)?.add_to(options);
    let name = name(&input.bucket, &input.key);
    let bucket = input.bucket.clone();
    let check = context.run(move |context| check_bucket(&context.store, &bucket));
    context.bucket_checks.run(&input.bucket, check).await?;

    // Only this condition reads the store, and so needs a thread that may block.
    let reads_store = headers.contains_key(IF_MATCH);
    let size = content.length;
    let prepare =
        move |context: &Arc<Context>| destination(&context.store, name, &headers, options, size);
    let to = if reads_store {
        context.run(prepare).await?
    } else {
        prepare(context)?
    };
    let info = content::store(context, content, claims, to).await?;

    let checksum = Checksum::stored(&info);
    let output = PutObjectOutput {
        e_tag: Some(metadata::e_tag(&info)),
        checksum_type: checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    Ok(with_checksum!(output, checksum))
}

pub(super) async fn copy(
    context: &Arc<Context>,
    request: S3Request<CopyObjectInput>,
) -> S3Result<CopyObjectOutput> {
    let info = copy_content(context, Arc::new(request)).await?;
    let result = CopyObjectResult {
        e_tag: Some(metadata::e_tag(&info)),
        last_modified: Some(metadata::modified(&info)),
        ..Default::default()
    };
    Ok(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, Checksum::stored(&info))),
        ..Default::default()
    })
}

/// What a copy is to write.
struct PreparedCopy {
    content: Content,
    claims: Claims,
    to: Destination,
    /// Whether it holds only while the object is the version that was read.
    is_onto_itself: bool,
}

async fn copy_content(
    context: &Arc<Context>,
    request: Arc<S3Request<CopyObjectInput>>,
) -> S3Result<ObjectInfo> {
    for _ in 0..COPY_TRIES {
        let request = Arc::clone(&request);
        let prepare = move |context: &Arc<Context>| prepare_copy(context, &request);
        let copy = context.run(prepare).await?;
        match content::store(context, copy.content, copy.claims, copy.to).await {
            Err(error)
                if copy.is_onto_itself
                    && matches!(
                        error.code(),
                        S3ErrorCode::PreconditionFailed | S3ErrorCode::NoSuchKey
                    ) => {}
            outcome => return outcome,
        }
    }
    Err(s3_error!(
        SlowDown,
        "the object keeps changing while it is copied onto itself"
    ))
}

fn prepare_copy(
    context: &Arc<Context>,
    request: &S3Request<CopyObjectInput>,
) -> S3Result<PreparedCopy> {
    let S3Request { input, headers, .. } = request;
    let (source, content) = source::open(context, &input.copy_source, request)?;
    if content.length != source.size {
        return Err(s3_error!(
            InvalidArgument,
            "only a part can be copied from a range"
        ));
    }
    let replaces_metadata = is_replace(headers, "x-amz-metadata-directive")?;
    let replaces_tags = is_replace(headers, "x-amz-tagging-directive")?;
    let options = if replaces_metadata {
        metadata::of_request(headers, input.metadata.as_ref())?
    } else {
        metadata::copied_from(&source)
    };
    let tags = if replaces_tags {
        Tags::of_request(headers)?
    } else {
        Tags::stored(&source)
    };
    let changes_anything = replaces_metadata
        || replaces_tags
        || input.storage_class.is_some()
        || input.checksum_algorithm.is_some();
    if !changes_anything && source.name.as_bytes() == name(&input.bucket, &input.key).as_bytes() {
        return Err(s3_error!(
            InvalidRequest,
            "a copy onto its own source must change something, such as the metadata"
        ));
    }
    let inherited = Checksum::stored(&source).map(|checksum| checksum.algorithm);
    let claims = Claims::none(Algorithm::of_request(headers)?.or(inherited));
    check_bucket(&context.store, &input.bucket)?;
    let mut to = destination(
        &context.store,
        name(&input.bucket, &input.key),
        headers,
        tags.add_to(options),
        content.length,
    )?;
    // Without this it could put old content back over a write that came in between.
    let is_onto_itself =
        source.name.as_bytes() == to.name.as_bytes() && !headers.contains_key(IF_NONE_MATCH);
    if is_onto_itself {
        to.options = to.options.condition(Condition::Version(source.version));
    }
    Ok(PreparedCopy {
        content,
        claims,
        to,
        is_onto_itself,
    })
}

fn is_replace(headers: &HeaderMap, directive: &str) -> S3Result<bool> {
    match text(headers, directive) {
        Some("REPLACE") => Ok(true),
        Some("COPY") | None => Ok(false),
        Some(_) => Err(s3_error!(InvalidArgument, "{directive} is COPY or REPLACE")),
    }
}

fn destination(
    store: &Store,
    name: String,
    headers: &HeaderMap,
    options: PutOptions,
    size: u64,
) -> S3Result<Destination> {
    let options =
        with_kind(options, &name, size).condition(conditions::for_write(headers, store, &name)?);
    Ok(Destination { name, options })
}
