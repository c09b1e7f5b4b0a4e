//! Listing objects, and reading many of them as of one commit.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use super::info::ObjectInfo;
use super::object::Object;
use super::place::Place;
use super::reading::Reading;
use super::walk::{Versions, Walk};
use crate::shard::Name;
use crate::store::error::{Error, Result, checked_name};
use crate::store::status::NodeStatus;

/// The objects whose names begin with a prefix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// Sorted by the bytes of their names.
    pub objects: Vec<ObjectInfo>,
    /// Always zero, since the catalog has the name of every object.
    pub unreadable: usize,
    /// The nodes that could not be asked.
    pub away: Vec<NodeStatus>,
    /// Whether nothing can be left out: enough nodes answered.
    pub complete: bool,
}

/// The store at one moment. Opening an object through it does not ask the nodes for their latest
/// commit again, and small objects that are opened in the order of their names share their reads.
///
/// It takes no lock. Where a writer has since removed what it needs, it goes on from a later moment.
pub struct Snapshot(pub(in crate::store) Arc<Reading>);

impl Snapshot {
    /// As [`Store::list`](crate::Store::list).
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Result<Listing> {
        let scan = self.scan(prefix);
        let objects = scan.map(|info| {
            self.0.meter.advance(0)?;
            info
        });
        Ok(Listing {
            objects: objects.collect::<Result<_>>()?,
            unreadable: 0,
            away: self.away(),
            complete: self.is_complete(),
        })
    }

    /// The objects whose names begin with `prefix`, in order and in bounded memory. Some may be
    /// left out unless the snapshot [is complete](Self::is_complete).
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> Scan {
        Scan(Walk::new(&self.0, prefix.as_ref(), Versions::Current))
    }

    /// As [`scan`](Self::scan), with the [kept](crate::Store::set_keep) versions of each name before
    /// its current one. Those have an [`until`](ObjectInfo::until).
    pub fn versions(&self, prefix: impl AsRef<[u8]>) -> Scan {
        Scan(Walk::new(&self.0, prefix.as_ref(), Versions::All))
    }

    /// The store as it was at `time`. It fails with [`Error::NoHistory`] unless the store has
    /// [kept](crate::Store::set_keep) every version since then.
    pub fn as_of(&self, time: SystemTime) -> Result<Self> {
        self.0.at(time.into()).map(Self)
    }

    /// As [`Store::stat`](crate::Store::stat).
    pub fn stat(&self, name: impl AsRef<[u8]>) -> Result<ObjectInfo> {
        let (_, entry) = self.0.find(&checked_name(name.as_ref())?)?;
        Ok(ObjectInfo::of(entry))
    }

    /// As [`Store::object`](crate::Store::object).
    pub fn object(&self, name: impl AsRef<[u8]>) -> Result<Object> {
        Object::open(&self.0, &checked_name(name.as_ref())?)
    }

    /// Whether enough nodes answered to know of every acknowledged write.
    pub fn is_complete(&self) -> bool {
        self.0.view().is_complete()
    }

    /// The nodes that could not be asked, or that have stopped answering since.
    pub fn away(&self) -> Vec<NodeStatus> {
        self.0.view().cluster.away()
    }

    /// The error for an object, or a store, of which too little is at hand to say more.
    pub(crate) fn too_few(&self, name: Option<Name>) -> Error {
        self.0.view().cluster.too_few(name)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

/// Objects in the order of their names, from [`Snapshot::scan`]. An error ends them.
pub struct Scan(Walk);

impl Scan {
    /// Makes the next object the first whose name is `name` or later.
    pub fn skip_to(&mut self, name: impl AsRef<[u8]>) {
        self.0.skip_to(name.as_ref());
    }

    /// The next object, and where it lies.
    pub(crate) fn next_placed(&mut self) -> Result<Option<(ObjectInfo, Place)>> {
        let Some(entry) = self.0.next().transpose()? else {
            return Ok(None);
        };
        let place = Place::of(&entry);
        Ok(Some((ObjectInfo::of(entry), place)))
    }
}

impl Iterator for Scan {
    type Item = Result<ObjectInfo>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(ObjectInfo::of))
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
