//! What is stored with an object, and sent back with it.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use s3s::dto::{ETag, Metadata, Timestamp};
use s3s::{S3Result, s3_error};

use super::text;
use crate::adapter::attributes::Key;
use crate::gateway::limits;
use crate::{ObjectInfo, PutOptions};

pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// Options that store a request's content headers and `user` metadata.
pub fn of_request(headers: &HeaderMap, user: Option<&Metadata>) -> S3Result<PutOptions> {
    let mut attributes = BTreeMap::new();
    for name in CONTENT_HEADERS {
        let value = match (name, text(headers, name)) {
            ("content-encoding", Some(codings)) => without_aws_chunked(codings),
            (_, value) => value.map(str::to_owned),
        };
        attributes.extend(value.map(|value| (Key::Header(name).stored(), value)));
    }
    for (key, value) in user.into_iter().flatten() {
        attributes.insert(Key::User(key).stored(), value.clone());
    }
    let size: usize = attributes
        .iter()
        .map(|(key, value)| key.len() + value.len() + 4)
        .sum();
    if size > limits::METADATA_BYTES {
        let most = limits::METADATA_BYTES;
        return Err(s3_error!(
            MetadataTooLarge,
            "metadata may take {most} bytes, not {size}"
        ));
    }
    let add = |options: PutOptions, (key, value)| options.attribute(key, value);
    Ok(attributes.into_iter().fold(PutOptions::new(), add))
}

/// That coding is how the body travelled, and says nothing of the object.
fn without_aws_chunked(codings: &str) -> Option<String> {
    let kept = Vec::from_iter(
        codings
            .split(',')
            .filter(|coding| coding.trim() != "aws-chunked"),
    );
    Some(kept.join(",").trim().to_owned()).filter(|kept| !kept.is_empty())
}

/// Options that store the content headers and user metadata of an existing object.
pub fn copied_from(info: &ObjectInfo) -> PutOptions {
    let is_copied = |key: &str| match Key::parse(key) {
        Key::Header(name) => CONTENT_HEADERS.contains(&name),
        Key::User(_) => true,
    };
    let copied = info.attributes.iter().filter(|(key, _)| is_copied(key));
    copied.fold(PutOptions::new(), |options, (key, value)| {
        options.attribute(key, value)
    })
}

/// An object's content headers. Other programs can store values that no header can hold.
pub fn content_headers(info: &ObjectInfo) -> HeaderMap {
    let header = |name| {
        let value = info.attributes.get(&Key::Header(name).stored())?;
        Some((
            HeaderName::from_static(name),
            HeaderValue::from_bytes(value.as_bytes()).ok()?,
        ))
    };
    CONTENT_HEADERS.into_iter().filter_map(header).collect()
}

/// An object's user metadata, and how many keys are left out since they cannot be headers.
pub fn user(info: &ObjectInfo) -> (Metadata, i32) {
    let mut metadata = Metadata::default();
    let mut left_out = 0;
    for (key, value) in &info.attributes {
        match Key::parse(key) {
            Key::User(key) if HeaderName::try_from(key).is_ok() => {
                metadata.insert(key.to_owned(), value.clone());
            }
            Key::User(_) => left_out += 1,
            Key::Header(_) => {}
        }
    }
    (metadata, left_out)
}

/// The MD5 that the gateway stored. Other writers store none, and then it is the version, whose
/// dash tells clients that it is no MD5.
pub fn e_tag(info: &ObjectInfo) -> ETag {
    ETag::Strong(info.e_tag.as_ref().unwrap_or(&info.version).clone())
}

/// In whole seconds, as HTTP compares it, and within the years that its dates can hold.
pub fn modified(info: &ObjectInfo) -> Timestamp {
    const END_OF_YEAR_9999: u64 = 253_402_300_799;
    let since_epoch = info.modified.duration_since(UNIX_EPOCH).unwrap_or_default();
    (UNIX_EPOCH + Duration::from_secs(since_epoch.as_secs().min(END_OF_YEAR_9999))).into()
}

/// A size as S3 has it. The store's largest is far smaller.
pub fn size(info: &ObjectInfo) -> i64 {
    info.size.try_into().unwrap_or(i64::MAX)
}
