//! The last part of a repair: giving back the space of dead objects, and noting what is lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::job::{Job, Repairer};
use crate::shard::{ExtentId, Name};
use crate::store::catalog::{SMALL_PACK, Session};
use crate::store::check::Selection;
use crate::store::error::{Error, Result};
use crate::store::read::Reading;
use crate::store::write::Repack;

/// Fewer small extents than this are not worth merging.
const MERGE_AT: usize = 16;

/// The extents to rewrite. A damaged pack may have lost its index, and comes with its objects' names.
pub(super) type Rewrites = BTreeMap<ExtentId, Option<Vec<Name>>>;

impl Job<'_> {
    /// The packs that are over half dead, and the small extents if there are enough to merge.
    pub fn wasteful_extents(&self, reading: &Arc<Reading>) -> Result<Vec<ExtentId>> {
        let (mut dead, mut small) = (Vec::new(), Vec::new());
        let largest_packed = self.catalog.nodes.options.largest_packed() as u64;
        for page in Selection::default().extents(reading, None)? {
            for (extent, record) in page?.into_iter().filter(|(_, record)| !record.lost) {
                // A part of an upload is not known by the name that its extent gives.
                let is_small = match record.pack {
                    true => record.length < SMALL_PACK,
                    false => extent.is_format_1() && record.length <= largest_packed,
                };
                if record.is_mostly_dead() {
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

    /// Neither is worth failing a repair for, so a store that is busy or short of nodes goes without.
    pub fn compact(&self, rewrites: Rewrites, losses: Vec<(ExtentId, bool)>) -> Result<()> {
        if rewrites.is_empty() && losses.is_empty() {
            return Ok(());
        }
        let outcome = Session::open(self.catalog, self.meter).and_then(|session| {
            let mut transaction = session.begin()?;
            losses
                .iter()
                .try_for_each(|&(extent, lost)| transaction.set_lost(extent, lost))?;
            match transaction.is_empty() {
                true => drop(transaction),
                false => drop(transaction.commit()?),
            }
            self.rewrite(&session, rewrites)
        });
        match outcome {
            Err(Error::Locked { .. } | Error::NodesUnavailable { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    fn rewrite(&self, session: &Session, rewrites: Rewrites) -> Result<()> {
        if !session.cluster.all_writable() {
            return Ok(());
        }
        let mut rewrites = Vec::from_iter(rewrites);
        // In the order of their writing, which keeps neighbours together.
        rewrites.sort_by_key(|(extent, _)| extent.version);
        let mut repack = Repack::new(session);
        for (extent, names) in rewrites {
            self.meter.advance(0)?;
            repack.add(extent, names)?;
        }
        self.tally().report.files_removed += repack.finish()?;
        self.remove_misnamed(session);
        Ok(())
    }

    /// Removes the misnamed shards of the extents that rewriting has retired.
    fn remove_misnamed(&self, session: &Session) {
        let (view, mut misnamed) = (session.view(), std::mem::take(&mut self.tally().misnamed));
        misnamed.retain(|&(_, extent)| matches!(view.extent(extent), Ok(None)));
        let dead = misnamed.into_iter().map(|(stray, _)| stray).collect();
        Repairer::new(self, Some(session), &view).remove_strays(dead);
    }
}
