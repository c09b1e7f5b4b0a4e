//! The step that follows a write: merging small packs, rewriting mostly dead ones, and removing
//! the versions whose time is up.

use std::sync::atomic::Ordering::Relaxed;

use super::context::Writing;
use super::repack::Repack;
use crate::code::NodeId;
use crate::shard::{ExtentId, SmallPack};
use crate::store::catalog::{Session, View, absence};
use crate::store::error::{Error, Result};
use crate::store::read::Owners;

/// Small packs are merged once this many of about one size have gathered.
const MERGE_AT: usize = 32;
/// While a node is away, the packs from before then take up room in the commit's list.
const MERGE_AT_WITH_NODES_AWAY: usize = 16;
/// Packs under this size are merged among themselves first.
const TINY_PACK: u64 = 64 << 10;
/// The most packs that a write rewrites for their dead bytes. A repair does the rest.
const MOST_REWRITTEN: usize = 4;

pub(super) struct Tidy<'a> {
    writing: &'a Writing,
    view: View,
    extents: Vec<ExtentId>,
    /// The nodes that are away, and that lack these extents.
    away: Vec<NodeId>,
    is_merging: bool,
    is_expiring: bool,
}

impl<'a> Tidy<'a> {
    /// What there is to do after a commit in `session`, which left some packs `mostly_dead`.
    pub fn due(
        writing: &'a Writing,
        session: &Session<'_>,
        mostly_dead: &[ExtentId],
    ) -> Option<Self> {
        let view = session.view();
        let commit = view.head.commit();
        let away = Vec::from_iter(view.cluster.missed().iter().map(|status| status.node));
        let merge_at = if away.is_empty() {
            MERGE_AT
        } else {
            MERGE_AT_WITH_NODES_AWAY
        };
        let is_expiring = writing.is_expiry_overdue(view);
        let has_packs = commit.small_packs.len() >= merge_at || !mostly_dead.is_empty();
        if !view.head.is_stored() || !(has_packs || is_expiring) {
            return None;
        }
        // An object must never end up on fewer nodes than it was.
        let since = if away.is_empty() {
            0
        } else {
            absence::since(&view.cluster, commit.id.counter)
        };
        let may_move = |extent: &ExtentId| extent.version.counter > since;

        let small_packs = commit.small_packs.iter();
        let movable = small_packs.filter(|pack| may_move(&pack.extent));
        let (tiny, small): (Vec<&SmallPack>, Vec<&SmallPack>) =
            movable.partition(|pack| pack.length < TINY_PACK);
        let size_class = if tiny.len() >= merge_at { tiny } else { small };
        // Only one thread of the process merges at a time.
        let is_merging = size_class.len() >= merge_at && !writing.is_merging.swap(true, Relaxed);
        let merged = if is_merging {
            &size_class[..merge_at]
        } else {
            &[]
        };
        let merged = merged.iter().map(|pack| pack.extent);
        let movable_dead = mostly_dead.iter().copied().filter(may_move);
        let rewritten = movable_dead.take(MOST_REWRITTEN);
        let mut extents = Vec::from_iter(merged.chain(rewritten));
        // In the order of their writing, which keeps neighbours together.
        extents.sort_by_key(|extent| extent.version);
        extents.dedup();
        (is_expiring || !extents.is_empty()).then(|| Self {
            writing,
            view: view.clone(),
            extents,
            away,
            is_merging,
            is_expiring,
        })
    }

    /// It cannot fail the write, which has been committed. A later write or a repair tries again.
    pub fn run(self) {
        match self.rewrite_and_expire() {
            Ok(()) | Err(Error::Cancelled) => {}
            Err(error @ (Error::Locked { .. } | Error::NodesUnavailable { .. })) => {
                tracing::warn!(%error, "packs were not rewritten");
            }
            Err(error) => self.writing.catalog.nodes.notify(format!(
                "the write is done, but the space of deleted objects was not given back: {error}"
            )),
        }
    }

    fn rewrite_and_expire(&self) -> Result<()> {
        self.rewrite()?;
        if self.is_expiring {
            self.writing.expire()?;
        }
        Ok(())
    }

    fn rewrite(&self) -> Result<usize> {
        let mut repack = Repack::new(self.writing, self.view.clone(), &self.away);
        repack.owners = Owners::expecting(self.extents.clone());
        for &extent in &self.extents {
            repack.add(extent, None)?;
        }
        repack.finish()
    }
}

impl Drop for Tidy<'_> {
    fn drop(&mut self) {
        if self.is_merging {
            self.writing.is_merging.store(false, Relaxed);
        }
    }
}
