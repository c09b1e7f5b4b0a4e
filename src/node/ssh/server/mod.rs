//! The far end of a link: `lrrc serve`.
//!
//! The calling thread reads the requests and makes every change itself, in order, so a slow disk
//! holds the client back and nothing piles up. `jobs` answers the rest on a few more threads,
//! `heartbeat` tells the client that work is going on, and `confine` keeps it all in the directory.
//! They share one `output`, and a limit on `handles`.
//!
//! This folder may import `frame`, `message` and the rest of `node`.

mod confine;
mod handles;
mod heartbeat;
mod jobs;
mod output;

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use super::frame::{Header, Observed, malformed};
use super::message::{Hello, Request, greeting};
use crate::node::{Node, NodeClaim, NodeLock, NodeWriter};
use crate::sync::Unpoisoned;
use confine::Confined;
#[cfg(test)]
pub(super) use handles::MAX_HANDLES;
use handles::{check_room, not_open};
use heartbeat::{Heartbeat, Work};
use jobs::{Job, QueuedJob, Server};
use output::Output;

/// Threads that read and combine.
const READERS: usize = 4;
/// Requests that may wait for a thread before the input is left unread.
const QUEUE: usize = 256;

/// Acts as the far end of an `ssh://` node until `input` ends. This is `lrrc serve`.
///
/// The client names one directory, and nothing outside that is read or written. With `root`, the
/// directory must lie within it once symbolic links are resolved. The node's lock and claims are
/// released when this returns.
///
/// `input` needs no buffer, and `output` is best without one.
///
/// # Errors
///
/// If `root` cannot be used, the directory is refused, the input breaks the protocol, or a stream
/// fails. A request that fails is only reported to the client.
pub fn serve(input: impl Read, output: impl Write + Send, root: Option<&Path>) -> io::Result<()> {
    let root = root.map(confine::real_root).transpose()?;
    serve_node(input, output, |hello| Confined::new(hello, root))
}

/// Serves the node that `node` makes of the client's hello, until `input` ends.
pub(super) fn serve_node<N: Node>(
    input: impl Read,
    mut output: impl Write + Send,
    node: impl FnOnce(Hello) -> io::Result<N>,
) -> io::Result<()> {
    let output = Output::new(&mut output);
    output.write(greeting().as_bytes());
    let heartbeat = Heartbeat::default();
    let mut input = Input {
        stream: BufReader::new(Observed {
            stream: input,
            on_read: || heartbeat.note_activity(),
        }),
        body: Vec::new(),
    };
    let serve_connection = || {
        let hello = match input.next()? {
            None => return Ok(()),
            Some((_, Request::Hello(hello))) => hello,
            Some(_) => return Err(malformed("the first request is not a hello")),
        };
        let timeout = hello.timeout;
        let server = Server {
            version: hello.version,
            node: &node(hello)?,
            output: &output,
            heartbeat: &heartbeat,
            files: Mutex::default(),
        };
        let (reads, read_queue) = mpsc::sync_channel(QUEUE);
        let (syncs, sync_queue) = mpsc::sync_channel(QUEUE);
        // A sync has its own thread, since it can take minutes.
        let read_queue = Mutex::new(read_queue);
        let sync_queue = Mutex::new(sync_queue);
        let (running, stopped) = mpsc::channel::<()>();
        thread::scope(|scope| {
            let server = &server;
            // Moved in, so that it is dropped before the scope waits for the heartbeat to stop.
            let running = running;
            let session = Session {
                server,
                reads,
                syncs,
                writers: HashMap::new(),
                unfinished: HashMap::new(),
                locks: HashMap::new(),
                claims: HashMap::new(),
            };
            let beat = move || server.heartbeat.beat(server.output, timeout, &stopped);
            thread::Builder::new().spawn_scoped(scope, beat)?;
            for queue in [&read_queue; READERS].into_iter().chain([&sync_queue]) {
                let running = running.clone();
                thread::Builder::new().spawn_scoped(scope, move || {
                    server.work(queue);
                    drop(running);
                })?;
            }
            session.read_requests(&mut input)
        })
    };
    if let Err(error) = serve_connection() {
        output.fail(error);
    }
    output.into_outcome()
}

struct Input<R> {
    stream: R,
    body: Vec<u8>,
}

impl<R: BufRead> Input<R> {
    fn next(&mut self) -> io::Result<Option<(u64, Request<'_>)>> {
        let Some(header) = Header::read(&mut self.stream)? else {
            return Ok(None);
        };
        self.body.resize(header.length.max(self.body.len()), 0);
        let body = &mut self.body[..header.length];
        header.read_body(&mut self.stream, body)?;
        Ok(Some((header.id, Request::decode(header.kind, body)?)))
    }
}

/// What the thread that reads the requests holds. It lets go as soon as the input ends, even if
/// another thread is stuck on the disk.
struct Session<'a, 'o> {
    server: &'a Server<'a, 'o>,
    reads: SyncSender<QueuedJob>,
    syncs: SyncSender<QueuedJob>,
    writers: HashMap<u64, Box<dyn NodeWriter>>,
    /// The names of the new files among them.
    unfinished: HashMap<u64, String>,
    locks: HashMap<u64, NodeLock>,
    claims: HashMap<u64, Arc<dyn NodeClaim>>,
}

