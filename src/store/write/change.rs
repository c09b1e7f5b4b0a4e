//! What a put or a delete does to its name, once it has the catalog to itself.

use super::options::Condition;
use super::order::Begun;
use crate::shard::{Entry, EntryKey, FileStamp, Name, Version};
use crate::store::catalog::Transaction;
use crate::store::error::{Error, Result};

pub(super) enum Change {
    /// The content goes into the commit's pack. The entry has no version and no pieces yet.
    PutSmall(Entry, Vec<u8>),
    /// The content has its place already.
    PutPlaced(Entry),
    /// It is an error if the name is absent.
    Delete(Name),
    DeleteIfPresent(Name),
    /// `entry` is to have the content of the one at `source`, with none copied. It has the version
    /// and pieces of that one as they were last seen.
    Share {
        entry: Entry,
        source: EntryKey,
    },
    /// Removes an object or a kept version for good, if it is there.
    Purge(EntryKey),
    /// Removes a kept version, if its time is up.
    Expire(EntryKey),
    /// Notes the file that an object was found to equal, if it still has this version.
    Restamp {
        name: Name,
        version: String,
        source: FileStamp,
    },
    /// `entry` is to have the content of the `parts`. They and the names in `discard` are removed.
    #[cfg(any(feature = "object-store", feature = "gateway"))]
    Join {
        entry: Entry,
        parts: Vec<Part>,
        discard: Vec<Name>,
    },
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
    /// Gives the entry that is `described` the content of `source`.
    pub fn share(described: Entry, source: Entry) -> Self {
        let key = source.key();
        let entry = Entry {
            version: source.version,
            checksum: source.checksum,
            pieces: source.pieces,
            ..described
        };
        Self::Share { entry, source: key }
    }

    pub fn name(&self) -> &Name {
        match self {
            Self::PutSmall(entry, _) | Self::PutPlaced(entry) | Self::Share { entry, .. } => {
                entry.name()
            }
            Self::Purge(key) | Self::Expire(key) => &key.name,
            Self::Delete(name) | Self::DeleteIfPresent(name) | Self::Restamp { name, .. } => name,
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Self::Join { entry, .. } => entry.name(),
        }
    }

    pub fn is_delete(&self) -> bool {
        matches!(
            self,
            Self::Delete(_) | Self::DeleteIfPresent(_) | Self::Purge(_) | Self::Expire(_)
        )
    }

    /// Whether it says what its name is to hold, so that a later such change makes it void.
    pub fn sets_name(&self) -> bool {
        match self {
            Self::Restamp { .. } | Self::Expire(_) => false,
            Self::Purge(key) => key.kept.is_none(),
            _ => true,
        }
    }

    /// About the bytes that it adds to the commit's pack.
    pub fn bytes(&self) -> usize {
        let name = self.name().as_bytes().len();
        match self {
            Self::PutSmall(entry, content) => {
                name + content.len() + entry.description.attribute_bytes()
            }
            Self::Share { entry, .. } => crate::shard::Pack::room_for(entry, 0) as usize,
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Self::Join { .. } => crate::shard::Pack::FULL,
            _ => name,
        }
    }
}

/// A change, and the terms on which it is made.
pub(super) struct Write {
    pub change: Change,
    pub condition: Condition,
    pub begun: Begun,
}

/// What a change did.
#[derive(Default)]
pub(super) struct Applied {
    pub stored: Option<Entry>,
    pub replaced: Option<Entry>,
    /// The name of a share that was not made, because its content has gone.
    pub unshared: Option<Name>,
}

impl Write {
    /// Fails unless its condition holds. Returns the object that has its name.
    pub fn check(&self, transaction: &Transaction<'_>) -> Result<Option<Entry>> {
        let name = self.change.name();
        let old = transaction.entry(name)?;
        self.condition.check(name, old.as_ref())?;
        Ok(old)
    }

