//! Ways in for the fuzz targets of the gateway's own parsers.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::TryStreamExt;
use hyper::Request;
use hyper::http::request::Parts;
use s3s::S3Result;
use tokio::runtime::{Builder, Runtime};

use super::asked::Asked;
use super::headers::checksum::{Algorithm, Checksum};
use super::headers::tags::Tags;
use super::headers::{conditions, metadata, parts, text};
use super::http::admission::{admit, admit_if};
use super::http::body::RequestBody;
use super::peer::Peer;
use super::signature::{Keys, Payload, Signed};
use crate::{Layout, ObjectInfo, Store};

/// The head of a request, as a line `METHOD URI` and lines `name: value`. No input knows the secret,
/// so none may be admitted. It is then read as if it were signed.
///
/// `@TIME`, `@DATE` and `@SOON` stand for the present, so that a signature can be new enough to be checked.
pub fn s3_head(input: &str) {
    let now = SystemTime::now();
    let time = chrono::DateTime::<chrono::Utc>::from(now)
        .format("%Y%m%dT%H%M%SZ")
        .to_string();
    let soon = now.duration_since(UNIX_EPOCH).unwrap().as_secs() + 60;
    let input = input
        .replace("@TIME", &time)
        .replace("@DATE", &time[..8])
        .replace("@SOON", &soon.to_string());
    let Some(mut head) = head_of(&input) else {
        return;
    };
    let mut keys = Keys::default();
    keys.add("key", "no input knows this secret", true).unwrap();
    let domains = ["s3.test".to_owned()];
    assert!(admit(&mut head.clone(), &Peer::new(), &keys, &domains).is_err());

    let Ok(asked) = admit_unsigned(&mut head, &domains) else {
        return;
    };
    let mut headers = head.headers;
    headers.extend(asked.own_headers);
    let _ = Tags::of_request(&headers);
    let _ = Algorithm::of_request(&headers);
    let _ = metadata::of_request(&headers, None);

    // Another program may have stored any text in the gateway's attributes.
    let mut info = SAMPLE.clone();
    info.e_tag = text(&headers, "etag").map(str::to_owned);
    for name in headers.keys() {
        let value = text(&headers, name.as_str()).unwrap_or_default();
        info.attributes
            .insert(format!("http:{name}"), value.to_owned());
    }
    let _ = conditions::check_read(&headers, &info);
    let _ = conditions::check_source(&headers, &info);
    conditions::allows_range(&headers, &info);
    Tags::stored(&info);
    Checksum::shown(&info);
    for number in [0, 1, 3] {
        if let Ok(range) = parts::range(&info, number) {
            assert!(range.start <= range.end && range.end <= info.size);
        }
    }
}

static SAMPLE: LazyLock<ObjectInfo> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::create(directory.path().join("store"), Layout::default()).unwrap();
    store.put("object", [0; 100]).unwrap();
    store.stat("object").unwrap()
});

fn head_of(input: &str) -> Option<Parts> {
    let mut lines = input.lines();
    let (method, uri) = lines.next()?.split_once(' ')?;
    let mut request = Request::builder().method(method).uri(uri);
    for (name, value) in lines.filter_map(|line| line.split_once(": ")) {
        request = request.header(name, value);
    }
    Some(request.body(()).ok()?.into_parts().0)
}

fn admit_unsigned(head: &mut Parts, domains: &[String]) -> S3Result<Asked> {
    let signed = Signed {
        may_write: true,
        region: None,
        payload: Payload::Plain(None),
    };
    admit_if(head, &Peer::new(), domains, |_, _, _| Ok(signed)).map(|(asked, _)| asked)
}

/// A body in `aws-chunked` that claims `length` bytes of content, and arrives in pieces of `step`
/// bytes. It gives just that many bytes or fails, and alike however it is cut.
pub fn s3_body(length: u8, step: u8, body: &[u8]) {
    let whole = decode(length, body, body.len().max(1));
    assert!(
        whole
            .as_ref()
            .is_none_or(|content| content.len() == usize::from(length))
    );
    assert_eq!(decode(length, body, usize::from(step.max(1))), whole);
}

fn decode(length: u8, body: &[u8], step: usize) -> Option<Vec<u8>> {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
    let mut head = head_of(&format!("PUT /a/b\nx-amz-decoded-content-length: {length}"))?;
    let asked = Arc::new(admit_unsigned(&mut head, &[]).unwrap());
    let piece = |bytes: &[u8]| Ok::<_, std::io::Error>(bytes::Bytes::copy_from_slice(bytes));
    let pieces = futures_util::stream::iter(Vec::from_iter(body.chunks(step).map(piece)));
    let sent = s3s::dto::StreamingBlob::wrap(pieces).into();
    let idle = Duration::from_secs(60);
    let content = RequestBody::new(
        sent,
        Payload::Chunked(None),
        &mut head.headers,
        &asked,
        idle,
    );
    let pieces = s3s::Body::http_body(content.unwrap()).try_collect::<Vec<_>>();
    RUNTIME.block_on(pieces).ok().map(|pieces| pieces.concat())
}
