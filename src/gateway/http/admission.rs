//! Checking a request's head, and making it one that `s3s` reads as S3 would.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Uri};
use s3s::{S3Result, s3_error};
use url::form_urlencoded;

use crate::gateway::asked::{Asked, Received};
use crate::gateway::headers::metadata::CONTENT_HEADERS;
use crate::gateway::headers::text;
use crate::gateway::peer::Peer;
use crate::gateway::query::Query;
use crate::gateway::signature::{self, Keys, Payload, SIGNATURES, Signed};

const OVERRIDE: &str = "response-";
/// See [`Asked::own_headers`].
const OWN_HEADERS: [&str; 17] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-md5",
    "content-type",
    "expires",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "range",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
];

pub(in crate::gateway) fn admit(
    head: &mut Parts,
    peer: &Arc<Peer>,
    keys: &Keys,
    domains: &[String],
) -> S3Result<(Asked, Payload)> {
    admit_if(head, peer, domains, |head, query, bucket_in_host| {
        signature::verify(head, query, bucket_in_host, keys)
    })
}

/// Admits a request that `verify` takes for signed.
pub(in crate::gateway) fn admit_if(
    head: &mut Parts,
    peer: &Arc<Peer>,
    domains: &[String],
    verify: impl FnOnce(&Parts, &Query, Option<&str>) -> S3Result<Signed>,
) -> S3Result<(Asked, Payload)> {
    refuse_form(head)?;
    let query = Query::parse(&head.uri)?;
    let (bucket_in_host, unknown_host) = match Host::of(head, domains) {
        Host::Own => (None, None),
        Host::Bucket(bucket) => (Some(bucket), None),
        Host::Unknown(name) => (None, Some(name)),
    };
    let signed = verify(head, &query, bucket_in_host.as_deref())?;
    refuse_what_would_be_ignored(head)?;
    take_headers_from_query(&mut head.headers, &query)?;
    head.headers.remove(AUTHORIZATION);
    head.uri = plain_uri(&head.uri, bucket_in_host.as_deref())?;
    let asked = Asked {
        peer: Arc::clone(peer),
        may_write: signed.may_write,
        region: signed.region,
        unknown_host,
        own_headers: take_own_headers(&mut head.headers),
        overrides: overrides(&query)?,
        answer_headers: OnceLock::new(),
        operation: OnceLock::new(),
        received: Received::default(),
    };
    Ok((asked, signed.payload))
}

/// What the `Host` header names.
enum Host {
    Own,
    Bucket(String),
    Unknown(String),
}

impl Host {
    fn of(head: &Parts, domains: &[String]) -> Self {
        let host = text(&head.headers, "host").unwrap_or_default();
        let name = host
            .split(':')
            .next()
            .unwrap_or_default()
            .trim_end_matches('.')
            .to_ascii_lowercase();
        if !name.contains('.') || name.parse::<IpAddr>().is_ok() || domains.contains(&name) {
            return Self::Own;
        }
        let buckets = domains
            .iter()
            .filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'));
        match buckets.min_by_key(|bucket| bucket.len()) {
            Some(bucket) => Self::Bucket(bucket.to_owned()),
            None => Self::Unknown(name),
        }
    }
}

fn refuse_form(head: &Parts) -> S3Result {
    let content_type = text(&head.headers, "content-type").unwrap_or_default();
    if head.method == Method::POST
        && content_type
            .to_ascii_lowercase()
            .contains("multipart/form-data")
    {
        return Err(s3_error!(
            NotImplemented,
            "uploads from forms are not supported; use a presigned PUT"
        ));
    }
    Ok(())
}

fn refuse_what_would_be_ignored(head: &Parts) -> S3Result {
    let is_write = !matches!(head.method, Method::GET | Method::HEAD);
    if is_write && text(&head.headers, "content-range").is_some() {
        return Err(s3_error!(
            InvalidRequest,
            "an object is written whole, with no Content-Range"
        ));
    }
    if is_write && text(&head.headers, "if-unmodified-since").is_some() {
        return Err(s3_error!(
            NotImplemented,
            "a write takes `If-None-Match: *` or `If-Match`"
        ));
    }
    Ok(())
}

fn overrides(query: &Query) -> S3Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for name in CONTENT_HEADERS {
        if let Some(value) = query.get(&format!("{OVERRIDE}{name}")) {
            let value = HeaderValue::from_bytes(value.as_bytes());
            headers.insert(
                name,
                value.map_err(|_| {
                    s3_error!(InvalidArgument, "{OVERRIDE}{name} is no valid header")
                })?,
            );
        }
    }
    Ok(headers)
}

/// A presigned URL carries its headers as parameters.
fn take_headers_from_query(headers: &mut HeaderMap, query: &Query) -> S3Result {
    const OF_SIGNING: [&str; 8] = [
        "algorithm",
        "content-sha256",
        "credential",
        "date",
        "expires",
        "security-token",
        "signature",
        "signedheaders",
    ];
    for (name, value) in query.iter() {
        let name = name.to_ascii_lowercase();
        // The JavaScript SDK puts the checksum of an empty body into the URL for any upload.
        let is_header = name.strip_prefix("x-amz-").is_some_and(|rest| {
            !OF_SIGNING.contains(&rest)
                && !rest.starts_with("checksum-")
                && rest != "sdk-checksum-algorithm"
        });
        if is_header {
            let header = HeaderName::try_from(&name)
                .ok()
                .zip(HeaderValue::try_from(value).ok());
            let (name, value) =
                header.ok_or_else(|| s3_error!(InvalidArgument, "{name:?} is no valid header"))?;
            headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}

/// The URI with the bucket in its path, and without the signature and the `response-` parameters.
fn plain_uri(uri: &Uri, bucket_in_host: Option<&str>) -> S3Result<Uri> {
    let mut text = match bucket_in_host {
        Some(bucket) => format!("/{}{}", urlencoding::encode(bucket), uri.path()),
        None => uri.path().to_owned(),
    };
    let is_handled_here = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes())
            .any(|(name, _)| SIGNATURES.contains(&&*name) || name.starts_with(OVERRIDE))
    };
    if let Some(query) = uri.query() {
        text += "?";
        text += &Vec::from_iter(query.split('&').filter(|pair| !is_handled_here(pair))).join("&");
    }
    text.parse().map_err(|_| s3_error!(InvalidURI))
}

/// The lines of one header become one list, as RFC 9110 has it.
fn take_own_headers(headers: &mut HeaderMap) -> HeaderMap {
    let mut own = HeaderMap::new();
    for name in OWN_HEADERS {
        let lines = Vec::from_iter(headers.get_all(name).iter().map(HeaderValue::as_bytes));
        if !lines.is_empty()
            && let Ok(value) = HeaderValue::from_bytes(&lines.join(&b", "[..]))
        {
            own.insert(name, value);
            headers.remove(name);
        }
    }
    own
}
