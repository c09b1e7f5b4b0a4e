//! Streaming a range of an object, one chunk ahead of whoever takes it.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll, ready};

use bytes::Bytes;
use futures_util::Stream;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::adapter::blocking::{DropAside, unfinished};
use crate::gateway::context::Context;
use crate::store::Chunks;
use crate::{Error, Object, Result};

/// A chunk stays in cache between the store and the socket.
const LOCAL_CHUNK: u64 = 1 << 20;
/// A chunk takes a round trip to the nodes.
const REMOTE_CHUNK: u64 = 8 << 20;

/// The chunks of a range. An error ends it early, and every byte before that is right.
pub struct Download {
    ready: Option<Bytes>,
    rest: Rest,
}

enum Rest {
    None,
    Unread(DropAside<Cursor>),
    Reading(JoinHandle<Result<Download>>),
}

impl Download {
    /// Whether so many bytes are read at once, so that no file stays open for the client.
    pub fn is_short(length: u64) -> bool {
        length <= LOCAL_CHUNK
    }

    /// Reads the first chunk here and now, so that the loss of a small object gets a status.
    pub(in crate::gateway) fn begin(
        context: &Arc<Context>,
        object: Object,
        range: Range<u64>,
    ) -> Result<Self> {
        let size = if context.store.is_remote() {
            REMOTE_CHUNK
        } else {
            LOCAL_CHUNK
        };
        let is_short = Self::is_short(range.end - range.start);
        let cursor = Cursor {
            chunks: object.chunks(range, size),
            is_short,
            context: Arc::clone(context),
        };
        cursor.read()
    }
}

impl Stream for Download {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Self::Item>> {
        if let Rest::Reading(reading) = &mut self.rest {
            let read = ready!(Pin::new(reading).poll(cx));
            self.rest = Rest::None;
            *self = read.map_err(unfinished).flatten()?;
        }
        if let Rest::Unread(cursor) = std::mem::replace(&mut self.rest, Rest::None) {
            self.rest = Rest::Reading(spawn_blocking(|| cursor.into_inner().read()));
        }
        Poll::Ready(self.ready.take().map(Ok))
    }
}

struct Cursor {
    chunks: Chunks,
    context: Arc<Context>,
    is_short: bool,
}

impl Cursor {
    fn read(mut self) -> Result<Download> {
        let ready = Some(self.next_chunk()?);
        let rest = if self.chunks.is_done() {
            let degraded = &self.context.metrics.degraded_reads;
            degraded.fetch_add(self.chunks.has_met_problems().into(), Relaxed);
            Rest::None
        } else {
            Rest::Unread(DropAside::new(self))
        };
        Ok(Download { ready, rest })
    }

    fn next_chunk(&mut self) -> Result<Bytes> {
        if self.is_short {
            let mut bytes = Vec::new();
            return self.chunks.read_into(&mut bytes).map(|()| bytes.into());
        }
        let lent = self.context.spare.lend(self.chunks.next_size() as usize);
        let mut lent = lent.map_err(Error::io("make a buffer"))?;
        self.chunks.fill(lent.as_mut())?;
        Ok(Bytes::from_owner(lent))
    }
}
