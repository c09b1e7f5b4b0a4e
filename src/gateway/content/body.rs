//! A request's body: as it arrives, and as `s3s` decodes it.

use std::io;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use hyper::body::Frame;
use s3s::dto::StreamingBlob;
use s3s::stream::ByteStream;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, StdError, s3_error};

use crate::gateway::headers::text;
use crate::gateway::limits;
use crate::sync::Unpoisoned;

/// The bytes of a body that have arrived and that `s3s` has not yet passed on.
///
/// `s3s` sets no limit on those, shows no XML body to be checked, and hides why a body failed.
#[derive(Clone, Default)]
pub struct Received(Arc<Mutex<Held>>);

#[derive(Default)]
struct Held {
    pieces: Vec<Bytes>,
    bytes: usize,
    failure: Option<io::ErrorKind>,
}

impl Received {
    pub fn of<T>(request: &S3Request<T>) -> Self {
        request.extensions.get().cloned().unwrap_or_default()
    }

    /// Passes on a frame, unless too much is held.
    pub fn note(&self, mut frame: io::Result<Frame<Bytes>>) -> io::Result<Frame<Bytes>> {
        let mut held = self.0.unpoisoned();
        if held.bytes > limits::SIGNED_CHUNK_BYTES {
            frame = Err(io::ErrorKind::FileTooLarge.into());
        }
        match frame.as_ref().map(Frame::data_ref) {
            Ok(Some(piece)) => {
                held.bytes += piece.len();
                held.pieces.push(piece.clone());
            }
            Ok(None) => {}
            Err(error) => held.failure = Some(error.kind()),
        }
        frame
    }

    pub fn take(&self) -> Vec<Bytes> {
        let mut held = self.0.unpoisoned();
        held.bytes = 0;
        std::mem::take(&mut held.pieces)
    }

    /// Why `s3s` could not read an XML body, if that was the client's doing.
    pub fn xml_failure(&self) -> Option<S3Error> {
        let most = limits::XML_BYTES;
        let is_too_long = self.0.unpoisoned().bytes > most;
        let too_long = || s3_error!(MaxMessageLengthExceeded, "XML may have {most} bytes");
        self.failure().or_else(|| is_too_long.then(too_long))
    }

    /// Why the body did not arrive whole, if it did not.
    fn failure(&self) -> Option<S3Error> {
        Some(match self.0.unpoisoned().failure? {
            io::ErrorKind::TimedOut => s3_error!(RequestTimeout, "the body stopped coming"),
            io::ErrorKind::FileTooLarge => {
                let most = limits::SIGNED_CHUNK_BYTES;
                s3_error!(InvalidRequest, "a chunk of the body may have {most} bytes")
            }
            _ => incomplete(),
        })
    }
}

/// Content to be stored. It is whole only if `pieces` ends with no error.
pub struct Content {
    pub length: u64,
    pub pieces: BoxStream<'static, S3Result<Bytes>>,
}

impl Content {
    /// The decoded `body` of a request.
    pub fn of_request<T>(request: &S3Request<T>, body: Option<StreamingBlob>) -> S3Result<Self> {
        let body = body.unwrap_or_else(|| s3s::Body::empty().into());
        let length = body.remaining_length().exact();
        let length = length.ok_or_else(|| s3_error!(MissingContentLength))? as u64;
        // If they differ, the body is in chunks that were not announced and would be stored as such.
        let decoded = text(&request.headers, "x-amz-decoded-content-length");
        if decoded.is_some_and(|decoded| decoded.parse() != Ok(length)) {
            return Err(incomplete());
        }
        // `s3s` does not count the bytes of a chunked body, and lets it end after any chunk.
        let step = |(mut body, received, left): (StreamingBlob, Received, u64)| async move {
            let piece = match body.next().await {
                None if left == 0 => return Ok(None),
                None => return Err(incomplete()),
                Some(Err(error)) => {
                    return Err(received.failure().unwrap_or_else(|| rejected(&error)));
                }
                Some(Ok(piece)) => piece,
            };
            received.take();
            let left = left
                .checked_sub(piece.len() as u64)
                .ok_or_else(incomplete)?;
            Ok(Some((piece, (body, received, left))))
        };
        let pieces = stream::try_unfold((body, Received::of(request), length), step).boxed();
        Ok(Self { length, pieces })
    }
}

fn incomplete() -> S3Error {
    s3_error!(
        IncompleteBody,
        "the body is not of the length that was given"
    )
}

/// Why `s3s` rejected a body. It keeps the types of these errors to itself.
fn rejected(error: &StdError) -> S3Error {
    let words = error.to_string();
    if words.contains("Sha256Mismatch") {
        let code = S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
        let mut error = S3Error::with_message(code, "the body is not the one that was signed");
        error.set_status_code(hyper::StatusCode::BAD_REQUEST);
        error
    } else if words.contains("SignatureMismatch") {
        s3_error!(
            SignatureDoesNotMatch,
            "a chunk of the body is not the one that was signed"
        )
    } else {
        incomplete()
    }
}
