//! The short way to a small object on local disks, which opens only the shards that hold it.

use crate::shard::{Entry, crc64};
use crate::store::catalog::View;
use crate::store::extent::OpenExtent;

/// A longer object lies on most nodes anyway.
const LARGEST: u64 = 64 << 10;

/// The checked content. `None` if the object is of another kind, or anything goes wrong.
pub(super) fn read_directly(view: &View, entry: &Entry) -> Option<Vec<u8>> {
    let workers = &view.cluster.nodes.workers;
    let [piece] = &entry.pieces[..] else {
        return None;
    };
    // Remote shards are opened all at once, in less time than two of them in turn.
    if piece.length > LARGEST || workers.is_remote() {
        return None;
    }
    let placement = view.placement(piece.extent).ok()??;
    let set = OpenExtent::open_holders(&view.cluster, piece.extent, &placement, &piece.range())?;
    let content = set.read_small(piece.range(), workers.at_most(1)).ok()??;
    (crc64(&content) == entry.checksum).then_some(content)
}
