//! The counters whose extents are never taken for dead, since commits that name them may be lost.

use std::ops::Range;

use super::wire::{Fields, PutFields};

/// Ranges in order, with a gap between each two.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Doubts(Vec<Range<u64>>);

impl Doubts {
    /// Past this many ranges, the two that are nearest each other become one.
    const MAX_RANGES: usize = 64;

    /// What a commit says: its `span`, narrowed by the catalog's `record` if that agrees with it.
    /// Release 0.2 widens the span and leaves the record as it was.
    pub fn of(span: &Range<u64>, record: Option<Self>) -> Self {
        if let Some(record) = record
            && record.span() == *span
        {
            return record;
        }
        let mut doubts = Self::default();
        doubts.add(span.clone());
        doubts
    }

    pub fn contains(&self, counter: u64) -> bool {
        self.0.iter().any(|range| range.contains(&counter))
    }

    /// The range from the first counter in doubt to the last.
    pub fn span(&self) -> Range<u64> {
        match (self.0.first(), self.0.last()) {
            (Some(first), Some(last)) => first.start..last.end,
            _ => 0..0,
        }
    }

    pub fn add(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let end = self.0.partition_point(|range| range.start <= new.end);
        for touched in self.0.drain(first..end) {
            new = new.start.min(touched.start)..new.end.max(touched.end);
        }
        self.0.insert(first, new);
        if self.0.len() > Self::MAX_RANGES {
            let gap_before = |index: &usize| self.0[*index].start - self.0[*index - 1].end;
            if let Some(index) = (1..self.0.len()).min_by_key(gap_before) {
                self.0[index - 1].end = self.0.remove(index).end;
            }
        }
    }

    /// The catalog's record. It is empty where the span says it all.
    pub fn to_value(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if self.0.len() > 1 {
            bytes.put_list(&self.0, |bytes, range| {
                bytes.put_number(range.start);
                bytes.put_number(range.end);
            });
        }
        bytes
    }

    pub fn parse(value: &[u8]) -> Option<Self> {
        let mut fields = Fields(value);
        let ranges = fields.list(Self::MAX_RANGES, |fields| {
            Some(fields.number()?..fields.number()?)
        })?;
        fields.end()?;
        let mut doubts = Self::default();
        for range in ranges {
            doubts.add(range);
        }
        Some(doubts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn doubts(ranges: impl IntoIterator<Item = Range<u64>>) -> Doubts {
        let mut doubts = Doubts::default();
        ranges.into_iter().for_each(|range| doubts.add(range));
        doubts
    }

    #[test]
    fn the_counters_between_two_incidents_are_not_in_doubt() {
        let doubts = doubts([20..30, 5..6, 6..8, 25..40]);
        assert_eq!(doubts.0, [5..8, 20..40]);
        assert_eq!(
            Doubts::of(&(5..40), Doubts::parse(&doubts.to_value())),
            doubts
        );
    }

    #[test]
    fn a_record_that_disagrees_with_the_span_is_ignored() {
        assert!(Doubts::of(&(5..90), Some(doubts([5..8, 20..40]))).contains(10));
    }

    #[test]
    fn too_many_ranges_are_joined_and_lose_no_counter() {
        let squares = || (1..200).map(|i| i * i);
        let doubts = doubts(squares().map(|square| square..square + 1));
        assert_eq!(doubts.0.len(), Doubts::MAX_RANGES);
        assert!(squares().all(|square| doubts.contains(square)));
    }
}
