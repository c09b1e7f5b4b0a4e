//! Whether a success is the answer that was asked for.
//!
//! A proxy, a login page or a server in trouble may say 200 to anything. Believed, such an answer
//! would pass for an empty listing, a damaged file or a finished delete.

use quick_xml::events::Event;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_RANGE, CONTENT_TYPE, ETAG, HeaderMap, HeaderValue};
use serde::de::DeserializeOwned;

use super::fault::Fault;

/// Checks the head of a successful answer to a read of a file, and returns the status that it should
/// have had. `object_store` goes on to compare its range with the one that was asked for.
pub(super) fn file_status(
    asked: Option<&HeaderValue>,
    status: StatusCode,
    length: Option<u64>,
    headers: &mut HeaderMap,
) -> Result<StatusCode, Fault> {
    let names_a_range = asked.is_some() && headers.contains_key(CONTENT_RANGE);
    if names_a_range && length != Some(0) {
        // Some servers send the right range with the status of a whole file.
        return Ok(StatusCode::PARTIAL_CONTENT);
    }
    let content_type = headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let is_page = content_type.is_some_and(|name| name.starts_with(b"text/html"));
    if status != StatusCode::OK || is_page || !headers.contains_key(ETAG) {
        return Err(Fault::nonsense("it is not the file that was asked for"));
    }
    let Some(asked) = asked else {
        return Ok(status);
    };
    // Some servers ignore a range that covers the whole file.
    match (length, last_byte_from_start(asked)) {
        (Some(0), _) => Err(Fault::of_answer(416, "", None)),
        (Some(size), Some(last_asked)) if size - 1 <= last_asked => {
            let range = format!("bytes 0-{}/{size}", size - 1).try_into();
            headers.insert(CONTENT_RANGE, range.map_err(Fault::nonsense)?);
            Ok(StatusCode::PARTIAL_CONTENT)
        }
        _ => Err(Fault::lacking("sends a whole file when asked for a range")),
    }
}

/// The last byte of a `Range` header, if the range begins at the start of the file.
fn last_byte_from_start(range: &HeaderValue) -> Option<u64> {
    range.to_str().ok()?.strip_prefix("bytes=0-")?.parse().ok()
}

/// S3 says 200 before it has done a long job, and may then send an error in place of the result.
pub(super) fn expect_no_error(body: &[u8]) -> Result<(), Fault> {
    match root_of(body).as_deref() {
        Some("Error") => Err(Fault::of_answer(500, &String::from_utf8_lossy(body), None)),
        _ => Ok(()),
    }
}

pub(super) fn expect_nothing(body: &[u8]) -> Result<(), Fault> {
    expect_no_error(body)?;
    if body.trim_ascii().is_empty() {
        Ok(())
    } else {
        Err(Fault::nonsense("it has a body where none belongs"))
    }
}

/// The document in `body`, which must be whole and have this `root`.
pub(super) fn parse<T: DeserializeOwned>(body: &[u8], root: &str) -> Result<T, Fault> {
    expect_no_error(body)?;
    if root_of(body).as_deref() != Some(root) {
        return Err(Fault::nonsense(format!("it is no {root}")));
    }
    // The parser's error may quote the server.
    let malformed = |_| Fault::nonsense(format!("its {root} is cut off or malformed"));
    quick_xml::de::from_reader(body).map_err(malformed)
}

fn root_of(body: &[u8]) -> Option<String> {
    let mut reader = quick_xml::Reader::from_reader(body);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => {
                return String::from_utf8(tag.local_name().as_ref().to_vec()).ok();
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}
