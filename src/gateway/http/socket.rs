//! A connection that counts its bytes, and gives up on a client that has stopped reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use crate::gateway::metrics::Metrics;
use crate::gateway::peer::{Direction, Peer};

/// Its writes time out. Its reads cannot: one is pending while an answer is prepared.
pub(super) struct Socket<'a> {
    stream: &'a mut TcpStream,
    peer: &'a Peer,
    metrics: &'a Metrics,
    idle: Duration,
    /// It runs only while a write is waiting.
    timer: Option<Pin<Box<Sleep>>>,
}

impl<'a> Socket<'a> {
    pub fn new(
        stream: &'a mut TcpStream,
        peer: &'a Peer,
        metrics: &'a Metrics,
        idle: Duration,
    ) -> Self {
        Self {
            stream,
            peer,
            metrics,
            idle,
            timer: None,
        }
    }
}

impl AsyncRead for Socket<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.peer.note_spoken();
        self.metrics
            .received_bytes
            .fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, slices)? {
            self.timer = None;
            self.peer.note_moved(Direction::ToClient, written);
            self.metrics.sent_bytes.fetch_add(written as u64, Relaxed);
            return Poll::Ready(Ok(written));
        }
        self.peer.note_awaited(Direction::ToClient);
        let idle = self.idle;
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(idle)));
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
