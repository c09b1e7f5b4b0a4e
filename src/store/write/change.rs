//! What a put or a delete does to its name, once it has the catalog to itself.

use super::options::Condition;
use crate::shard::{Entry, ExtentId, ExtentRecord, Name, Pack, Piece, Version};
use crate::store::catalog::{Outcome, Session, Transaction};
use crate::store::error::{Error, Result};
use crate::store::extent::Encoding;

/// Whether the name has been written by a write that began after the one with `version`.
fn is_overtaken(old: Option<&Entry>, version: Version) -> bool {
    old.is_some_and(|old| old.version > version)
}

/// Makes `entry` current, and returns what it replaced.
pub(super) fn put(
    transaction: &mut Transaction<'_>,
    entry: &Entry,
    condition: &Condition,
) -> Result<Option<Entry>> {
    let old = transaction.entry(entry.name())?;
    condition.check(entry.name(), old.as_ref())?;
    if is_overtaken(old.as_ref(), entry.version) {
        return Ok(None);
    }
    transaction.replace(entry.name(), old.as_ref(), Some(entry.clone()))?;
    Ok(old)
}

/// Deletes a name as of `version`. One that is absent is left so.
pub(super) fn delete(
    transaction: &mut Transaction<'_>,
    name: &Name,
    version: Version,
) -> Result<()> {
    match transaction.entry(name)? {
        Some(old) if !is_overtaken(Some(&old), version) => {
            transaction.replace(name, Some(&old), None)
        }
        _ => Ok(()),
    }
}

/// A change that needs no extent of its own.
pub(super) enum Change {
    /// The entry has no pieces yet, and perhaps no version.
    Put(Entry, Vec<u8>),
    Delete(Name),
    /// The entry is to have these parts, and they and the names are to go.
    #[cfg(any(feature = "object-store", feature = "gateway"))]
    Join(Entry, Vec<Part>, Vec<Name>),
}

/// An object that becomes part of another.
#[cfg(any(feature = "object-store", feature = "gateway"))]
pub(super) struct Part {
    pub name: Name,
    pub version: String,
    /// The content of a small one, which is copied since its pack knows it by its own name.
    pub content: Option<Vec<u8>>,
}

impl Change {
    pub fn is_delete(&self) -> bool {
        matches!(self, Self::Delete(_))
    }

    /// About the bytes that it adds to a pack.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Put(entry, content) => {
                content.len() + entry.name().as_bytes().len() + entry.description.attribute_bytes()
            }
            Self::Delete(name) => name.as_bytes().len(),
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Self::Join(..) => Pack::FULL,
        }
    }
}

/// A change that was made: the new entry, and the one that it replaced.
pub(super) type Applied = [Option<Entry>; 2];

/// Changes that share one pack and one commit.
pub(super) struct SharedCommit<'a> {
    session: &'a Session,
    transaction: Transaction<'a>,
    pack: Option<Pack>,
}

impl<'a> SharedCommit<'a> {
    pub fn begin(session: &'a Session) -> Result<Self> {
        Ok(Self {
            session,
            transaction: session.begin()?,
            pack: None,
        })
    }

    /// A change that fails leaves the others as they are.
    pub fn apply(&mut self, change: Change, condition: &Condition) -> Result<Applied> {
        match change {
            Change::Put(mut entry, content) => {
                condition.check(entry.name(), self.transaction.entry(entry.name())?.as_ref())?;
                entry.pieces.push(self.add_content(&content)?);
                self.put(entry)
            }
            Change::Delete(name) => {
                let old = self.transaction.entry(&name)?;
                condition.check(&name, old.as_ref())?;
                let old = old.ok_or_else(|| Error::NotFound { name: name.clone() })?;
                self.transaction.replace(&name, Some(&old), None)?;
                Ok([None, Some(old)])
            }
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Change::Join(entry, parts, discard) => {
                condition.check(entry.name(), self.transaction.entry(entry.name())?.as_ref())?;
                self.join(entry, parts, discard)
            }
        }
    }

    #[cfg(any(feature = "object-store", feature = "gateway"))]
    fn join(&mut self, mut entry: Entry, parts: Vec<Part>, mut gone: Vec<Name>) -> Result<Applied> {
        let mut stored = Vec::new();
        for part in &parts {
            let found = self.transaction.entry(&part.name)?;
            Condition::Version(part.version.clone()).check(&part.name, found.as_ref())?;
            stored.extend(found);
        }
        let pieces = stored.iter().map(|part| part.pieces.len()).sum::<usize>();
        if pieces >= Entry::MAX_PIECES {
            return Err(Error::invalid(format!(
                "an object cannot have {pieces} parts"
            )));
        }
        for (part, stored) in parts.into_iter().zip(stored) {
            entry.checksum = crate::shard::shifted(entry.checksum, stored.size()) ^ stored.checksum;
            match part.content {
                Some(content) => entry.pieces.push(self.add_content(&content)?),
                None => entry.pieces.extend(stored.pieces),
            }
            gone.push(part.name);
        }
        entry.pieces.push(self.add_content(&[])?);
        gone.retain(|name| name != entry.name());
        let applied = self.put(entry)?;
        let now = self.session.catalog.drafts.next_version()?;
        gone.iter()
            .try_for_each(|name| delete(&mut self.transaction, name, now))?;
        Ok(applied)
    }

    fn put(&mut self, mut entry: Entry) -> Result<Applied> {
        if entry.version == Version::default() {
            entry.version = self.session.catalog.drafts.next_version()?;
        }
        let old = put(&mut self.transaction, &entry, &Condition::Always)?;
        self.pack()?.add_entry(&entry);
        Ok([Some(entry), old])
    }

    fn add_content(&mut self, content: &[u8]) -> Result<Piece> {
        Ok(self.pack()?.add_content(content))
    }

    fn pack(&mut self) -> Result<&mut Pack> {
        let pack = match self.pack.take() {
            Some(pack) => pack,
            None => {
                let version = self.session.catalog.drafts.next_version()?;
                let record = ExtentRecord::new(true, 0);
                self.transaction
                    .add_extent(self.session.draft_within_commit(version), record);
                Pack::new(ExtentId::new(version))
            }
        };
        Ok(self.pack.insert(pack))
    }

    pub fn commit(mut self) -> Result<Outcome> {
        let Session {
            cluster, catalog, ..
        } = self.session;
        match self.pack {
            None if self.transaction.is_empty() => Ok(Outcome::default()),
            None => self.transaction.commit(),
            Some(pack) => {
                self.transaction
                    .set_length(pack.extent, pack.object_bytes());
                let (extent, content) = (pack.extent, pack.into_content());
                let crew = cluster.nodes.workers.off_pool();
                let write =
                    || Encoding::write_pack(cluster, &catalog.encoders, extent, &content, crew);
                self.transaction.commit_beside(write)
            }
        }
    }
}
