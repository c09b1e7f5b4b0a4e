//! An S3 client for a gateway that may die at any moment.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, Utc};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub const ACCESS_KEY: &str = "loopback-key";
pub const SECRET_KEY: &str = "loopback-secret";
const PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// Paths and the values of a query must need no escaping.
#[derive(Clone)]
pub struct Request {
    method: &'static str,
    path: String,
    query: BTreeMap<&'static str, String>,
    headers: BTreeMap<&'static str, String>,
    body: Vec<u8>,
}

impl Request {
    pub fn new(method: &'static str, path: &str) -> Self {
        Self {
            method,
            path: format!("/{path}"),
            query: BTreeMap::new(),
            headers: BTreeMap::new(),
            body: Vec::new(),
        }
    }

    pub fn put(path: &str, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self {
            body,
            ..Self::new("PUT", path)
        }
    }

    pub fn begin_upload(path: &str) -> Self {
        Self::new("POST", path).query("uploads", "")
    }

    pub fn part(path: &str, id: &str, number: usize, body: &[u8]) -> Self {
        Self::put(path, body)
            .query("uploadId", id)
            .query("partNumber", number)
    }

    /// For the parts numbered from 1 that have these e-tags.
    pub fn complete(path: &str, id: &str, e_tags: &[String]) -> Self {
        let part = |(number, e_tag)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{e_tag}</ETag></Part>")
        };
        let parts = String::from_iter((1..).zip(e_tags).map(part));
        let body = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>").into();
        Self {
            body,
            ..Self::new("POST", path).query("uploadId", id)
        }
    }

    fn query(mut self, name: &'static str, value: impl ToString) -> Self {
        self.query.insert(name, value.to_string());
        self
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.insert(name, value.to_string());
        self
    }

    pub fn send(&self, address: SocketAddr) -> io::Result<Response> {
        self.begin(address)?.finish()
    }

    /// Sends all but the last byte of the body.
    pub fn begin(&self, address: SocketAddr) -> io::Result<UnderWay> {
        let mut stream = TcpStream::connect(address)?;
        // So that a fault shows as a failure, and not as a test that never ends.
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        stream.set_nodelay(true)?;
        stream.write_all(self.head(address).as_bytes())?;
        let (most, rest) = self.body.split_at(self.body.len().saturating_sub(1));
        // A gateway may refuse a request before it has the body, and its answer then says why.
        let _ = stream.write_all(most);
        let rest = rest.to_vec();
        Ok(UnderWay { stream, rest })
    }

    fn head(&self, address: SocketAddr) -> String {
        let now = DateTime::<Utc>::from(SystemTime::now());
        let time = now.format("%Y%m%dT%H%M%SZ").to_string();
        let mut headers = self.headers.clone();
        headers.insert("host", address.to_string());
        headers.insert("x-amz-content-sha256", PAYLOAD.into());
        headers.insert("x-amz-date", time.clone());
        let names = Vec::from_iter(headers.keys().copied()).join(";");
        let lines = String::from_iter(
            headers
                .iter()
                .map(|(name, value)| format!("{name}:{value}\n")),
        );
        let pairs = self
            .query
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        let query = Vec::from_iter(pairs).join("&");

        let canonical = [self.method, &self.path, &query, &lines, &names, PAYLOAD].join("\n");
        let scope = format!("{}/test/s3/aws4_request", &time[..8]);
        let hash = hex::encode(Sha256::digest(canonical));
        let key = scope
            .split('/')
            .fold(format!("AWS4{SECRET_KEY}").into_bytes(), mac);
        let signature = hex::encode(mac(
            key,
            &format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}"),
        ));
        format!(
            "{} {}?{query} HTTP/1.1\r\n{}connection: close\r\ncontent-length: {}\r\n\
             authorization: AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, \
             SignedHeaders={names}, Signature={signature}\r\n\r\n",
            self.method,
            self.path,
            lines.replace('\n', "\r\n"),
            self.body.len()
        )
    }
}

fn mac(key: Vec<u8>, text: &str) -> Vec<u8> {
    let mac = Hmac::<Sha256>::new_from_slice(&key).unwrap();
    mac.chain_update(text).finalize().into_bytes().to_vec()
}

pub struct UnderWay {
    stream: TcpStream,
    rest: Vec<u8>,
}

impl UnderWay {
    /// An answer that is cut short is an error.
    pub fn finish(mut self) -> io::Result<Response> {
        let _ = self.stream.write_all(&self.rest);
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert_ne!(error.kind(), ErrorKind::WouldBlock, "the gateway hangs");
            return Err(error);
        }
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n");
        let body = bytes.split_off(end.ok_or(ErrorKind::UnexpectedEof)? + 4);
        let head = String::from_utf8(bytes).unwrap();
        let status = head[9..12].parse().unwrap();
        let response = Response { status, head, body };
        let is_whole = match response.header("content-length").parse::<usize>() {
            Ok(length) => length == response.body.len(),
            Err(_) => response.body.is_empty() || response.body.ends_with(b"0\r\n\r\n"),
        };
        if !is_whole {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(response)
    }
}

pub struct Response {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Response {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        let mut pairs = self.head.lines().filter_map(|line| line.split_once(": "));
        pairs.find(|pair| pair.0 == name).map_or("", |pair| pair.1)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The text in the first XML element of this name. Empty if there is none.
    pub fn element(&self, name: &str) -> String {
        let xml = self.text();
        let rest = xml.split(&format!("<{name}>")).nth(1).unwrap_or_default();
        rest.split('<').next().unwrap().to_owned()
    }

    pub fn is_ok(&self) -> bool {
        (200..300).contains(&self.status)
    }
}
