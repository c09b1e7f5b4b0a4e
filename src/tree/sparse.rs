//! Writing a new file with holes where its blocks are zero.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Mutex;

use crate::node::system;
use crate::sync::Unpoisoned;

/// The smallest hole that common file systems make.
const BLOCK: usize = 4096;
/// Data of more than this in a row is worth the extra calls that speed up a large write.
const LONG_RUN: u64 = 256 << 10;
/// Space is reserved this far ahead, since each reservation stops the other threads' writes.
const AHEAD: u64 = 32 << 20;

/// An empty file that several threads fill, in any order.
pub(super) struct Sparse<'a> {
    file: &'a File,
    size: u64,
    /// Whether it is to be synced, so that writing out may as well begin early.
    durable: bool,
    space: Mutex<Space>,
}

#[derive(Default)]
struct Space {
    /// Everything before this is reserved. It stays where it is once there is a hole.
    reserved: u64,
    /// The holes in what is reserved.
    unused: Vec<Range<u64>>,
    has_holes: bool,
}

impl<'a> Sparse<'a> {
    pub fn new(file: &'a File, size: u64, durable: bool) -> Self {
        Self {
            file,
            size,
            durable,
            space: Mutex::default(),
        }
    }

    /// Writes `parts` end to end from `offset` on.
    pub fn write_at(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut run = Vec::new();
        for mut rest in parts.iter().copied() {
            while !rest.is_empty() {
                let (is_zero, size) = stretch(offset, rest);
                let (bytes, after) = rest.split_at(size);
                if is_zero {
                    self.write_run(&mut run, offset)?;
                    self.skip(offset..offset + size as u64);
                } else {
                    run.push(IoSlice::new(bytes));
                }
                offset += size as u64;
                rest = after;
            }
        }
        self.write_run(&mut run, offset)
    }

    /// Frees the holes, and gives the file its size, which no write has done if it ends in one.
    pub fn finish(self) -> io::Result<()> {
        let mut space = self.space.unpoisoned();
        if !space.has_holes {
            return Ok(());
        }
        self.file.set_len(self.size)?;
        // Halves of one block free nothing unless they go together.
        space.unused.sort_unstable_by_key(|hole| hole.start);
        for holes in space.unused.chunk_by(|a, b| a.end == b.start) {
            system::unreserve(self.file, holes[0].start..holes[holes.len() - 1].end);
        }
        Ok(())
    }

    fn skip(&self, hole: Range<u64>) {
        let mut space = self.space.unpoisoned();
        space.has_holes = true;
        if hole.start < space.reserved {
            space.unused.push(hole);
        }
    }

    fn reserve(&self, run: Range<u64>) -> io::Result<()> {
        let mut space = self.space.unpoisoned();
        let from = space.reserved;
        if run.end <= from {
            return Ok(());
        }
        if space.has_holes || run.start > from + AHEAD {
            drop(space);
            return system::reserve_at(self.file, run.start, run.end - run.start);
        }
        space.reserved = (run.end + AHEAD).min(self.size);
        // What lies ahead may be holes, so only a write can tell that the disk is too small.
        let _ = system::reserve_at(self.file, from, space.reserved - from);
        Ok(())
    }

    /// Writes the slices that end at `end`, and empties `run`.
    fn write_run(&self, run: &mut Vec<IoSlice<'_>>, end: u64) -> io::Result<()> {
        let size: u64 = run.iter().map(|slice| slice.len() as u64).sum();
        let start = end - size;
        if size > LONG_RUN {
            self.reserve(start..end)?;
        }
        system::write_slices_at(self.file, start, run)?;
        if size > LONG_RUN && self.durable {
            system::flush_and_evict(self.file, start, size);
        }
        run.clear();
        Ok(())
    }
}

/// Measures the blocks at the start of `bytes` that are either all zero or all not. `offset` is
/// where they go in the file. Returns whether they are zero, and their length.
fn stretch(offset: u64, bytes: &[u8]) -> (bool, usize) {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    let is_zero = |block: &[u8]| *block == ZEROS[..block.len()];
    let to_boundary = BLOCK - (offset % BLOCK as u64) as usize;
    let (first, rest) = bytes.split_at(to_boundary.min(bytes.len()));
    let zero = is_zero(first);
    let alike = rest
        .chunks(BLOCK)
        .take_while(|block| is_zero(block) == zero);
    (zero, first.len() + alike.map(<[u8]>::len).sum::<usize>())
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn zeros_at_any_place_in_parts_of_any_size_read_back() {
        const SIZE: usize = 5 * BLOCK + 7;
        for part in [1000, BLOCK, 2 * BLOCK - 8, SIZE] {
            for zeros in [0..0, 0..SIZE, 1..SIZE - 1, BLOCK..3 * BLOCK, 5000..SIZE] {
                let mut content = vec![7; SIZE];
                content[zeros].fill(0);
                let mut file = tempfile::tempfile().unwrap();
                let output = Sparse::new(&file, SIZE as u64, false);
                let (front, back) = content.split_at(9000);
                for (offset, half) in [(9000, back), (0, front)] {
                    let parts = Vec::from_iter(half.chunks(part));
                    output.write_at(offset, &parts).unwrap();
                }
                output.finish().unwrap();
                let mut read = Vec::new();
                file.read_to_end(&mut read).unwrap();
                assert!(read == content);
            }
        }
    }

    #[test]
    fn space_that_was_reserved_for_what_turns_out_to_be_zeros_is_given_back() {
        const DENSE: usize = 2 * LONG_RUN as usize;
        let mut content = vec![0; 16 * DENSE];
        content[..DENSE].fill(7);
        content[9 * DENSE + 1] = 7;
        let mut file = tempfile::tempfile().unwrap();
        let output = Sparse::new(&file, content.len() as u64, false);
        let (dense, rest) = content.split_at(DENSE);
        output.write_at(0, &[dense]).unwrap();
        let parts = Vec::from_iter(rest.chunks(5000));
        output.write_at(DENSE as u64, &parts).unwrap();
        output.finish().unwrap();
        let used = file.metadata().unwrap().blocks() * 512;
        assert!(used < 2 * DENSE as u64, "it takes {used} bytes");
        let mut read = Vec::new();
        file.read_to_end(&mut read).unwrap();
        assert!(read == content);
    }
}
