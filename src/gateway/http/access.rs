//! Whether an operation is allowed, and means here what it would mean to S3.

use std::sync::Arc;

use async_trait::async_trait;
use hyper::Method;
use s3s::access::{S3Access, S3AccessContext};
use s3s::{S3Result, s3_error};
use url::form_urlencoded;

use crate::adapter::listing;
use crate::gateway::asked::Asked;
use crate::gateway::context::Context;
use crate::gateway::headers::text;

pub(in crate::gateway) struct Access {
    pub context: Arc<Context>,
    pub read_only: bool,
}

impl Access {
    fn check_owner(&self, request: &S3AccessContext<'_>) -> S3Result {
        let names = [
            "x-amz-expected-bucket-owner",
            "x-amz-source-expected-bucket-owner",
        ];
        let mut expected = names
            .iter()
            .filter_map(|name| text(request.headers(), name));
        if expected.any(|owner| owner != self.context.store.id()) {
            return Err(s3_error!(
                AccessDenied,
                "the bucket's owner is the store, by its id"
            ));
        }
        Ok(())
    }

    /// A request to `photos.example.org/a/b` may be about `a/b` in the bucket `photos`, and must not be
    /// taken for one about `b` in the bucket `a`.
    async fn check_host(&self, host: String, bucket_in_path: Option<String>) -> S3Result {
        let check = move |context: &Arc<Context>| {
            for (dot, _) in host.match_indices('.') {
                let bucket = &host[..dot];
                let domain = &host[dot + 1..];
                if Some(bucket) != bucket_in_path.as_deref()
                    && listing::has_any(&context.store, &format!("{bucket}/"))?
                {
                    return Err(s3_error!(
                        InvalidRequest,
                        "the host {host} begins with the bucket {bucket}; start the gateway with --domain {domain} \
                         if the request is about that bucket, or with --domain {host} if it is not"
                    ));
                }
            }
            Ok(())
        };
        self.context.run(check).await
    }
}

#[async_trait]
impl S3Access for Access {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        let asked = Asked::of(request.extensions_mut())?;
        let _ = asked.operation.set(request.s3_op().name().to_owned());
        let is_write = !matches!(*request.method(), Method::GET | Method::HEAD);
        if is_write && self.read_only {
            return Err(s3_error!(AccessDenied, "the gateway is read-only"));
        }
        if is_write && !asked.may_write {
            return Err(s3_error!(AccessDenied, "these keys can only read"));
        }
        self.check_owner(request)?;
        if let Some(host) = asked.unknown_host.clone() {
            let bucket = request.s3_path().get_bucket_name().map(str::to_owned);
            self.check_host(host, bucket).await?;
        }
        let unsupported =
            |name: &str| s3_error!(NotImplemented, "lrrc does not support {name:?} here");
        for (name, value) in request.headers() {
            if asks_for_more(name.as_str(), value.as_bytes()) {
                return Err(unsupported(name.as_str()));
            }
        }
        let query = request.uri().query().unwrap_or_default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            if asks_for_more(&name.to_ascii_lowercase(), value.as_bytes())
                || !is_understood(request.s3_op().name(), &name)
            {
                return Err(unsupported(&name));
            }
        }
        Ok(())
    }
}

/// Whether a header or parameter asks for something that lrrc lacks. To ignore it would let a
/// client believe that an object is encrypted, locked or shared, or that a condition held.
fn asks_for_more(name: &str, value: &[u8]) -> bool {
    const FAMILIES: [&str; 8] = [
        "x-amz-copy-source-server-side-encryption",
        "x-amz-grant-",
        "x-amz-if-match-",
        "x-amz-object-lock-",
        "x-amz-rename-",
        "x-amz-server-side-encryption",
        "x-amz-website-redirect-location",
        "x-amz-write-offset-bytes",
    ];
    match name {
        _ if value.is_empty() => false,
        "versionid" => value != b"null",
        "x-amz-acl" => !matches!(value, b"private" | b"bucket-owner-full-control"),
        "x-amz-bucket-object-lock-enabled" => !value.eq_ignore_ascii_case(b"false"),
        "x-amz-storage-class" => value != b"STANDARD",
        _ => FAMILIES.iter().any(|family| name.starts_with(family)),
    }
}

/// `s3s` takes a request that it does not know for the plainest one with that method: a rename
/// would become the put of an empty object. So those operations get only their own parameters.
fn is_understood(operation: &str, parameter: &str) -> bool {
    let own: &[&str] = match operation {
        "CopyObject" | "CreateBucket" | "DeleteBucket" | "PutObject" => &[],
        "DeleteObject" => &["versionId"],
        "ListObjects" => &["delimiter", "encoding-type", "marker", "max-keys", "prefix"],
        "ListBuckets" => &[
            "bucket-region",
            "continuation-token",
            "max-buckets",
            "prefix",
        ],
        _ => return true,
    };
    let of_signing = ["AWSAccessKeyId", "Expires", "content-md5", "content-type"];
    own.contains(&parameter)
        || of_signing.contains(&parameter)
        || parameter.to_ascii_lowercase().starts_with("x-")
}
