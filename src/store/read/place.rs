//! Where an object lies, for jobs that go in the order of the disks.

use crate::shard::{Entry, Piece, Version};

/// Where the content of an object begins.
#[derive(Clone, Copy, Default)]
pub(crate) struct Place {
    /// `None` if it has no content.
    pub(super) piece: Option<Piece>,
}

impl Place {
    pub(super) fn of(entry: &Entry) -> Self {
        let piece = entry.pieces.iter().find(|piece| piece.length > 0).copied();
        Self { piece }
    }

    /// Sorts objects in the order of their writing.
    pub fn order(&self) -> Option<(Version, u64)> {
        self.piece.map(|piece| (piece.extent.version, piece.offset))
    }

    pub fn shares_extent(&self, other: &Self) -> bool {
        self.piece.map(|piece| piece.extent) == other.piece.map(|piece| piece.extent)
    }
}