    /// A write that fails leaves the transaction's other changes as they are.
    pub fn apply(self, transaction: &mut Transaction<'_>) -> Result<Applied> {
        let old = self.check(transaction)?;
        let Self {
            change,
            condition,
            begun,
        } = self;
        let is_plain = condition == Condition::Always;
        let is_overtaken = is_plain && begun.is_overtaken(old.as_ref());
        let mut entry = match change {
            Change::PutSmall(mut entry, content) => {
                entry.pieces.push(transaction.pack()?.add_content(&content));
                entry.version = transaction.next_version()?;
                if !is_overtaken {
                    transaction.pack()?.add_entry(&entry);
                }
                entry
            }
            Change::PutPlaced(entry) if is_overtaken => entry,
            Change::PutPlaced(entry) => later_than(old.as_ref(), entry, transaction)?,
            Change::Share { .. } if is_overtaken => return Ok(Applied::default()),
            Change::Share { mut entry, source } => {
                if !share(&mut entry, &source, transaction)? {
                    let unshared = Some(entry.description.name);
                    return Ok(Applied {
                        unshared,
                        ..Applied::default()
                    });
                }
                entry
            }
            Change::Purge(key) => {
                let purged = transaction.entry_at(&key)?;
                transaction.replace(purged.as_ref(), None)?;
                return Ok(Applied::default());
            }
            Change::Expire(key) => {
                transaction.expire(&key)?;
                return Ok(Applied::default());
            }
            Change::Delete(name) if old.is_none() => return Err(Error::NotFound { name }),
            Change::DeleteIfPresent(_) if is_overtaken => return Ok(Applied::default()),
            Change::Delete(_) | Change::DeleteIfPresent(_) => {
                transaction.supersede(old.as_ref(), None)?;
                return Ok(Applied {
                    replaced: old,
                    ..Applied::default()
                });
            }
            Change::Restamp {
                version, source, ..
            } => {
                restamp(transaction, old, &version, source)?;
                return Ok(Applied::default());
            }
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Change::Join {
                entry,
                parts,
                discard,
            } => {
                return join(transaction, old, entry, parts, discard);
            }
        };
        if is_overtaken {
            return Ok(Applied {
                stored: Some(entry),
                ..Applied::default()
            });
        }
        if is_plain {
            begun.note_plain_put(entry.version);
        }
        transaction.supersede(old.as_ref(), Some(&mut entry))?;
        Ok(Applied {
            stored: Some(entry),
            replaced: old,
            unshared: None,
        })
    }
}

/// `entry` took its version when it began. If `old` has been written since then, it gets a new one,
/// and the commit's pack lists that: a catalog is rebuilt from the highest version of each name.
fn later_than(
    old: Option<&Entry>,
    mut entry: Entry,
    transaction: &mut Transaction<'_>,
) -> Result<Entry> {
    let old_version = old.map_or(Version::default(), |old| old.version);
    if old_version >= entry.version {
        list_with_new_version(&mut entry, transaction)?;
    } else if entry.pieces.len() > 1 {
        list_in_pack(&mut entry, transaction)?;
    }
    Ok(entry)
}

fn list_with_new_version(entry: &mut Entry, transaction: &mut Transaction<'_>) -> Result<()> {
    entry.version = transaction.next_version()?;
    list_in_pack(entry, transaction)
}

/// Puts `entry` in the index of the commit's pack, since its own extents do not say all of it.
pub(super) fn list_in_pack(entry: &mut Entry, transaction: &mut Transaction<'_>) -> Result<()> {
    let pack = transaction.pack()?;
    entry.pieces.push(pack.add_content(&[]));
    pack.add_entry(entry);
    Ok(())
}

/// Gives `entry` the pieces of its source, and a version of its own. Returns false if they have gone.
fn share(entry: &mut Entry, source: &EntryKey, transaction: &mut Transaction<'_>) -> Result<bool> {
    // The content may have been moved. If the source has been replaced, its extents may still be there.
    let found = transaction.entry_at(source)?;
    if let Some(found) = found.filter(|found| found.version == entry.version) {
        entry.pieces = found.pieces;
    }
    // An empty piece only ties the source to the pack that lists it under its own name.
    entry.pieces.retain(|piece| piece.length > 0);
    for piece in &entry.pieces {
        if !transaction.has_extent(piece.extent)? {
            return Ok(false);
        }
    }
    list_with_new_version(entry, transaction)?;
    Ok(true)
}

fn restamp(
    transaction: &mut Transaction<'_>,
    old: Option<Entry>,
    version: &str,
    source: FileStamp,
) -> Result<()> {
    let Some(old) = old.filter(|old| old.version.to_string() == version) else {
        return Ok(());
    };
    let new = Entry {
        source: Some(source),
        ..old.clone()
    };
    transaction.replace(Some(&old), Some(new))
}

#[cfg(any(feature = "object-store", feature = "gateway"))]
fn join(
    transaction: &mut Transaction<'_>,
    old: Option<Entry>,
    mut entry: Entry,
    parts: Vec<Part>,
    mut gone: Vec<Name>,
) -> Result<Applied> {
    let mut stored = Vec::new();
    for part in &parts {
        let found = transaction.entry(&part.name)?;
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
            Some(content) => entry.pieces.push(transaction.pack()?.add_content(&content)),
            // An empty piece only ties a part to the pack that lists it under its own name.
            None => entry
                .pieces
                .extend(stored.pieces.into_iter().filter(|piece| piece.length > 0)),
        }
        gone.push(part.name);
    }
    list_with_new_version(&mut entry, transaction)?;
    transaction.supersede(old.as_ref(), Some(&mut entry))?;
    for name in gone.iter().filter(|name| *name != entry.name()) {
        let old = transaction.entry(name)?;
        transaction.replace(old.as_ref(), None)?;
    }
    Ok(Applied {
        stored: Some(entry),
        replaced: old,
        unshared: None,
    })
}
