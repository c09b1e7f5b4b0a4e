//! Checking the packets of some shards, each disk from the start of its file to the end.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use crate::code::NodeId;
use crate::shard::Geometry;
use crate::store::error::Result;
use crate::store::extent::{Shard, ShardSet};
use crate::store::progress::Meter;
use crate::sync::Unpoisoned;

/// Columns are read together up to this size.
const REQUEST_BYTES: u64 = 2 << 20;

/// Slots that lie end to end, or nearly.
#[derive(Clone, Debug)]
struct Block {
    stripes: Range<u64>,
    columns: Range<usize>,
}

/// Returns the positions of each shard's bad packets in `stripes`, in order.
pub(super) fn find_bad_packets(
    set: &ShardSet,
    shards: &[&Shard],
    stripes: &Range<u64>,
    meter: &Meter,
) -> Result<BTreeMap<NodeId, Vec<u64>>> {
    if shards.is_empty() {
        return Ok(BTreeMap::new());
    }
    let geometry = set.geometry;
    meter.expect((shards.len() * geometry.columns()) as u64 * geometry.row_bytes(stripes));
    let found: Mutex<BTreeMap<NodeId, Vec<u64>>> = Mutex::default();
    let check = |shard: &Shard, block: Block| {
        let is_read = |column| u8::from(block.columns.contains(&column));
        let b = Vec::from_iter((0..geometry.columns()).map(is_read));
        let request = set.request(shard, block.stripes, &b);
        if !shard.has_failed() {
            let outcome = shard.file.check(&request);
            let bad = set.note(shard, outcome.and_then(|bad| request.vouch(bad)));
            set.traffic.read.fetch_add(request.stored_bytes(), Relaxed);
            let mut found = found.unpoisoned();
            let positions = found.entry(shard.node).or_default();
            positions.extend(bad.into_iter().flatten());
        }
        meter.advance(request.stored_bytes())
    };

    let workers = &set.cluster.nodes.workers;
    let threads = workers.for_disks(shards.len());
    if workers.is_remote() {
        // Several requests to each node are in flight, so they come in no order anyway.
        let to_each = |block: Block| shards.iter().map(move |&shard| (shard, block.clone()));
        let tasks = blocks(geometry, stripes.clone()).flat_map(to_each);
        threads.for_each(tasks, |(shard, block)| check(shard, block))?;
    } else {
        threads.for_each(shards.iter(), |shard| {
            blocks_in_file_order(geometry, stripes.clone())
                .try_for_each(|block| check(shard, block))
        })?;
    }
    let mut found = std::mem::take(&mut *found.unpoisoned());
    found.values_mut().for_each(|bad| bad.sort_unstable());
    Ok(found)
}

fn blocks(geometry: Geometry, stripes: Range<u64>) -> impl Iterator<Item = Block> + Send {
    let columns = geometry.columns();
    let groups = geometry.pieces(stripes, geometry.group_stripes());
    groups.flat_map(move |group| {
        let together = (REQUEST_BYTES / geometry.row_bytes(&group)).max(1) as usize;
        (0..columns).step_by(together).map(move |first| Block {
            stripes: group.clone(),
            columns: first..columns.min(first + together),
        })
    })
}

/// The [`blocks`] of `stripes` in the order of the file. The first slots of a shard may begin at the
/// end of its file, and then come last.
fn blocks_in_file_order(geometry: Geometry, stripes: Range<u64>) -> impl Iterator<Item = Block> {
    let mut blocks = blocks(geometry, stripes);
    let mut first = Vec::new();
    let mut last = None;
    if let Some(Block { stripes, columns }) = blocks.next() {
        let block = |stripes, columns| Block { stripes, columns };
        let moved_stripes = geometry.stripes_with_moved_bytes();
        let moved_end = moved_stripes.clamp(stripes.start, stripes.end);
        if moved_end == stripes.start {
            first.push(block(stripes, columns));
        } else {
            last = Some(block(stripes.start..moved_end, 0..1));
            first.push(block(moved_end..stripes.end, 0..1));
            first.push(block(stripes, 1..columns.end));
        }
    }
    let all = first.into_iter().chain(blocks).chain(last);
    all.filter(|block| !block.stripes.is_empty() && !block.columns.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::Cut;

    #[test]
    fn every_slot_is_read_once_and_the_head_never_goes_back() {
        let cuts = [(5, 3), (1400, 3), (4088, 2), (65_528, 16)];
        for (packet, run) in cuts {
            for length in
                [0, 1, 3, 4, 9, 70, 131].map(|packets| packets * packet as u64 + packets % 2)
            {
                let geometry = Geometry::new(4, 3, Cut { packet, run }, length, 100).unwrap();
                let mut positions = Vec::new();
                let mut head = 0;
                for block in blocks_in_file_order(geometry, 0..geometry.stripes()) {
                    for column in block.columns {
                        for stripe in block.stripes.clone() {
                            positions.push(geometry.position(stripe, column));
                            let parts = geometry.file_ranges(geometry.offset(stripe, column), 1);
                            let start = parts.iter().find(|part| part.1 > 0).unwrap().0;
                            assert!(start > head, "{packet}, {length}");
                            head = start;
                        }
                    }
                }
                positions.sort_unstable();
                assert!(positions.into_iter().eq(0..3 * geometry.stripes()));
            }
        }
    }
}
