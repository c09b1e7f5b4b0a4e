//! The stream of answers, which all threads write to.

use std::io::{self, Write};
use std::sync::{Mutex, OnceLock};

use crate::node::ssh::frame;
use crate::node::ssh::message::{answer, encode_error};
use crate::sync::Unpoisoned;

pub(super) struct Output<'a> {
    stream: Mutex<&'a mut (dyn Write + Send)>,
    /// Once this is set nothing more is sent, and no further request is begun.
    failure: OnceLock<io::Error>,
}

impl<'a> Output<'a> {
    pub fn new(stream: &'a mut (dyn Write + Send)) -> Self {
        Self {
            stream: Mutex::new(stream),
            failure: OnceLock::new(),
        }
    }

    pub fn into_outcome(self) -> io::Result<()> {
        self.failure.into_inner().map_or(Ok(()), Err)
    }

    pub fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    pub fn write(&self, bytes: &[u8]) {
        let mut stream = self.stream.unpoisoned();
        if !self.has_failed()
            && let Err(error) = stream.write_all(bytes).and_then(|()| stream.flush())
        {
            let _ = self.failure.set(error);
        }
    }

    pub fn answer(&self, id: u64, outcome: io::Result<()>) {
        self.write(&match outcome {
            Ok(()) => frame::encode(answer::DONE, id, &[]),
            Err(error) => frame::encode(answer::FAILED, id, &encode_error(&error)),
        });
    }

    /// Ends the connection, and tells the client why.
    pub fn fail(&self, error: io::Error) {
        self.write(&frame::encode(answer::FATAL, 0, &encode_error(&error)));
        let _ = self.failure.set(error);
    }
}
