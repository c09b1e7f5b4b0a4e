//! Deleting objects. One that is absent counts as deleted.

use s3s::dto::{
    self, DeleteObjectInput, DeleteObjectOutput, DeleteObjectsInput, DeleteObjectsOutput,
    DeletedObject, ObjectIdentifier,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{check_bucket, name};
use crate::adapter::delete;
use crate::gateway::content::checked_xml;
use crate::gateway::context::Context;
use crate::gateway::headers::conditions;
use crate::gateway::limits;
use crate::{Condition, Error};

pub(super) fn one(
    context: &Context,
    request: S3Request<DeleteObjectInput>,
) -> S3Result<DeleteObjectOutput> {
    let S3Request { input, headers, .. } = &request;
    check_bucket(&context.store, &input.bucket)?;
    let name = name(&input.bucket, &input.key);
    delete_if(
        context,
        &name,
        conditions::for_write(headers, &context.store, &name)?,
    )?;
    Ok(DeleteObjectOutput::default())
}

fn delete_if(context: &Context, name: &str, condition: Condition) -> S3Result {
    match context.store.delete_if(name, condition) {
        Err(Error::NotFound { .. }) => {}
        deleted => context.wrote(name, &deleted?.missed),
    }
    Ok(())
}

pub(super) fn many(
    context: &Context,
    request: S3Request<DeleteObjectsInput>,
) -> S3Result<DeleteObjectsOutput> {
    // A key that was changed on its way, or misread, is another object's.
    checked_xml(&request)?;
    let DeleteObjectsInput { bucket, delete, .. } = request.input;
    if delete.objects.len() > limits::KEYS {
        return Err(s3_error!(
            MalformedXML,
            "a request may delete {} keys",
            limits::KEYS
        ));
    }
    check_bucket(&context.store, &bucket)?;

    let mut outcomes = Vec::new();
    let mut together = Vec::new();
    for object in delete.objects {
        match delete_alone(context, &bucket, &object) {
            Some(outcome) => outcomes.push((object.key, outcome)),
            None => together.push(object.key),
        }
    }
    if let Some(first) = together.first() {
        let names = together.iter().map(|key| name(&bucket, key));
        let (each, committed) = delete::all(&context.store, names)?;
        context.wrote(&name(&bucket, first), &committed.missed);
        outcomes.extend(
            together
                .into_iter()
                .zip(each.into_iter().map(|outcome| Ok(outcome?))),
        );
    }

    let mut deleted = Vec::new();
    let mut errors = Vec::new();
    for (key, outcome) in outcomes {
        let key = Some(key);
        match outcome {
            Ok(()) if delete.quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject {
                key,
                ..Default::default()
            }),
            Err(error) => errors.push(dto::Error {
                key,
                code: Some(error.code().as_str().to_owned()),
                message: error.message().map(str::to_owned),
                version_id: None,
            }),
        }
    }
    Ok(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        request_charged: None,
    })
}

/// Deals with an object that cannot go in a batch, and gives `None` for one that can.
fn delete_alone(context: &Context, bucket: &str, object: &ObjectIdentifier) -> Option<S3Result> {
    if object.key.is_empty() {
        return Some(Err(s3_error!(InvalidArgument, "a key cannot be empty")));
    }
    let names_version = object.version_id.as_ref().is_some_and(|id| id != "null");
    if names_version || object.size.is_some() || object.last_modified_time.is_some() {
        return Some(Err(s3_error!(
            NotImplemented,
            "give only a key, and an e-tag if you like"
        )));
    }
    let e_tag = object.e_tag.as_ref()?;
    let name = name(bucket, &object.key);
    let condition = conditions::version_matching(e_tag.value(), &context.store, &name);
    Some(condition.and_then(|condition| delete_if(context, &name, condition)))
}
