//! The `s3s-fs` server on loopback, with counters on its sockets and faults that can be switched on.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use hyper::body::Incoming;
use hyper::header::{
    AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, HeaderName, HeaderValue, IF_MATCH, IF_NONE_MATCH,
    RANGE,
};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use s3s::auth::SimpleAuth;
use s3s::host::SingleDomain;
use s3s::service::{S3Service, S3ServiceBuilder};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};

/// What the server does with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Serves it.
    Serve,
    /// Never answers.
    Hang,
    /// Answers with this status and S3 error code.
    Refuse(u16, &'static str),
    /// Serves it, and closes the connection in place of the answer.
    LoseAnswer,
    /// Serves it after a pause of this many milliseconds.
    Delay(u64),
    /// Serves it as a server would that knows nothing of conditional writes.
    IgnoreCondition,
    /// Serves the whole file, whatever range is asked for.
    IgnoreRange,
    /// Serves a range with the status of a whole file.
    RangeAs200,
    /// Serves it, and leaves the element of this name out of the answer.
    LeaveOut(&'static str),
    /// Serves it, and adds this header to the answer.
    AddHeader(&'static str, &'static str),
    /// Answers 200 with this body, and does nothing.
    Pretend(&'static str),
}

/// A request as the server saw it.
#[derive(Clone, Debug)]
pub struct Seen {
    /// The method, path and query, as in `GET /bucket/key?query`.
    pub line: String,
    /// Whether it is a conditional write.
    pub conditional: bool,
    /// The tag that a conditional write must match.
    pub if_match: Option<String>,
}

/// A rule that takes one write or delete a second for each key, and tells `refused` of any other.
pub fn one_write_a_second(
    mut refused: impl FnMut(&Seen) + Send + 'static,
) -> impl FnMut(&Seen) -> Action + Send + 'static {
    let mut written: HashMap<String, Instant> = HashMap::new();
    move |seen| {
        let Some(("PUT" | "DELETE", key)) = seen.line.split_once(' ') else {
            return Action::Serve;
        };
        if (written.get(key)).is_some_and(|last| last.elapsed() < Duration::from_secs(1)) {
            refused(seen);
            return Action::Refuse(429, "TooManyRequests");
        }
        written.insert(key.to_owned(), Instant::now());
        Action::Serve
    }
}

type Rule = Box<dyn FnMut(&Seen) -> Action + Send>;

struct Shared {
    checked: S3Service,
    /// The same files without signature checks, which a request with a header removed would fail.
    unchecked: S3Service,
    rule: Mutex<Rule>,
    log: Mutex<Vec<String>>,
    sent: AtomicU64,
}

/// A running server. Dropping it closes its port and removes its files.
pub struct Server {
    runtime: Option<Runtime>,
    shared: Arc<Shared>,
    address: SocketAddr,
    root: TempDir,
}

impl Server {
    /// Starts a server with no buckets.
    pub fn start() -> Self {
        let root = tempfile::tempdir().unwrap();
        let files = || S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        let mut checked = files();
        checked.set_auth(SimpleAuth::from_single(
            env!("LOOPBACK_ACCESS_KEY_ID"),
            env!("LOOPBACK_SECRET_ACCESS_KEY"),
        ));
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        checked.set_host(SingleDomain::new(&format!("localhost:{}", address.port())).unwrap());
        let shared = Arc::new(Shared {
            checked: checked.build(),
            unchecked: files().build(),
            rule: Mutex::new(Box::new(|_| Action::Serve)),
            log: Mutex::default(),
            sent: AtomicU64::new(0),
        });
        let runtime = Builder::new_multi_thread().enable_all().build().unwrap();
        runtime.spawn(accept(listener, Arc::clone(&shared)));
        Self {
            runtime: Some(runtime),
            shared,
            address,
            root,
        }
    }

    /// The location of a node in `bucket`, which need not exist.
    pub fn location(&self, bucket: &str) -> String {
        let address = self.address;
        format!("s3://{bucket}/my/node?endpoint=http://{address}&region=test&env=LOOPBACK")
    }

    /// Makes a bucket, and returns the location of a node in it.
    pub fn bucket(&self, bucket: &str) -> String {
        std::fs::create_dir(self.root.path().join(bucket)).unwrap();
        self.location(bucket)
    }

    /// The directory that holds the files of the node in `bucket`.
    pub fn node_directory(&self, bucket: &str) -> PathBuf {
        self.root.path().join(bucket).join("my/node")
    }

    /// Deletes every key in a bucket.
    pub fn empty(&self, bucket: &str) {
        std::fs::remove_dir_all(self.node_directory(bucket)).unwrap();
    }

    /// How many multipart uploads are begun and neither completed nor aborted.
    pub fn open_uploads(&self) -> usize {
        let is_upload = |path: &Path| {
            let name = path.file_name().unwrap().to_string_lossy();
            name.starts_with(".upload-")
        };
        let entries = std::fs::read_dir(self.root.path()).unwrap().flatten();
        entries.filter(|entry| is_upload(&entry.path())).count()
    }

    /// Decides what becomes of each request from now on.
    pub fn set_rule(&self, rule: impl FnMut(&Seen) -> Action + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    /// The requests since the last call, as in [`Seen::line`].
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.log.lock().unwrap())
    }

    /// The bytes written to sockets since the last call, headers included.
    pub fn take_bytes_sent(&self) -> u64 {
        self.shared.sent.swap(0, Relaxed)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // On a thread of its own, since a test may be inside another runtime.
        let runtime = self.runtime.take();
        std::thread::spawn(move || drop(runtime)).join().unwrap();
    }
}

