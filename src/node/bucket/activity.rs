//! Telling a slow request from one that has stopped.

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use object_store::client::HttpError;

use super::fault::Fault;
use crate::sync::Unpoisoned;

/// A body is passed on in pieces of this size, each a sign of life.
const PIECE: usize = 16 << 10;
/// The most of a request that the HTTP client and the system's send buffer hold between them.
const MOST_BUFFERED: u64 = 4 << 20;
/// Buffered bytes are given one more time limit for each this many.
const DRAINED_IN_A_LIMIT: u64 = 512 << 10;

/// When a request, or a whole server, last showed a sign of life.
#[derive(Clone, Debug)]
pub(super) struct Activity(Arc<Mutex<Signs>>);

#[derive(Debug)]
struct Signs {
    last: Instant,
    /// The size of a request's body until it is answered.
    unanswered: u64,
}

tokio::task_local!(static ACTIVITY: Activity);

impl Activity {
    pub fn new() -> Self {
        let signs = Signs {
            last: Instant::now(),
            unanswered: 0,
        };
        Self(Arc::new(Mutex::new(signs)))
    }

    /// The activity of the request that the present task is making.
    pub fn of_this_request() -> Self {
        ACTIVITY
            .try_with(Self::clone)
            .unwrap_or_else(|_| Self::new())
    }

    pub fn sending(&self, bytes: u64) {
        self.0.unpoisoned().unanswered = bytes;
    }

    pub fn answered(&self) {
        self.sending(0);
        self.note_progress();
    }

    fn note_progress(&self) {
        self.0.unpoisoned().last = Instant::now();
    }

    fn silence(&self) -> Duration {
        self.0.unpoisoned().last.elapsed()
    }

    /// Bytes that have gone into a buffer have not arrived, and nothing shows them leaving it.
    fn may_be_draining(&self, timeout: Duration) -> bool {
        let buffered = self.0.unpoisoned().unanswered.min(MOST_BUFFERED);
        let limits = 1.0 + buffered as f64 / DRAINED_IN_A_LIMIT as f64;
        self.silence().as_secs_f64() < timeout.as_secs_f64() * limits
    }
}

/// Runs `request` until it has been silent for `timeout`. An upload is given longer for its last
/// bytes, as long as the `server` answers other requests, such as the renewals of the lease.
pub(super) async fn until_silent<T, E: Into<Fault>>(
    timeout: Duration,
    server: &Activity,
    request: impl Future<Output = Result<T, E>>,
) -> Result<T, Fault> {
    let activity = Activity::new();
    let mut request = pin!(ACTIVITY.scope(activity.clone(), request));
    loop {
        let wait = match timeout.checked_sub(activity.silence()) {
            Some(left) => left,
            None if server.silence() < timeout && activity.may_be_draining(timeout) => timeout / 8,
            None => return Err(Fault::silence(timeout)),
        };
        if let Ok(result) = tokio::time::timeout(wait, &mut request).await {
            return result.map_err(E::into);
        }
    }
}

/// A body that notes each piece that passes as activity of its request.
pub(super) struct TrackedBody<B> {
    body: B,
    rest: Bytes,
    activity: Activity,
}

impl<B> TrackedBody<B> {
    pub fn new(body: B, activity: Activity) -> Self {
        let rest = Bytes::new();
        Self {
            body,
            rest,
            activity,
        }
    }
}

impl<B> Body for TrackedBody<B>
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
        self.activity.note_progress();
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
