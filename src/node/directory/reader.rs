//! A node's files, open for reading: through the page cache, or past it for a scrub.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use memmap2::MmapMut;

use super::chunks::{CHUNK, map_chunk};
use super::handle::Handle;
use crate::node::{NodeFile, PacketRequest, system};
use crate::sync::Unpoisoned;

/// Direct reads begin and end at multiples of this, which suits every common disk.
const BLOCK: usize = 4096;
/// The most buffers that are kept for later direct reads.
const MOST_SPARE: usize = 16;
/// The start of a shard that is kept: its metadata, and the slots whose first bytes lie at the end.
const KEPT_HEAD: u64 = 128 << 10;

static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// A file that is read through the page cache, with plain reads. A shard's packets are copied anyway,
/// and maps of them measured slower.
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

    fn read_ahead(&self, ranges: &[Range<u64>]) {
        self.handle.read_ahead(ranges);
    }
}

/// A file that is read from the device, a whole column run at a time, since nothing reads ahead for
/// it. What a scrub comes back to is kept, so that the disk's head only moves forward.
pub(super) struct UncachedFile {
    handle: Arc<Handle>,
    size: u64,
    /// Whether the file system has agreed to bypass its cache.
    direct: Arc<AtomicBool>,
    /// Empty if some of it cannot be read.
    head: OnceLock<Kept>,
    /// The rest of the block that the last read ended in.
    surplus: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    offset: u64,
    bytes: Vec<u8>,
}

impl Kept {
    fn bytes_from(&self, offset: u64) -> Option<&[u8]> {
        let skipped = usize::try_from(offset.checked_sub(self.offset)?).ok()?;
        self.bytes.get(skipped..)
    }

    /// Fills as much of the beginning of `buffer` as it has, and says how much that is.
    fn copy_to(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let rest = self.bytes_from(offset).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        count
    }
}

impl UncachedFile {
    /// Call it within a guarded call.
    pub fn new(CachedFile { handle, size }: CachedFile) -> Self {
        let direct = system::bypass_cache(handle.file(), true).is_ok();
        Self {
            handle,
            size,
            direct: Arc::new(direct.into()),
            head: OnceLock::new(),
            surplus: Mutex::default(),
        }
    }

    fn read_kept(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let read_head = || {
            let mut bytes = vec![0; self.size.min(KEPT_HEAD) as usize];
            let count = self
                .handle
                .watchdog()
                .timed(|| self.read_some(0, &mut bytes));
            bytes.truncate(count.unwrap_or(0));
            Kept { offset: 0, bytes }
        };
        if offset < KEPT_HEAD {
            self.head.get_or_init(read_head).copy_to(offset, buffer)
        } else {
            self.surplus.unpoisoned().copy_to(offset, buffer)
        }
    }

    /// Fills the beginning of `buffer`, as far as one chunk reaches, and says how far that is.
    fn read_some(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let skipped = (offset % BLOCK as u64) as usize;
        let wanted = skipped..CHUNK.min(skipped + buffer.len());
        let start = offset - skipped as u64;
        let end = wanted.end;
        let spare = SPARE.unpoisoned().pop();
        let mut chunk = match spare {
            Some(chunk) => chunk,
            None => map_chunk()?,
        };
        let handle = Arc::clone(&self.handle);
        let direct = Arc::clone(&self.direct);
        let (chunk, filled) = self.handle.watchdog().read(move || {
            let file = handle.file();
            if direct.load(Relaxed) {
                match read_blocks(file, start, &mut chunk, end) {
                    // Some file systems agree to direct reads and then refuse them.
                    Err(error) if error.kind() == ErrorKind::InvalidInput => {
                        direct.store(false, Relaxed);
                        system::bypass_cache(file, false)?;
                    }
                    result => return result.map(|filled| (chunk, filled)),
                }
            }
            read_evicting(file, start, &mut chunk, end).map(|filled| (chunk, filled))
        })?;
        buffer[..wanted.len()].copy_from_slice(&chunk[wanted.clone()]);
        *self.surplus.unpoisoned() = Kept {
            offset: start + end as u64,
            bytes: chunk[end..filled].to_vec(),
        };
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
            let count = match self.read_kept(offset, buffer) {
                0 => self.read_some(offset, buffer)?,
                kept => kept,
            };
            offset += count as u64;
            buffer = &mut buffer[count..];
        }
        Ok(())
    }
}

/// Reads whole blocks from `offset`, until `chunk` has at least `size` bytes. Returns how many it has.
fn read_blocks(file: &File, offset: u64, chunk: &mut [u8], size: usize) -> io::Result<usize> {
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
    Ok(filled)
}

/// Where the cache cannot be bypassed, the bytes are dropped from it before and after the read.
fn read_evicting(file: &File, offset: u64, chunk: &mut [u8], size: usize) -> io::Result<usize> {
    // The cache drops only whole pieces, and those are up to a chunk long.
    let start = offset - offset % CHUNK as u64;
    let length = ((offset - start) as usize + size).next_multiple_of(CHUNK) as u64;
    system::flush_and_evict(file, start, length);
    let outcome = read_blocks(file, offset, chunk, size);
    system::flush_and_evict(file, start, length);
    outcome
}
