//! Signature Version 4: in a header, in a URL, and on the chunks of a body.

use std::time::{Duration, SystemTime};

use chrono::NaiveDateTime;
use hmac::{Hmac, KeyInit, Mac};
use hyper::http::request::Parts;
use s3s::{S3Result, s3_error};
use sha2::{Digest, Sha256};
use urlencoding::encode;

use super::keys::Keys;
use super::{
    CONTENT_SHA256, LONGEST_VALIDITY, Payload, SIGNATURES, SKEW, Signed, expired, lacks, mismatch,
    plain_payload, valid_for_too_long,
};
use crate::gateway::headers::text;
use crate::gateway::query::Query;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// What a request says of its signature.
struct Fields<'a> {
    credential: &'a str,
    time: &'a str,
    signed_headers: &'a str,
    payload_hash: &'a str,
    signature: &'a str,
}

pub(super) fn verify_header(
    head: &Parts,
    query: &Query,
    authorization: &str,
    keys: &Keys,
) -> S3Result<Signed> {
    // A header of version 2 would never expire.
    let Some(list) = authorization.strip_prefix(ALGORITHM) else {
        return Err(s3_error!(AccessDenied, "sign the request with {ALGORITHM}"));
    };
    let field = |name: &str| {
        let value = list
            .split(',')
            .find_map(|field| field.trim().strip_prefix(name));
        value.ok_or_else(|| s3_error!(AuthorizationHeaderMalformed, "it lacks {name}"))
    };
    let header = |name: &str| {
        text(&head.headers, name)
            .ok_or_else(|| s3_error!(InvalidRequest, "the header {name} is missing"))
    };
    let fields = Fields {
        credential: field("Credential=")?,
        time: header("x-amz-date")?,
        signed_headers: field("SignedHeaders=")?,
        payload_hash: header(CONTENT_SHA256)?,
        signature: field("Signature=")?,
    };
    if age_of(fields.time)? > SKEW {
        return Err(s3_error!(
            RequestTimeTooSkewed,
            "the request's time is too long ago"
        ));
    }
    let (mut signed, signer) = check(head, query, &fields, keys)?;
    signed.payload = match fields.payload_hash {
        "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Payload::Chunked(None),
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
            Payload::Chunked(Some(signer))
        }
        _ => plain_payload(&head.headers)?,
    };
    Ok(signed)
}

pub(super) fn verify_url(
    head: &Parts,
    query: &Query,
    signature: &str,
    keys: &Keys,
) -> S3Result<Signed> {
    let parameter = |name: &str| query.get(name).ok_or_else(|| lacks(name));
    if parameter("X-Amz-Algorithm")? != ALGORITHM {
        return Err(s3_error!(AccessDenied, "sign the request with {ALGORITHM}"));
    }
    let fields = Fields {
        credential: parameter("X-Amz-Credential")?,
        time: parameter("X-Amz-Date")?,
        signed_headers: parameter("X-Amz-SignedHeaders")?,
        payload_hash: "UNSIGNED-PAYLOAD",
        signature,
    };
    let seconds = parameter("X-Amz-Expires")?.parse();
    let validity = Duration::from_secs(seconds.map_err(|_| lacks("X-Amz-Expires"))?);
    if validity > LONGEST_VALIDITY {
        return Err(valid_for_too_long());
    }
    if age_of(fields.time)? > validity {
        return Err(expired());
    }
    let (signed, _) = check(head, query, &fields, keys)?;
    Ok(Signed {
        payload: plain_payload(&head.headers)?,
        ..signed
    })
}

/// How long ago a signature was made. It fails if that lies ahead by more than clocks differ.
fn age_of(time: &str) -> S3Result<Duration> {
    let parsed = NaiveDateTime::parse_from_str(time, "%Y%m%dT%H%M%SZ");
    let parsed = parsed.map_err(|_| s3_error!(AccessDenied, "{time:?} is no valid X-Amz-Date"))?;
    match SystemTime::from(parsed.and_utc()).elapsed() {
        Err(ahead) if ahead.duration() > SKEW => Err(s3_error!(
            RequestTimeTooSkewed,
            "the request's time lies too far ahead"
        )),
        age => Ok(age.unwrap_or_default()),
    }
}

