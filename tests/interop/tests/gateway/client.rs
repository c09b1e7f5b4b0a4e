//! An S3 client of one request a connection, with its own signatures of version 4.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, Utc};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use urlencoding::encode;

pub const ACCESS_KEY: &str = env!("LOOPBACK_ACCESS_KEY_ID");
pub const SECRET_KEY: &str = env!("LOOPBACK_SECRET_ACCESS_KEY");
pub const CONTENT_SHA256: &str = "x-amz-content-sha256";

#[derive(Clone, Copy, Debug)]
pub enum Signing {
    Header,
    /// In the query, good for a minute.
    Presigned,
    Unsigned,
}

#[derive(Clone, Debug)]
pub struct Request {
    address: SocketAddr,
    pub method: &'static str,
    path: String,
    query: BTreeMap<String, String>,
    headers: BTreeMap<String, String>,
    body: Vec<u8>,
    is_chunked: bool,
    pub signing: Signing,
    pub keys: (&'static str, &'static str),
    pub signed_at: SystemTime,
    /// Lines that are added to the head after it is signed.
    pub unsigned_lines: String,
}

impl Request {
    /// `path` is the bucket and the key, not yet encoded.
    pub fn new(address: SocketAddr, method: &'static str, path: &str) -> Self {
        Self {
            address,
            method,
            path: format!("/{}", encode(path).replace("%2F", "/")),
            query: BTreeMap::new(),
            headers: BTreeMap::from([("host".into(), address.to_string())]),
            body: Vec::new(),
            is_chunked: false,
            signing: Signing::Header,
            keys: (ACCESS_KEY, SECRET_KEY),
            signed_at: SystemTime::now(),
            unsigned_lines: String::new(),
        }
    }

    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.insert(name.into(), value.to_string());
        self
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self
    }

    /// The body is sent in chunks that each have a signature.
    pub fn in_signed_chunks(mut self) -> Self {
        self.is_chunked = true;
        let length = self.body.len();
        self.header(CONTENT_SHA256, "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")
            .header("x-amz-decoded-content-length", length)
    }

    pub fn presigned(mut self) -> Self {
        self.signing = Signing::Presigned;
        self
    }

    pub fn send(self) -> Response {
        let (mut stream, body) = self.send_head();
        stream.write_all(&body).unwrap();
        Response::read(stream)
    }

    /// Returns when the gateway has accepted the request and asks for its body.
    pub fn send_when_asked(self) -> UnderWay {
        let (mut stream, body) = self.header("expect", "100-continue").send_head();
        let mut answer = [0; 25];
        stream.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"HTTP/1.1 100 Continue\r\n\r\n");
        UnderWay(stream, body)
    }

    /// Gives the connection, and the body that is still to be sent.
    pub fn send_head(mut self) -> (TcpStream, Vec<u8>) {
        self.sign();
        let (method, path, query) = (self.method, &self.path, self.query_text());
        let mut head = format!("{method} {path}?{query} HTTP/1.1\r\nconnection: close\r\n");
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        head += &format!(
            "{}content-length: {}\r\n\r\n",
            self.unsigned_lines,
            self.body.len()
        );
        let mut stream = connect(self.address);
        stream.write_all(head.as_bytes()).unwrap();
        (stream, self.body)
    }

    fn query_text(&self) -> String {
        let pair =
            |(name, value): (&String, &String)| format!("{}={}", encode(name), encode(value));
        Vec::from_iter(self.query.iter().map(pair)).join("&")
    }

    fn signed_headers(&self) -> String {
        Vec::from_iter(self.headers.keys().map(String::as_str)).join(";")
    }

    fn sign(&mut self) {
        let time = DateTime::<Utc>::from(self.signed_at)
            .format("%Y%m%dT%H%M%SZ")
            .to_string();
        let scope = format!("{}/Any_Region/s3/aws4_request", &time[..8]);
        let credential = format!("{}/{scope}", self.keys.0);
        match self.signing {
            Signing::Unsigned => {}
            Signing::Header => {
                let hash = hex::encode(Sha256::digest(&self.body));
                let hash = self
                    .headers
                    .entry(CONTENT_SHA256.into())
                    .or_insert(hash)
                    .clone();
                self.headers.insert("x-amz-date".into(), time.clone());
                let (names, signature) =
                    (self.signed_headers(), self.signature(&time, &scope, &hash));
                if self.is_chunked {
                    self.body = self.signed_chunks(&time, &scope, signature.clone());
                }
                let fields = format!(
                    "Credential={credential}, SignedHeaders={names}, Signature={signature}"
                );
                self.headers
                    .insert("authorization".into(), format!("AWS4-HMAC-SHA256 {fields}"));
            }
            Signing::Presigned => {
                let fields = [
                    ("X-Amz-Algorithm", "AWS4-HMAC-SHA256".into()),
                    ("X-Amz-Credential", credential),
                    ("X-Amz-Date", time.clone()),
                    ("X-Amz-SignedHeaders", self.signed_headers()),
                ];
                self.query
                    .entry("X-Amz-Expires".into())
                    .or_insert("60".into());
                self.query
                    .extend(fields.map(|(name, value)| (name.into(), value)));
                let signature = self.signature(&time, &scope, "UNSIGNED-PAYLOAD");
                self.query.insert("X-Amz-Signature".into(), signature);
            }
        }
    }

    fn signature(&self, time: &str, scope: &str, payload: &str) -> String {
        let lines = String::from_iter(
            self.headers
                .iter()
                .map(|(name, value)| format!("{name}:{value}\n")),
        );
        let (query, names) = (self.query_text(), self.signed_headers());
        let canonical = [self.method, &self.path, &query, &lines, &names, payload].join("\n");
        let text = format!(
            "AWS4-HMAC-SHA256\n{time}\n{scope}\n{}",
            hex::encode(Sha256::digest(canonical))
        );
        self.sign_text(scope, &text)
    }

    fn signed_chunks(&self, time: &str, scope: &str, mut previous: String) -> Vec<u8> {
        let mut body = Vec::new();
        for chunk in self.body.chunks(100_000).chain([&[][..]]) {
            let [nothing, hash] = [&[][..], chunk].map(|bytes| hex::encode(Sha256::digest(bytes)));
            previous = self.sign_text(
                scope,
                &format!(
                    "AWS4-HMAC-SHA256-PAYLOAD\n{time}\n{scope}\n{previous}\n{nothing}\n{hash}"
                ),
            );
            body.extend(
                [
                    format!("{:x};chunk-signature={previous}\r\n", chunk.len()).as_bytes(),
                    chunk,
                    b"\r\n",
                ]
                .concat(),
            );
        }
        body
    }

    fn sign_text(&self, scope: &str, text: &str) -> String {
        let mac = |key: Vec<u8>, text: &str| {
            let mac = Hmac::<Sha256>::new_from_slice(&key)
                .unwrap()
                .chain_update(text);
            mac.finalize().into_bytes().to_vec()
        };
        let key = scope
            .split('/')
            .fold(format!("AWS4{}", self.keys.1).into_bytes(), mac);
        hex::encode(mac(key, text))
    }
}

