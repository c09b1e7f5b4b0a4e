//! The way in for the fuzz target of the gateway's own parsers. Nothing listens, and no store is opened.
//!
//! An input is a request: a line `METHOD URI`, lines `name: value`, an empty line and the body. No
//! fuzzer could guess a signature, so these words stand for what a client would work out:
//!
//! | Word | Stands for |
//! |---|---|
//! | `@TIME`, `@DATE`, `@SOON` | the present, its day, and a minute from now in seconds |
//! | `@HASH` | the SHA-256 of the body |
//! | `@LIST` | the names of the headers |
//! | `@SIG4`, `@SIG2` | the signature of that version. In a body, that of a chunk or of the trailers |

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use hmac::{Hmac, KeyInit, Mac};
use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use hyper::{HeaderMap, Request};
use s3s::dto::StreamingBlob;
use sha1::Sha1;
use sha2::{Digest, Sha256};
use tokio::runtime::{Builder, Runtime};
use url::form_urlencoded;
use urlencoding::encode;

use super::asked::Asked;
use super::headers::checksum::{Algorithm, Checksum};
use super::headers::tags::Tags;
use super::headers::{conditions, metadata, parts, text};
use super::http::admission::admit;
use super::http::body::RequestBody;
use super::peer::Peer;
use super::signature::{Keys, Payload, SIGNATURES};
use crate::adapter::attributes::Key;
use crate::{Name, ObjectInfo, ObjectKind};

const SECRET: &str = "the secret of the client";
const DOMAIN: &str = "s3.test";

/// A request is admitted only under the secret that signed it, and then without its signature. Its
/// body gives the length that it claims or fails, and does alike wherever it is cut.
pub fn s3_request(input: &[u8]) {
    let (head, body) = match input.windows(2).position(|pair| pair == b"\n\n") {
        Some(length) => (&input[..length], &input[length + 2..]),
        None => (input, &[][..]),
    };
    let mut client = Client::new();
    let Some(head) = client.sign_head(head, body) else {
        return;
    };
    check_headers(&head.headers);
    let Some(admitted) = Admitted::under(SECRET, &head) else {
        return;
    };
    assert!(Admitted::under("another secret", &head).is_none());
    assert!(!admitted.head.headers.contains_key(AUTHORIZATION));
    let is_signature = |name: &str| SIGNATURES.contains(&name);
    assert!(
        !parameters(&admitted.head)
            .iter()
            .any(|(name, _)| is_signature(name))
    );

    let body = client.sign_body(body);
    let content = admitted.receive(&body, 0);
    if !body.is_empty() {
        let cut = crate::shard::crc64(input) as usize % body.len();
        assert_eq!(
            Admitted::under(SECRET, &head).unwrap().receive(&body, cut),
            content
        );
    }
}

struct Admitted {
    head: Parts,
    asked: Asked,
    payload: Payload,
}

impl Admitted {
    fn under(secret: &str, head: &Parts) -> Option<Self> {
        let mut keys = Keys::default();
        keys.add("key", secret, true).unwrap();
        let mut head = head.clone();
        let (asked, payload) = admit(&mut head, &Peer::new(), &keys, &[DOMAIN.into()]).ok()?;
        Some(Self {
            head,
            asked,
            payload,
        })
    }

    /// The content of a `body` that arrives in two pieces.
    fn receive(self, body: &[u8], cut: usize) -> Option<Vec<u8>> {
        static RUNTIME: LazyLock<Runtime> =
            LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
        let mut headers = self.head.headers;
        let pieces = [&body[..cut], &body[cut..]].map(Bytes::copy_from_slice);
        let sent = StreamingBlob::wrap(stream::iter(pieces.map(std::io::Result::Ok))).into();
        let asked = Arc::new(self.asked);
        let idle = Duration::from_secs(60);
        let received = RequestBody::new(sent, self.payload, &mut headers, &asked, idle).ok()?;
        let pieces = s3s::Body::http_body(received).try_collect::<Vec<_>>();
        let content = RUNTIME.block_on(pieces).ok()?.concat();
        if let Some(claimed) = text(&headers, "x-amz-decoded-content-length") {
            assert_eq!(claimed.parse(), Ok(content.len()));
        }
        Some(content)
    }
}