fn check(
    head: &Parts,
    query: &Query,
    fields: &Fields<'_>,
    keys: &Keys,
) -> S3Result<(Signed, ChunkSigner)> {
    let (access_key, scope) = fields.credential.split_once('/').unwrap_or_default();
    let [date, region, "s3", "aws4_request"] = Vec::from_iter(scope.split('/'))[..] else {
        return Err(s3_error!(
            AuthorizationHeaderMalformed,
            "the credential is not KEY/DATE/REGION/s3/aws4_request"
        ));
    };
    let pair = keys.find(access_key)?;
    if fields.time.get(..8) != Some(date) {
        return Err(mismatch());
    }
    let first_key = format!("AWS4{}", pair.secret).into_bytes();
    let derive = |key: Vec<u8>, step: &str| mac(&key, step).finalize().into_bytes().to_vec();
    let signer = ChunkSigner {
        key: scope.split('/').fold(first_key, derive),
        time_and_scope: format!("{}\n{scope}", fields.time),
        previous: fields.signature.to_owned(),
    };

    let parameters = canonical_query(query);
    let headers = canonical_headers(head, fields.signed_headers)?;
    let is_signed_with = |path: &str| {
        let hash = Sha256::new()
            .chain_update(format!("{}\n{path}\n{parameters}\n", head.method))
            .chain_update(&headers)
            .chain_update(format!(
                "\n{}\n{}",
                fields.signed_headers, fields.payload_hash
            ));
        signer.accepts(ALGORITHM, &hex::encode(hash.finalize()), fields.signature)
    };
    // Some clients sign the path as they send it, and not as S3 would encode it.
    let path = head.uri.path();
    let encoded = urlencoding::encode_binary(&urlencoding::decode_binary(path.as_bytes()))
        .replace("%2F", "/");
    if !is_signed_with(&encoded) && !is_signed_with(path) {
        return Err(mismatch());
    }
    let signed = Signed {
        may_write: pair.may_write,
        region: Some(region.to_owned()),
        payload: Payload::Plain(None),
    };
    Ok((signed, signer))
}

fn canonical_query(query: &Query) -> String {
    let signed = query.iter().filter(|(name, _)| *name != SIGNATURES[0]);
    let mut pairs = Vec::from_iter(signed.map(|(name, value)| (encode(name), encode(value))));
    pairs.sort();
    Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}"))).join("&")
}

/// It fails if a header that must be signed is not. Otherwise whoever holds a URL for one upload could add
/// `x-amz-copy-source` to it.
fn canonical_headers(head: &Parts, signed: &str) -> S3Result<Vec<u8>> {
    let mut names = Vec::from_iter(signed.split(';'));
    names.sort_unstable();
    names.dedup();
    let must_be_signed =
        |name: &&str| *name == "host" || (name.starts_with("x-amz-") && *name != CONTENT_SHA256);
    let mut present = head.headers.keys().map(|name| name.as_str());
    if let Some(name) = present.find(|name| must_be_signed(name) && !names.contains(name)) {
        return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
    }
    let mut lines = Vec::new();
    for name in names {
        let values = head.headers.get_all(name).iter().map(|value| {
            let words = value.as_bytes().split(u8::is_ascii_whitespace);
            Vec::from_iter(words.filter(|word| !word.is_empty())).join(&b' ')
        });
        lines.extend(
            [
                name.as_bytes(),
                b":",
                &Vec::from_iter(values).join(&b','),
                b"\n",
            ]
            .concat(),
        );
    }
    Ok(lines)
}

fn mac(key: &[u8], text: &str) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(text)
}

/// Checks the signatures of a body's chunks, each of which covers the one before.
pub(in crate::gateway) struct ChunkSigner {
    key: Vec<u8>,
    time_and_scope: String,
    previous: String,
}

impl ChunkSigner {
    /// It compares in constant time.
    fn accepts(&self, kind: &str, lines: &str, signature: &str) -> bool {
        let expected = mac(
            &self.key,
            &format!("{kind}\n{}\n{lines}", self.time_and_scope),
        );
        hex::decode(signature).is_ok_and(|signature| expected.verify_slice(&signature).is_ok())
    }

    pub fn check_chunk(&mut self, content: Sha256, signature: &str) -> S3Result {
        let [nothing, content] = [Sha256::new(), content].map(|hash| hex::encode(hash.finalize()));
        self.check_next("PAYLOAD", &format!("{nothing}\n{content}"), signature)
    }

    /// `lines` are the trailers as `name:value`, in order and each with its line feed.
    pub fn check_trailers(&mut self, lines: &str, signature: &str) -> S3Result {
        self.check_next("TRAILER", &hex::encode(Sha256::digest(lines)), signature)
    }

    fn check_next(&mut self, kind: &str, hashes: &str, signature: &str) -> S3Result {
        if !self.accepts(
            &format!("{ALGORITHM}-{kind}"),
            &format!("{}\n{hashes}", self.previous),
            signature,
        ) {
            return Err(s3_error!(
                SignatureDoesNotMatch,
                "a chunk of the body is not the one that was signed"
            ));
        }
        signature.clone_into(&mut self.previous);
        Ok(())
    }
}
