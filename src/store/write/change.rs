//! What a put or a delete does to its name, once it has the catalog to itself.

use super::options::Condition;
use super::order::Begun;
use crate::shard::{Entry, FileStamp, Name, Version};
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
    /// Notes the file that an object was found to equal, if it still has this version.
    Restamp {
        name: Name,
        version: String,
        source: FileStamp,
    },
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
    pub fn name(&self) -> &Name {
        match self {
            Self::PutSmall(entry, _) | Self::PutPlaced(entry) => entry.name(),
            Self::Delete(name) | Self::DeleteIfPresent(name) | Self::Restamp { name, .. } => name,
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Self::Join(entry, ..) => entry.name(),
        }
    }

    pub fn is_delete(&self) -> bool {
        matches!(self, Self::Delete(_) | Self::DeleteIfPresent(_))
    }

    /// About the bytes that it adds to the commit's pack.
    pub fn bytes(&self) -> usize {
        let name = self.name().as_bytes().len();
        match self {
            Self::PutSmall(entry, content) => {
                name + content.len() + entry.description.attribute_bytes()
            }
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Self::Join(..) => crate::shard::Pack::FULL,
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
}

impl Write {
    /// Fails unless its condition holds. Returns the object that has its name.
    pub fn check(&self, transaction: &Transaction<'_>) -> Result<Option<Entry>> {
        let name = self.change.name();
        let old = transaction.entry(name)?;
        self.condition.check(name, old.as_ref()).map(|()| old)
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
        let entry = match change {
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
            Change::Delete(name) if old.is_none() => return Err(Error::NotFound { name }),
            Change::DeleteIfPresent(_) if is_overtaken => return Ok(Applied::default()),
            Change::Delete(name) | Change::DeleteIfPresent(name) => {
                delete(transaction, &name, old.as_ref())?;
                return Ok(Applied {
                    stored: None,
                    replaced: old,
                });
            }
            Change::Restamp {
                version, source, ..
            } => {
                restamp(transaction, old, &version, source)?;
                return Ok(Applied::default());
            }
            #[cfg(any(feature = "object-store", feature = "gateway"))]
            Change::Join(entry, parts, discard) => {
                return join(transaction, old, entry, parts, discard);
            }
        };
        if is_overtaken {
            return Ok(Applied {
                stored: Some(entry),
                replaced: None,
            });
        }
        if is_plain {
            begun.note_plain_put(entry.version);
        }
        transaction.replace(entry.name(), old.as_ref(), Some(entry.clone()))?;
        Ok(Applied {
            stored: Some(entry),
            replaced: old,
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
    if old.map_or(Version::default(), |old| old.version) >= entry.version {
        list_anew(&mut entry, transaction)?;
    } else if entry.pieces.len() > 1 {
        list(&mut entry, transaction)?;
    }
    Ok(entry)
}

fn list_anew(entry: &mut Entry, transaction: &mut Transaction<'_>) -> Result<()> {
    entry.version = transaction.next_version()?;
    list(entry, transaction)
}

/// Puts `entry` in the index of the commit's pack, since its own extents do not say all of it.
pub(super) fn list(entry: &mut Entry, transaction: &mut Transaction<'_>) -> Result<()> {
    let pack = transaction.pack()?;
    entry.pieces.push(pack.add_content(&[]));
    pack.add_entry(entry);
    Ok(())
}

fn delete(transaction: &mut Transaction<'_>, name: &Name, old: Option<&Entry>) -> Result<()> {
    match old {
        Some(old) => transaction.replace(name, Some(old), None),
        None => Ok(()),
    }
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
    transaction.replace(old.name(), Some(&old), Some(new))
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
    list_anew(&mut entry, transaction)?;
    transaction.replace(entry.name(), old.as_ref(), Some(entry.clone()))?;
    for name in gone.iter().filter(|name| *name != entry.name()) {
        let old = transaction.entry(name)?;
        delete(transaction, name, old.as_ref())?;
    }
    Ok(Applied {
        stored: Some(entry),
        replaced: old,
    })
}
