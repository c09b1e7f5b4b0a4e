//! Finding the entries that have pieces of an extent, where its own index does not name them all.
//! That is so once an object has been renamed or brought back from the history.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::reading::Reading;
use super::walk::{Versions, Walk};
use crate::shard::{EntryKey, ExtentId};
use crate::store::error::Result;

/// One pass over the catalog looks for about this many pieces, which bounds the names in memory.
const MOST_PIECES: u64 = 200_000;

#[derive(Default)]
pub(in crate::store) struct Owners {
    /// The extents that are likely to be asked for, in that order.
    expected: Vec<ExtentId>,
    found: BTreeMap<ExtentId, Vec<EntryKey>>,
}

impl Owners {
    pub fn expecting(expected: Vec<ExtentId>) -> Self {
        Self {
            expected,
            found: BTreeMap::new(),
        }
    }

    /// The keys of the entries that have pieces of `extent`. Finding them takes a pass over the
    /// whole catalog, so that pass also finds the owners of the extents that are expected next.
    pub fn of(&mut self, reading: &Arc<Reading>, extent: ExtentId) -> Result<Vec<EntryKey>> {
        if let Some(keys) = self.found.remove(&extent) {
            return Ok(keys);
        }
        let mut found = BTreeMap::from([(extent, Vec::new())]);
        let mut pieces: u64 = 0;
        for &next in self.expected.iter().skip_while(|&&other| other != extent) {
            let record = reading.look_up(|view| view.extent(next))?;
            pieces = pieces.saturating_add(record.map_or(0, |record| record.pieces));
            if pieces > MOST_PIECES {
                break;
            }
            found.entry(next).or_default();
        }
        for entry in Walk::new(reading, &[], Versions::All) {
            let entry = entry?;
            for piece in &entry.pieces {
                if let Some(keys) = found.get_mut(&piece.extent) {
                    keys.push(entry.key());
                }
            }
            reading.meter.advance(0)?;
        }
        self.found = found;
        Ok(self.found.remove(&extent).unwrap_or_default())
    }
}
