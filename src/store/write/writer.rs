//! Storing content whose length is not known beforehand.

use std::fmt;
use std::io::{self, Write};

use super::options::{Condition, PutOptions, Written};
use super::put::SingleWrites;
use super::stage::Stage;
use super::stream::Stream;
use crate::store::error::Result;

/// An object being written. [`finish`](Self::finish) commits it, and dropping it leaves nothing.
///
/// It keeps no other writer out, and buffers one group of stripes: 4 MiB with the default layout.
/// Its errors wrap an [`Error`](crate::Error), which [`io::Error::downcast`] gives back.
pub struct Writer {
    stream: Stream,
    writes: SingleWrites,
    condition: Condition,
}

impl SingleWrites {
    /// A writer that is not `eager` looks at the nodes only when it has a group of stripes to write.
    pub fn writer(&self, name: &[u8], options: &PutOptions, eager: bool) -> Result<Writer> {
        let mut stage = Stage::new(&self.writing, name, options)?;
        if eager {
            stage.begin()?;
        }
        Ok(Writer {
            stream: Stream::new(stage),
            writes: self.clone(),
            condition: options.condition.clone(),
        })
    }
}

impl Writer {
    /// Makes the object durable and current.
    pub fn finish(self) -> Result<Written> {
        self.writes.commit(self.stream.finish()?, &self.condition)
    }

    /// Finishes the object with the e-tag and the attributes of `options`. They hold checksums, which
    /// are known only at the end.
    #[cfg(feature = "gateway")]
    pub(crate) fn finish_with(mut self, options: &PutOptions) -> Result<Written> {
        self.stream.stage.relabel(options)?;
        self.finish()
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.stream.write(bytes)?)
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
