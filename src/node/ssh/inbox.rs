//! The receiving half of a link: one thread reads every answer and hands it to the call with its id.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::frame::{HEADER, Header, Observed, malformed};
use super::launch::{Exit, Process};
use super::message::{GREETING, MAX_ERROR, VERSIONS, answer, decode_error};
use crate::sync::Unpoisoned;

/// The most that a login shell may print before the greeting.
const MAX_BANNER: u64 = 64 << 10;
/// How long `ssh` may take to exit once its work is over.
pub(super) const GRACE: Duration = Duration::from_secs(1);
/// Bodies of this size are worth a buffer that is used again, and a write of their own.
pub(super) const LARGE: usize = 64 << 10;
const SPARE_BUFFERS: usize = 4;

/// The part of a link that its reading thread shares.
pub(super) struct Inbox {
    host: String,
    pub requests: UnixStream,
    answers: UnixStream,
    /// The calls that await an answer. `None` once the link is dead and `failure` is set.
    calls: Mutex<Option<HashMap<u64, Waiter>>>,
    next_id: AtomicU64,
    /// Rises with every sign of progress from the far side.
    pub progress: AtomicU64,
    /// Why this end has given up, if it has.
    pub verdict: OnceLock<Verdict>,
    pub failure: OnceLock<Failure>,
    spare: Mutex<Vec<Vec<u8>>>,
}

struct Waiter {
    answers: Sender<io::Result<Answer>>,
    /// The bytes that the far side may still send for this call.
    room: usize,
}

pub(super) enum Verdict {
    Silent(Duration),
    Malformed(String),
}

/// Why a link is dead. Its kind is never one that speaks of a file or a lock.
#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub kind: ErrorKind,
    pub text: String,
    pub at: Instant,
}

impl Failure {
    pub fn new(kind: ErrorKind, text: String) -> Self {
        let at = Instant::now();
        Self { kind, text, at }
    }

    pub fn error(&self) -> io::Error {
        io::Error::new(self.kind, self.text.clone())
    }
}

pub(super) struct Answer {
    pub body: Vec<u8>,
    pub is_last: bool,
}

/// The place where the answers to one request arrive.
pub(super) struct Call {
    pub id: u64,
    pub answers: Receiver<io::Result<Answer>>,
    inbox: Arc<Inbox>,
}

impl Call {
    /// The failure that has arrived for this call, if one has.
    pub fn early_failure(&self) -> io::Result<()> {
        match self.answers.try_recv() {
            Ok(Ok(_)) => Err(io::Error::other("the far side closed a file unasked")),
            Ok(Err(error)) => Err(error),
            Err(_) => Ok(()),
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(calls) = &mut *self.inbox.calls.unpoisoned() {
            calls.remove(&self.id);
        }
    }
}

impl Inbox {
    pub fn new(host: &str, requests: UnixStream, answers: UnixStream) -> Self {
        Self {
            host: host.to_owned(),
            requests,
            answers,
            calls: Mutex::new(Some(HashMap::new())),
            next_id: AtomicU64::new(1),
            progress: AtomicU64::new(0),
            verdict: OnceLock::new(),
            failure: OnceLock::new(),
            spare: Mutex::default(),
        }
    }

    /// Makes a place for answers of up to `room` bytes.
    pub fn register(self: &Arc<Self>, room: usize) -> io::Result<Call> {
        let (sender, answers) = mpsc::channel();
        let id = self.next_id.fetch_add(1, Relaxed);
        let waiter = Waiter {
            answers: sender,
            room,
        };
        match &mut *self.calls.unpoisoned() {
            Some(calls) => calls.insert(id, waiter),
            None => return Err(self.error()),
        };
        let inbox = Arc::clone(self);
        Ok(Call { id, answers, inbox })
    }

    /// A buffer for a body of `length` bytes.
    fn buffer(&self, length: usize) -> Vec<u8> {
        let mut body = if length >= LARGE {
            self.spare.unpoisoned().pop().unwrap_or_default()
        } else {
            Vec::new()
        };
        body.resize(length, 0);
        body
    }

    pub fn recycle(&self, body: Vec<u8>) {
        let mut spare = self.spare.unpoisoned();
        if body.len() >= LARGE && spare.len() < SPARE_BUFFERS {
            spare.push(body);
        }
    }

    /// What a dead link answers to everything.
    pub fn error(&self) -> io::Error {
        match self.failure.get() {
            Some(failure) => failure.error(),
            None => ErrorKind::BrokenPipe.into(),
        }
    }

    pub fn hang_up(&self) {
        let _ = self.requests.shutdown(Shutdown::Both);
        let _ = self.answers.shutdown(Shutdown::Both);
    }

    /// The reading thread. When it ends, the process is gone and every call has been told why.
    pub fn listen(&self, process: Option<Process>, greeted: &Sender<u32>) {
        let mut input = BufReader::new(&self.answers);
        let mut banner = Vec::new();
        let greeting = read_greeting(&mut input, &mut banner);
        let started = matches!(greeting, Ok(Some(_)));
        let outcome = match greeting {
            Ok(Some(version)) => {
                let _ = greeted.send(version);
                self.dispatch(&mut input)
            }
            failure => failure.map(|_| None),
        };
        let is_garbled = matches!(&outcome, Err(error) if error.kind() == ErrorKind::InvalidData);
        let is_stuck = matches!(&outcome, Ok(Some(fatal)) if fatal.kind() == ErrorKind::TimedOut);
        // A far side that has closed its output is about to exit, and its status tells the cause.
        let leaving = self.verdict.get().is_none() && !is_garbled && !is_stuck;
        self.hang_up();
        let grace = if leaving { GRACE } else { Duration::ZERO };
        let exit = process.map_or_else(Exit::default, |process| process.end(grace));
        let failure = self.explain(outcome, &exit, (!started).then_some(&banner));
        let _ = self.failure.set(failure);
        self.calls.unpoisoned().take();
    }

