//! Requests to one bucket: retried within bounds, and refused at once while the server is down.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{TryStreamExt, future};
use md5::{Digest, Md5};
use object_store::aws::{AmazonS3, AwsAuthorizer};
use object_store::client::HttpRequest;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use reqwest::Method;
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};

use super::activity::until_silent;
use super::address::Address;
use super::fault::{Cause, Fault};
use super::http::{ServerTime, Transport, read_document};
use super::runtime::jitter;
use super::settings::{Bucket, Settings};
use super::window::Window;
use crate::node::MARKER;
use crate::sync::Unpoisoned;

/// Some servers take only one write to a key in this time.
pub(super) const KEY_WRITE_INTERVAL: Duration = Duration::from_secs(1);
/// The pause before the first retry. It doubles with each.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// The longest pause between two looks at a server that is down.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// The retries after a broken connection, which together pause for under a second.
const LINK_RETRIES: u32 = 4;
/// The retries while the server is failing or overloaded, which together pause for 13 seconds.
const SERVER_RETRIES: u32 = 8;

pub(super) struct Client {
    pub s3: AmazonS3,
    pub timeout: Duration,
    /// What the keys of the node begin with.
    pub prefix: String,
    pub bucket: Bucket,
    pub window: Window,
    /// Whether the server has failed to delete many files in one request.
    pub refuses_batches: AtomicBool,
    transport: Transport,
    /// Why the server counts as down, while it does.
    outage: Mutex<Option<Fault>>,
}

/// Some bytes of a file.
#[derive(Default)]
pub(super) struct Fetched {
    pub chunks: Vec<Bytes>,
    /// The size of the whole file.
    pub size: u64,
}

/// A small file, and what the server says of it.
pub(super) struct Versioned {
    pub content: Vec<u8>,
    pub e_tag: Option<String>,
    /// It was written at least this long ago, by the server's clock alone.
    pub age: Duration,
}

/// The answer to a request about the bucket as a whole.
pub(super) struct Document {
    pub body: Vec<u8>,
    pub server_time: Option<i64>,
}

