//! What S3 says in headers: an object's `metadata`, its `checksum`, `tags` and `parts`, and `conditions` on it.

pub(super) mod checksum;
pub(super) mod conditions;
pub(super) mod metadata;
pub(super) mod parts;
pub(super) mod tags;

use hyper::HeaderMap;

/// A header's value, unless it is absent, empty or not text.
pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = str::from_utf8(headers.get(name)?.as_bytes()).ok()?;
    Some(value.trim()).filter(|value| !value.is_empty())
}
