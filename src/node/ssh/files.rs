//! Files at the far end of a link, open for reading or for writing.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use super::frame::MAX_DATA;
use super::inbox::Call;
use super::link::Link;
use super::message::{HEAD, MAX_RANGES, Request, fits_version_1};
use crate::node::{NodeFile, NodeWriter, PacketRequest};
use crate::sync::Unpoisoned;

/// The data in one `Write`.
const WRITE_BYTES: usize = 1 << 20;
/// Room for the positions of all the packets that one request can name.
const MAX_POSITIONS: usize = 256 * 32 * 8;

/// Something that the far side holds until this is dropped.
pub(super) struct Handle {
    pub link: Arc<Link>,
    pub id: u64,
    is_open: bool,
}

impl Handle {
    pub fn new(link: Arc<Link>, call: &Call) -> Self {
        Self {
            link,
            id: call.id,
            is_open: true,
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.is_open {
            // If this fails the link is dead, which has closed it too.
            let _ = self.link.send(self.id, &Request::Close);
        }
    }
}

/// Makes a `request` that opens a file for reading.
pub(super) fn open(link: Arc<Link>, request: &Request) -> io::Result<Box<dyn NodeFile>> {
    let call = link.begin(request, 8 + HEAD)?;
    let (size, head) = link.finish(&call, |body| {
        let (size, head) = body.split_first_chunk()?;
        let size = u64::from_le_bytes(*size);
        (head.len() as u64 <= size).then(|| (size, head.to_vec()))
    })?;
    if head.len() as u64 == size {
        return Ok(Box::new(WholeFile(head)));
    }
    let handle = Handle::new(link, &call);
    Ok(Box::new(SshFile { handle, size, head }))
}

/// Makes a `request` that opens a file for writing. Does not wait, so that a small file costs one
/// round trip from start to finish.
pub(super) fn writer(link: Arc<Link>, request: &Request) -> io::Result<Box<dyn NodeWriter>> {
    let call = link.begin(request, 0)?;
    Ok(Box::new(SshWriter {
        handle: Handle::new(link, &call),
        outcome: Mutex::new(Ok(call)),
    }))
}

/// Fills `buffer` from `bytes`, if they reach that far.
fn copy_from(bytes: &[u8], offset: u64, buffer: &mut [u8]) -> Option<()> {
    let source = bytes.get(usize::try_from(offset).ok()?..)?;
    buffer.copy_from_slice(source.get(..buffer.len())?);
    Some(())
}

/// A file so small that it came with the answer to `Open`.
struct WholeFile(Vec<u8>);

impl NodeFile for WholeFile {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        copy_from(&self.0, offset, buffer).ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }
}

struct SshFile {
    handle: Handle,
    size: u64,
    head: Vec<u8>,
}

impl SshFile {
    /// Whether the far side can work on `request`. If not, the packets are fetched, and the work is
    /// done at this end.
    fn far_side_takes(&self, request: &PacketRequest) -> bool {
        self.handle.link.version >= 2 || fits_version_1(request)
    }

    /// Makes a call whose answer fills `output` and then names the bad packets.
    fn packets(&self, request: &Request, output: &mut [u8]) -> io::Result<Vec<u64>> {
        let link = &self.handle.link;
        let call = link.begin(request, output.len() + MAX_POSITIONS)?;
        link.finish(&call, |body| {
            copy_from(body, 0, output)?;
            let (positions, rest) = body[output.len()..].as_chunks();
            let positions = positions.iter().copied().map(u64::from_le_bytes);
            rest.is_empty().then(|| positions.collect())
        })
    }
}

impl NodeFile for SshFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, mut offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if copy_from(&self.head, offset, buffer).is_some() {
            return Ok(());
        }
        let link = &self.handle.link;
        let file = self.handle.id;
        for chunk in buffer.chunks_mut(MAX_DATA) {
            let request = Request::Read {
                file,
                offset,
                length: chunk.len() as u32,
            };
            let call = link.begin(&request, chunk.len())?;
            link.finish(&call, |body| copy_from(body, 0, chunk))?;
            offset = offset.saturating_add(chunk.len() as u64);
        }
        Ok(())
    }

    fn combine(&self, request: &PacketRequest, output: &mut [u8]) -> io::Result<Vec<u64>> {
        if !self.far_side_takes(request) {
            return request.combine(self, output);
        }
        self.packets(&Request::Combine(self.handle.id, request.clone()), output)
    }

    fn check(&self, request: &PacketRequest) -> io::Result<Vec<u64>> {
        if !self.far_side_takes(request) {
            return request.check(self);
        }
        self.packets(&Request::Check(self.handle.id, request.clone()), &mut [])
    }

    fn read_ahead(&self, ranges: &[Range<u64>]) {
        let Handle { link, id, .. } = &self.handle;
        if link.version >= 3 {
            let ranges = ranges.iter().take(MAX_RANGES).cloned().collect();
            // If this fails the link is dead, which the next read finds.
            let _ = link.send(*id, &Request::ReadAhead(ranges));
        }
    }
}

/// The request that made a writer has one answer: a failure as soon as there is one, or success
/// after `Finish`.
struct SshWriter {
    handle: Handle,
    outcome: Mutex<io::Result<Call>>,
}

impl SshWriter {
    fn check(&self) -> io::Result<()> {
        let mut outcome = self.outcome.unpoisoned();
        if let Ok(Err(error)) = outcome.as_ref().map(Call::early_failure) {
            *outcome = Err(error);
        }
        match &*outcome {
            Ok(_) => Ok(()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

impl NodeWriter for SshWriter {
    fn write_at(&self, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check()?;
        let Handle { link, id, .. } = &self.handle;
        for chunk in bytes.chunks(WRITE_BYTES) {
            link.send(*id, &Request::Write(offset, chunk))?;
            offset = offset.saturating_add(chunk.len() as u64);
        }
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        self.check()?;
        let Self {
            mut handle,
            outcome,
        } = *self;
        let call = outcome
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner)?;
        handle.is_open = false;
        handle.link.send(handle.id, &Request::Finish(size))?;
        handle.link.confirm(&call)
    }
}
