//! The HTTP transport under `object_store`.
//!
//! The one that comes with that crate limits a request's whole time, which a large part on a slow
//! link exceeds, and puts the server's words into its errors. This one limits silence, and ends
//! every failure as a [`Fault`].

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use reqwest::StatusCode;
use reqwest::header::{CONTENT_RANGE, DATE, RANGE};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::Verifier;
use url::{Host, Url};

use super::fault::Fault;
use crate::sync::Unpoisoned;

/// A body is passed on in pieces of this size, each a sign of life.
const PIECE: usize = 64 << 10;
/// An error's code stands near the start of its body.
const ERROR_BYTES: usize = 4096;

/// When the request of the present task last moved a byte.
#[derive(Clone)]
struct Pulse(Arc<Mutex<Instant>>);

tokio::task_local!(static PULSE: Pulse);

impl Pulse {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    fn beat(&self) {
        *self.0.unpoisoned() = Instant::now();
    }

    fn silence(&self) -> Duration {
        self.0.unpoisoned().elapsed()
    }
}

/// Runs `request` for as long as it is never silent for `timeout`.
pub(super) async fn watched<T>(
    timeout: Duration,
    request: impl Future<Output = object_store::Result<T>>,
) -> Result<T, Fault> {
    let pulse = Pulse::new();
    let mut request = pin!(PULSE.scope(pulse.clone(), request));
    loop {
        let left = timeout.saturating_sub(pulse.silence());
        match tokio::time::timeout(left, &mut request).await {
            Ok(result) => return Ok(result?),
            Err(_) if pulse.silence() >= timeout => return Err(Fault::silence(timeout)),
            Err(_) => {}
        }
    }
}

/// The server's time when it answered, in seconds since 1970. Found in a result's extensions.
#[derive(Clone, Copy)]
pub(super) struct ServerTime(pub i64);

#[derive(Clone, Debug)]
pub(super) struct Transport(reqwest::Client);

impl Transport {
    pub fn new(endpoint: Option<&Url>, ca_bundle: Option<&str>) -> Result<Self, String> {
        let plain = endpoint.is_some_and(|url| url.scheme() == "http");
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls(plain, ca_bundle)?)
            .user_agent(concat!("lrrc/", env!("CARGO_PKG_VERSION")))
            // A signature holds for one host, and the session token must go to no other.
            .redirect(reqwest::redirect::Policy::none())
            // Under the 20 s after which S3 closes an idle connection.
            .pool_idle_timeout(Duration::from_secs(15))
            .pool_max_idle_per_host(16)
            .http1_only()
            // Another crate may have switched these on, and they would alter stored bytes.
            .no_gzip()
            .no_brotli()
            .no_zstd()
            .no_deflate();
        if endpoint.and_then(Url::host).is_some_and(is_loopback) {
            builder = builder.no_proxy();
        }
        let client = builder.build();
        Ok(Self(
            client.map_err(|e| format!("cannot set up HTTP: {e}"))?,
        ))
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let pulse = PULSE
            .try_with(Pulse::clone)
            .unwrap_or_else(|_| Pulse::new());
        let from_start = request.headers().get(RANGE);
        let from_start = from_start.is_some_and(|range| range.as_bytes().starts_with(b"bytes=0-"));
        let request = request.map(|body| reqwest::Body::wrap(Watched::new(body, pulse.clone())));
        let broken = |error: reqwest::Error| Fault::of_link(&error.without_url());
        let request = request.try_into().map_err(broken)?;
        let mut response = self.0.execute(request).await.map_err(broken)?;
        pulse.beat();

        if !response.status().is_success() {
            let mut body = Vec::new();
            while body.len() < ERROR_BYTES
                && let Some(chunk) = response.chunk().await.map_err(broken)?
            {
                body.extend_from_slice(&chunk);
            }
            let region = response.headers().get("x-amz-bucket-region");
            return Err(Fault::of_answer(
                response.status().as_u16(),
                &String::from_utf8_lossy(&body),
                region.and_then(|region| region.to_str().ok()),
            ));
        }

        let (mut status, mut headers) = (response.status(), response.headers().clone());
        // Some servers ignore a range that covers the whole file, which `object_store` rejects.
        if let (true, StatusCode::OK, Some(size)) = (from_start, status, response.content_length())
        {
            let last = size.checked_sub(1);
            let last = last.ok_or_else(|| Fault::of_answer(416, "", None))?;
            let range = format!("bytes 0-{last}/{size}").try_into();
            headers.insert(CONTENT_RANGE, range.map_err(Fault::nonsense)?);
            status = StatusCode::PARTIAL_CONTENT;
        }
        let date = headers.get(DATE).and_then(|date| date.to_str().ok());
        let date = date.and_then(|date| chrono::DateTime::parse_from_rfc2822(date).ok());
        let body = Watched::new(reqwest::Body::from(response), pulse);
        let mut answer = HttpResponse::new(HttpResponseBody::new(body));
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        if let Some(date) = date {
            answer.extensions_mut().insert(ServerTime(date.timestamp()));
        }
        Ok(answer)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        Ok(self.exchange(request).await?)
    }
}

impl From<Fault> for HttpError {
    fn from(fault: Fault) -> Self {
        Self::new(HttpErrorKind::Unknown, fault)
    }
}

fn is_loopback(host: Host<&str>) -> bool {
    match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    }
}

/// TLS on the provider that the program has installed, or else on `ring`. A `plain` endpoint must
/// work on a machine that has no certificates.
fn tls(plain: bool, ca_bundle: Option<&str>) -> Result<ClientConfig, String> {
    let failed = |error| format!("cannot set up TLS: {error}; install the system's certificates");
    // Deprecated for lacking post-quantum key exchange, but it builds with only a C compiler.
    #[allow(deprecated)]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider));
    let builder = builder.with_safe_default_protocol_versions();
    let builder = builder.map_err(failed)?;
    if plain {
        let builder = builder.with_root_certificates(RootCertStore::empty());
        return Ok(builder.with_no_client_auth());
    }
    let read = |path: &str| {
        let roots = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
        roots.map_err(|error| format!("cannot read the certificates in {path}: {error}"))
    };
    let roots: Vec<CertificateDer<'_>> = ca_bundle.map(read).transpose()?.unwrap_or_default();
    let verifier = Verifier::new_with_extra_roots(roots, provider).map_err(failed)?;
    // The only way in rustls to a verifier other than its own. This one is the system's.
    let builder = builder.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
    Ok(builder.with_no_client_auth())
}

/// A body that tells a pulse of each piece that passes.
struct Watched<B> {
    body: B,
    rest: Bytes,
    pulse: Pulse,
}

impl<B> Watched<B> {
    fn new(body: B, pulse: Pulse) -> Self {
        let rest = Bytes::new();
        Self { body, rest, pulse }
    }
}

impl<B> Body for Watched<B>
where
    B: Body<Data = Bytes, Error: std::error::Error + 'static> + Unpin,
{
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        while self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) => self.rest = frame.into_data().unwrap_or_default(),
                Some(Err(error)) => return Poll::Ready(Some(Err(Fault::broken(&error).into()))),
                None => return Poll::Ready(None),
            }
        }
        self.pulse.beat();
        let size = self.rest.len().min(PIECE);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(size)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            // Only a small claim is passed on, since `object_store` allocates what an answer claims.
            Some(size @ ..=0xFF_FFFF) => SizeHint::with_exact(size + self.rest.len() as u64),
            _ => SizeHint::default(),
        }
    }
}
