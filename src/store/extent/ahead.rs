//! Telling the nodes what a job will read, so that every disk streams while the workers code.
//!
//! Workers read short rows of each column in turn, which a disk could serve only by seeking. So each
//! node is first told the exact ranges, a window ahead and in the order of its file. It fetches them
//! into its cache and skips the gaps, which never takes longer than reading through them.

use std::ops::Range;
use std::sync::Mutex;

use super::lost::joined;
use super::shards::ShardSet;
use crate::shard::{Geometry, Pack};
use crate::sync::Unpoisoned;

/// The least of each shard that a window covers.
const WINDOW_OF_SHARD: u64 = 4 << 20;
/// A window moves on in this many steps.
const STEPS: u64 = 4;

/// The stripes that the nodes have been told of.
#[derive(Default)]
pub(super) struct Announced(Mutex<Range<u64>>);

/// The columns that a job reads of one shard.
pub(super) struct ShardColumns {
    /// An index into the shards of the set.
    pub shard: usize,
    pub columns: Vec<usize>,
}

impl ShardSet {
    /// Says that the `wanted` stripes are read from here on, in order. If that moves the
    /// window, `columns_read` is asked which columns of each shard to announce.
    pub(super) fn announce(
        &self,
        wanted: &[Range<u64>],
        columns_read: impl FnOnce() -> Vec<ShardColumns>,
    ) {
        let Some((first, last)) = wanted.first().zip(wanted.last()) else {
            return;
        };
        let bounds = first.start..last.end.min(self.stored_stripes());
        // Kept while the nodes are told, so that no worker sends a disk elsewhere meanwhile.
        let mut announced = self.announced.0.unpoisoned();
        let Some(due) = advance(&mut announced, bounds, &self.geometry) else {
            return;
        };
        let clip = |range: &Range<u64>| range.start.max(due.start)..range.end.min(due.end);
        let stripes = joined(wanted.iter().map(clip));
        let workers = &self.cluster.nodes.workers;
        workers.ask(columns_read(), |ShardColumns { shard, columns }| {
            let file = &self.shards[shard].file;
            let mut ranges = byte_ranges(&self.geometry, &stripes, &columns);
            ranges.retain(|range| range.end <= file.size());
            file.read_ahead(&ranges);
        });
    }

    pub(super) fn is_announced(&self, stripe: u64) -> bool {
        self.announced.0.unpoisoned().contains(&stripe)
    }

    /// Makes way for another pass, which may read other packets.
    pub fn forget_announced(&mut self) {
        self.announced = Announced::default();
    }
}

/// The length of the window in stripes: whole groups, at least two, and enough for any pack.
fn window(geometry: &Geometry) -> u64 {
    let slots = (geometry.columns() * geometry.stride()) as u64;
    let for_pack = Pack::MAX_BYTES.div_ceil(geometry.stripe_bytes());
    let group = geometry.group_stripes();
    let stripes = for_pack.max(WINDOW_OF_SHARD / slots);
    stripes.next_multiple_of(group).max(2 * group)
}

/// Moves the window to the start of `wanted`, and returns the stripes that have come into it.
fn advance(
    announced: &mut Range<u64>,
    wanted: Range<u64>,
    geometry: &Geometry,
) -> Option<Range<u64>> {
    if wanted.is_empty() {
        return None;
    }
    if !(announced.start..=announced.end).contains(&wanted.start) {
        *announced = wanted.start..wanted.start;
    }
    let window = window(geometry);
    let horizon = geometry.group_of(wanted.start).start + window;
    let due = announced.end..horizon.min(wanted.end);
    if due.is_empty() {
        return None;
    }
    let reaches_end = due.end >= wanted.end;
    if !reaches_end && due.end - due.start < window / STEPS {
        return None;
    }
    announced.end = due.end;
    Some(due)
}

/// The bytes of a shard that hold some columns of some stripes, in order.
fn byte_ranges(geometry: &Geometry, stripes: &[Range<u64>], columns: &[usize]) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    for stripes in stripes {
        for piece in geometry.pieces(stripes.clone(), geometry.group_stripes()) {
            let size = geometry.row_bytes(&piece) as usize;
            for &column in columns {
                let parts = geometry.file_ranges(geometry.offset(piece.start, column), size);
                ranges.extend(parts.map(|(offset, size)| offset..offset + size as u64));
            }
        }
    }
    joined(ranges)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::Cut;

    fn geometry(layout: &str, length: u64) -> Geometry {
        let layout: crate::Layout = layout.parse().unwrap();
        let cut = Cut::new(layout, None).unwrap();
        Geometry::new(
            layout.file_packets(),
            layout.node_packets(),
            cut,
            length,
            200,
        )
        .unwrap()
    }

    #[test]
    fn each_stripe_is_told_once_and_at_least_a_group_before_it_is_read() {
        for layout in ["exact", "rs:4+2", "msr:4+2", "msr:10+4", "rs:200+56"] {
            let geometry = geometry(layout, 2_000_000_000);
            let end = geometry.stripes();
            let mut announced = 0..0;
            let mut told = 7;
            for stripe in 7..end {
                if let Some(due) = advance(&mut announced, stripe..end, &geometry) {
                    assert_eq!(due.start, told, "{layout}");
                    told = due.end;
                }
                let next_group = geometry.group_of(stripe).end + geometry.group_stripes();
                assert!(told >= next_group.min(end), "{layout}");
                assert!(told <= stripe + window(&geometry), "{layout}");
            }
            assert_eq!(told, end);
        }
    }

    #[test]
    fn a_whole_shard_is_one_range_and_one_column_leaves_out_the_others() {
        let geometry = geometry("exact", 12 << 20);
        let all = [0..geometry.stripes(); 1];
        let slots = geometry.head_bytes() as u64..geometry.tail_offset();
        assert_eq!(byte_ranges(&geometry, &all, &[0, 1]), [slots]);
        let bytes = |range: &Range<u64>| range.end - range.start;
        for column in [0, 1] {
            let ranges = byte_ranges(&geometry, &all, &[column]);
            assert_eq!(
                ranges.iter().map(bytes).sum::<u64>(),
                geometry.row_bytes(&all[0])
            );
        }
    }
}
