//! Who signed a request, and what the signature says of its body.
//!
//! `s3s` could check signatures too. But it compares some in variable time, refuses regions and headers that S3
//! takes, and holds each chunk of a body whole. So it gets requests that have been checked here.

mod keys;
mod v2;
mod v4;

use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use s3s::{S3Error, S3Result, s3_error};

pub(super) use self::keys::Keys;
pub(super) use self::v4::ChunkSigner;
use super::headers::text;
use super::query::Query;

/// The parameters that hold a presigned URL's signature, of version 4 and of version 2.
pub(super) const SIGNATURES: [&str; 2] = ["X-Amz-Signature", "Signature"];
const CONTENT_SHA256: &str = "x-amz-content-sha256";
/// How far a client's clock may be from ours.
const SKEW: Duration = Duration::from_secs(15 * 60);
const LONGEST_VALIDITY: Duration = Duration::from_secs(7 * 86_400);

pub(super) struct Signed {
    pub may_write: bool,
    pub region: Option<String>,
    pub payload: Payload,
}

/// How a body is sent.
pub(super) enum Payload {
    /// As it is, perhaps with its SHA-256.
    Plain(Option<[u8; 32]>),
    /// In the `aws-chunked` coding, perhaps with a signature on each chunk.
    Chunked(Option<ChunkSigner>),
}

/// `bucket_in_host` is that of a virtual-hosted request.
pub(super) fn verify(
    head: &Parts,
    query: &Query,
    bucket_in_host: Option<&str>,
    keys: &Keys,
) -> S3Result<Signed> {
    let mut headers = head.headers.get_all(AUTHORIZATION).iter();
    match (
        headers.next(),
        headers.next(),
        SIGNATURES.map(|name| query.get(name)),
    ) {
        (None, _, [None, None]) => Err(s3_error!(AccessDenied, "the request is not signed")),
        (Some(header), None, [None, None]) => {
            v4::verify_header(head, query, header.to_str().unwrap_or_default(), keys)
        }
        (None, _, [Some(signature), None]) => v4::verify_url(head, query, signature, keys),
        (None, _, [None, Some(signature)]) => {
            v2::verify_url(head, query, signature, bucket_in_host, keys)
        }
        _ => Err(s3_error!(
            InvalidArgument,
            "the request is signed in more than one way"
        )),
    }
}

fn plain_payload(headers: &HeaderMap) -> S3Result<Payload> {
    match text(headers, CONTENT_SHA256) {
        None | Some("UNSIGNED-PAYLOAD") => Ok(Payload::Plain(None)),
        Some(other) if other.starts_with("STREAMING-") => Err(s3_error!(
            NotImplemented,
            "lrrc does not support {other} here"
        )),
        Some(hash) => {
            let mut bytes = [0; 32];
            hex::decode_to_slice(hash, &mut bytes).map_err(|_| {
                s3_error!(
                    InvalidArgument,
                    "{CONTENT_SHA256} is no SHA-256 in hexadecimal"
                )
            })?;
            Ok(Payload::Plain(Some(bytes)))
        }
    }
}

fn mismatch() -> S3Error {
    s3_error!(
        SignatureDoesNotMatch,
        "the signature is not that of this request with this key's secret"
    )
}

fn expired() -> S3Error {
    s3_error!(AccessDenied, "Request has expired")
}

fn valid_for_too_long() -> S3Error {
    s3_error!(
        AuthorizationQueryParametersError,
        "a presigned URL may be valid for a week at most"
    )
}

fn lacks(name: &str) -> S3Error {
    s3_error!(
        AuthorizationQueryParametersError,
        "the URL lacks a valid {name}"
    )
}
