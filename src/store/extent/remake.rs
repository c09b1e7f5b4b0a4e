//! Writing whole shards from gathered packets, for a repair or a move.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use super::gather::Gather;
use super::lost::lost_ranges;
use super::rows::Rows;
use super::shards::ShardSet;
use super::sink::Sink;
use crate::shard::Geometry;
use crate::store::error::Result;
use crate::store::progress::Meter;
use crate::store::workers::JobThreads;
use crate::sync::Unpoisoned;

/// A shard that is being written, and the first failure to do so.
pub(in crate::store) struct Output {
    sink: Sink,
    /// Its place among the shards whose columns are gathered.
    index: usize,
    failure: OnceLock<io::Error>,
}

impl Output {
    pub fn new(sink: Sink, index: usize) -> Self {
        let failure = OnceLock::new();
        Self {
            sink,
            index,
            failure,
        }
    }

    /// The sink, which has yet to be finished, unless a write to it has failed.
    pub fn into_sink(self) -> io::Result<Sink> {
        match self.failure.into_inner() {
            Some(error) => Err(error),
            None => Ok(self.sink),
        }
    }

    fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }
}

impl ShardSet {
    /// The size of all the slots of one shard.
    pub fn slot_bytes(&self) -> u64 {
        self.geometry.columns() as u64 * self.geometry.row_bytes(&(0..self.geometry.stripes()))
    }
}

impl Gather<'_> {
    /// Writes every stripe. Returns the content that could not be made, whose slots fail their check.
    pub fn write_shards(
        &self,
        outputs: &[Output],
        threads: JobThreads<'_>,
        meter: &Meter,
    ) -> Result<Vec<Range<u64>>> {
        let geometry = self.set.geometry;
        let columns = geometry.columns();
        let (threads, piece_stripes) = threads.for_rows(&geometry, self.rows());
        let sound_outputs = || outputs.iter().filter(|output| !output.has_failed());
        let pieces = geometry.pieces(0..geometry.stripes(), piece_stripes);
        let pieces = pieces.take_while(|_| sound_outputs().next().is_some());
        let lost = Mutex::new(Vec::new());
        threads.run(pieces, |rows: &mut Rows, piece| {
            self.read_ahead(piece.start..geometry.stripes());
            let mut gathered = self.make(piece.clone(), rows)?;
            let holes = std::mem::take(&mut gathered.lost);
            for output in sound_outputs() {
                let written = (0..columns).try_for_each(|column| {
                    let row = gathered.row_mut(output.index * columns + column);
                    stamp(&geometry, &output.sink, &piece, column, &holes, row);
                    output.sink.write(&geometry, piece.start, column, row)
                });
                if let Err(error) = written {
                    let _ = output.failure.set(error);
                }
            }
            lost.unpoisoned().extend(holes);
            meter.advance((outputs.len() * columns) as u64 * geometry.row_bytes(&piece))
        })?;
        let lost_stripes = std::mem::take(&mut *lost.unpoisoned());
        Ok(lost_ranges(&geometry, lost_stripes))
    }
}

/// Gives the slots of one column their checksums. Those of the stripes in `holes` are zeroed.
fn stamp(
    geometry: &Geometry,
    sink: &Sink,
    stripes: &Range<u64>,
    column: usize,
    holes: &[u64],
    row: &mut [u8],
) {
    for stripe in stripes.clone() {
        let slot = &mut row[geometry.slot(stripes.start, stripe)];
        if holes.contains(&stripe) {
            slot.fill(0);
        } else {
            sink.seal.stamp(geometry.position(stripe, column), slot);
        }
    }
}
