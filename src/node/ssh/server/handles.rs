//! The limit on what one connection may keep open.

use std::io::{self, ErrorKind};

/// The most files open for reading, and the most writers, locks and claims together.
pub(in crate::node::ssh) const MAX_HANDLES: usize = 4096;

pub(super) fn check_room(open: usize) -> io::Result<()> {
    if open < MAX_HANDLES {
        Ok(())
    } else {
        Err(io::Error::other(format!(
            "{MAX_HANDLES} files are open on this connection, which is the limit; close some"
        )))
    }
}

pub(super) fn not_open() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "the file is not open")
}