pub struct UnderWay(TcpStream, Vec<u8>);

impl UnderWay {
    pub fn finish(mut self) -> Response {
        self.0.write_all(&self.1).unwrap();
        Response::read(self.0)
    }
}

/// A connection on which a fault shows as a failure, and not as a test that never ends.
pub fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(120)))
        .unwrap();
    stream
}

pub struct Response {
    pub status: u16,
    headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Response {
    pub fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let end = bytes
            .windows(4)
            .position(|four| four == b"\r\n\r\n")
            .unwrap();
        let head = str::from_utf8(&bytes[..end]).unwrap();
        let headers = head.lines().filter_map(|line| line.split_once(": "));
        Self {
            status: head[9..12].parse().unwrap(),
            headers: headers
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            body: bytes[end + 4..].to_vec(),
        }
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The text in each element with this name.
    pub fn all(&self, name: &str) -> Vec<String> {
        let (xml, open, close) = (self.text(), format!("<{name}>"), format!("</{name}>"));
        let unescape = |rest: &str| {
            let references = [
                ("&lt;", "<"),
                ("&gt;", ">"),
                ("&quot;", "\""),
                ("&apos;", "'"),
                ("&#13;", "\r"),
                ("&amp;", "&"),
            ];
            let text = rest.split(&close).next().unwrap().replace('\r', "\n");
            references
                .iter()
                .fold(text, |text, (from, to)| text.replace(from, to))
        };
        xml.split(&open).skip(1).map(unescape).collect()
    }

    /// Empty if there is no such element.
    pub fn first(&self, name: &str) -> String {
        self.all(name).into_iter().next().unwrap_or_default()
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(
            (200..300).contains(&self.status),
            "{} {}",
            self.status,
            self.text()
        );
        self
    }

    #[track_caller]
    pub fn fails(&self, status: u16, code: &str) {
        assert_eq!(
            (self.status, &*self.first("Code")),
            (status, code),
            "{:.300}",
            self.text()
        );
    }
}