impl Drop for Session<'_, '_> {
    /// A client removes the files that it gives up on, but one that is cut off cannot.
    fn drop(&mut self) {
        if !self.may_write() {
            return;
        }
        for name in self.unfinished.values() {
            let _ = self.server.node.remove(name);
        }
    }
}

impl Session<'_, '_> {
    fn read_requests(mut self, input: &mut Input<impl BufRead>) -> io::Result<()> {
        let Server {
            output, heartbeat, ..
        } = self.server;
        while let Some((id, request)) = input.next()?
            && !output.has_failed()
        {
            let job = match request {
                Request::Hello(_) => return Err(malformed("a second hello")),
                Request::List(prefix) => Job::List(prefix.to_owned()),
                Request::Open(name) => Job::Open(name.to_owned()),
                Request::OpenUncached(name) => Job::OpenUncached(name.to_owned()),
                Request::Storage => Job::Storage,
                Request::Read {
                    file,
                    offset,
                    length,
                } => Job::Read {
                    file,
                    offset,
                    length: length as usize,
                },
                Request::Combine(file, packets) => Job::Combine(file, packets),
                Request::Check(file, packets) => Job::Check(file, packets),
                Request::Sync { all } if self.may_write() => Job::Sync { all },
                Request::TryOut if !self.locks.is_empty() => Job::TryOut,
                Request::Claims => Job::Claims,
                Request::IsLocked => Job::IsLocked,
                Request::SyncClaim(claim) => Job::SyncClaim(self.claims.get(&claim).cloned()),
                // On this thread, so that the disk hears of it before any read that follows.
                Request::ReadAhead(ranges) => {
                    self.server.read_ahead(id, ranges);
                    continue;
                }
                change => {
                    match heartbeat.during(Work::Write, || self.change(id, change)) {
                        Ok(Acknowledgement::None) => {}
                        Ok(Acknowledgement::Done) => output.answer(id, Ok(())),
                        Err(error) => {
                            self.close_writer(id);
                            output.answer(id, Err(error));
                        }
                    }
                    continue;
                }
            };
            let queue = match job {
                Job::Sync { .. } | Job::SyncClaim(_) | Job::TryOut => &self.syncs,
                _ => &self.reads,
            };
            queue
                .send(QueuedJob { id, job })
                .map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn may_write(&self) -> bool {
        !self.locks.is_empty() || !self.claims.is_empty()
    }

    fn close_writer(&mut self, id: u64) -> Option<Box<dyn NodeWriter>> {
        self.unfinished.remove(&id);
        self.writers.remove(&id)
    }

    fn change(&mut self, id: u64, request: Request) -> io::Result<Acknowledgement> {
        let node = self.server.node;
        let room = || check_room(self.writers.len() + self.locks.len() + self.claims.len());
        match request {
            Request::Close => {
                self.server.files.unpoisoned().remove(&id);
                self.close_writer(id);
                self.locks.remove(&id);
                self.claims.remove(&id);
                Ok(Acknowledgement::None)
            }
            Request::Lock => {
                let lock = room().and_then(|()| node.lock())?;
                self.locks.insert(id, lock);
                Ok(Acknowledgement::Done)
            }
            Request::Claim(name) => {
                let claim = room().and_then(|()| node.claim(name))?;
                self.claims.insert(id, Arc::from(claim));
                Ok(Acknowledgement::Done)
            }
            // These were on their way when the writer failed, and the client has been told.
            Request::Write(..) if !self.writers.contains_key(&id) => Ok(Acknowledgement::None),
            _ if !self.may_write() => Err(io::Error::other("the node is not locked")),
            Request::Create(name, hint) => {
                let writer = room().and_then(|()| node.create(name, hint))?;
                self.unfinished.insert(id, name.to_owned());
                self.writers.insert(id, writer);
                Ok(Acknowledgement::None)
            }
            Request::Edit(name) => {
                let writer = room().and_then(|()| node.edit(name))?;
                self.writers.insert(id, writer);
                Ok(Acknowledgement::None)
            }
            Request::Write(offset, data) => {
                let writer = self.writers.get(&id).ok_or_else(not_open)?;
                writer
                    .write_at(offset, data)
                    .map(|()| Acknowledgement::None)
            }
            Request::Finish(size) => {
                let writer = self.close_writer(id).ok_or_else(not_open)?;
                writer.finish(size).map(|()| Acknowledgement::Done)
            }
            Request::Rename(from, to) => node.rename(from, to).map(|()| Acknowledgement::Done),
            Request::Remove(name) => node.remove(name).map(|()| Acknowledgement::Done),
            _ => Err(ErrorKind::InvalidInput.into()),
        }
    }
}

/// What the client hears of a change that succeeds.
enum Acknowledgement {
    None,
    Done,
}
