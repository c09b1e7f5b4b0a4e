//! One connection, shared by any number of calls.
//!
//! Callers write their own requests, and `inbox` hands them their answers. Whoever waits also
//! watches for silence, so an idle link has no time limit.

use std::io::{self, ErrorKind, Write};
use std::net::Shutdown;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::inbox::{Answer, Call, Failure, GRACE, Inbox, LARGE, Verdict};
use super::launch::Channel;
use super::message::{Hello, Request};
use crate::sync::Unpoisoned;

/// A wait is cut into this many ticks. Counting them, and not reading the clock, keeps a process
/// that was suspended from blaming the far side.
const TICKS: u32 = 8;

pub(super) struct Link {
    inbox: Arc<Inbox>,
    /// Held while a frame is written.
    sending: Mutex<()>,
    timeout: Duration,
    /// The version of the protocol that both ends speak.
    pub version: u32,
    reader: Option<JoinHandle<()>>,
}

/// Counts the ticks of one wait since the far side last made progress.
#[derive(Default)]
struct Silence {
    seen: Option<u64>,
    ticks: u32,
}

impl Link {
    /// Waits up to `login` for the far side's greeting, and says which node is wanted.
    pub fn open(
        channel: Channel,
        host: &str,
        timeout: Duration,
        path: &str,
        login: Duration,
    ) -> io::Result<Self> {
        let (greeted, greeting) = mpsc::channel();
        let inbox = Arc::new(Inbox::new(host, channel.requests, channel.answers));
        inbox.requests.set_write_timeout(Some(tick(timeout)))?;
        let listener = Arc::clone(&inbox);
        let process = channel.process;
        let thread = thread::Builder::new().name("lrrc-ssh".into());
        let mut link = Self {
            reader: Some(thread.spawn(move || listener.listen(process, &greeted))?),
            inbox,
            sending: Mutex::default(),
            timeout,
            version: 0,
        };
        // Nothing is sent before the greeting, so a shell in lrrc's place never sees the path.
        link.version = link.receive(&greeting, login)?;
        let hello = Hello {
            version: link.version,
            timeout,
            path,
        };
        link.send(0, &Request::Hello(hello))?;
        Ok(link)
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.inbox.failure.get()
    }

    /// Whether the far side has ever done anything that it was asked.
    pub fn has_worked(&self) -> bool {
        self.inbox.progress.load(Relaxed) > 0
    }

    /// Sends a request whose answers may take `room` bytes, without waiting for them.
    pub fn begin(&self, request: &Request, room: usize) -> io::Result<Call> {
        let call = self.inbox.register(room)?;
        self.send(call.id, request)?;
        Ok(call)
    }

    /// Waits for the next frame of a call's answer.
    pub fn wait(&self, call: &Call) -> io::Result<Answer> {
        self.receive(&call.answers, self.timeout)?
    }

    /// Waits for an answer of one frame, which `parse` must accept.
    pub fn finish<T>(&self, call: &Call, parse: impl FnOnce(&[u8]) -> Option<T>) -> io::Result<T> {
        let Answer { body, is_last } = self.wait(call)?;
        let parsed = is_last.then(|| parse(&body)).flatten();
        let size = body.len();
        self.inbox.recycle(body);
        parsed.ok_or_else(|| self.reject(format!("an answer of {size} bytes fits no request")))
    }

    /// Waits for an answer that says only that the request has succeeded.
    pub fn confirm(&self, call: &Call) -> io::Result<()> {
        self.finish(call, |body| body.is_empty().then_some(()))
    }

    /// Ends the link because of an answer that makes no sense.
    pub fn reject(&self, why: String) -> io::Error {
        self.give_up(Verdict::Malformed(why))
    }

    /// Writes one frame. It waits only while the link's buffers are full.
    pub fn send(&self, id: u64, request: &Request) -> io::Result<()> {
        let (mut start, mut data) = request.encode(id);
        if data.len() < LARGE {
            start.extend_from_slice(std::mem::take(&mut data));
        }
        let _turn = self.sending.unpoisoned();
        let mut silence = Silence::default();
        // Plain writes, since a vectored one would raise SIGPIPE.
        for mut bytes in [&start[..], data] {
            while !bytes.is_empty() {
                let written = (&self.inbox.requests).write(bytes);
                match written.map_err(|error| error.kind()) {
                    Ok(count @ 1..) => bytes = &bytes[count..],
                    Err(ErrorKind::Interrupted) => {}
                    Err(ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                        self.count_tick(&mut silence, self.timeout)?;
                    }
                    _ => return Err(self.await_failure()),
                }
            }
        }
        Ok(())
    }

    fn receive<T>(&self, from: &Receiver<T>, limit: Duration) -> io::Result<T> {
        let mut silence = Silence {
            seen: Some(self.inbox.progress.load(Relaxed)),
            ticks: 0,
        };
        loop {
            match from.recv_timeout(tick(limit)) {
                Ok(value) => return Ok(value),
                Err(RecvTimeoutError::Timeout) => self.count_tick(&mut silence, limit)?,
                Err(RecvTimeoutError::Disconnected) => return Err(self.inbox.error()),
            }
        }
    }

    /// Counts one tick of a wait, and ends the link if the far side has been silent for `limit`.
    fn count_tick(&self, silence: &mut Silence, limit: Duration) -> io::Result<()> {
        let progress = self.inbox.progress.load(Relaxed);
        let moved = silence.seen.is_some_and(|seen| seen != progress);
        silence.seen = Some(progress);
        silence.ticks = if moved { 0 } else { silence.ticks + 1 };
        if silence.ticks < TICKS {
            Ok(())
        } else {
            Err(self.give_up(Verdict::Silent(limit)))
        }
    }

    fn give_up(&self, verdict: Verdict) -> io::Error {
        let _ = self.inbox.verdict.set(verdict);
        self.inbox.hang_up();
        self.inbox.failure.wait().error()
    }

    /// Finds out why a write has failed. The reading thread will know, since it hears the far side's
    /// last answer and how `ssh` ended.
    fn await_failure(&self) -> io::Error {
        let _ = self.inbox.requests.shutdown(Shutdown::Write);
        let outcome = self.inbox.register(0).and_then(|call| self.wait(&call));
        outcome.err().unwrap_or_else(|| self.inbox.error())
    }
}

impl Drop for Link {
    /// Lets the far side see the end of its input, so that it has let go of all that it held.
    fn drop(&mut self) {
        let _ = self.inbox.requests.shutdown(Shutdown::Write);
        let ended = self
            .inbox
            .register(0)
            .map(|call| call.answers.recv_timeout(GRACE));
        if !matches!(ended, Err(_) | Ok(Err(RecvTimeoutError::Disconnected))) {
            self.give_up(Verdict::Silent(GRACE));
        }
        let _ = self.reader.take().map(JoinHandle::join);
    }
}

fn tick(limit: Duration) -> Duration {
    (limit / TICKS).clamp(Duration::from_millis(1), Duration::from_secs(1 << 30))
}
