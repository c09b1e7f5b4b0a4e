//! A request's body: receiving it, undoing `aws-chunked`, and checking it against its signature and its length.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use hyper::body::{Body, Frame, SizeHint};
use hyper::header::{CONTENT_LENGTH, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use crate::gateway::asked::{Asked, incomplete};
use crate::gateway::headers::text;
use crate::gateway::limits::SIGNED_CHUNK_BYTES;
use crate::gateway::peer::Direction;
use crate::gateway::signature::{ChunkSigner, Payload};
use crate::sync::Unpoisoned;

const LONGEST_LINE: usize = 1024;
const MOST_TRAILER_LINES: usize = 16;

/// The content. It is whole and as it was signed only if it ends with no error.
pub(in crate::gateway) struct RequestBody {
    /// `s3s` wants a body that is `Sync`.
    pieces: Mutex<BoxStream<'static, S3Result<Bytes>>>,
    left: Option<u64>,
    asked: Arc<Asked>,
}

impl RequestBody {
    /// It gives the `headers` the length of the content.
    pub fn new(
        body: s3s::Body,
        payload: Payload,
        headers: &mut HeaderMap,
        asked: &Arc<Asked>,
        idle: Duration,
    ) -> S3Result<Self> {
        let decoded = text(headers, "x-amz-decoded-content-length").map(str::parse::<u64>);
        let decoded = decoded.transpose().map_err(|_| incomplete())?;
        let sent = body.size_hint().exact();
        let wire = Wire {
            body,
            ahead: Bytes::new(),
            idle,
            asked: Arc::clone(asked),
        };
        let (pieces, left) = match payload {
            // The body is in chunks that were not announced, and would be stored as such.
            Payload::Plain(_) if decoded.is_some() && decoded != sent => return Err(incomplete()),
            Payload::Plain(hash) => (plain(wire, hash), sent),
            Payload::Chunked(signer) => {
                let length = decoded.ok_or_else(|| {
                    s3_error!(
                        MissingContentLength,
                        "the header x-amz-decoded-content-length is missing"
                    )
                })?;
                headers.insert(CONTENT_LENGTH, length.into());
                (chunked(wire, signer, length), decoded)
            }
        };
        Ok(Self {
            pieces: Mutex::new(pieces),
            left,
            asked: Arc::clone(asked),
        })
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let next = ready!(self.pieces.unpoisoned().poll_next_unpin(cx));
        Poll::Ready(next.map(|piece| match piece {
            Ok(piece) => {
                self.left = self
                    .left
                    .map(|left| left.saturating_sub(piece.len() as u64));
                self.asked.received.note(&piece);
                Ok(Frame::data(piece))
            }
            Err(failure) => {
                self.asked.received.fail(failure);
                Err(io::ErrorKind::InvalidData.into())
            }
        }))
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}

/// The body as the client sends it.
struct Wire {
    body: s3s::Body,
    /// What has arrived, and has not been taken.
    ahead: Bytes,
    idle: Duration,
    asked: Arc<Asked>,
}

impl Wire {
    /// Returns false at the end.
    async fn fill(&mut self) -> S3Result<bool> {
        while self.ahead.is_empty() {
            self.asked.peer.note_awaited(Direction::FromClient);
            let frame = timeout(
                self.idle,
                poll_fn(|cx| Pin::new(&mut self.body).poll_frame(cx)),
            )
            .await;
            let frame = frame.map_err(|_| s3_error!(RequestTimeout, "the body stopped coming"))?;
            let has_ended = frame.is_none();
            let frame = frame.transpose().map_err(|_| incomplete())?;
            self.ahead = frame
                .and_then(|frame| frame.into_data().ok())
                .unwrap_or_default();
            self.asked
                .peer
                .note_moved(Direction::FromClient, self.ahead.len());
            if has_ended {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// At least one byte, and at most `most`.
    async fn some(&mut self, most: u64) -> S3Result<Bytes> {
        if !self.fill().await? {
            return Err(incomplete());
        }
        Ok(self
            .ahead
            .split_to(most.min(self.ahead.len() as u64) as usize))
    }

    /// `None` at the end.
    async fn line(&mut self) -> S3Result<Option<String>> {
        let mut line = Vec::new();
        while !line.ends_with(b"\n") && self.fill().await? {
            let end = self.ahead.iter().position(|&byte| byte == b'\n');
            line.extend(
                self.ahead
                    .split_to(end.map_or(self.ahead.len(), |end| end + 1)),
            );
            if line.len() > LONGEST_LINE {
                return Err(malformed());
            }
        }
        let text = str::from_utf8(&line).map_err(|_| malformed())?;
        Ok((!text.is_empty()).then(|| text.trim_end().to_owned()))
    }
}

fn plain(wire: Wire, hash: Option<[u8; 32]>) -> BoxStream<'static, S3Result<Bytes>> {
    let step = move |(mut wire, mut hasher): (Wire, Sha256)| async move {
        if wire.fill().await? {
            let piece = std::mem::take(&mut wire.ahead);
            if hash.is_some() {
                hasher.update(&piece);
            }
            return Ok(Some((piece, (wire, hasher))));
        }
        if hash.is_some_and(|hash| hasher.finalize()[..] != hash) {
            let code = S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
            let mut error = S3Error::with_message(code, "the body is not the one that was signed");
            error.set_status_code(StatusCode::BAD_REQUEST);
            return Err(error);
        }
        Ok(None)
    };
    stream::try_unfold((wire, Sha256::new()), step).boxed()
}

fn chunked(
    wire: Wire,
    signer: Option<ChunkSigner>,
    length: u64,
) -> BoxStream<'static, S3Result<Bytes>> {
    let chunks = Chunks {
        wire,
        signer,
        unannounced: length,
        left_in_chunk: 0,
        checked: VecDeque::new(),
    };
    let step = |mut chunks: Chunks| async { Ok(chunks.next().await?.map(|piece| (piece, chunks))) };
    stream::try_unfold(chunks, step).boxed()
}

struct Chunks {
    wire: Wire,
    signer: Option<ChunkSigner>,
    /// The bytes of the content that are in no chunk so far.
    unannounced: u64,
    left_in_chunk: u64,
    /// A signed chunk is passed on only once it is whole.
    checked: VecDeque<Bytes>,
}

impl Chunks {
    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        if self.checked.is_empty() && self.left_in_chunk == 0 && self.begin_chunk().await? == 0 {
            if self.unannounced > 0 {
                return Err(incomplete());
            }
            return self.read_trailers().await.map(|()| None);
        }
        match self.checked.pop_front() {
            Some(piece) => Ok(Some(piece)),
            None => self.read_piece().await.map(Some),
        }
    }

    /// Returns its size, which is 0 for the last.
    async fn begin_chunk(&mut self) -> S3Result<u64> {
        let line = self.wire.line().await?.ok_or_else(incomplete)?;
        let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((&line, ""));
        let size = u64::from_str_radix(size, 16).map_err(|_| malformed())?;
        self.unannounced = self.unannounced.checked_sub(size).ok_or_else(incomplete)?;
        self.left_in_chunk = size;
        let Some(mut signer) = self.signer.take() else {
            return Ok(size);
        };
        if size > SIGNED_CHUNK_BYTES as u64 {
            return Err(s3_error!(
                InvalidRequest,
                "a signed chunk of the body may have {SIGNED_CHUNK_BYTES} bytes"
            ));
        }
        let mut hasher = Sha256::new();
        while self.left_in_chunk > 0 {
            let piece = self.read_piece().await?;
            hasher.update(&piece);
            self.checked.push_back(piece);
        }
        signer.check_chunk(hasher, signature)?;
        self.signer = Some(signer);
        Ok(size)
    }

    async fn read_piece(&mut self) -> S3Result<Bytes> {
        let piece = self.wire.some(self.left_in_chunk).await?;
        self.left_in_chunk -= piece.len() as u64;
        if self.left_in_chunk == 0 && !self.wire.line().await?.ok_or_else(incomplete)?.is_empty() {
            return Err(malformed());
        }
        Ok(piece)
    }

    async fn read_trailers(&mut self) -> S3Result {
        let mut trailers = BTreeMap::new();
        let mut lines = 0..MOST_TRAILER_LINES;
        while let Some(line) = self.wire.line().await? {
            lines.next().ok_or_else(malformed)?;
            if !line.is_empty() {
                let (name, value) = line.split_once(':').ok_or_else(malformed)?;
                trailers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
            }
        }
        let signature = trailers.remove("x-amz-trailer-signature");
        if let Some(signer) = self.signer.as_mut().filter(|_| !trailers.is_empty()) {
            let lines = String::from_iter(
                trailers
                    .iter()
                    .map(|(name, value)| format!("{name}:{value}\n")),
            );
            signer.check_trailers(&lines, &signature.unwrap_or_default())?;
        }
        let header = |(name, value): (String, String)| {
            HeaderName::try_from(name)
                .ok()
                .zip(HeaderValue::try_from(value).ok())
        };
        let trailers: Option<HeaderMap> = trailers.into_iter().map(header).collect();
        let _ = self
            .wire
            .asked
            .received
            .trailers
            .set(trailers.ok_or_else(malformed)?);
        Ok(())
    }
}

fn malformed() -> S3Error {
    s3_error!(
        IncompleteBody,
        "the body is not in the aws-chunked coding that was announced"
    )
}
