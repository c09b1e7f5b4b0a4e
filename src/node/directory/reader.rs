//! A node's files, open for reading: through the page cache, or past it for a scrub.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use memmap2::MmapMut;

use super::direct::{CHUNK, map_chunk};
use super::handle::Handle;
use crate::node::{NodeFile, PacketRequest, system};
use crate::sync::Unpoisoned;

/// Direct reads begin and end at multiples of this, which suits every common disk.
const BLOCK: usize = 4096;
/// The most buffers that are kept for later direct reads.
const MOST_SPARE: usize = 8;

static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// Read with plain reads. A shard's packets are copied anyway, and maps of them measured slower.
pub(super) struct CachedFile {
    pub handle: Arc<Handle>,
    pub size: u64,
}

impl NodeFile for CachedFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.handle.read_at(offset, buffer)
    }

    fn combine(&self, request: &PacketRequest, output: &mut [u8]) -> io::Result<Vec<u64>> {
        let mut bad = Vec::new();
        for (part, place) in request.parts() {
            bad.extend(part.combine(self, &mut output[place])?);
        }
        Ok(bad)
    }

    fn check(&self, request: &PacketRequest) -> io::Result<Vec<u64>> {
        let mut bad = Vec::new();
        for (part, _) in request.parts() {
            bad.extend(part.check(self)?);
        }
        Ok(bad)
    }

    fn read_ahead(&self, request: &PacketRequest) {
        self.handle.read_ahead(request.ranges());
    }
}

/// Read from the device, a whole run at a time, since nothing reads ahead for it.
pub(super) struct UncachedFile {
    handle: Arc<Handle>,
    size: u64,
    /// Whether the file system has agreed to bypass its cache.
    direct: Arc<AtomicBool>,
}

impl UncachedFile {
    /// Call it within a watched call.
    pub fn new(CachedFile { handle, size }: CachedFile) -> Self {
        let direct = system::bypass_cache(handle.file(), true).is_ok();
        Self {
            handle,
            size,
            direct: Arc::new(direct.into()),
        }
    }

    /// Fills the beginning of `buffer`, as far as one chunk reaches, and says how far that is.
    fn read_some(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let skipped = (offset % BLOCK as u64) as usize;
        let wanted = skipped..CHUNK.min(skipped + buffer.len());
        let (start, end) = (offset - skipped as u64, wanted.end);
        let spare = SPARE.unpoisoned().pop();
        let mut chunk = spare.map_or_else(map_chunk, Ok)?;
        let (handle, direct) = (Arc::clone(&self.handle), Arc::clone(&self.direct));
        let chunk = self.handle.watch().read(move || {
            let file = handle.file();
            if direct.load(Relaxed) {
                match read_blocks(file, start, &mut chunk, end) {
                    // Some file systems agree to direct reads and then refuse them.
                    Err(error) if error.kind() == ErrorKind::InvalidInput => {
                        direct.store(false, Relaxed);
                        system::bypass_cache(file, false)?;
                    }
                    result => return result.map(|()| chunk),
                }
            }
            read_evicting(file, start, &mut chunk, end).map(|()| chunk)
        })?;
        buffer[..wanted.len()].copy_from_slice(&chunk[wanted.clone()]);
        let mut spare = SPARE.unpoisoned();
        if spare.len() < MOST_SPARE {
            spare.push(chunk);
        }
        Ok(wanted.len())
    }
}

impl NodeFile for UncachedFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            let count = self.read_some(offset, buffer)?;
            (offset, buffer) = (offset + count as u64, &mut buffer[count..]);
        }
        Ok(())
    }
}

/// Reads whole blocks from `offset`, until `chunk` has at least `size` bytes.
fn read_blocks(file: &File, offset: u64, chunk: &mut [u8], size: usize) -> io::Result<()> {
    let blocks = &mut chunk[..size.next_multiple_of(BLOCK)];
    let mut filled = 0;
    while filled < size {
        match file.read_at(&mut blocks[filled..], offset + filled as u64) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Where the cache cannot be bypassed, the bytes are dropped from it before and after the read.
fn read_evicting(file: &File, offset: u64, chunk: &mut [u8], size: usize) -> io::Result<()> {
    // The cache drops only whole pieces, and those are up to a chunk long.
    let start = offset - offset % CHUNK as u64;
    let length = ((offset - start) as usize + size).next_multiple_of(CHUNK) as u64;
    system::release(file, start, length);
    let outcome = read_blocks(file, offset, chunk, size);
    system::release(file, start, length);
    outcome
}
