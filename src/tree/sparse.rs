//! Writing a new file with holes where its blocks are zero.

use std::fs::File;
use std::io::{self, IoSlice};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::node::system;

/// The smallest hole that common file systems make.
const BLOCK: usize = 4096;
/// Data of more than this in a row is worth the extra calls that speed up a large write.
const LONG_RUN: u64 = 256 << 10;

/// An empty file that several threads fill, in any order.
pub(super) struct Sparse<'a> {
    file: &'a File,
    /// Whether it is to be synced, so that writing out may as well begin early.
    durable: bool,
    has_holes: AtomicBool,
}

impl<'a> Sparse<'a> {
    pub fn new(file: &'a File, durable: bool) -> Self {
        Self {
            file,
            durable,
            has_holes: AtomicBool::new(false),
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
                    self.has_holes.store(true, Relaxed);
                } else {
                    run.push(IoSlice::new(bytes));
                }
                (offset, rest) = (offset + size as u64, after);
            }
        }
        self.write_run(&mut run, offset)
    }

    /// Gives the file its size, which no write has done if it ends in a hole.
    pub fn finish(self, size: u64) -> io::Result<()> {
        match self.has_holes.into_inner() {
            true => self.file.set_len(size),
            false => Ok(()),
        }
    }

    /// Writes the slices that end at `end`, and empties `run`.
    fn write_run(&self, run: &mut Vec<IoSlice<'_>>, end: u64) -> io::Result<()> {
        let size: u64 = run.iter().map(|slice| slice.len() as u64).sum();
        let start = end - size;
        if size > LONG_RUN {
            system::reserve_at(self.file, start, size)?;
        }
        system::write_slices_at(self.file, start, run)?;
        if size > LONG_RUN && self.durable {
            system::release(self.file, start, size);
        }
        run.clear();
        Ok(())
    }
}

/// Whether `bytes`, which go at `offset`, are zero up to the end of their first block, and for how
/// many bytes the blocks go on like that one.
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

    use super::*;

    #[test]
    fn zeros_at_any_place_in_parts_of_any_size_read_back() {
        const SIZE: usize = 5 * BLOCK + 7;
        for part in [1000, BLOCK, 2 * BLOCK - 8, SIZE] {
            for zeros in [0..0, 0..SIZE, 1..SIZE - 1, BLOCK..3 * BLOCK, 5000..SIZE] {
                let mut content = vec![7; SIZE];
                content[zeros].fill(0);
                let mut file = tempfile::tempfile().unwrap();
                let output = Sparse::new(&file, false);
                let (front, back) = content.split_at(9000);
                for (offset, half) in [(9000, back), (0, front)] {
                    let parts = Vec::from_iter(half.chunks(part));
                    output.write_at(offset, &parts).unwrap();
                }
                output.finish(SIZE as u64).unwrap();
                let mut read = Vec::new();
                file.read_to_end(&mut read).unwrap();
                assert!(read == content);
            }
        }
    }
}
