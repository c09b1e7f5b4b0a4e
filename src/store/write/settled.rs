//! What a batch knows of the objects that are stored already.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::context::Writing;
use crate::shard::{Entry, EntryKey, ExtentId, Name};
use crate::store::catalog::View;
use crate::store::cluster::Member;
use crate::store::error::{Error, Result};
use crate::store::extent::{Access, OpenExtent, ShardSet};
use crate::store::read::ObjectInfo;
use crate::store::status::NodeStatus;
use crate::sync::Unpoisoned;

/// How often a lookup starts over because other writers took its runs away.
const RETRIES: usize = 100;

pub(super) struct StoredObjects {
    writing: Writing,
    base: Mutex<Base>,
    /// Whether each pack that has been looked at was whole.
    whole_packs: Mutex<HashMap<ExtentId, bool>>,
}

struct Base {
    view: View,
    /// Whether all that earlier processes left has been synced. The view is then durable, and was
    /// read under the lock, so it also shows which nodes can be written.
    is_synced: bool,
}

impl StoredObjects {
    pub fn new(writing: &Writing, view: View) -> Self {
        Self {
            writing: writing.clone(),
            base: Mutex::new(Base {
                view,
                is_synced: false,
            }),
            whole_packs: Mutex::default(),
        }
    }

    pub fn view(&self) -> View {
        self.base.unpoisoned().view.clone()
    }

    /// Goes on from a durable view that was read under the lock, unless it has a later one.
    pub fn advance(&self, view: &View) {
        let mut base = self.base.unpoisoned();
        if view.head.commit().id >= base.view.head.commit().id || !base.is_synced {
            base.view = view.clone();
        }
    }

    /// The nodes that a write would not have reached when the view was read.
    pub fn missed(&self) -> Vec<NodeStatus> {
        let view = self.view();
        let members = view.cluster.members.iter();
        let missed = members.filter(|member| !member.takes_writes());
        missed.map(Member::status).collect()
    }

    /// Whether an object exists. The answer "no" is of this moment, and durable.
    pub fn exists(&self, name: &Name) -> Result<bool> {
        if matches!(self.view().entry(name), Ok(Some(_))) {
            return Ok(true);
        }
        self.refresh()?;
        Ok(self.look_up(|view| view.entry(name))?.is_some())
    }

    /// The keys of a name's versions. The answer that there are none is of this moment, and durable.
    pub fn keys_of(&self, name: &Name) -> Result<Vec<EntryKey>> {
        let keys_in = |view: &View| {
            view.versions_of(name)
                .map(|entry| Ok(entry?.key()))
                .collect()
        };
        let keys: Vec<_> = self.look_up(keys_in)?;
        if keys.is_empty() && self.refresh()? {
            return self.look_up(keys_in);
        }
        Ok(keys)
    }

    /// The entry of that very version, which may have been replaced and kept since it was listed.
    pub fn version_of(&self, info: &ObjectInfo) -> Result<Option<Entry>> {
        let is_wanted = |entry: &Entry| entry.version.to_string() == info.version;
        self.look_up(|view| {
            if let Some(entry) = view.entry_at(&info.key())?.filter(is_wanted) {
                return Ok(Some(entry));
            }
            for entry in view.versions_of(&info.name) {
                let entry = entry?;
                if is_wanted(&entry) {
                    return Ok(Some(entry));
                }
            }
            Ok(None)
        })
    }

    /// A durable object whose shards are on each of their nodes that can be written.
    pub fn settled(&self, name: &Name) -> Result<Option<Entry>> {
        // An object that is absent costs no lock and no sync.
        if matches!(self.view().entry(name), Ok(None)) {
            return Ok(None);
        }
        self.sync_once()?;
        self.if_whole(self.look_up(|view| view.entry(name))?)
    }

    /// Whether one version, current or kept, is as durable and whole as [`settled`](Self::settled) asks.
    pub fn is_sound(&self, info: &ObjectInfo) -> Result<bool> {
        self.sync_once()?;
        Ok(self.if_whole(self.version_of(info)?)?.is_some())
    }

    fn if_whole(&self, entry: Option<Entry>) -> Result<Option<Entry>> {
        let Some(entry) = entry else {
            return Ok(None);
        };
        for piece in &entry.pieces {
            if !self.is_whole(piece.extent)? {
                return Ok(None);
            }
        }
        Ok(Some(entry))
    }

    /// Syncs the nodes, unless that has been done. What a killed process wrote may be in memory only,
    /// and look whole all the same.
    fn sync_once(&self) -> Result<()> {
        let mut base = self.base.unpoisoned();
        if base.is_synced {
            return Ok(());
        }
        let catalog = &self.writing.catalog;
        let mut session = self.writing.session(false)?;
        session.begin().commit_unless_idle()?;
        let view = session.view().clone();
        if catalog.nodes.options.sync {
            self.writing.write_after(session, |cluster| {
                cluster.sync_now(true);
                cluster.check_quorum(false)
            })??;
        }
        *base = Base {
            view,
            is_synced: true,
        };
        Ok(())
    }

    /// Returns whether there is another commit than before.
    fn refresh(&self) -> Result<bool> {
        let mut base = self.base.unpoisoned();
        let view = self.writing.session(false)?.into_durable_view()?;
        let old = std::mem::replace(&mut base.view, view);
        Ok(old.head.commit().id != base.view.head.commit().id)
    }

    /// Looks something up, in a later commit if the runs of this one have been merged away.
    fn look_up<T>(&self, look: impl Fn(&View) -> Result<T>) -> Result<T> {
        let mut retries = 0..RETRIES;
        loop {
            let view = self.view();
            let has_moved_on = || self.view().head.commit().id != view.head.commit().id;
            match look(&view) {
                Err(Error::CatalogLost { .. })
                    if retries.next().is_some() && (has_moved_on() || self.refresh()?) => {}
                outcome => return outcome,
            }
        }
    }

    fn is_whole(&self, extent: ExtentId) -> Result<bool> {
        if let Some(&is_whole) = self.whole_packs.unpoisoned().get(&extent) {
            return Ok(is_whole);
        }
        let Some(record) = self.look_up(|view| view.extent(extent))? else {
            return Ok(false);
        };
        let cluster = self.view().cluster;
        // Workers come to a pack together, and wait here so that one looks at it for all.
        let mut known = record.pack.then(|| self.whole_packs.unpoisoned());
        if let Some(&is_whole) = known.as_ref().and_then(|known| known.get(&extent)) {
            return Ok(is_whole);
        }
        let placement = cluster.roster.placement(&record);
        let set =
            OpenExtent::open(&cluster, extent, placement, Access::Cached, &Arc::default())?.set;
        let is_whole = !record.lost && set.is_some_and(|set| has_all_shards(&set));
        if let Some(known) = &mut known {
            known.insert(extent, is_whole);
        }
        Ok(is_whole)
    }
}

/// Whether an extent has every shard that a write would give it now, and a write could succeed.
fn has_all_shards(set: &ShardSet) -> bool {
    let ShardSet {
        cluster, placement, ..
    } = set;
    let has_sound_shard = |member: &Member| {
        let shard = set.on(member.id);
        shard.is_some_and(|shard| shard.looks_whole && !set.is_outdated(shard))
    };
    let holders = placement.nodes().iter().map(|&node| cluster.member(node));
    let (in_service, away): (Vec<_>, Vec<_>) = holders.partition(|member| member.takes_writes());
    cluster.is_quorum(Member::takes_writes)
        && away.len() <= cluster.roster.max_gaps(placement.layout())
        && in_service.into_iter().all(has_sound_shard)
}
