//! Reading and writing whole small files on a node, and the metadata at a shard's ends.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::node::{Node, NodeFile, NodeKind, WriteHint};
use crate::shard::{Geometry, Header, ParseError};

/// Nearly every metadata block fits in a first read of this size.
const FIRST_READ: u64 = 4096;

/// A file that is longer than `most` bytes reads as empty, which parses as damaged.
pub(in crate::store) fn read_file(node: &dyn Node, name: &str, most: u64) -> io::Result<Vec<u8>> {
    let file = node.open(name)?;
    let size = if file.size() <= most { file.size() } else { 0 };
    let mut bytes = vec![0; size as usize];
    file.read_at(0, &mut bytes).map(|()| bytes)
}

/// Writes a small file in one go.
pub(in crate::store) fn write_file(node: &dyn Node, name: &str, bytes: &[u8]) -> io::Result<()> {
    let size = bytes.len() as u64;
    let writer = node.create(name, WriteHint::sized(size, false))?;
    if size > 0 {
        writer.write_at(0, bytes)?;
    }
    writer.finish(size)
}

/// Moves a file on a node that cannot rename. Returns false, with nothing changed, if some of it
/// cannot be read.
pub(in crate::store) fn move_file(node: &dyn Node, from: &str, to: &str) -> io::Result<bool> {
    const CHUNK: u64 = 2 << 20;
    let Ok(file) = node.open(from) else {
        return Ok(false);
    };
    let size = file.size();
    let mut chunk = Vec::new();
    let writer = node.create(to, WriteHint::sized(size, true))?;
    for offset in (0..size).step_by(CHUNK as usize) {
        chunk.resize((size - offset).min(CHUNK) as usize, 0);
        if file.read_at(offset, &mut chunk).is_err() {
            return Ok(false);
        }
        writer.write_at(offset, &chunk)?;
    }
    writer.finish(size)?;
    node.remove(from).map(|()| true)
}

/// Gives `name` new content in one step. `write` is told which file to write: on a node that can
/// rename it is `staged`, which is synced first if `durable`. The caller syncs the last step.
pub(in crate::store) fn replace_file<T>(
    node: &dyn Node,
    staged: &str,
    name: &str,
    durable: bool,
    write: impl FnOnce(&str) -> io::Result<T>,
) -> io::Result<T> {
    if node.kind() == NodeKind::Bucket {
        return write(name);
    }
    let written = write(staged).inspect_err(|_| drop(node.remove(staged)))?;
    if durable {
        node.sync()?;
    }
    node.rename(staged, name).map(|()| written)
}

/// Whether the cause lies with this process and not with the data: its rights, or its limits.
pub(in crate::store) fn is_refusal(error: &io::Error) -> bool {
    let out_of_files = matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
    out_of_files
        || matches!(
            error.kind(),
            ErrorKind::PermissionDenied | ErrorKind::OutOfMemory
        )
}

pub(in crate::store) struct HeaderRead {
    pub header: Result<Header, ParseError>,
    pub from_head: bool,
    pub bytes_read: u64,
}

/// Reads a shard's metadata from its start or, failing that, from its end.
pub(in crate::store) fn read_header(file: &dyn NodeFile) -> HeaderRead {
    let mut bytes_read = 0;
    let mut read = |range: Range<u64>| {
        let mut bytes = vec![0; (range.end.min(file.size()) - range.start) as usize];
        bytes_read += bytes.len() as u64;
        file.read_at(range.start, &mut bytes).ok().map(|()| bytes)
    };
    let head = read(0..FIRST_READ).and_then(|start| match Header::claimed_size(&start)? {
        size if size <= start.len() => Some(start),
        size => read(0..size as u64),
    });
    let mut header = Header::parse(&head.unwrap_or_default());
    let from_head = header != Err(ParseError::Damaged);
    if !from_head {
        header = Header::parse(&read_second_copy(file.size(), &mut read).unwrap_or_default());
    }
    HeaderRead {
        header,
        from_head,
        bytes_read,
    }
}

/// Reads the copy of the metadata at a shard's end. It reads no packet along with that, since a bad
/// sector among those would fail the whole read.
fn read_second_copy(
    file_size: u64,
    read: &mut impl FnMut(Range<u64>) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    let end = file_size.checked_sub(Geometry::FOOTER as u64)?;
    let size = u32::from_le_bytes(read(end..file_size)?.try_into().ok()?);
    if size as usize > Geometry::MAX_METADATA {
        return None;
    }
    read(end.checked_sub(size.into())?..end)
}
