//! Writing the content of large objects anew in the store's layout, so that their old extents are retired.
//!
//! Objects keep their versions. The commit's pack lists each, since the new extents are only parts.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::change::list_in_pack;
use super::context::{IntentSlot, Writing};
use super::parts::Parts;
use super::stream::MOST_READ_AT_ONCE;
use crate::shard::{Entry, EntryKey, Pack, Piece};
use crate::store::buffers;
use crate::store::error::Result;
use crate::store::extent::{Content, ShardSet, Traffic, WrittenExtent};
use crate::store::progress::Meter;
use crate::store::read::Reading;

/// A commit is due after this many extents, which it looks at under the lock.
const MOST_EXTENTS: usize = 512;
/// The pieces of an object that has this many are not cut further.
const MANY_PIECES: usize = 4096;

pub(in crate::store) struct Recode<'a> {
    writing: &'a Writing,
    intent: Arc<IntentSlot>,
    /// A commit is due after this much content, since the old extents keep their room until then.
    most_bytes: u64,
    waiting: Waiting,
    traffic: Arc<Traffic>,
}

#[derive(Default)]
struct Waiting {
    extents: Vec<WrittenExtent>,
    swaps: BTreeMap<EntryKey, Vec<Swap>>,
    bytes: u64,
    index_bytes: u64,
}

/// A piece of an entry, and those that take its place.
#[derive(Clone)]
struct Swap {
    old: Piece,
    new: Vec<Piece>,
}

impl<'a> Recode<'a> {
    pub fn new(writing: &'a Writing, most_bytes: u64, traffic: &Arc<Traffic>) -> Self {
        Self {
            writing,
            intent: Arc::default(),
            most_bytes,
            waiting: Waiting::default(),
            traffic: Arc::clone(traffic),
        }
    }

    /// Writes a piece anew, in no more than `most_extents`. `None` if it cannot be read.
    fn copy(
        &mut self,
        reading: &Reading,
        entry: &Entry,
        piece: Piece,
        most_extents: usize,
    ) -> Result<Option<Vec<WrittenExtent>>> {
        if piece.length == 0 {
            return Ok(Some(Vec::new()));
        }
        let set = reading.open_extent(piece.extent, &self.traffic)?.set;
        let Some(set) = set.filter(ShardSet::can_decode) else {
            return Ok(None);
        };
        let mut parts = Parts::of_object(self.writing, &self.intent, entry.description.clone())
            .copying(most_extents);
        let threads = self.writing.catalog.nodes.workers.all();
        let is_short = piece.length <= MOST_READ_AT_ONCE;
        let step = if is_short {
            piece.length
        } else {
            parts.bytes_for(threads, MOST_READ_AT_ONCE)?
        };
        let mut buffer = Vec::new();
        let end = piece.range().end;
        for offset in piece.range().step_by(step as usize) {
            let size = step.min(end - offset);
            buffers::resize(&mut buffer, size)?;
            set.begin_reading(&(offset..end));
            let decoded = set.fill(offset, &mut buffer, threads, &Meter::default())?;
            if decoded.is_err() {
                return Ok(None);
            }
            if is_short {
                parts.write_whole(Content::Memory(&buffer), size)?;
            } else {
                parts.append(Content::Memory(&buffer), size, threads)?;
            }
        }
        let (extents, checksum) = parts.finish()?;
        let is_right = piece.length != set.manifest.length || checksum == set.manifest.checksum;
        Ok(is_right.then_some(extents))
    }

    /// Writes one piece of `entry` anew, for all the `owners` of that piece. Returns false if it
    /// cannot be read.
    pub fn add(
        &mut self,
        reading: &Reading,
        entry: &Entry,
        piece: Piece,
        owners: Vec<EntryKey>,
    ) -> Result<bool> {
        // Each piece gets its share, so that the entry stays within its limit.
        let most_extents = (MANY_PIECES / entry.pieces.len()).max(1);
        let Some(extents) = self.copy(reading, entry, piece, most_extents)? else {
            return Ok(false);
        };
        let waiting = &mut self.waiting;
        let swap = Swap {
            old: piece,
            new: extents.iter().map(WrittenExtent::as_piece).collect(),
        };
        for key in owners {
            let listed_bytes = Pack::room_for(entry, key.name.as_bytes().len() as u64);
            let own = waiting.swaps.entry(key).or_default();
            if own.is_empty() {
                waiting.index_bytes += listed_bytes;
            }
            own.push(swap.clone());
        }
        waiting.extents.extend(extents);
        waiting.bytes += piece.length;
        if waiting.bytes >= self.most_bytes
            || waiting.extents.len().max(waiting.swaps.len()) >= MOST_EXTENTS
            || waiting.index_bytes >= Pack::FULL as u64 / 2
        {
            self.commit()?;
        }
        Ok(true)
    }

    /// Commits what has been written. It cannot be cancelled, so that a caller which has been told
    /// to stop keeps what it has finished.
    pub fn commit(&mut self) -> Result<()> {
        let Waiting { extents, swaps, .. } = std::mem::take(&mut self.waiting);
        self.intent.clear();
        if swaps.is_empty() {
            return Ok(());
        }
        WrittenExtent::sync_all(&extents);
        let _intents = Vec::from_iter(extents.iter().map(WrittenExtent::intent));
        let writing = Writing {
            meter: Meter::default(),
            ..self.writing.clone()
        };
        let mut session = writing.session(false)?;
        let mut transaction = session.begin();
        transaction.moves_content(&[]);
        for extent in extents {
            transaction.add_extent(extent);
        }
        let mut has_changed_any = false;
        for (key, own) in swaps {
            // Another writer may have replaced, deleted or converted it meanwhile.
            let Some(old) = transaction.entry_at(&key)? else {
                continue;
            };
            if !own.iter().any(|swap| old.pieces.contains(&swap.old)) {
                continue;
            }
            let swapped = old.pieces.iter().flat_map(|piece| {
                let swap = own.iter().find(|swap| swap.old == *piece);
                swap.map_or(std::slice::from_ref(piece), |swap| &swap.new)
            });
            let mut new = Entry {
                // An empty piece only ties it to the pack that has listed it until now.
                pieces: swapped.copied().filter(|piece| piece.length > 0).collect(),
                ..old.clone()
            };
            list_in_pack(&mut new, &mut transaction)?;
            transaction.replace(Some(&old), Some(new))?;
            has_changed_any = true;
        }
        if has_changed_any {
            transaction.commit()?;
        }
        Ok(())
    }
}
