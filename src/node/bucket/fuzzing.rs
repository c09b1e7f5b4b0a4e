//! Ways in for the fuzz targets to what a bucket node parses. No request is sent.

use reqwest::StatusCode;
use reqwest::header::{CONTENT_LENGTH, CONTENT_RANGE, HeaderMap, HeaderName, RANGE};

use super::address::Address;
use super::answer;
use super::fault::Fault;
use super::lease::survey::Holder;
use super::listing::Page;
use super::removal::Outcome;

/// The prefix that was asked for.
const PREFIX: &str = "n/";
/// The server's time: the start of 2027.
const NOW: i64 = 1_798_761_600;

/// An address holds no password, and its prefix stays inside its bucket.
pub(crate) fn address(url: &str) {
    let Ok(address) = Address::parse(url) else {
        return;
    };
    assert!(address.prefix.is_empty() || address.prefix.ends_with('/'));
    assert!(address.prefix.split('/').all(|part| part != ".."));
    assert!(address.endpoint.is_none_or(|url| url.password().is_none()));
}

/// An answer, as a line with its status, lines `name: value`, an empty line and its body. A header
/// `range` stands for the one that was sent.
pub fn bucket_answer(bytes: &[u8]) {
    let head_bytes = bytes.windows(2).position(|pair| pair == b"\n\n");
    let (head, body) = match head_bytes {
        Some(length) => (&bytes[..length], &bytes[length + 2..]),
        None => (&[][..], bytes),
    };
    let text = String::from_utf8_lossy(body);
    if let Some((status, headers)) = head_of(head) {
        let region = headers.get("x-amz-bucket-region");
        let region = region.and_then(|region| region.to_str().ok());
        check_fault(Fault::of_answer(status.as_u16(), &text, region));
        check_file(status, headers);
    }
    check_listing(body, &text);
    if let Err(fault) = answer::parse::<Outcome>(body, "DeleteResult") {
        check_fault(fault);
    }
    assert_eq!(
        answer::expect_nothing(body).is_ok(),
        body.trim_ascii().is_empty()
    );
    check_lease_path(&text);
    if let Some(holder) = Holder::of_record(body) {
        assert_eq!(Holder::of_record(holder.record(1).as_bytes()), Some(holder));
    }
}

fn head_of(head: &[u8]) -> Option<(StatusCode, HeaderMap)> {
    let mut lines = str::from_utf8(head).ok()?.lines();
    let status = lines.next()?.parse().ok()?;
    let header = |line: &str| {
        let (name, value) = line.split_once(": ")?;
        Some((name.parse::<HeaderName>().ok()?, value.parse().ok()?))
    };
    Some((status, lines.filter_map(header).collect()))
}

/// A message is one short line, whatever the server said.
fn check_fault(fault: Fault) {
    let message = fault.to_string();
    assert!(message.len() < 200 && message.is_ascii() && !message.contains(char::is_control));
}

/// What is taken for the answer to a range says which range it is.
fn check_file(status: StatusCode, mut headers: HeaderMap) {
    let asked = headers.remove(RANGE);
    let length = headers.get(CONTENT_LENGTH);
    let length = length.and_then(|length| length.to_str().ok()?.parse().ok());
    match answer::file_status(asked.as_ref(), status, length, &mut headers) {
        Ok(_) => assert!(asked.is_none() || headers.contains_key(CONTENT_RANGE)),
        Err(fault) => check_fault(fault),
    }
}

/// A page has only keys that were asked for, and is refused without its end.
fn check_listing(body: &[u8], text: &str) {
    let page = match Page::parse(body, PREFIX) {
        Ok(page) => page,
        Err(fault) => return check_fault(fault),
    };
    for entry in page.contents {
        check_lease_path(entry.key.strip_prefix(PREFIX).unwrap());
        assert!(entry.listed(Some(NOW)).age.as_secs() < NOW as u64);
    }
    // The root's name comes a second time in its closing tag, if not before.
    let (end, _) = text.match_indices("ListBucketResult").nth(1).unwrap();
    assert!(Page::parse(&text.as_bytes()[..end], PREFIX).is_err());
}

/// The file of a lease has one spelling, and a term that cannot keep others waiting long.
fn check_lease_path(path: &str) {
    if let Some(holder) = Holder::of_path(path) {
        assert!(holder.believed_term().as_secs() <= 60);
        assert_eq!(Holder::of_path(&holder.bid()).as_ref(), Some(&holder));
        assert_eq!(Holder::of_path(&holder.renewal()), Some(holder));
    }
}
