//! Reading what is left of an object that cannot be recovered in full.

use std::io::Write;
use std::iter::once;
use std::ops::{Bound, Range, RangeBounds};

use crate::shard::{crc64, shifted};
use crate::store::buffers;
use crate::{Error, Name, Object, Result};

/// How much is read at a time.
const PIECE: u64 = 4 << 20;

pub(super) type Bounds = (Bound<u64>, Bound<u64>);
pub(super) const WHOLE: Bounds = (Bound::Unbounded, Bound::Unbounded);

pub(super) fn bounds(range: impl RangeBounds<u64>) -> Bounds {
    (range.start_bound().cloned(), range.end_bound().cloned())
}

/// An object that was written out with zeros for any bytes that cannot be recovered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvaged {
    /// The object.
    pub name: Name,
    /// Bytes written, the zeros included.
    pub bytes: u64,
    /// Where the zeros stand, as offsets in the object and in order. Every other byte is right.
    pub lost: Vec<Range<u64>>,
}

impl Salvaged {
    pub(super) fn whole(object: &Object, bytes: u64) -> Self {
        Self {
            name: object.info().name.clone(),
            bytes,
            lost: Vec::new(),
        }
    }

    fn lose(&mut self, range: Range<u64>) {
        match self.lost.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.lost.push(range),
        }
    }
}

impl Object {
    /// As [`write_to`](Self::write_to), except that bytes which cannot be recovered are written as
    /// zeros. The result says where they are.
    pub fn salvage_to(
        &self,
        range: impl RangeBounds<u64>,
        mut output: impl Write,
    ) -> Result<Salvaged> {
        let failed = || Error::io("write the output");
        let write = |_, piece: &[u8]| output.write_all(piece).map_err(failed());
        let salvaged = self.salvage_pieces(bounds(range), write)?;
        output.flush().map_err(failed())?;
        Ok(salvaged)
    }

    /// Gives `deliver` all of `range` in order, each piece with its offset from the range's start.
    pub(super) fn salvage_pieces(
        &self,
        range: Bounds,
        mut deliver: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Salvaged> {
        let Range { start, end } = self.clip(range)?;
        self.expect(end - start);
        let mut salvaged = Salvaged::whole(self, end - start);
        let mut checksum = 0;
        for at in (start..end).step_by(PIECE as usize) {
            self.read_ahead(&(at..end));
            let wanted = at..end.min(at.saturating_add(PIECE));
            let mut piece = buffers::zeroed(wanted.end - at)?;
            for lost in self.fill_around_losses(wanted, &mut piece)? {
                piece[(lost.start - at) as usize..(lost.end - at) as usize].fill(0);
                salvaged.lose(lost);
            }
            deliver(at - start, &piece)?;
            checksum = shifted(checksum, piece.len() as u64) ^ crc64(&piece);
        }
        if salvaged.lost.is_empty() {
            self.check_content(&(start..end), checksum)?;
        }
        Ok(salvaged)
    }

    /// Reads what it can of `wanted` into `piece`, and returns the ranges that are lost, in order.
    fn fill_around_losses(&self, wanted: Range<u64>, piece: &mut [u8]) -> Result<Vec<Range<u64>>> {
        let offset = wanted.start;
        let mut unread = vec![wanted];
        let mut lost = Vec::new();
        while let Some(range) = unread.pop() {
            let room = &mut piece[(range.start - offset) as usize..(range.end - offset) as usize];
            let Err(error) = self.fill(range.start, room) else {
                continue;
            };
            let losses = losses_within(&error, &range);
            if losses.is_empty() {
                return Err(error);
            }
            let starts = once(range.start).chain(losses.iter().map(|lost| lost.end));
            let ends = losses.iter().map(|lost| lost.start).chain(once(range.end));
            let between = starts.zip(ends).map(|(start, end)| start..end);
            unread.extend(between.filter(|rest| !rest.is_empty()));
            lost.extend(losses);
        }
        lost.sort_by_key(|lost| lost.start);
        Ok(lost)
    }
}

/// The bytes within `wanted` that the error says are lost, in order.
fn losses_within(error: &Error, wanted: &Range<u64>) -> Vec<Range<u64>> {
    let Error::Unrecoverable { ranges, .. } = error else {
        return Vec::new();
    };
    let clip = |lost: &Range<u64>| lost.start.max(wanted.start)..lost.end.min(wanted.end);
    ranges
        .iter()
        .map(clip)
        .filter(|lost| !lost.is_empty())
        .collect()
}