async fn accept(listener: std::net::TcpListener, shared: Arc<Shared>) {
    let listener = TcpListener::from_std(listener).unwrap();
    while let Ok((socket, _)) = listener.accept().await {
        let _ = socket.set_nodelay(true);
        let socket = TokioIo::new(Counted(socket, Arc::clone(&shared)));
        let shared = Arc::clone(&shared);
        let service = service_fn(move |request| answer(Arc::clone(&shared), request));
        tokio::spawn(http1::Builder::new().serve_connection(socket, service));
    }
}

async fn answer(
    shared: Arc<Shared>,
    mut request: Request<Incoming>,
) -> io::Result<Response<s3s::Body>> {
    let conditions = [IF_MATCH, IF_NONE_MATCH];
    let seen = Seen {
        line: format!("{} {}", request.method(), request.uri()),
        conditional: conditions.iter().any(|c| request.headers().contains_key(c)),
        if_match: (request.headers().get(IF_MATCH)).map(|tag| tag.to_str().unwrap().to_owned()),
    };
    let action = shared.rule.lock().unwrap()(&seen);
    shared.log.lock().unwrap().push(seen.line.clone());
    let mut ignored = Vec::new();
    match action {
        Action::Hang => std::future::pending().await,
        Action::Delay(millis) => tokio::time::sleep(Duration::from_millis(millis)).await,
        Action::Refuse(status, code) => {
            let mut refusal = Response::new(format!("<Error><Code>{code}</Code></Error>").into());
            *refusal.status_mut() = StatusCode::from_u16(status).unwrap();
            return Ok(refusal);
        }
        Action::Pretend(body) => return Ok(Response::new(body.to_owned().into())),
        Action::IgnoreCondition if seen.conditional => ignored.extend(conditions),
        Action::IgnoreRange => ignored.push(RANGE),
        _ => {}
    }
    let mut service = &shared.checked;
    for header in ignored {
        request.headers_mut().remove(header);
        request.headers_mut().remove(AUTHORIZATION);
        service = &shared.unchecked;
    }
    let response = Service::call(service, request).await;
    let response = response.ok().filter(|_| action != Action::LoseAnswer);
    let mut response = response.ok_or(io::ErrorKind::ConnectionAborted)?;
    alter(&mut response, action);
    Ok(response)
}

fn alter(response: &mut Response<s3s::Body>, action: Action) {
    match action {
        Action::RangeAs200 if response.headers().contains_key(CONTENT_RANGE) => {
            *response.status_mut() = StatusCode::OK;
        }
        Action::AddHeader(name, value) => {
            let (name, value) = (
                HeaderName::from_static(name),
                HeaderValue::from_static(value),
            );
            response.headers_mut().insert(name, value);
        }
        Action::LeaveOut(element) => {
            let mut text = String::from_utf8(response.body().bytes().unwrap().into()).unwrap();
            let (opening, closing) = (format!("<{element}>"), format!("</{element}>"));
            if let Some((start, end)) = text.find(&opening).zip(text.find(&closing)) {
                text.replace_range(start..end + closing.len(), "");
            }
            response.headers_mut().remove(CONTENT_LENGTH);
            *response.body_mut() = text.into();
        }
        _ => {}
    }
}

struct Counted(TcpStream, Arc<Shared>);

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.0).poll_write(context, bytes))?;
        self.1.sent.fetch_add(count as u64, Relaxed);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
