//! What is known of an object without reading its content.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::shard::{Entry, EntryKey, FileStamp, Name, ObjectKind, Version};

/// What is known of an object without reading its content.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its name.
    pub name: Name,
    /// Bytes of content.
    pub size: u64,
    /// What it stands for on a file system.
    pub kind: ObjectKind,
    /// Unix permission bits.
    pub mode: u32,
    /// The modification time that it was stored with.
    pub modified: SystemTime,
    /// Text that differs for every write, for [`Condition::Version`](crate::Condition::Version).
    pub version: String,
    /// CRC-64/NVME of the content.
    pub checksum: u64,
    /// The writer's own keys and values.
    pub attributes: BTreeMap<String, String>,
    /// When this version became current, if the store [kept history](crate::Store::set_keep) then.
    pub since: Option<SystemTime>,
    /// For a kept version, when it was replaced or deleted.
    pub until: Option<SystemTime>,
    /// For a kept version, what tells it from the others of its name.
    pub(crate) kept: Option<Version>,
    /// The file that it was read from.
    pub(crate) source: Option<FileStamp>,
    /// What the S3 gateway gave its writer.
    pub(crate) e_tag: Option<String>,
}

impl ObjectInfo {
    pub(in crate::store) fn key(&self) -> EntryKey {
        EntryKey {
            name: self.name.clone(),
            kept: self.kept,
        }
    }

    pub(in crate::store) fn of(entry: Entry) -> Self {
        let size = entry.size();
        let description = entry.description;
        Self {
            name: description.name,
            size,
            kind: description.kind,
            mode: description.mode,
            modified: description.modified.into(),
            version: entry.version.to_string(),
            checksum: entry.checksum,
            attributes: description.attributes,
            since: entry.since.map(Into::into),
            until: entry.kept.map(|kept| kept.until.into()),
            kept: entry.kept.map(|kept| kept.id),
            source: entry.source,
            e_tag: entry.e_tag,
        }
    }
}
