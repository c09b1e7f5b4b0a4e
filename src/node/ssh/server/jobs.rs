//! The requests that are answered out of order, by other threads.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};

use super::handles::{check_room, not_open};
use super::heartbeat::{Heartbeat, Work};
use super::output::Output;
use crate::node::ssh::frame::{self, HEADER, Header};
use crate::node::ssh::message::{HEAD, answer, encode_claims, encode_storage, encode_warnings};
use crate::node::{Node, NodeClaim, NodeFile, PacketRequest, relative_path, subfolder_of};
use crate::sync::Unpoisoned;

/// A listing is sent whenever this much of it has gathered.
const PART_BYTES: usize = 64 << 10;
/// The most that one request has the disk read ahead.
const MOST_AHEAD: u64 = 128 << 20;

pub(super) enum Job {
    List(String),
    Open(String),
    OpenUncached(String),
    Storage,
    TryOut,
    Read {
        file: u64,
        offset: u64,
        length: usize,
    },
    Combine(u64, PacketRequest),
    Check(u64, PacketRequest),
    Sync {
        all: bool,
    },
    /// `None` if the connection has no such claim.
    SyncClaim(Option<Arc<dyn NodeClaim>>),
    Claims,
    IsLocked,
}

pub(super) struct QueuedJob {
    /// The id of the request that it answers.
    pub id: u64,
    pub job: Job,
}

/// A frame under construction, so that packets are made in the buffer that they are sent from.
#[derive(Default)]
struct Reply {
    /// Only grows, so that it is not cleared again for each answer.
    bytes: Vec<u8>,
    body: usize,
}

impl Reply {
    fn grow(&mut self, size: usize) -> &mut [u8] {
        let start = HEADER + self.body;
        self.body += size;
        self.bytes.resize(self.bytes.len().max(start + size), 0);
        &mut self.bytes[start..start + size]
    }

    fn push(&mut self, bytes: &[u8]) {
        self.grow(bytes.len()).copy_from_slice(bytes);
    }

    fn push_words(&mut self, words: &[u64]) {
        for word in words {
            self.push(&word.to_le_bytes());
        }
    }

    fn seal(&mut self, id: u64) -> &[u8] {
        self.grow(0);
        let frame = &mut self.bytes[..HEADER + self.body];
        let header = Header::encode(answer::DONE, id, &[&frame[HEADER..]]);
        frame[..HEADER].copy_from_slice(&header);
        frame
    }
}

/// What all the threads share.
pub(super) struct Server<'a, 'o> {
    /// The version of the protocol that the client chose.
    pub version: u32,
    pub node: &'a dyn Node,
    pub output: &'a Output<'o>,
    pub heartbeat: &'a Heartbeat,
    pub files: Mutex<HashMap<u64, Arc<dyn NodeFile>>>,
}

impl Server<'_, '_> {
    /// Answers jobs until the queue is closed.
    pub(super) fn work(&self, queue: &Mutex<Receiver<QueuedJob>>) {
        let mut reply = Reply::default();
        let next = || queue.unpoisoned().recv();
        while let Ok(QueuedJob { id, job }) = next() {
            if self.output.has_failed() {
                continue;
            }
            reply.body = 0;
            match self.execute(id, job, &mut reply) {
                Ok(()) => self.output.write(reply.seal(id)),
                failure => self.output.answer(id, failure),
            }
        }
    }

