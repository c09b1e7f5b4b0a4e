//! Access lists. Everything has the private one, and no other can be set.

use s3s::dto::{
    AccessControlPolicy, GetBucketAclInput, GetBucketAclOutput, GetObjectAclInput,
    GetObjectAclOutput, Grant, Grantee, Permission, PutBucketAclInput, PutBucketAclOutput,
    PutObjectAclInput, PutObjectAclOutput, Type,
};
use s3s::{S3Request, S3Result, s3_error};

use super::names::{check_bucket, stat};
use crate::gateway::content::checked_xml;
use crate::gateway::context::Context;

fn private(context: &Context) -> Vec<Grant> {
    let owner = context.owner();
    vec![Grant {
        grantee: Some(Grantee {
            display_name: owner.display_name,
            email_address: None,
            id: owner.id,
            type_: Type::from_static(Type::CANONICAL_USER),
            uri: None,
        }),
        permission: Some(Permission::from_static(Permission::FULL_CONTROL)),
    }]
}

/// Headers that ask for another list have been refused already.
fn check_private(context: &Context, policy: Option<AccessControlPolicy>) -> S3Result {
    let Some(policy) = policy else {
        return Ok(());
    };
    let right = |grant: Grant| (grant.grantee.and_then(|to| to.id), grant.permission);
    let asked = policy.grants.unwrap_or_default().into_iter().map(right);
    let has_other_owner = policy
        .owner
        .is_some_and(|owner| owner.id != context.owner().id);
    if has_other_owner || !asked.eq(private(context).into_iter().map(right)) {
        return Err(s3_error!(
            NotImplemented,
            "lrrc has only the private access list"
        ));
    }
    Ok(())
}

pub(super) fn of_bucket(
    context: &Context,
    request: S3Request<GetBucketAclInput>,
) -> S3Result<GetBucketAclOutput> {
    check_bucket(&context.store, &request.input.bucket)?;
    Ok(GetBucketAclOutput {
        grants: Some(private(context)),
        owner: Some(context.owner()),
    })
}

pub(super) fn of_object(
    context: &Context,
    request: S3Request<GetObjectAclInput>,
) -> S3Result<GetObjectAclOutput> {
    stat(&context.store, &request.input.bucket, &request.input.key)?;
    Ok(GetObjectAclOutput {
        grants: Some(private(context)),
        owner: Some(context.owner()),
        request_charged: None,
    })
}

pub(super) fn set_for_bucket(
    context: &Context,
    request: S3Request<PutBucketAclInput>,
) -> S3Result<PutBucketAclOutput> {
    checked_xml(&request)?;
    check_bucket(&context.store, &request.input.bucket)?;
    check_private(context, request.input.access_control_policy)?;
    Ok(PutBucketAclOutput::default())
}

pub(super) fn set_for_object(
    context: &Context,
    request: S3Request<PutObjectAclInput>,
) -> S3Result<PutObjectAclOutput> {
    checked_xml(&request)?;
    stat(&context.store, &request.input.bucket, &request.input.key)?;
    check_private(context, request.input.access_control_policy)?;
    Ok(PutObjectAclOutput::default())
}
