//! Taking in content of unknown length. It is gathered into whole groups, since only the end of a
//! stream tells how its last one is cut.

use std::io::{self, ErrorKind, Read};

use super::parts::Parts;
use super::stage::{Stage, Staged};
use crate::shard::Cut;
use crate::store::buffers;
use crate::store::error::{Error, Result};
use crate::store::extent::Content;

/// The most that is read from a source at a time, unless one group is longer.
pub(super) const MOST_READ_AT_ONCE: u64 = 32 << 20;

pub(super) struct Stream {
    phase: Phase,
    pub stage: Stage,
    group: Vec<u8>,
    group_bytes: usize,
}

enum Phase {
    /// No file yet: content that ends within a group is written as if its length had been known.
    Waiting,
    Growing(Box<Parts>),
    Failed,
}

impl Stream {
    pub fn new(stage: Stage) -> Self {
        let nodes = &stage.writing.catalog.nodes;
        let layout = nodes.layout();
        let cut = Cut::new(layout, nodes.options.packet_bytes);
        Self {
            group_bytes: cut.map_or(1, |cut| cut.group_bytes(layout)),
            group: Vec::new(),
            phase: Phase::Waiting,
            stage,
        }
    }

    /// Encodes what has been gathered. If that fails, the extents are dropped and the stream is dead.
    fn encode(&mut self, is_last: bool) -> Result<Parts> {
        let content = Content::Memory(&self.group);
        let size = self.group.len() as u64;
        let (mut parts, is_whole) = match std::mem::replace(&mut self.phase, Phase::Failed) {
            Phase::Waiting => {
                let hint = self.stage.length_hint;
                self.stage.writing.meter.expect(hint);
                (self.stage.start_extents()?.expecting(hint), is_last)
            }
            Phase::Growing(parts) => (*parts, false),
            Phase::Failed => return Err(Error::invalid("an earlier write to this object failed")),
        };
        if is_whole {
            parts.write_whole(content, size)?;
        } else {
            let threads = self.stage.writing.catalog.nodes.workers.all();
            parts.append(content, size, threads)?;
        }
        self.group.clear();
        Ok(parts)
    }

    /// Takes some of `bytes`, and returns how many.
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        if self.group.len() == self.group_bytes {
            self.phase = Phase::Growing(Box::new(self.encode(false)?));
        }
        let count = (self.group_bytes - self.group.len()).min(bytes.len());
        self.group.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    /// Reads on while the workers encode what has been read.
    pub fn read_all(mut self, reader: &mut dyn Read, action: &str) -> Result<Staged> {
        let mut first_group = reader.take(self.group_bytes as u64);
        let count = first_group
            .read_to_end(&mut self.group)
            .map_err(Error::io(action))?;
        if count < self.group_bytes {
            return self.finish();
        }
        let mut parts = self.encode(false)?;
        let workers = &self.stage.writing.catalog.nodes.workers;
        let threads = workers.off_pool();
        let size = parts.bytes_for(threads, MOST_READ_AT_ONCE)?;
        let mut ready = std::mem::take(&mut self.group);
        buffers::resize(&mut ready, size)?;
        let mut next = buffers::zeroed(size)?;

        let mut count = fill(reader, &mut ready).map_err(Error::io(action))?;
        while count == ready.len() {
            let encode = || parts.append(Content::Memory(&ready), size, threads);
            let (read, encoded) = workers.at_once(|| fill(reader, &mut next), encode);
            encoded?;
            count = read.map_err(Error::io(action))?;
            std::mem::swap(&mut ready, &mut next);
        }
        parts.append(
            Content::Memory(&ready[..count]),
            count as u64,
            workers.all(),
        )?;
        self.stage.finish_extents(parts)
    }

    pub fn finish(mut self) -> Result<Staged> {
        if matches!(self.phase, Phase::Waiting) && self.stage.is_packed(self.group.len() as u64) {
            return self.stage.in_memory(self.group);
        }
        let parts = self.encode(true)?;
        self.stage.finish_extents(parts)
    }
}

/// Reads until `buffer` is full or the source has ended, and returns how many bytes that was.
fn fill(reader: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
