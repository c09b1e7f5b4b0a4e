//! Saying which bytes are lost.

use std::ops::Range;

use crate::shard::{Geometry, Manifest};

/// With too few shards, every stripe has a hole. Past this many stripes the holes are given as one
/// range, since a list of them would grow with the store.
const MOST_STRIPES_WITH_HOLES: u64 = 1024;

/// Whether a hole in each of `stripes` is too many to list. Each object of a pack needs its own.
pub(in crate::store) fn has_too_many_holes(manifest: &Manifest, stripes: &Range<u64>) -> bool {
    !manifest.pack && stripes.end - stripes.start > MOST_STRIPES_WITH_HOLES
}

/// The content of some stripes, as few ranges as it takes.
pub(in crate::store) fn lost_ranges(geometry: &Geometry, stripes: Vec<u64>) -> Vec<Range<u64>> {
    let content = |stripe: u64| geometry.content(&(stripe..stripe + 1));
    joined(stripes.into_iter().map(content))
}

/// Sorts `ranges`, drops the empty ones, and joins those that touch or overlap.
pub(in crate::store) fn joined(ranges: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut ranges = Vec::from_iter(ranges.into_iter().filter(|range| !range.is_empty()));
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, earlier| {
        let joins = next.start <= earlier.end;
        if joins {
            earlier.end = earlier.end.max(next.end);
        }
        joins
    });
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_that_touch_or_overlap_become_one() {
        let ranges = [20..30, 7..7, 0..4, 22..25, 4..6, 29..31];
        assert_eq!(joined(ranges), [0..6, 20..31]);
    }
}
