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
        self.failure.into_inner().map_or(Ok(self.sink), Err)
    }
}

impl ShardSet {
    /// The size of all the slots of one shard.
    pub fn slot_bytes(&self) -> u64 {
        self.geometry.columns() as u64 * self.geometry.run_bytes(&(0..self.geometry.stripes()))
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
        let (threads, piece) = threads.for_rows(&geometry, self.rows());
        let sound = || {
            outputs
                .iter()
                .filter(|output| output.failure.get().is_none())
        };
        let pieces = geometry.pieces(0..geometry.stripes(), piece);
        let lost = Mutex::new(Vec::new());
        threads.run(
            pieces.take_while(|_| sound().next().is_some()),
            |rows: &mut Rows, piece| {
                self.read_ahead(piece.start..geometry.stripes());
                let mut gathered = self.run(piece.clone(), rows)?;
                let holes = std::mem::take(&mut gathered.lost);
                for output in sound() {
                    let written = (0..geometry.columns()).try_for_each(|column| {
                        let row = gathered.row_mut(output.index * geometry.columns() + column);
                        stamp(&geometry, &output.sink, (&piece, column), &holes, row);
                        output.sink.write(&geometry, (piece.start, column), row)
                    });
                    if let Err(error) = written {
                        let _ = output.failure.set(error);
                    }
                }
                lost.unpoisoned().extend(holes);
                meter.advance(
                    (outputs.len() * geometry.columns()) as u64 * geometry.run_bytes(&piece),
                )
            },
        )?;
        Ok(lost_ranges(
            &geometry,
            std::mem::take(&mut *lost.unpoisoned()),
        ))
    }
}

/// Gives the slots of one column their checksums, but for the stripes in `holes`.
fn stamp(
    geometry: &Geometry,
    sink: &Sink,
    (stripes, column): (&Range<u64>, usize),
    holes: &[u64],
    row: &mut [u8],
) {
    for stripe in stripes.clone() {
        let slot = &mut row[geometry.slot(stripes.start, stripe)];
        match holes.contains(&stripe) {
            true => slot.fill(0),
            false => drop(sink.seal.stamp(geometry.position(stripe, column), slot)),
        }
    }
}
