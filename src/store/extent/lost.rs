//! Saying which bytes are lost.

use std::ops::Range;

use crate::shard::Geometry;

/// The content of some stripes, as few ranges as it takes.
pub(in crate::store) fn lost_ranges(geometry: &Geometry, stripes: Vec<u64>) -> Vec<Range<u64>> {
    let content = |stripe: u64| geometry.content(&(stripe..stripe + 1));
    joined(stripes.into_iter().map(content))
}

/// The same bytes in order, as few ranges as it takes.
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
