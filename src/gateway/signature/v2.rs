//! Presigned URLs of Signature Version 2, which boto3 makes unless it is told otherwise.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use hmac::{Hmac, KeyInit, Mac};
use hyper::http::request::Parts;
use s3s::{S3Result, s3_error};
use sha1::Sha1;

use super::keys::Keys;
use super::{
    LONGEST_VALIDITY, SKEW, Signed, expired, lacks, mismatch, plain_payload, valid_for_too_long,
};
use crate::gateway::headers::text;
use crate::gateway::query::Query;

/// The signature leaves out these parameters. None chooses what is done, or to which bucket or object.
const UNSIGNED: [&str; 20] = [
    "AWSAccessKeyId",
    "Expires",
    "Signature",
    "content-md5",
    "content-type",
    "continuation-token",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "key-marker",
    "list-type",
    "marker",
    "max-keys",
    "max-parts",
    "max-uploads",
    "part-number-marker",
    "prefix",
    "start-after",
    "upload-id-marker",
    "version-id-marker",
];

pub(super) fn verify_url(
    head: &Parts,
    query: &Query,
    signature: &str,
    bucket_in_host: Option<&str>,
    keys: &Keys,
) -> S3Result<Signed> {
    let pair = keys.find(
        query
            .get("AWSAccessKeyId")
            .ok_or_else(|| lacks("AWSAccessKeyId"))?,
    )?;
    let expires = query.get("Expires").unwrap_or_default();
    let end = Duration::from_secs(expires.parse().map_err(|_| lacks("Expires"))?);
    let left = end
        .checked_sub(UNIX_EPOCH.elapsed().unwrap_or_default())
        .ok_or_else(expired)?;
    if left > LONGEST_VALIDITY + SKEW {
        return Err(valid_for_too_long());
    }

    let header = |name| text(&head.headers, name).unwrap_or_default();
    let md5 = header("content-md5");
    let content_type = header("content-type");
    let start = format!(
        "{}\n{md5}\n{content_type}\n{expires}\n{}",
        head.method,
        amz_headers(head, query)?
    );
    let signature = base64_simd::STANDARD
        .decode_to_vec(signature)
        .map_err(|_| mismatch())?;
    let subresources = subresources(query);
    let is_signed_with = |path: &str| {
        let mac = Hmac::<Sha1>::new_from_slice(pair.secret.as_bytes());
        mac.is_ok_and(|mac| {
            mac.chain_update(format!("{start}{path}{subresources}"))
                .verify_slice(&signature)
                .is_ok()
        })
    };
    let path = match bucket_in_host {
        Some(bucket) => format!("/{bucket}{}", head.uri.path()),
        None => head.uri.path().to_owned(),
    };
    // boto3 signs a bucket with a final slash that its URL lacks.
    let is_bucket = path.len() > 1 && path.matches('/').count() == 1;
    if !(is_signed_with(&path) || (is_bucket && is_signed_with(&format!("{path}/")))) {
        return Err(mismatch());
    }
    Ok(Signed {
        may_write: pair.may_write,
        region: None,
        payload: plain_payload(&head.headers)?,
    })
}

fn is_amz(name: &str) -> bool {
    name.to_ascii_lowercase().starts_with("x-amz-")
}

/// A URL may carry them as parameters.
fn amz_headers(head: &Parts, query: &Query) -> S3Result<String> {
    let mut values = BTreeMap::new();
    for (name, value) in query.iter().filter(|(name, _)| is_amz(name)) {
        if values
            .insert(name.to_ascii_lowercase(), value.to_owned())
            .is_some()
        {
            return Err(s3_error!(
                InvalidArgument,
                "the parameter {name:?} is given twice"
            ));
        }
    }
    for name in head.headers.keys().filter(|name| is_amz(name.as_str())) {
        let all = head.headers.get_all(name).iter();
        let all = Vec::from_iter(all.map(|value| String::from_utf8_lossy(value.as_bytes())));
        values.insert(name.to_string(), all.join(","));
    }
    Ok(values
        .iter()
        .map(|(name, value)| format!("{name}:{}\n", value.trim()))
        .collect())
}

/// Every other parameter counts as signed, so one that the signer did not know makes the signature wrong.
fn subresources(query: &Query) -> String {
    let signed = query
        .iter()
        .filter(|(name, _)| !UNSIGNED.contains(name) && !is_amz(name));
    let mut text = String::new();
    for (name, value) in signed {
        text += if text.is_empty() { "?" } else { "&" };
        text += name;
        if !value.is_empty() {
            text += &format!("={value}");
        }
    }
    text
}
