//! Storing content whose length is not known beforehand.

use std::fmt;
use std::io::{self, Read, Write};

use super::encode::{Content, Encoding};
use super::session::Draft;
use super::{Error, PutOptions, Result, Store, Written};
use crate::shard::Description;

/// Gathers content into whole groups, since only the end of a stream tells how its last one is cut.
pub(super) struct Stream {
    state: State,
    group: Vec<u8>,
    group_bytes: usize,
}

enum State {
    /// No file yet: content that ends within a group is written as if its length had been known.
    Waiting(Box<Draft>, Description),
    Encoding(Box<Encoding>),
    Failed,
}

impl Stream {
    pub fn new(draft: Draft, description: Description) -> Self {
        let shared = &draft.session.store.shared;
        Self {
            group_bytes: shared.layout.file_packets() * shared.cut.packet * shared.cut.run,
            group: Vec::new(),
            state: State::Waiting(Box::new(draft), description),
        }
    }

    /// Encodes what has been gathered. If that fails, the draft is dropped and the stream is dead.
    fn encode(&mut self, last: bool) -> Result<Encoding> {
        let size = self.group.len() as u64;
        let mut encoding = match std::mem::replace(&mut self.state, State::Failed) {
            State::Waiting(draft, about) => Encoding::start(*draft, about, last.then_some(size))?,
            State::Encoding(encoding) => *encoding,
            State::Failed => return Err(Error::invalid("an earlier write to this object failed")),
        };
        encoding.append(Content::Memory(&self.group), size)?;
        self.group.clear();
        Ok(encoding)
    }

    /// The room left in the group, after encoding it if it is full.
    fn make_room(&mut self) -> Result<usize> {
        if self.group.len() == self.group_bytes {
            self.state = State::Encoding(Box::new(self.encode(false)?));
        }
        Ok(self.group_bytes - self.group.len())
    }

    pub fn read_all(mut self, reader: &mut dyn Read, action: &str) -> Result<Encoding> {
        loop {
            let room = self.make_room()?;
            let read = reader.take(room as u64).read_to_end(&mut self.group);
            if read.map_err(Error::io(action))? < room {
                return self.encode(true);
            }
        }
    }
}

/// An object being written. [`finish`](Self::finish) commits it, and dropping it leaves nothing.
///
/// It holds the store's lock, and buffers one group of stripes: 4 MiB with the default layout.
/// Its errors wrap an [`Error`], which [`io::Error::downcast`] gives back.
pub struct Writer(Stream);

impl Store {
    /// Starts an object whose content comes through [`Write`].
    pub fn writer(&self, name: impl AsRef<[u8]>, options: &PutOptions) -> Result<Writer> {
        let draft = self.draft(name.as_ref(), options.condition.clone())?;
        let description = options.describe(draft.name.clone(), None)?;
        Ok(Writer(Stream::new(draft, description)))
    }
}

impl Writer {
    /// Makes the object durable and current.
    pub fn finish(mut self) -> Result<Written> {
        let (draft, object) = self.0.encode(true)?.finish()?;
        let missed = draft.commit()?.missed;
        Ok(Written { object, missed })
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.0.make_room()?.min(bytes.len());
        self.0.group.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    /// Does nothing: no byte counts before [`finish`](Self::finish).
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").finish_non_exhaustive()
    }
}
