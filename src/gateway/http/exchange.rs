//! One request and its answer: what has to be seen to before `s3s` has its turn, and after.

use std::time::Duration;

use hyper::body::{Body as _, Incoming};
use hyper::header::{
    AUTHORIZATION, CONNECTION, CONTENT_RANGE, CONTENT_TYPE, EXPECT, HeaderName, HeaderValue,
};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};
use s3s::service::S3Service;
use s3s::{Body, HttpResponse, S3Result, StdError, s3_error};
use url::form_urlencoded;

use super::stall::RequestBody;
use crate::gateway::content::Received;
use crate::gateway::headers::text;

pub(super) async fn answer(
    service: S3Service,
    request: Request<Incoming>,
    idle: Duration,
) -> Result<HttpResponse, StdError> {
    let (mut head, body) = request.into_parts();
    let (has_body, expects_continue) = (!body.is_end_stream(), head.headers.contains_key(EXPECT));
    let received = Received::default();
    let mut response = match admit(&mut head) {
        Err(refusal) => refusal.to_http_response()?,
        Ok(()) => {
            head.extensions.insert(received.clone());
            let body = Body::http_body(RequestBody::new(body, idle, received.clone()));
            service.call(Request::from_parts(head, body)).await?
        }
    };
    // `s3s` takes any failure to read an XML body for its own.
    if response.status().is_server_error()
        && let Some(failure) = received.xml_failure()
    {
        response = failure.to_http_response()?;
    }
    // The rest of a refused body may be on its way. And some clients lose their place on the
    // connection when they expect `100 Continue` and, having no body, get none.
    let is_refused = !response.status().is_success();
    if (has_body && is_refused) || (expects_continue && !has_body) {
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    // `s3s` sees to this for a get, and not for a head.
    if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    escape_control_characters(&mut response);
    Ok(response)
}

/// Refuses the ways of signing that `s3s` would accept with fewer checks than S3 makes.
fn admit(head: &mut Parts) -> S3Result {
    let content_type = text(&head.headers, CONTENT_TYPE.as_str()).unwrap_or_default();
    let is_form = || {
        content_type
            .to_ascii_lowercase()
            .contains("multipart/form-data")
    };
    if head.method == Method::POST && is_form() {
        // It would be read into memory, much of it before any signature is checked.
        return Err(s3_error!(
            NotImplemented,
            "uploads from forms are not supported; use a presigned PUT"
        ));
    }

    let query = head.uri.query().unwrap_or_default();
    let query = Vec::from_iter(form_urlencoded::parse(query.as_bytes()));
    let parameter = |name: &str| {
        query
            .iter()
            .find(|pair| pair.0 == name)
            .map(|pair| &*pair.1)
    };
    let header = head
        .headers
        .get(AUTHORIZATION)
        .map(|value| value.to_str().unwrap_or_default());
    let signed_headers = match (header, parameter("X-Amz-Signature"), parameter("Signature")) {
        (None, None, None) => return Err(s3_error!(AccessDenied, "the request is not signed")),
        (Some(header), None, None) => Some(signed_headers(header)?),
        (None, Some(_), None) => Some(parameter("X-Amz-SignedHeaders").unwrap_or_default()),
        // A URL signed with version 2 covers every `x-amz-` header.
        (None, None, Some(_)) => None,
        _ => {
            return Err(s3_error!(
                InvalidArgument,
                "the request is signed in more than one way"
            ));
        }
    };
    if let Some(signed) = signed_headers {
        head.headers
            .keys()
            .try_for_each(|name| check_signed(name.as_str(), signed))?;
    }

    // A presigned URL carries its user metadata in the query.
    for (name, value) in query
        .iter()
        .filter(|pair| pair.0.starts_with("x-amz-meta-"))
    {
        let header = HeaderName::try_from(&**name)
            .ok()
            .zip(HeaderValue::try_from(&**value).ok());
        let (name, value) =
            header.ok_or_else(|| s3_error!(InvalidArgument, "{name:?} is no valid header"))?;
        head.headers.entry(name).or_insert(value);
    }
    Ok(())
}

/// The list of headers that an `Authorization` header covers. One of version 2 would never expire.
fn signed_headers(authorization: &str) -> S3Result<&str> {
    let fields = authorization
        .strip_prefix("AWS4-HMAC-SHA256")
        .unwrap_or_default();
    let list = fields
        .split(',')
        .find_map(|field| field.trim().strip_prefix("SignedHeaders="));
    list.ok_or_else(|| s3_error!(AccessDenied, "sign the request with AWS4-HMAC-SHA256"))
}

/// Otherwise whoever holds a URL for one upload could add `x-amz-copy-source` to it.
fn check_signed(name: &str, signed: &str) -> S3Result {
    let must_be_signed = name.starts_with("x-amz-") && name != "x-amz-content-sha256";
    match must_be_signed && !signed.split(';').any(|listed| listed == name) {
        true => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        false => Ok(()),
    }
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
        match is_control(&byte) {
            true => escaped.extend(format!("&#{byte};").bytes()),
            false => escaped.push(byte),
        }
    }
    *response.body_mut() = escaped.into();
}
