//! The objects of a tree in the order of their names, and paths that are in it twice.
//!
//! A path that changed between file and directory leaves both `a` and `a/…` in the store. The one
//! written later names the other in an attribute, which unlike a version survives a copy.

use crate::shard::{Pack, Timestamp, crc64};
use crate::store::Place;
use crate::{Error, ObjectInfo, Result, Scan, Snapshot};

/// How many entries are gathered before the workers take them on.
pub(super) const WINDOW: usize = 4096;

/// An object up to this size is read into memory whole, which takes the fewest calls.
pub(super) const SMALL_OBJECT: u64 = Pack::LARGEST_OBJECT as u64;

/// The attribute that holds the [`fingerprint`] of the object whose path this one took.
pub(super) const SUPERSEDES: &str = "lrrc-supersedes";

/// How the names in the tree called `name` begin.
pub(super) fn prefix_of(name: &[u8]) -> Vec<u8> {
    match name.last() {
        None | Some(b'/') => name.to_vec(),
        Some(_) => [name, b"/"].concat(),
    }
}

/// The objects under a prefix, with a look at the next.
pub(super) struct Stored<'a> {
    snapshot: &'a Snapshot,
    scan: Scan,
    next: Option<(ObjectInfo, Place)>,
}

impl<'a> Stored<'a> {
    pub fn new(snapshot: &'a Snapshot, prefix: &[u8]) -> Result<Self> {
        let mut scan = snapshot.scan(prefix);
        let next = scan.next_placed()?;
        Ok(Self {
            snapshot,
            scan,
            next,
        })
    }

    pub fn peek(&self) -> Option<&ObjectInfo> {
        self.next.as_ref().map(|(info, _)| info)
    }

    /// The next object, and where it lies.
    pub fn take(&mut self) -> Result<Option<(ObjectInfo, Place)>> {
        let taken = self.next.take();
        if taken.is_some() {
            self.next = self.scan.next_placed()?;
        }
        Ok(taken)
    }

    /// The next object, if its name is `wanted`.
    pub fn take_if(&mut self, wanted: impl FnOnce(&[u8]) -> bool) -> Result<Option<ObjectInfo>> {
        let is_wanted = self.peek().is_some_and(|next| wanted(next.name.as_bytes()));
        if !is_wanted {
            return Ok(None);
        }
        Ok(self.take()?.map(|(info, _)| info))
    }

    /// What else claims the path of `name`, which has just been passed: for a directory the object
    /// without the slash, and for anything else the first object under it.
    pub fn rival_of(&self, name: &[u8]) -> Result<Option<ObjectInfo>> {
        if let Some(bare) = name.strip_suffix(b"/") {
            return lookup(self.snapshot, bare);
        }
        // Only names such as `a.txt` sort between `a` and `a/`, so the next one mostly rules it out.
        let next = self.peek().map(|next| next.name.as_bytes());
        match next.and_then(|next| next.strip_prefix(name)) {
            Some([..=b'/', ..]) => first_under(self.snapshot, name),
            _ => Ok(None),
        }
    }
}

/// The object of this name, if the nodes at hand know of one.
pub(super) fn lookup(snapshot: &Snapshot, name: &[u8]) -> Result<Option<ObjectInfo>> {
    match snapshot.stat(name) {
        Err(Error::NotFound { .. } | Error::Unrecoverable { .. } | Error::InvalidInput { .. }) => {
            Ok(None)
        }
        found => found.map(Some),
    }
}

/// The first object of the tree called `name`.
pub(super) fn first_under(snapshot: &Snapshot, name: &[u8]) -> Result<Option<ObjectInfo>> {
    snapshot.scan(prefix_of(name)).next().transpose()
}

/// Identifies an object by its checksum and time. It also covers what the object itself supersedes,
/// so no two can supersede each other.
pub(super) fn fingerprint(info: &ObjectInfo) -> String {
    let Timestamp { seconds, nanos } = info.modified.into();
    let earlier = info.attributes.get(SUPERSEDES).map_or("", String::as_str);
    let text = format!("{} {seconds} {nanos} {earlier}", info.checksum);
    format!("{:016x}", crc64(text.as_bytes()))
}

pub(super) fn supersedes(newer: &ObjectInfo, older: &ObjectInfo) -> bool {
    newer.attributes.get(SUPERSEDES) == Some(&fingerprint(older))
}