    /// `banner` is what was printed, if no greeting followed it.
    fn explain(
        &self,
        outcome: io::Result<Option<io::Error>>,
        exit: &Exit,
        banner: Option<&Vec<u8>>,
    ) -> Failure {
        use ErrorKind::*;
        let host = &self.host;
        let detail = exit.detail();
        let garbled = |why: &dyn std::fmt::Display| {
            (
                ConnectionAborted,
                format!("cannot understand {host}: {why}"),
            )
        };
        let (kind, text) = match (self.verdict.get(), outcome, banner) {
            (Some(Verdict::Silent(limit)), _, Some(banner)) => {
                let why = exit.why_not_started(host, banner);
                (TimedOut, format!("{why}: timed out after {limit:?}"))
            }
            (Some(Verdict::Silent(limit)), ..) => (
                TimedOut,
                format!("timed out: {host} has been silent for {limit:?}{detail}"),
            ),
            (Some(Verdict::Malformed(why)), ..) => garbled(why),
            (_, Err(error), _) if error.kind() == InvalidData => garbled(&error),
            (_, Ok(Some(fatal)), _) => match fatal.kind() {
                kind @ (TimedOut | PermissionDenied) => (kind, format!("on {host}, {fatal}")),
                _ => (ConnectionAborted, format!("on {host}, {fatal}")),
            },
            (.., Some(banner)) => (NotConnected, exit.why_not_started(host, banner)),
            _ => (
                ConnectionReset,
                format!("lost the connection to {host}{detail}"),
            ),
        };
        Failure::new(kind, text)
    }

    /// Hands out answers until the stream ends. Returns the far side's reason, if it gave one.
    fn dispatch(&self, input: &mut impl BufRead) -> io::Result<Option<io::Error>> {
        let progress = || _ = self.progress.fetch_add(1, Relaxed);
        while let Some(header) = Header::read(input)? {
            let Header {
                kind, id, length, ..
            } = header;
            let waiter = self.admit(&header)?;
            let mut body = self.buffer(length);
            if kind == answer::FATAL {
                header.read_body(input, &mut body)?;
                return Ok(Some(decode_error(&body)));
            }
            let mut observed = Observed {
                stream: &mut *input,
                on_read: progress,
            };
            header.read_body(&mut observed, &mut body)?;
            if kind != answer::IDLE {
                progress();
            }
            let Some(waiter) = waiter else {
                continue;
            };
            let is_last = kind != answer::PART;
            if is_last && let Some(calls) = &mut *self.calls.unpoisoned() {
                calls.remove(&id);
            }
            let _ = waiter.send(match kind {
                answer::FAILED => Err(decode_error(&body)),
                _ => Ok(Answer { body, is_last }),
            });
        }
        Ok(None)
    }

    /// Checks that a frame is one that may come, before its body gets a buffer. Returns the call
    /// that it is for.
    fn admit(&self, header: &Header) -> io::Result<Option<Sender<io::Result<Answer>>>> {
        let Header {
            kind, id, length, ..
        } = *header;
        let mut calls = self.calls.unpoisoned();
        match (kind, calls.as_mut().and_then(|calls| calls.get_mut(&id))) {
            (answer::BUSY | answer::IDLE, _) if length == 0 => Ok(None),
            (answer::FATAL, _) if length <= MAX_ERROR => Ok(None),
            // A writer that was dropped no longer waits for news of its failure.
            (answer::FAILED, waiter) if length <= MAX_ERROR => {
                Ok(waiter.map(|waiter| waiter.answers.clone()))
            }
            (answer::DONE | answer::PART, Some(waiter))
                if length <= waiter.room && (kind == answer::DONE || waiter.room > 0) =>
            {
                waiter.room = waiter.room.saturating_sub(HEADER + length);
                Ok(Some(waiter.answers.clone()))
            }
            _ => Err(malformed(format!(
                "{length} bytes of kind {kind} are not an answer to request {id}"
            ))),
        }
    }
}

/// Skips what a login shell prints before the greeting, into `banner`. Returns the newest
/// version that both ends speak, or `None` if no greeting comes.
fn read_greeting(input: &mut impl BufRead, banner: &mut Vec<u8>) -> io::Result<Option<u32>> {
    let mut input = input.take(MAX_BANNER);
    loop {
        let start = banner.len();
        if input.read_until(b'\n', banner)? == 0 {
            return Ok(None);
        }
        let line = String::from_utf8_lossy(&banner[start..]);
        let Some((_, versions)) = line.split_once(GREETING) else {
            continue;
        };
        if versions.ends_with("\r\n") {
            return Err(malformed("ssh gave lrrc a terminal; set `RequestTTY no`"));
        }
        let versions = versions
            .split_whitespace()
            .filter_map(|word| word.parse().ok());
        let newest = versions.clone().max().unwrap_or(0);
        return match versions.filter(|version| VERSIONS.contains(version)).max() {
            None => Err(malformed(format!(
                "it speaks protocol {newest} and this lrrc at most {}; upgrade lrrc on this host",
                VERSIONS.end()
            ))),
            shared => Ok(shared),
        };
    }
}
