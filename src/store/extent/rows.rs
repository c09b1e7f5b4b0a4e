//! The reusable buffer that a worker holds packets in.

use bytemuck::{Pod, Zeroable};

const LINE: usize = 64;
/// Rows a power of two apart would compete for the same cache sets.
const STAGGER: usize = 5 * LINE;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; LINE]);

/// Rows of bytes, each aligned to a cache line. A row holds one column's slots for some stripes,
/// laid out as in a shard, so it is read and written in one piece.
#[derive(Default)]
pub(in crate::store) struct Rows(Vec<Line>);

impl Rows {
    /// `count` rows of `bytes` each, holding whatever was there before.
    pub fn split(&mut self, count: usize, bytes: usize) -> Vec<&mut [u8]> {
        let pitch = bytes.next_multiple_of(LINE) + STAGGER;
        let lines = count * pitch / LINE;
        if self.0.len() < lines {
            self.0 = vec![Line::zeroed(); lines];
        }
        let rows = bytemuck::cast_slice_mut(&mut self.0[..lines]).chunks_mut(pitch);
        rows.map(|row| &mut row[..bytes]).collect()
    }
}
