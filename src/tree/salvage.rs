//! Reading what is left of an object that cannot be recovered in full.

use std::io::Write;
use std::ops::{Bound, Range, RangeBounds};

use crate::shard::{crc64, shifted};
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
        let (mut salvaged, mut checksum) = (Salvaged::whole(self, end - start), 0);
        let (mut at, mut limit) = (start, end);
        while at < end {
            let wanted = at..limit.min(at.saturating_add(PIECE));
            let piece = match self.read_range(wanted.clone()) {
                Ok(piece) => piece,
                Err(error) => match first_loss(&error, &wanted).ok_or(error)? {
                    lost if lost.start > at => {
                        limit = lost.start;
                        continue;
                    }
                    lost => {
                        salvaged.lose(lost.clone());
                        vec![0; (lost.end - lost.start) as usize]
                    }
                },
            };
            deliver(at - start, &piece)?;
            checksum = shifted(checksum, piece.len() as u64) ^ crc64(&piece);
            (at, limit) = (at + piece.len() as u64, end);
        }
        if salvaged.lost.is_empty() {
            self.check_content(&(start..end), checksum)?;
        }
        Ok(salvaged)
    }
}

/// The first bytes within `wanted` that the error says are lost.
fn first_loss(error: &Error, wanted: &Range<u64>) -> Option<Range<u64>> {
    let Error::Unrecoverable { ranges, .. } = error else {
        return None;
    };
    let clip = |lost: &Range<u64>| lost.start.max(wanted.start)..lost.end.min(wanted.end);
    ranges.iter().map(clip).find(|lost| !lost.is_empty())
}
