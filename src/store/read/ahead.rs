//! Reading many objects in the order in which they were written, with the disks an extent ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::place::Place;
use super::reading::Reading;
use super::snapshot::Snapshot;
use crate::shard::{ExtentId, Piece, Version};

/// What a job is going to read.
pub(crate) struct ReadAhead {
    reading: Arc<Reading>,
    /// The extents that have yet to be announced to the disks.
    extents: VecDeque<Wanted>,
    /// The last extent that has been announced.
    announced: Option<Version>,
}

/// An extent, and the content that is wanted of it.
struct Wanted {
    extent: ExtentId,
    content: Vec<Range<u64>>,
}

impl Snapshot {
    /// `places` are in [their order](Place::order).
    pub(crate) fn read_ahead(&self, places: impl Iterator<Item = Place>) -> ReadAhead {
        let pieces = Vec::from_iter(places.filter_map(|place| place.piece));
        let by_extent = pieces.chunk_by(|a, b| a.extent == b.extent);
        let extents = by_extent.map(|pieces| Wanted {
            extent: pieces[0].extent,
            content: pieces.iter().map(Piece::range).collect(),
        });
        ReadAhead {
            reading: Arc::clone(&self.0),
            extents: extents.collect(),
            announced: None,
        }
    }
}

impl ReadAhead {
    /// Says that the job has come to `place`. On slow disks this waits until they have read that
    /// extent, and leaves them at work on the next.
    pub fn reach(&mut self, place: Place) {
        let workers = &self.reading.catalog.nodes.workers;
        let Some(piece) = place.piece.filter(|_| workers.waits_for_disks()) else {
            return;
        };
        let reached = piece.extent.version;
        while self.announced <= Some(reached)
            && let Some(Wanted { extent, content }) = self.extents.pop_front()
        {
            if extent.version >= reached {
                self.reading.read_ahead(extent, &content);
                self.announced = Some(extent.version);
            }
        }
    }
}