    fn execute(&self, id: u64, job: Job, reply: &mut Reply) -> io::Result<()> {
        let Self {
            node, heartbeat, ..
        } = self;
        match job {
            Job::List(prefix) => self.list(id, &prefix, reply)?,
            Job::Open(name) => {
                heartbeat.during(Work::Read, || self.keep(id, node.open(&name)?, reply))?
            }
            Job::OpenUncached(name) => {
                heartbeat.during(Work::Read, || {
                    self.keep(id, node.open_uncached(&name)?, reply)
                })?;
            }
            Job::Storage => {
                let storage = heartbeat.during(Work::Read, || node.storage())?;
                reply.push(&encode_storage(&storage, self.version))
            }
            Job::TryOut => {
                let warnings = heartbeat.during(Work::Write, || node.try_out())?;
                reply.push(&encode_warnings(&warnings));
            }
            Job::Sync { all: true } => heartbeat.during(Work::Write, || node.sync_all())?,
            Job::Sync { all: false } => heartbeat.during(Work::Write, || node.sync())?,
            Job::SyncClaim(claim) => {
                let claim = claim.ok_or_else(not_open)?;
                heartbeat.during(Work::Write, || claim.sync())?;
            }
            Job::Claims => {
                let names = heartbeat.during(Work::Read, || node.claims())?;
                reply.push(&encode_claims(&names)?);
            }
            Job::IsLocked => {
                let is_locked = heartbeat.during(Work::Read, || node.is_locked())?;
                reply.push(&[is_locked.into()]);
            }
            Job::Read {
                file,
                offset,
                length,
            } => {
                self.with_file(file, |file| file.read_at(offset, reply.grow(length)))?;
            }
            Job::Combine(file, packets) => {
                let output = reply.grow(packets.output_bytes());
                let bad = self.with_file(file, |file| file.combine(&packets, output))?;
                reply.push_words(&bad);
            }
            Job::Check(file, packets) => {
                reply.push_words(&self.with_file(file, |file| file.check(&packets))?);
            }
        }
        Ok(())
    }

    /// Has the disk read `ranges` ahead, but for those out of bounds. The client gets no answer.
    pub(super) fn read_ahead(&self, id: u64, mut ranges: Vec<Range<u64>>) {
        let _ = self.with_file(id, |file| {
            let mut total: u64 = 0;
            ranges.retain(|range| {
                total = total.saturating_add(range.end - range.start);
                range.end <= file.size() && total <= MOST_AHEAD
            });
            file.read_ahead(&ranges);
            Ok(())
        });
    }

    fn with_file<T>(
        &self,
        id: u64,
        read: impl FnOnce(&dyn NodeFile) -> io::Result<T>,
    ) -> io::Result<T> {
        let file = self.files.unpoisoned().get(&id).cloned();
        let file = file.ok_or_else(not_open)?;
        self.heartbeat.during(Work::Read, || read(&*file))
    }

    /// Sends the size and the start of a file that was just opened, and keeps it if there is more.
    fn keep(&self, id: u64, file: Box<dyn NodeFile>, reply: &mut Reply) -> io::Result<()> {
        reply.push_words(&[file.size()]);
        let head = file.size().min(HEAD as u64) as usize;
        // A bad first sector must not keep the client from the rest of the file.
        if file.read_at(0, reply.grow(head)).is_err() {
            reply.body -= head;
        } else if head as u64 == file.size() {
            return Ok(());
        }
        let mut files = self.files.unpoisoned();
        check_room(files.len())?;
        files.insert(id, Arc::from(file));
        Ok(())
    }

    /// Goes folder by folder, so that neither memory nor one wait for the disk grows with the node.
    fn list(&self, id: u64, prefix: &str, reply: &mut Reply) -> io::Result<()> {
        let mut prefixes = vec![prefix.to_owned()];
        if subfolder_of(prefix).is_none() {
            prefixes = Vec::from_iter((0..=u8::MAX).map(|subfolder| format!("{subfolder:02x}")));
            prefixes.retain(|subfolder| subfolder.starts_with(prefix));
        }
        let mut part = Vec::new();
        for prefix in prefixes {
            let names = self
                .heartbeat
                .during(Work::Read, || self.node.list(&prefix))?;
            for name in names.iter().filter(|name| relative_path(name).is_ok()) {
                part.extend_from_slice(name.as_bytes());
                part.push(b'\n');
                if part.len() >= PART_BYTES {
                    self.output.write(&frame::encode(answer::PART, id, &part));
                    part.clear();
                }
            }
        }
        reply.push(&part);
        Ok(())
    }
}