impl Client {
    pub fn new(address: &Address, timeout: Duration) -> Result<Self, Fault> {
        let refuse = |why: String| Fault::new(ErrorKind::PermissionDenied, why);
        let settings = Settings::new(address, |name| std::env::var(name).ok()).map_err(refuse)?;
        let transport = Transport::new(&settings.bucket.url, settings.ca_bundle.as_deref());
        let transport = transport.map_err(refuse)?;
        let no_retries = RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        };
        let s3 = (settings.builder)
            .with_http_connector(transport.clone())
            .with_retry(no_retries)
            .with_disable_bulk_delete(true)
            .build();
        Ok(Self {
            s3: s3.map_err(|error| refuse(format!("has a wrong S3 setting: {error}")))?,
            timeout,
            prefix: address.prefix.clone(),
            bucket: settings.bucket,
            window: Window::new(),
            refuses_batches: AtomicBool::new(false),
            transport,
            outage: Mutex::default(),
        })
    }

    /// The key of a path below the node's root.
    pub fn key(&self, path: &str) -> Result<Path, Fault> {
        let key = Path::parse(format!("{}{path}", self.prefix));
        key.map_err(|error| Fault::new(ErrorKind::InvalidInput, error.to_string()))
    }

    /// Makes a request once.
    pub async fn once<T, E: Into<Fault>>(
        &self,
        request: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Fault> {
        until_silent(self.timeout, &self.transport.server, request).await
    }

    /// Makes a request that changes nothing.
    pub async fn request<T, E, F>(self: &Arc<Self>, request: impl Fn() -> F) -> Result<T, Fault>
    where
        E: Into<Fault>,
        F: Future<Output = Result<T, E>>,
    {
        let answer = self.retried(Duration::ZERO, || async { Ok(()) }, request);
        answer.await.map_err(Fault::of_read)
    }

    /// Makes a change that is safe to repeat.
    pub async fn change<T, E, F>(self: &Arc<Self>, request: impl Fn() -> F) -> Result<T, Fault>
    where
        E: Into<Fault>,
        F: Future<Output = Result<T, E>>,
    {
        self.change_if(|| async { Ok(()) }, request).await
    }

    /// Makes a change that is safe to repeat, asking `allowed` before each attempt.
    pub async fn change_if<T, E, A, F>(
        self: &Arc<Self>,
        allowed: impl Fn() -> A,
        request: impl Fn() -> F,
    ) -> Result<T, Fault>
    where
        E: Into<Fault>,
        A: Future<Output = Result<(), Fault>>,
        F: Future<Output = Result<T, E>>,
    {
        self.retried(KEY_WRITE_INTERVAL, allowed, request).await
    }

    /// `throttle_pause` is the shortest pause after the server has asked for one.
    async fn retried<T, E, A, F>(
        self: &Arc<Self>,
        throttle_pause: Duration,
        allowed: impl Fn() -> A,
        request: impl Fn() -> F,
    ) -> Result<T, Fault>
    where
        E: Into<Fault>,
        A: Future<Output = Result<(), Fault>>,
        F: Future<Output = Result<T, E>>,
    {
        let mut retries = 0;
        let mut first_failure = None;
        loop {
            allowed().await?;
            if let Some(outage) = self.outage.unpoisoned().clone() {
                return Err(outage);
            }
            let fault = match self.once(request()).await {
                Ok(answer) => return Ok(answer),
                Err(fault) => fault,
            };
            let (most_retries, least_pause) = match fault.cause {
                Cause::Link => (LINK_RETRIES, Duration::ZERO),
                Cause::Server => (SERVER_RETRIES, Duration::ZERO),
                Cause::Throttle => (SERVER_RETRIES, throttle_pause.min(self.timeout / 2)),
                Cause::Silence => (0, Duration::ZERO),
                _ => return Err(fault),
            };
            let pause = jitter(FIRST_PAUSE * (1 << retries)).max(least_pause);
            let spent = first_failure.get_or_insert_with(Instant::now).elapsed();
            if retries >= most_retries || spent + pause > self.timeout {
                // One file that the server cannot serve is no reason to give up the others.
                if fault.cause == Cause::Silence || !self.answers().await {
                    self.begin_outage(&fault);
                }
                return Err(fault);
            }
            retries += 1;
            tokio::time::sleep(pause).await;
        }
    }

    /// Whether the server gives any proper answer about the node's marker.
    async fn answers(&self) -> bool {
        let Ok(key) = self.key(MARKER) else {
            return false;
        };
        let answer = self.once(self.fetch(&key, 0..1)).await;
        let cause = answer.err().map(|fault| fault.cause);
        !matches!(
            cause,
            Some(Cause::Link | Cause::Server | Cause::Throttle | Cause::Silence)
        )
    }

    /// Fails every request at once until the server answers again. A background task polls for
    /// that, so that no caller waits for the server twice.
    fn begin_outage(self: &Arc<Self>, fault: &Fault) {
        if self.outage.unpoisoned().replace(fault.clone()).is_none() {
            tokio::spawn(Self::await_return(Arc::downgrade(self)));
        }
    }

    async fn await_return(client: Weak<Self>) {
        let mut pause = Duration::from_millis(250);
        loop {
            tokio::time::sleep(pause).await;
            let Some(client) = client.upgrade() else {
                return;
            };
            if client.answers().await {
                *client.outage.unpoisoned() = None;
                return;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// The bytes in `range`, or those of them that the file has.
    pub async fn read(self: &Arc<Self>, path: &str, range: Range<u64>) -> Result<Fetched, Fault> {
        let key = self.key(path)?;
        match self.request(|| self.fetch(&key, range.clone())).await {
            Err(fault) if fault.cause == Cause::Range && range.start == 0 => Ok(Fetched::default()),
            result => result,
        }
    }

    async fn fetch(&self, key: &Path, range: Range<u64>) -> Result<Fetched, Fault> {
        let options = GetOptions::new().with_range(Some(range));
        let answer = self.s3.get_opts(key, options).await?;
        let size = answer.meta.size;
        let expected = answer.range.end - answer.range.start;
        let chunks = read_body(answer, expected).await?;
        let sent: u64 = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        if sent != expected {
            return Err(Fault::nonsense(format!(
                "{sent} bytes in place of {expected}"
            )));
        }
        Ok(Fetched { chunks, size })
    }

    /// A small file whole, or the start of a large one. `None` if it is absent.
    pub async fn read_versioned(self: &Arc<Self>, path: &str) -> Result<Option<Versioned>, Fault> {
        let key = self.key(path)?;
        let read = self.request(|| async {
            let answer = self.s3.get_opts(&key, GetOptions::new()).await?;
            let now = answer.extensions.get().map(|&ServerTime(now)| now);
            object_store::Result::<_>::Ok(Versioned {
                age: age(Some(answer.meta.last_modified.timestamp()), now),
                e_tag: answer.meta.e_tag.clone(),
                content: read_body(answer, 1024).await?.concat(),
            })
        });
        match read.await {
            Err(fault) if fault.kind == ErrorKind::NotFound => Ok(None),
            result => result.map(Some),
        }
    }

    /// Makes one attempt to delete a file. A file that is absent is no error.
    pub async fn delete(&self, key: &Path) -> Result<(), Fault> {
        match self.s3.delete(key).await.map_err(Fault::from) {
            Err(fault) if fault.kind != ErrorKind::NotFound => Err(fault),
            _ => Ok(()),
        }
    }

    /// Deletes a few files at once, without asking for the lease.
    pub async fn delete_each(self: &Arc<Self>, paths: &[String]) -> Result<(), Fault> {
        let mut deletes = Vec::new();
        for path in paths {
            let key = self.key(path)?;
            deletes.push(async move { self.change(|| self.delete(&key)).await });
        }
        future::join_all(deletes).await.into_iter().collect()
    }

    /// One attempt at a request about the whole bucket: a `POST` of `body`, or without one a `GET`.
    pub async fn ask_bucket(
        &self,
        query: &[(&str, &str)],
        body: Option<String>,
    ) -> Result<Document, Fault> {
        let unsendable = |why: &dyn std::fmt::Display| {
            Fault::new(
                ErrorKind::InvalidInput,
                format!("cannot make a request: {why}"),
            )
        };
        let mut url = self.bucket.url.clone();
        url.query_pairs_mut().extend_pairs(query);
        // A `+` in a query is a space to some servers and itself to others.
        let url = url.as_str().replace('+', "%20");
        let mut request = HttpRequest::new(Bytes::new().into());
        *request.uri_mut() = url.parse().map_err(|error| unsendable(&error))?;
        if let Some(body) = body {
            let digest = base64_simd::STANDARD.encode_to_string(Md5::digest(&body));
            let digest = digest.try_into().map_err(|error| unsendable(&error))?;
            let headers = request.headers_mut();
            headers.insert("content-md5", digest);
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
            headers.insert(CONTENT_LENGTH, body.len().into());
            *request.method_mut() = Method::POST;
            *request.body_mut() = body.into();
        }
        let credential = self.s3.credentials().get_credential().await?;
        AwsAuthorizer::new(&credential, "s3", &self.bucket.region)
            .with_request_payer(self.bucket.requester_pays)
            .try_authorize(&mut request, None)?;
        let (head, body) = self.transport.exchange(request).await?.into_parts();
        Ok(Document {
            body: read_document(body).await?,
            server_time: head.extensions.get().map(|&ServerTime(now)| now),
        })
    }
}

/// The least time between two readings of the server's clock, which are cut to whole seconds.
pub(super) fn age(written: Option<i64>, now: Option<i64>) -> Duration {
    // A server that does not know when a file was written says 1970.
    let (Some(written @ 1..), Some(now)) = (written, now) else {
        return Duration::ZERO;
    };
    let seconds = now - written - 1;
    Duration::from_secs(seconds.try_into().unwrap_or(0))
}

/// The body of an answer, or its start if it goes on past `most` bytes.
async fn read_body(answer: object_store::GetResult, most: u64) -> object_store::Result<Vec<Bytes>> {
    let mut stream = answer.into_stream();
    let mut chunks = Vec::new();
    let mut size = 0;
    while size <= most
        && let Some(chunk) = stream.try_next().await?
    {
        size += chunk.len() as u64;
        chunks.push(chunk);
    }
    Ok(chunks)
}
