//! What the gateway knows of a request beside what `s3s` parses. It travels in the request's extensions.

use std::sync::{Arc, Mutex, OnceLock};

use bytes::Bytes;
use hyper::HeaderMap;
use hyper::http::Extensions;
use s3s::{S3Error, S3Result, s3_error};

use super::limits::XML_BYTES;
use super::peer::Peer;
use crate::sync::Unpoisoned;

pub(super) struct Asked {
    pub peer: Arc<Peer>,
    pub may_write: bool,
    pub region: Option<String>,
    /// A host's name that is not known to be the gateway's own, and so may begin with a bucket.
    pub unknown_host: Option<String>,
    /// The headers that the operations read themselves, since `s3s` would refuse values that S3 takes.
    pub own_headers: HeaderMap,
    /// The headers that its `response-` parameters ask for.
    pub overrides: HeaderMap,
    /// Headers for a successful answer, which `s3s` would refuse unless they are ASCII.
    pub answer_headers: OnceLock<HeaderMap>,
    pub operation: OnceLock<String>,
    pub received: Received,
}

impl Asked {
    pub fn of(extensions: &Extensions) -> S3Result<Arc<Self>> {
        extensions
            .get()
            .cloned()
            .ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))
    }
}

/// What has come of the body. `s3s` shows no XML to be checked, and hides why a body failed.
#[derive(Default)]
pub(super) struct Received {
    pieces: Mutex<Vec<Bytes>>,
    pub trailers: OnceLock<HeaderMap>,
    failure: Mutex<Option<S3Error>>,
}

impl Received {
    pub fn note(&self, piece: &Bytes) {
        self.pieces.unpoisoned().push(piece.clone());
    }

    pub fn fail(&self, failure: S3Error) {
        *self.failure.unpoisoned() = Some(failure);
    }

    /// Why the body was not read to its end, if that was the client's doing.
    pub fn take_failure(&self) -> Option<S3Error> {
        let is_too_long = self
            .pieces
            .unpoisoned()
            .iter()
            .map(Bytes::len)
            .sum::<usize>()
            > XML_BYTES;
        let too_long = || s3_error!(MaxMessageLengthExceeded, "XML may have {XML_BYTES} bytes");
        self.failure
            .unpoisoned()
            .take()
            .or_else(|| is_too_long.then(too_long))
    }

    /// The pieces since the last call.
    pub fn take(&self) -> Vec<Bytes> {
        std::mem::take(&mut self.pieces.unpoisoned())
    }
}

pub(super) fn incomplete() -> S3Error {
    s3_error!(
        IncompleteBody,
        "the body is not of the length that was given"
    )
}
