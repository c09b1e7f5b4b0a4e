//! Requests to one bucket: retried within bounds, and refused at once while the server is down.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, RetryConfig};

use super::address::Address;
use super::fault::{Cause, Fault};
use super::http::{ServerTime, Transport, watched};
use super::settings::Settings;
use crate::node::MARKER;
use crate::sync::Unpoisoned;

/// The pause before the first retry. It doubles with each.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// The longest pause between two looks at a server that is down.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A server that is not there is given under a second, and one that asks for patience 13.
const LINK_RETRIES: u32 = 4;
const SERVER_RETRIES: u32 = 8;

pub(super) struct Client {
    pub s3: AmazonS3,
    pub timeout: Duration,
    prefix: String,
    /// Why the server counts as down, while it does.
    outage: Mutex<Option<Fault>>,
}

/// Some bytes of a file.
#[derive(Default)]
pub(super) struct Fetched {
    pub chunks: Vec<Bytes>,
    /// That of the whole file.
    pub size: u64,
}

/// A small file, and what the server says of it.
pub(super) struct Versioned {
    pub content: Vec<u8>,
    pub e_tag: Option<String>,
    /// It was written at least this long ago, by the server's clock alone.
    pub age: Duration,
}

impl Client {
    pub fn new(address: &Address, timeout: Duration) -> Result<Self, Fault> {
        let refuse = |why: String| Fault::new(ErrorKind::PermissionDenied, why);
        let settings = Settings::new(address, |name| std::env::var(name).ok()).map_err(refuse)?;
        let transport = Transport::new(settings.endpoint.as_ref(), settings.ca_bundle.as_deref());
        let no_retries = RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        };
        let s3 = (settings.builder)
            .with_http_connector(transport.map_err(refuse)?)
            .with_retry(no_retries)
            .with_disable_bulk_delete(true)
            .build();
        Ok(Self {
            s3: s3.map_err(|error| refuse(format!("has a wrong S3 setting: {error}")))?,
            timeout,
            prefix: address.prefix.clone(),
            outage: Mutex::default(),
        })
    }

    /// The key of a path below the node's root.
    pub fn key(&self, path: &str) -> Result<Path, Fault> {
        let key = Path::parse(format!("{}{path}", self.prefix));
        key.map_err(|error| Fault::new(ErrorKind::InvalidInput, error.to_string()))
    }

    /// Makes a request that is safe to repeat.
    pub async fn request<T, F>(self: &Arc<Self>, request: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.request_if(|| async { Ok(()) }, request).await
    }

    /// The same, asking `allowed` before each attempt.
    pub async fn request_if<T, A, F>(
        self: &Arc<Self>,
        allowed: impl Fn() -> A,
        request: impl Fn() -> F,
    ) -> Result<T, Fault>
    where
        A: Future<Output = Result<(), Fault>>,
        F: Future<Output = object_store::Result<T>>,
    {
        let (mut retries, mut first_failure) = (0, None);
        loop {
            allowed().await?;
            self.outage.unpoisoned().clone().map_or(Ok(()), Err)?;
            let fault = match watched(self.timeout, request()).await {
                Ok(answer) => return Ok(answer),
                Err(fault) => fault,
            };
            let most = match fault.cause {
                Cause::Link => LINK_RETRIES,
                Cause::Server => SERVER_RETRIES,
                Cause::Silence => 0,
                _ => return Err(fault),
            };
            // Spread out, so that threads that failed together do not return together.
            let spread = 0.5 + f64::from(getrandom::u32().unwrap_or(0) % 512) / 1024.0;
            let pause = (FIRST_PAUSE * (1 << retries)).mul_f64(spread);
            let spent = first_failure.get_or_insert_with(Instant::now).elapsed();
            if retries >= most || spent + pause > self.timeout {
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
        let answer = watched(self.timeout, self.fetch(&key, 0..1)).await;
        let cause = answer.err().map(|fault| fault.cause);
        !matches!(cause, Some(Cause::Link | Cause::Server | Cause::Silence))
    }

    /// Fails every request at once until the server answers again, which is watched for in the
    /// background so that no caller waits for it twice.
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

    async fn fetch(&self, key: &Path, range: Range<u64>) -> object_store::Result<Fetched> {
        let options = GetOptions::new().with_range(Some(range));
        let answer = self.s3.get_opts(key, options).await?;
        let (size, expected) = (answer.meta.size, answer.range.end - answer.range.start);
        let chunks = take(answer, expected).await?;
        match chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>() {
            sent if sent == expected => Ok(Fetched { chunks, size }),
            sent => Err(object_store::Error::Generic {
                store: "S3",
                source: Fault::nonsense(format!("{sent} bytes in place of {expected}")).into(),
            }),
        }
    }

    /// A small file whole, or the start of a large one. `None` if it is absent.
    pub async fn read_versioned(self: &Arc<Self>, key: &Path) -> Result<Option<Versioned>, Fault> {
        let read = self.request(|| async {
            let answer = self.s3.get_opts(key, GetOptions::new()).await?;
            let written = answer.meta.last_modified.timestamp();
            // Both times are cut to whole seconds, and an answer without the second says 1970.
            let now = answer.extensions.get().filter(|_| written > 0);
            let age = now.map_or(0, |ServerTime(now)| now - written - 1);
            Ok(Versioned {
                age: Duration::from_secs(age.try_into().unwrap_or(0)),
                e_tag: answer.meta.e_tag.clone(),
                content: take(answer, 1024).await?.concat(),
            })
        });
        match read.await {
            Err(fault) if fault.kind == ErrorKind::NotFound => Ok(None),
            result => result.map(Some),
        }
    }

    /// The paths below the node's root that begin with `start`.
    pub async fn list(self: &Arc<Self>, start: &str) -> Result<Vec<String>, Fault> {
        let start = format!("{}{start}", self.prefix);
        let (mut paths, mut tokens) = (Vec::new(), HashSet::new());
        let mut options = PaginatedListOptions::default();
        loop {
            let page = self.request(|| self.s3.list_paginated(Some(&start), options.clone()));
            let page = page.await?;
            let keys = page.result.objects.iter().map(|o| o.location.as_ref());
            let keys = keys.filter(|key| key.starts_with(&start));
            paths.extend(keys.map(|key| key[self.prefix.len()..].to_owned()));
            options.page_token = match page.page_token.filter(|token| !token.is_empty()) {
                None => return Ok(paths),
                Some(token) if tokens.insert(token.clone()) => Some(token),
                Some(_) => return Err(Fault::nonsense("its listing goes in circles")),
            };
        }
    }
}

/// The body of an answer, or its start if it goes on past `most` bytes.
async fn take(answer: object_store::GetResult, most: u64) -> object_store::Result<Vec<Bytes>> {
    let (mut stream, mut chunks, mut size) = (answer.into_stream(), Vec::new(), 0);
    while size <= most
        && let Some(chunk) = stream.try_next().await?
    {
        size += chunk.len() as u64;
        chunks.push(chunk);
    }
    Ok(chunks)
}
