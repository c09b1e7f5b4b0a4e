//! Outputs of `decode` that are written to and never replaced: pipes, terminals and devices.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use lrrc::Object;
use rustix::event::{PollFd, PollFlags, poll};

use crate::exit::{Exit, Failure, Result};
use crate::process::standard_output;
use crate::text::quote;

/// A stream whose writes wait, even if the program at its other end has told it not to.
pub struct Waiting<'a>(pub &'a File);

impl Write for Waiting<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.0.write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    poll(&mut [PollFd::new(self.0, PollFlags::OUT)], None)?;
                }
                written => return written,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Refuses to send what is plainly no text to a terminal. It looks at the bytes from `offset` on.
pub fn check_terminal(stream: &File, object: &Object, offset: u64, length: u64) -> Result<()> {
    const LOOKED_AT: u64 = 4096;
    if !stream.is_terminal() {
        return Ok(());
    }
    // The read itself meets any failure again.
    let start = object.read_range(offset..offset.saturating_add(length.min(LOOKED_AT)));
    let is_binary = start.is_ok_and(|bytes| bytes.contains(&0));
    if !is_binary {
        return Ok(());
    }
    Err(Failure::usage(format!(
        "{:?} is binary, and the output is a terminal; send it to a file or a pipe, or add --force",
        object.info().name
    )))
}

/// Opens an output that must be written to and never replaced.
pub fn open_stream(path: &Path, force: bool) -> Result<Option<File>> {
    let found = fs::metadata(path);
    let opened = if is_standard_output(path) {
        standard_output()
    } else if is_disk(&found) && !force {
        let message = format!("{} is a disk; add --force to write over it", quote(path));
        return Err(Failure::new(Exit::Failed, "exists", message));
    } else if found.as_ref().is_ok_and(|found| !found.is_file()) {
        File::options().write(true).open(path)
    } else if names_open_file(path) {
        File::options().append(true).open(path)
    } else {
        return Ok(None);
    };
    opened
        .map(Some)
        .map_err(Failure::io(format!("write {}", quote(path))))
}

pub fn is_standard_output(path: &Path) -> bool {
    path.as_os_str() == "-" || (names_open_file(path) && leads_to_standard_output(path))
}

fn leads_to_standard_output(path: &Path) -> bool {
    let Ok(found) = fs::metadata(path) else {
        return false;
    };
    let Ok(ours) = standard_output().and_then(|file| file.metadata()) else {
        return false;
    };
    found.dev() == ours.dev() && found.ino() == ours.ino()
}

/// Whether `path` is a link to whatever the shell opened, which may well be a plain file.
fn names_open_file(path: &Path) -> bool {
    let known = [
        "/dev/stdout",
        "/dev/stderr",
        "/dev/stdin",
        "/dev/fd",
        "/proc/self/fd",
    ];
    known.iter().any(|known| path.starts_with(known))
}

pub fn is_disk(found: &io::Result<Metadata>) -> bool {
    found
        .as_ref()
        .is_ok_and(|found| found.file_type().is_block_device())
}