/// The headers are read as a request's, and as an object's attributes, where another program may
/// have stored any text.
fn check_headers(headers: &HeaderMap) {
    assert!(
        Tags::of_request(headers)
            .ok()
            .is_none_or(|tags| tags.0.len() <= 10)
    );
    if let Ok(Some(algorithm)) = Algorithm::of_request(headers) {
        assert_eq!(Algorithm::parse(algorithm.name()).ok(), Some(algorithm));
    }
    let user = headers.keys().filter_map(|name| {
        let key = name.as_str().strip_prefix("x-amz-meta-")?;
        Some((key.to_owned(), text(headers, name.as_str())?.to_owned()))
    });
    let _ = metadata::of_request(headers, Some(&user.collect()));

    let info = object_with(headers);
    let _ = conditions::check_read(headers, &info);
    let _ = conditions::check_source(headers, &info);
    conditions::allows_range(headers, &info);
    Tags::stored(&info);
    Checksum::shown(&info);
    let number = text(headers, "part").and_then(|number| number.parse().ok());
    if let Some(Ok(range)) = number.map(|number| parts::range(&info, number)) {
        assert!(range.start <= range.end && range.end <= info.size);
    }
}

fn object_with(headers: &HeaderMap) -> ObjectInfo {
    let attribute = |name| Some((Key::Header(name).stored(), text(headers, name)?.to_owned()));
    let names = ["cache-control", "s3-checksum", "s3-parts", "s3-tags"];
    ObjectInfo {
        name: Name::new(b"object").unwrap(),
        size: 100,
        kind: ObjectKind::File,
        mode: 0o600,
        modified: UNIX_EPOCH + Duration::from_secs(1_000_000_000),
        version: "1-0".into(),
        checksum: 0,
        attributes: names.into_iter().filter_map(attribute).collect(),
        since: None,
        until: None,
        kept: None,
        source: None,
        e_tag: text(headers, "etag").map(str::to_owned),
    }
}

/// Signs as S3's manual says, in the region `r`.
struct Client {
    now: SystemTime,
    time: String,
    scope: String,
    key: Vec<u8>,
    /// The last signature, which that of the next chunk covers.
    previous: String,
}

impl Client {
    fn new() -> Self {
        let now = SystemTime::now();
        let time = chrono::DateTime::<chrono::Utc>::from(now)
            .format("%Y%m%dT%H%M%SZ")
            .to_string();
        let scope = format!("{}/r/s3/aws4_request", &time[..8]);
        let first_key = format!("AWS4{SECRET}").into_bytes();
        let key = scope
            .split('/')
            .fold(first_key, |key, step| mac(&key, step));
        Self {
            now,
            time,
            scope,
            key,
            previous: String::new(),
        }
    }

    fn sign_head(&mut self, head: &[u8], body: &[u8]) -> Option<Parts> {
        let lines = head.split(|&byte| byte == b'\n').skip(1);
        let names = lines
            .filter_map(header_of)
            .map(|(name, _)| String::from_utf8_lossy(name));
        let names = Vec::from_iter(names.filter(|name| name != "authorization"));
        let soon = self.now.duration_since(UNIX_EPOCH).unwrap().as_secs() + 60;
        let head = fill(head, |word| match word {
            b"TIME" => Some(self.time.clone()),
            b"DATE" => Some(self.time[..8].to_owned()),
            b"SOON" => Some(soon.to_string()),
            b"HASH" => Some(hash(body)),
            b"LIST" => Some(names.join(";")),
            _ => None,
        });
        let unsigned = parse_head(&head)?;
        parse_head(&fill(&head, |word| match word {
            b"SIG4" => Some(self.sign_version_4(&unsigned, &names.join(";"))),
            b"SIG2" => Some(sign_version_2(&unsigned, soon)),
            _ => None,
        }))
    }

