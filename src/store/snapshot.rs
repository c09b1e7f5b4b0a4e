//! Listing objects, and reading many of them for the price of one listing.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::catalog::{Catalog, History};
use super::roster::{Member, Roster};
use super::shards::Traffic;
use super::{NodeStatus, Object, ObjectInfo, Result, Store, checked_name};
use crate::shard::Key;
use crate::sync::Unpoisoned;

/// The objects whose names begin with a prefix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// Sorted by the bytes of their names.
    pub objects: Vec<ObjectInfo>,
    /// Objects left out since no node at hand has their metadata, and so their names.
    pub unreadable: usize,
    /// The nodes that could not be asked.
    pub away: Vec<NodeStatus>,
    /// Whether nothing can be left out: no object is unreadable, and enough nodes answered.
    pub complete: bool,
}

/// The nodes' lists of files at one moment. Opening an object through it lists nothing again, which
/// matters when there are many. An object replaced since then is opened at its new version.
pub struct Snapshot {
    store: Store,
    roster: Arc<Roster>,
    catalog: Catalog,
}

/// What the files of one key turn out to be.
enum Stat {
    Absent,
    Unreadable,
    Found(ObjectInfo),
}

impl Store {
    /// An object's metadata, from one node.
    pub fn stat(&self, name: impl AsRef<[u8]>) -> Result<ObjectInfo> {
        let name = checked_name(name.as_ref())?;
        let roster = self.survey()?;
        match self.stat_history(&roster, self.history(&roster, Key::of(&name)))? {
            Stat::Found(info) => Ok(info),
            stat => Err(roster.not_found(name, matches!(stat, Stat::Unreadable))),
        }
    }

    /// The objects whose names begin with `prefix`. Names are stored in the shards, so this reads
    /// one header for every object in the store, whatever the prefix.
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Result<Listing> {
        self.snapshot()?.list(prefix)
    }

    /// Lists the nodes once, for many reads.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let roster = Arc::new(self.survey()?);
        let catalog = self.catalog(&roster, None);
        if roster.readable().next().is_none() {
            return Err(roster.too_few(None));
        }
        Ok(Snapshot {
            store: self.clone(),
            roster,
            catalog,
        })
    }

    /// The metadata of the live version in `history`, if there is one that can be read.
    pub(super) fn info(&self, roster: &Roster, history: History) -> Result<Option<ObjectInfo>> {
        Ok(match self.stat_history(roster, history)? {
            Stat::Found(info) => Some(info),
            _ => None,
        })
    }

    fn stat_history(&self, roster: &Roster, history: History) -> Result<Stat> {
        let Some(version) = history.live(roster) else {
            return Ok(Stat::Absent);
        };
        let nearest = roster
            .readable()
            .filter(|m| history.shard_role(m.id, version).is_some());
        if let Some(member) = nearest.min_by_key(|member| member.distance())
            && let Some(opened) = self.open_shard(member, &history, version, &Traffic::default())?
            && let Some(header) = opened.header
        {
            return Ok(Stat::Found(ObjectInfo::of(&header.manifest)));
        }
        let found = self.locate(roster, history, &Arc::default())?;
        Ok(match (found.set, found.version) {
            (Some(set), _) => Stat::Found(ObjectInfo::of(&set.manifest)),
            (None, Some(_)) => Stat::Unreadable,
            (None, None) => Stat::Absent,
        })
    }
}

impl Snapshot {
    /// As [`Store::list`].
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Result<Listing> {
        let (store, prefix) = (&self.store, prefix.as_ref());
        let found = Mutex::new((Vec::new(), 0));
        let stat = |history: History| {
            match store.stat_history(&self.roster, history)? {
                Stat::Found(info) if info.name.as_bytes().starts_with(prefix) => {
                    found.unpoisoned().0.push(info);
                }
                Stat::Unreadable => found.unpoisoned().1 += 1,
                _ => {}
            }
            store.advance(0)
        };
        store.for_each(self.catalog.histories(), stat)?;
        let (mut objects, unreadable) = std::mem::take(&mut *found.unpoisoned());
        objects.sort_unstable_by(|a: &ObjectInfo, b| a.name.cmp(&b.name));
        let away = self
            .roster
            .members
            .iter()
            .filter(|m| m.readable().is_none());
        Ok(Listing {
            objects,
            unreadable,
            away: away.map(Member::status).collect(),
            complete: unreadable == 0 && self.roster.sees_every_write(),
        })
    }

    /// As [`Store::object`].
    pub fn object(&self, name: impl AsRef<[u8]>) -> Result<Object> {
        let name = checked_name(name.as_ref())?;
        let history = self.catalog.history(Key::of(&name));
        let roster = Arc::clone(&self.roster);
        self.store.open_object(roster, history, name)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.store).finish()
    }
}
