//! Who may ask, and for what.

use async_trait::async_trait;
use hyper::Method;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};
use url::form_urlencoded;

use crate::{Error, Result};

/// The one pair of keys that requests are signed with.
pub(in crate::gateway) struct Keys {
    access: String,
    secret: SecretKey,
}

impl Keys {
    const SHORTEST_SECRET: usize = 8;

    pub fn new(access: &str, secret: &str) -> Result<Self> {
        // These two divide the fields of a signature.
        let fits = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'/' | b',');
        if access.is_empty() || !access.bytes().all(fits) {
            return Err(Error::invalid(
                "an access key is printable ASCII with no space, `/` or `,`",
            ));
        }
        if secret.len() < Self::SHORTEST_SECRET {
            let least = Self::SHORTEST_SECRET;
            return Err(Error::invalid(format!(
                "a secret key has at least {least} characters"
            )));
        }
        Ok(Self {
            access: access.to_owned(),
            secret: secret.into(),
        })
    }
}

#[async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        match access_key == self.access {
            true => Ok(self.secret.clone()),
            false => Err(s3_error!(
                InvalidAccessKeyId,
                "the gateway has another access key"
            )),
        }
    }
}

pub(in crate::gateway) struct Access {
    pub read_only: bool,
}

#[async_trait]
impl S3Access for Access {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        if request.credentials().is_none() {
            return Err(s3_error!(AccessDenied, "the request is not signed"));
        }
        if self.read_only && !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(s3_error!(AccessDenied, "the gateway is read-only"));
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
        "x-amz-tagging" => true,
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
        "GetObject" | "HeadObject" => return parameter != "partNumber",
        _ => return true,
    };
    let of_signing = [
        "AWSAccessKeyId",
        "Expires",
        "Signature",
        "content-md5",
        "content-type",
    ];
    own.contains(&parameter)
        || of_signing.contains(&parameter)
        || parameter.to_ascii_lowercase().starts_with("x-")
}
