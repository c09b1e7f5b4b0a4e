//! `If-Match` and its kin.

use hyper::HeaderMap;
use hyper::header::{CACHE_CONTROL, ETAG, EXPIRES, HeaderValue, LAST_MODIFIED};
use s3s::dto::{Timestamp, TimestampFormat};
use s3s::{S3Error, S3Result, s3_error};

use super::{metadata, text};
use crate::{Condition, ObjectInfo, Store};

/// Checks the conditions of a get or a head.
pub fn check_read(headers: &HeaderMap, info: &ObjectInfo) -> S3Result {
    match judge(headers, "", info) {
        Verdict::Holds => Ok(()),
        Verdict::Changed => Err(failed()),
        Verdict::Unchanged => Err(not_modified(info)),
    }
}

/// Checks the conditions on the source of a copy.
pub fn check_source(headers: &HeaderMap, info: &ObjectInfo) -> S3Result {
    match judge(headers, "x-amz-copy-source-", info) {
        Verdict::Holds => Ok(()),
        Verdict::Changed | Verdict::Unchanged => Err(failed()),
    }
}

/// Whether to honour a `Range`. A client that resumes must not get the rest of another version.
pub fn allows_range(headers: &HeaderMap, info: &ObjectInfo) -> bool {
    text(headers, "if-range").is_none_or(|known| match date(known) {
        Some(date) => date == metadata::modified(info),
        None => lists(known, info, Match::Strong),
    })
}

/// Checks the conditions of a write to `name`, and gives what the store must check again when it
/// commits.
pub fn for_write(headers: &HeaderMap, store: &Store, name: &str) -> S3Result<Condition> {
    match (text(headers, "if-match"), text(headers, "if-none-match")) {
        (None, None) => Ok(Condition::Always),
        (None, Some("*")) => Ok(Condition::Absent),
        (Some(tags), None) => version_matching(tags, store, name),
        (_, Some(_)) => Err(s3_error!(
            NotImplemented,
            "a write takes `If-None-Match: *` or `If-Match`"
        )),
    }
}

/// The condition that `name` stays as it is, if it now has one of these e-tags.
pub fn version_matching(tags: &str, store: &Store, name: &str) -> S3Result<Condition> {
    let matching = |info: ObjectInfo| lists(tags, &info, Match::Strong).then_some(info.version);
    if let Some(version) = store.stat(name).ok().and_then(matching) {
        return Ok(Condition::Version(version));
    }
    // A client that repeats a request may take this refusal to mean that its first try took effect.
    let version = matching(store.durable_snapshot()?.stat(name)?);
    version.map(Condition::Version).ok_or_else(failed)
}

enum Verdict {
    Holds,
    /// The client wants only what it knows, and this is something else.
    Changed,
    /// The client wants only something new, and this is what it knows.
    Unchanged,
}

/// Where both are given, an e-tag overrules a date.
fn judge(headers: &HeaderMap, prefix: &str, info: &ObjectInfo) -> Verdict {
    let header = |name: &str| text(headers, &format!("{prefix}{name}"));
    let since = |name: &str| header(name).and_then(date);
    let changed = match header("if-match") {
        Some(tags) => !lists(tags, info, Match::Strong),
        None => since("if-unmodified-since").is_some_and(|date| metadata::modified(info) > date),
    };
    let unchanged = match header("if-none-match") {
        Some(tags) => lists(tags, info, Match::Weak),
        None => since("if-modified-since").is_some_and(|date| metadata::modified(info) <= date),
    };
    if changed {
        Verdict::Changed
    } else if unchanged {
        Verdict::Unchanged
    } else {
        Verdict::Holds
    }
}

#[derive(Clone, Copy)]
enum Match {
    Strong,
    Weak,
}

fn lists(tags: &str, info: &ObjectInfo, how: Match) -> bool {
    let actual = metadata::e_tag(info);
    tags.split(',').map(str::trim).any(|tag| {
        let tag = match how {
            Match::Strong => tag,
            Match::Weak => tag.trim_start_matches("W/"),
        };
        tag == "*" || tag.trim_matches('"') == actual.value()
    })
}

/// In any of HTTP's three forms, or in the first with a year before 1970.
fn date(text: &str) -> Option<Timestamp> {
    let parsed = httpdate::parse_http_date(text).ok().map(Timestamp::from);
    parsed.or_else(|| Timestamp::parse(TimestampFormat::HttpDate, text).ok())
}

fn failed() -> S3Error {
    s3_error!(
        PreconditionFailed,
        "a condition of the request does not hold"
    )
}

fn not_modified(info: &ObjectInfo) -> S3Error {
    let mut date = Vec::new();
    let _ = metadata::modified(info).format(TimestampFormat::HttpDate, &mut date);
    let values = [
        (ETAG, metadata::e_tag(info).to_http_header()),
        (LAST_MODIFIED, HeaderValue::from_bytes(&date)),
    ];
    let content = metadata::content_headers(info);
    let for_caches = [CACHE_CONTROL, EXPIRES]
        .into_iter()
        .filter_map(|name| Some((name.clone(), Ok(content.get(name)?.clone()))));
    let mut answer = s3_error!(NotModified);
    answer.set_headers(
        values
            .into_iter()
            .chain(for_caches)
            .filter_map(|(name, value)| Some((name, value.ok()?)))
            .collect(),
    );
    answer
}