    fn sign_version_4(&mut self, head: &Parts, names: &str) -> String {
        let mut parameters = parameters(head);
        let payload = match parameters.remove(SIGNATURES[0]) {
            Some(_) => "UNSIGNED-PAYLOAD",
            None => text(&head.headers, "x-amz-content-sha256").unwrap_or_default(),
        };
        let pair =
            |(name, value): (&String, &String)| format!("{}={}", encode(name), encode(value));
        let query = Vec::from_iter(parameters.iter().map(pair)).join("&");
        let line = |name| {
            let value = text(&head.headers, name).unwrap_or_default();
            (name, format!("{name}:{value}\n"))
        };
        let lines =
            String::from_iter(BTreeMap::from_iter(names.split(';').map(line)).into_values());
        let path = head.uri.path();
        let request = format!(
            "{}\n{path}\n{query}\n{lines}\n{names}\n{payload}",
            head.method
        );
        self.sign("", &hash(request.as_bytes()))
    }

    fn sign_body(&mut self, mut body: &[u8]) -> Vec<u8> {
        let mut signed = Vec::new();
        let mut last_line: &[u8] = &[];
        while let Some(line) = body.split_inclusive(|&byte| byte == b'\n').next() {
            body = &body[line.len()..];
            signed.extend(fill(line, |word| {
                (word == b"SIG4").then(|| match chunk_after(line, body) {
                    Some(chunk) => {
                        self.sign_next("-PAYLOAD", &format!("{}\n{}", hash(b""), hash(chunk)))
                    }
                    None => self.sign_next("-TRAILER", &hash(&[last_line, b"\n"].concat())),
                })
            }));
            last_line = line.trim_ascii_end();
        }
        signed
    }

    fn sign_next(&mut self, kind: &str, hashes: &str) -> String {
        self.sign(kind, &format!("{}\n{hashes}", self.previous))
    }

    fn sign(&mut self, kind: &str, lines: &str) -> String {
        let text = format!(
            "AWS4-HMAC-SHA256{kind}\n{}\n{}\n{lines}",
            self.time, self.scope
        );
        self.previous = hex::encode(mac(&self.key, &text));
        self.previous.clone()
    }
}

/// It is right for a URL that has no headers or parameters to sign.
fn sign_version_2(head: &Parts, expires: u64) -> String {
    let text = format!("{}\n\n\n{expires}\n{}", head.method, head.uri.path());
    let mac = Hmac::<Sha1>::new_from_slice(SECRET.as_bytes()).unwrap();
    let signature = mac.chain_update(text).finalize().into_bytes();
    encode(&base64_simd::STANDARD.encode_to_string(signature)).into_owned()
}

/// The start of `rest`, if `line` announces a chunk.
fn chunk_after<'a>(line: &[u8], rest: &'a [u8]) -> Option<&'a [u8]> {
    let (size, _) = str::from_utf8(line).ok()?.split_once(';')?;
    rest.get(..usize::from_str_radix(size, 16).ok()?)
}

/// Replaces each `@` and four letters that have a `meaning`.
fn fill(text: &[u8], mut meaning: impl FnMut(&[u8; 4]) -> Option<String>) -> Vec<u8> {
    let mut pieces = text.split(|&byte| byte == b'@');
    let mut filled = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        match piece.first_chunk().and_then(&mut meaning) {
            Some(meant) => filled.extend([meant.as_bytes(), &piece[4..]].concat()),
            None => filled.extend([b"@", piece].concat()),
        }
    }
    filled
}

fn parse_head(head: &[u8]) -> Option<Parts> {
    let mut lines = head.split(|&byte| byte == b'\n');
    let (method, uri) = str::from_utf8(lines.next()?).ok()?.split_once(' ')?;
    let mut request = Request::builder().method(method).uri(uri);
    for (name, value) in lines.filter_map(header_of) {
        request = request.header(name, value);
    }
    Some(request.body(()).ok()?.into_parts().0)
}

fn header_of(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = line.iter().position(|&byte| byte == b':')?;
    Some((&line[..colon], line[colon + 1..].trim_ascii()))
}

fn parameters(head: &Parts) -> BTreeMap<String, String> {
    let query = head.uri.query().unwrap_or_default();
    form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect()
}

fn hash(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn mac(key: &[u8], text: &str) -> Vec<u8> {
    let mac = Hmac::<Sha256>::new_from_slice(key).unwrap();
    mac.chain_update(text).finalize().into_bytes().to_vec()
}
