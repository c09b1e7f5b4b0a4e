//! One request and its answer: the steps before `s3s` is called, and those after.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::body::{Body as _, Incoming};
use hyper::header::{CONNECTION, CONTENT_RANGE, EXPECT, HeaderValue, RETRY_AFTER};
use hyper::{Request, StatusCode};
use s3s::service::S3Service;
use s3s::{Body, HttpResponse, S3Result, StdError};

use super::admission::admit;
use super::body::RequestBody;
use super::tls::Tls;
use crate::gateway::asked::Asked;
use crate::gateway::context::Context;
use crate::gateway::peer::Peer;
use crate::gateway::signature::Keys;
use crate::store::random;

/// What every connection is served with.
pub(in crate::gateway) struct Front {
    pub service: S3Service,
    pub context: Arc<Context>,
    pub keys: Keys,
    pub domains: Vec<String>,
    pub idle: Duration,
    pub tls: Option<Tls>,
}

impl Front {
    /// A connection that has no place is only told so.
    pub(super) async fn answer(
        &self,
        request: Request<Incoming>,
        peer: &Arc<Peer>,
        has_place: bool,
    ) -> Result<HttpResponse, StdError> {
        let began = Instant::now();
        let has_body = !request.body().is_end_stream();
        let expects_continue = request.headers().contains_key(EXPECT);
        let admitted = if has_place {
            self.admit(request, peer)
        } else {
            Err(self.context.connections.refusal())
        };
        let (mut response, operation) = match admitted {
            Err(refusal) => (refusal.to_http_response()?, None),
            Ok((request, asked)) => (
                self.call(request, &asked).await?,
                asked.operation.get().cloned(),
            ),
        };
        // The rest of a refused body may be on its way. And some clients lose their place on the
        // connection when they expect `100 Continue` and, having no body, get none.
        let is_refused = !response.status().is_success();
        if !has_place || (has_body && is_refused) || (expects_continue && !has_body) {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // `s3s` sees to this for a get, and not for a head.
        if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            response
                .headers_mut()
                .insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        escape_control_characters(&mut response);
        add_request_id(&mut response)?;
        let operation = operation.as_deref().unwrap_or("Refused");
        self.context
            .metrics
            .answered(operation, response.status().as_u16(), began.elapsed());
        Ok(response)
    }

    fn admit(
        &self,
        request: Request<Incoming>,
        peer: &Arc<Peer>,
    ) -> S3Result<(Request<Body>, Arc<Asked>)> {
        let (mut head, body) = request.into_parts();
        let (asked, payload) = admit(&mut head, peer, &self.keys, &self.domains)?;
        let asked = Arc::new(asked);
        let body = RequestBody::new(body.into(), payload, &mut head.headers, &asked, self.idle)?;
        head.extensions.insert(Arc::clone(&asked));
        Ok((Request::from_parts(head, Body::http_body(body)), asked))
    }

    async fn call(&self, request: Request<Body>, asked: &Asked) -> Result<HttpResponse, StdError> {
        let _busy = asked.peer.busy();
        let mut response = self.service.call(request).await?;
        if let Some(headers) = asked
            .answer_headers
            .get()
            .filter(|_| response.status().is_success())
        {
            response.headers_mut().extend(headers.clone());
        }
        // `s3s` takes any failure to read a body for its own.
        Ok(match asked.received.take_failure() {
            Some(failure) => failure.to_http_response()?,
            None => response,
        })
    }
}

/// An error has the id in its body too.
fn add_request_id(response: &mut HttpResponse) -> Result<(), StdError> {
    let id = hex::encode_upper(random::<8>()?);
    let error = response
        .body()
        .bytes()
        .filter(|_| !response.status().is_success());
    if let Some(start) = error.as_ref().and_then(|xml| xml.strip_suffix(b"</Error>")) {
        let end = format!("<RequestId>{id}</RequestId></Error>");
        *response.body_mut() = [start, end.as_bytes()].concat().into();
    }
    response
        .headers_mut()
        .insert("x-amz-request-id", id.try_into()?);
    Ok(())
}

/// A parser would read a carriage return in a key as a line feed. As on S3, the other control
/// characters become references too. An object's content is a stream, so this never sees it.
fn escape_control_characters(response: &mut HttpResponse) {
    let is_control = |byte: &u8| *byte < b' ' && !matches!(byte, b'\t' | b'\n');
    let Some(xml) = response
        .body()
        .bytes()
        .filter(|xml| xml.iter().any(is_control))
    else {
        return;
    };
    let mut escaped = Vec::with_capacity(xml.len());
    for byte in xml {
        if is_control(&byte) {
            escaped.extend(format!("&#{byte};").bytes());
        } else {
            escaped.push(byte);
        }
    }
    *response.body_mut() = escaped.into();
}
