//! Streaming a range of an object, one chunk ahead of whoever takes it.

use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{self, Poll, ready};

use bytes::Bytes;
use futures_util::Stream;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::adapter::blocking::{DropAside, unfinished};
use crate::store::Chunks;
use crate::sync::Unpoisoned;
use crate::{Object, Result, Store};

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
    /// Reads the first chunk here and now, so that the loss of a small object gets a status.
    pub fn begin(store: &Store, object: Object, range: Range<u64>) -> Result<Self> {
        let size = if store.is_remote() {
            REMOTE_CHUNK
        } else {
            LOCAL_CHUNK
        };
        let cursor = Cursor {
            chunks: object.chunks(range, size),
            spare: Arc::default(),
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
    spare: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Cursor {
    fn read(mut self) -> Result<Download> {
        let mut bytes = self.spare.unpoisoned().pop().unwrap_or_default();
        self.chunks.read_into(&mut bytes)?;
        let spare = Arc::clone(&self.spare);
        let rest = if self.chunks.is_done() {
            Rest::None
        } else {
            Rest::Unread(DropAside::new(self))
        };
        let ready = Some(Bytes::from_owner(Lent { bytes, spare }));
        Ok(Download { ready, rest })
    }
}

/// A buffer that is used again once it has been sent. A new one would cost its page faults.
struct Lent {
    bytes: Vec<u8>,
    spare: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        self.spare
            .unpoisoned()
            .push(std::mem::take(&mut self.bytes));
    }
}
