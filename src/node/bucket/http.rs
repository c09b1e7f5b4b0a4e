//! The HTTP transport under `object_store`.
//!
//! The one that comes with that crate limits a request's whole time, which a large part on a slow
//! link exceeds, and puts the server's words into its errors. This one limits silence, checks
//! that a success is one, and ends every failure as a [`Fault`].

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use http_body::Body;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use reqwest::Method;
use reqwest::header::{AUTHORIZATION, DATE, RANGE};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::Verifier;
use url::{Host, Url};

use super::activity::{Activity, TrackedBody};
use super::answer;
use super::fault::Fault;

/// An error's code stands near the start of its body.
const ERROR_BYTES: usize = 4096;
/// The longest answer that is not a file. A page of a listing has a thousand keys of up to 1 KiB.
const DOCUMENT_BYTES: usize = 16 << 20;

/// The server's time when it answered, in seconds since 1970. Found in a result's extensions.
#[derive(Clone, Copy)]
pub(super) struct ServerTime(pub i64);

#[derive(Clone, Debug)]
pub(super) struct Transport {
    http: reqwest::Client,
    /// When the server last answered any request.
    pub server: Activity,
}

/// What a successful answer must hold.
enum Expected {
    File,
    /// A body that this accepts.
    Document(fn(&[u8]) -> Result<(), Fault>),
    /// Whoever asked will check it.
    Anything,
}

impl Expected {
    fn of(request: &HttpRequest) -> Self {
        let signature = request.headers().get(AUTHORIZATION);
        let is_for_s3 = signature.is_some_and(|value| value.as_bytes().starts_with(b"AWS4-"));
        // The services that hand out credentials are reached through this transport too.
        if !is_for_s3 {
            return Self::Anything;
        }
        let query = request.uri().query().unwrap_or_default();
        match *request.method() {
            Method::GET if query.is_empty() => Self::File,
            Method::PUT | Method::DELETE => Self::Document(answer::expect_nothing),
            // `object_store` goes on to look for the upload's id, or for the file's tag.
            Method::POST => Self::Document(answer::expect_no_error),
            _ => Self::Anything,
        }
    }
}

impl Transport {
    pub fn new(bucket: &Url, ca_bundle: Option<&str>) -> Result<Self, String> {
        let plain = bucket.scheme() == "http";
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
        if bucket.host().is_some_and(is_loopback) {
            builder = builder.no_proxy();
        }
        // Such names mean this machine, but many resolvers do not know that.
        if let Some(name) = bucket.domain().filter(|name| name.ends_with(".localhost")) {
            builder = builder.resolve(name, (Ipv4Addr::LOCALHOST, 0).into());
        }
        // The system would otherwise give up on a stalled upload after 30 s, whatever the time limit.
        #[cfg(any(target_os = "android", target_os = "linux"))]
        let builder = builder.tcp_user_timeout(None);
        let http = builder
            .build()
            .map_err(|error| format!("cannot set up HTTP: {error}"))?;
        Ok(Self {
            http,
            server: Activity::new(),
        })
    }

    pub async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let expected = Expected::of(&request);
        let range = request.headers().get(RANGE).cloned();
        let activity = Activity::of_this_request();
        let response = self.send(request, &activity).await?;

        let mut status = response.status();
        let mut headers = response.headers().clone();
        let length = response.content_length();
        let mut body =
            HttpResponseBody::new(TrackedBody::new(reqwest::Body::from(response), activity));
        match expected {
            Expected::File => {
                status = answer::file_status(range.as_ref(), status, length, &mut headers)?;
            }
            Expected::Document(check) => {
                let document = read_document(body).await?;
                check(&document)?;
                body = document.into();
            }
            Expected::Anything => {}
        }
        let date = headers.get(DATE).and_then(|date| date.to_str().ok());
        let date = date.and_then(|date| chrono::DateTime::parse_from_rfc2822(date).ok());
        let mut answer = HttpResponse::new(body);
        *answer.status_mut() = status;
        *answer.headers_mut() = headers;
        if let Some(date) = date {
            answer.extensions_mut().insert(ServerTime(date.timestamp()));
        }
        Ok(answer)
    }

    /// The head of the answer, if its status is a success.
    async fn send(
        &self,
        request: HttpRequest,
        activity: &Activity,
    ) -> Result<reqwest::Response, Fault> {
        activity.sending(request.body().size_hint().lower());
        let request =
            request.map(|body| reqwest::Body::wrap(TrackedBody::new(body, activity.clone())));
        let broken = |error: reqwest::Error| Fault::of_link(&error.without_url());
        let request = request.try_into().map_err(broken)?;
        let mut response = self.http.execute(request).await.map_err(broken)?;
        activity.answered();
        self.server.answered();
        if response.status().is_success() {
            return Ok(response);
        }
        let mut body = Vec::new();
        while body.len() < ERROR_BYTES
            && let Some(chunk) = response.chunk().await.map_err(broken)?
        {
            body.extend_from_slice(&chunk);
        }
        let region = response.headers().get("x-amz-bucket-region");
        Err(Fault::of_answer(
            response.status().as_u16(),
            &String::from_utf8_lossy(&body),
            region.and_then(|region| region.to_str().ok()),
        ))
    }
}

/// The whole body of an answer that is not a file.
pub(super) async fn read_document(body: HttpResponseBody) -> Result<Vec<u8>, Fault> {
    let mut chunks = body.bytes_stream();
    let mut document = Vec::new();
    while let Some(chunk) = chunks.try_next().await.map_err(|e| Fault::within(&e))? {
        if document.len() + chunk.len() > DOCUMENT_BYTES {
            return Err(Fault::nonsense(format!(
                "it has over {DOCUMENT_BYTES} bytes"
            )));
        }
        document.extend_from_slice(&chunk);
    }
    Ok(document)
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

fn read_certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let roots = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    roots.map_err(|error| format!("cannot read the certificates in {path}: {error}"))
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
    let roots = match ca_bundle {
        Some(path) => read_certificates(path)?,
        None => Vec::new(),
    };
    let verifier = Verifier::new_with_extra_roots(roots, provider).map_err(failed)?;
    // The only way in rustls to a verifier other than its own. This one is the system's.
    let builder = builder.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
    Ok(builder.with_no_client_auth())
}
