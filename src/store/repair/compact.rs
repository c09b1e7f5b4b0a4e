//! The last part of a repair: giving back the space of dead objects, and noting what is lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::job::Job;
use crate::shard::{EntryKey, ExtentId, Pack};
use crate::store::catalog::{SMALL_PACK, Scope, Session, Standing};
use crate::store::check::{Selection, Stray};
use crate::store::cluster::{Member, pack_reserve};
use crate::store::error::{Error, Result};
use crate::store::read::{Owners, Reading};
use crate::store::write::Repack;

/// Fewer small extents than this are not worth merging.
const MERGE_AT: usize = 16;
/// A longer pack has large objects.
const LONGEST_OF_SMALL_OBJECTS: u64 = (Pack::FULL + 2 * Pack::LARGEST_OBJECT) as u64;

/// The extents to rewrite. A damaged pack may have lost its index, and comes with the keys of its entries.
pub(super) type Rewrites = BTreeMap<ExtentId, Option<Vec<EntryKey>>>;

/// What the record of an extent is to say of its content.
pub(super) struct LossNote {
    pub extent: ExtentId,
    pub is_lost: bool,
}

impl Job<'_> {
    /// The extents that are worth rewriting: packs that are over half dead or have as many dead
    /// bytes as a large object, and the small extents if there are enough to merge.
    pub fn wasteful_extents(&self, reading: &Arc<Reading>) -> Result<Vec<ExtentId>> {
        let mut dead = Vec::new();
        let mut small = Vec::new();
        let largest_packed = self.catalog.nodes.options.largest_packed() as u64;
        for page in Selection::default().extents(reading, None)? {
            for (extent, record) in page?.into_iter().filter(|(_, record)| !record.lost) {
                // A part of an upload is not known by the name that its extent gives.
                let is_small = if record.pack {
                    record.length < SMALL_PACK
                } else {
                    extent.has_named_key() && record.length <= largest_packed
                };
                let dead_bytes = record.length.saturating_sub(record.live_bytes);
                if record.is_mostly_dead() || (record.pack && dead_bytes > largest_packed) {
                    dead.push(extent);
                } else if is_small {
                    small.push(extent);
                }
            }
        }
        if small.len() >= MERGE_AT {
            dead.append(&mut small);
        }
        Ok(dead)
    }

    /// Records the `losses` and makes the `rewrites`. Neither is worth failing a repair for, so if the
    /// store is busy or short of nodes, the report only gets a note.
    pub fn compact(&self, rewrites: Rewrites, losses: Vec<LossNote>) -> Result<()> {
        if rewrites.is_empty() && losses.is_empty() {
            return Ok(());
        }
        let outcome = self.note_losses_and_rewrite(rewrites, losses);
        self.unless_busy("packs were not rewritten", outcome)
    }

    /// Removes the kept versions whose time is up. Returns whether it has made a commit.
    pub fn expire(&self) -> Result<bool> {
        match self.writing.expire() {
            // The report says which nodes are away.
            Err(Error::NodesUnavailable { .. }) => Ok(false),
            outcome => self.unless_busy("old versions were not removed", outcome),
        }
    }

    fn unless_busy<T: Default>(&self, what: &str, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error @ (Error::Locked { .. } | Error::NodesUnavailable { .. })) => {
                let note = format!("{what}, which is left to the next repair: {error}");
                self.tally().report.notes.push(note);
                Ok(T::default())
            }
            outcome => outcome,
        }
    }

    fn note_losses_and_rewrite(&self, rewrites: Rewrites, losses: Vec<LossNote>) -> Result<()> {
        let mut session = match Session::open(self.catalog, self.meter) {
            // The report says which nodes are away.
            Err(Error::NodesUnavailable { .. }) => return Ok(()),
            session => session?,
        };
        let mut transaction = session.begin();
        for LossNote { extent, is_lost } in losses {
            transaction.set_lost(extent, is_lost)?;
        }
        if !transaction.is_empty() {
            transaction.commit()?;
        }
        if !session.cluster().all_writable() {
            return Ok(());
        }
        let mut repack = Repack::new(self.writing, session.view().clone(), &[]);
        drop(session);

        let mut rewrites = Vec::from_iter(rewrites);
        // In the order of their writing, which keeps neighbours together.
        rewrites.sort_by_key(|(extent, _)| extent.version);
        repack.owners = Owners::expecting(rewrites.iter().map(|(extent, _)| *extent).collect());
        for (extent, keys) in rewrites {
            self.meter.advance(0)?;
            repack.add(extent, keys)?;
        }
        let files_removed = repack.finish()?;
        self.tally().report.files_removed += files_removed;
        self.delete_copies_of_retired()
    }

    /// Gives each disk the reserve that the longest pack needs, and no more.
    pub fn fit_pack_reserve(&self) -> Result<()> {
        let view = self.catalog.view(Scope::Nothing)?;
        let cluster = Arc::clone(&view.cluster);
        let reading = Reading::new(self.catalog, self.meter, view);
        let mut longest = 0;
        for page in Selection::default().extents(&reading, None)? {
            for (_, record) in page? {
                if record.pack {
                    longest = longest.max(record.length);
                }
            }
        }
        let nodes = &self.catalog.nodes;
        let needed = pack_reserve::room_for(nodes, longest);
        let all_sizes = pack_reserve::sizes(&cluster, |_| true);
        let held = all_sizes.into_iter().max().unwrap_or(0);
        // A writer's reserve is enough for the pack less one large object. On a disk that is nearly
        // full, more would be taken out of the room that a delete has just given back.
        let may_grow = || held == 0 || !pack_reserve::is_needed_for(&cluster, longest);
        let wanted = if longest > LONGEST_OF_SMALL_OBJECTS && may_grow() {
            needed
        } else if longest > nodes.options.largest_packed() as u64 {
            // Only its writer knew whether it has a large object, and then left a reserve.
            needed.min(held)
        } else {
            0
        };
        let is_covered = |member: &Member| self.options.covers(member.id);
        let sizes = pack_reserve::sizes(&cluster, is_covered);
        if sizes.iter().all(|&size| size == wanted) {
            return Ok(());
        }
        let session = match self.session(self.meter) {
            // The next repair sees to it.
            Err(Error::Locked { .. }) => return Ok(()),
            session => session?,
        };
        self.writing.write_after(session, |cluster| {
            pack_reserve::set(cluster, is_covered, wanted)
        })
    }

    /// Deletes the misnamed shards of the extents that rewriting has retired.
    fn delete_copies_of_retired(&self) -> Result<()> {
        let mut misnamed = std::mem::take(&mut self.tally().misnamed);
        if !misnamed.is_empty() {
            let view = self.catalog.view(Scope::Nothing)?;
            let is_retired = |stray: Stray| stray.standing == Standing::Retired;
            misnamed.retain(|stray| stray.as_of(&view).is_ok_and(is_retired));
        }
        self.delete_more_strays(&misnamed)
    }
}
