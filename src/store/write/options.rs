//! What a write is given, and what it gives back.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::SystemTime;

use crate::shard::{Description, Entry, FileStamp, Name, ObjectKind, Version};
use crate::store::error::{Error, Result};
use crate::store::read::ObjectInfo;
use crate::store::status::NodeStatus;

/// Where the content of an object comes from.
#[non_exhaustive]
pub enum Source<'a> {
    /// Memory.
    Bytes(&'a [u8]),
    /// A file, whose mode and time are kept too. It is an error if it changes meanwhile.
    File(&'a Path),
    /// A stream, read to its end.
    Reader(&'a mut dyn Read),
}

/// What must be true of an object for a write to replace it. It is checked again at the commit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// Nothing.
    #[default]
    Always,
    /// It does not exist.
    Absent,
    /// It exists with this [`ObjectInfo::version`].
    Version(String),
}

impl Condition {
    pub(super) fn check(&self, name: &Name, live: Option<&Entry>) -> Result<()> {
        let holds = match self {
            Self::Always => true,
            Self::Absent => live.is_none(),
            Self::Version(expected) => {
                live.is_some_and(|live| live.version.to_string() == *expected)
            }
        };
        if holds {
            return Ok(());
        }
        Err(Error::ConditionFailed {
            name: name.clone(),
            exists: live.is_some(),
        })
    }
}

/// The metadata of an object, and the condition for writing it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PutOptions {
    kind: ObjectKind,
    mode: Option<u32>,
    modified: Option<SystemTime>,
    attributes: BTreeMap<String, String>,
    e_tag: Option<String>,
    pub(super) condition: Condition,
    pub(super) length_hint: u64,
}

impl PutOptions {
    /// A plain file, written whatever was there.
    pub fn new() -> Self {
        Self::default()
    }

    /// The metadata of an existing object, for making a copy of it.
    pub fn like(info: &ObjectInfo) -> Self {
        Self {
            kind: info.kind,
            mode: Some(info.mode),
            modified: Some(info.modified),
            attributes: info.attributes.clone(),
            e_tag: info.e_tag.clone(),
            condition: Condition::Always,
            length_hint: 0,
        }
    }

    /// What the object stands for on a file system.
    pub fn kind(mut self, kind: ObjectKind) -> Self {
        self.kind = kind;
        self
    }

    /// Unix permission bits. By default those of the source file, or else `0o644`.
    pub fn mode(mut self, mode: u32) -> Self {
        self.mode = Some(mode);
        self
    }

    /// The modification time. By default that of the source file, or else the present.
    pub fn modified(mut self, time: SystemTime) -> Self {
        self.modified = Some(time);
        self
    }

    /// Adds a key and value of your own. Together they may take 8 KiB, plus 4 bytes for each pair.
    pub fn attribute(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.insert(key.into(), value.into());
        self
    }

    /// Fails with [`Error::ConditionFailed`] unless this holds.
    pub fn condition(mut self, condition: Condition) -> Self {
        self.condition = condition;
        self
    }

    /// How long a stream is expected to be, so that [progress](crate::Progress) has a total, and a pool cuts
    /// it into as few extents as a file. It may turn out longer or shorter. Bytes and files need no hint.
    pub fn length_hint(mut self, bytes: u64) -> Self {
        self.length_hint = bytes;
        self
    }

    /// The tag that S3 clients are to know the object by.
    #[cfg(feature = "gateway")]
    pub(crate) fn e_tag(mut self, e_tag: String) -> Self {
        self.e_tag = Some(e_tag);
        self
    }

    /// The entry of the object, as yet without a version or content.
    pub(super) fn describe(&self, name: Name, file: Option<&Metadata>) -> Result<Entry> {
        let mode = self.mode.or(file.map(|file| file.permissions().mode()));
        let modified = self.modified.or(file.and_then(|file| file.modified().ok()));
        let description = Description {
            name,
            kind: self.kind,
            mode: mode.unwrap_or(0o644) & 0o7777,
            modified: modified.unwrap_or_else(SystemTime::now).into(),
            attributes: self.attributes.clone(),
        };
        let size = description.attribute_bytes();
        let most = Description::MAX_ATTRIBUTE_BYTES;
        if size > most {
            return Err(Error::invalid(format!(
                "attributes may take {most} bytes, not {size}"
            )));
        }
        if let Some(e_tag) = &self.e_tag
            && e_tag.len() > Entry::MAX_E_TAG
        {
            return Err(Error::invalid(format!(
                "an e-tag may take {} bytes",
                Entry::MAX_E_TAG
            )));
        }
        Ok(Entry {
            source: file.and_then(FileStamp::if_settled),
            e_tag: self.e_tag.clone(),
            ..Entry::new(Version::default(), description)
        })
    }
}

/// An object that has been stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Written {
    /// Its metadata.
    pub object: ObjectInfo,
    /// The object that had its name before.
    pub replaced: Option<ObjectInfo>,
    /// The nodes that did not get it. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
}

/// A delete or a batch that has taken effect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// How many of a batch's puts replaced an object.
    pub replaced: usize,
    /// The nodes that did not get it. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
}

impl Committed {
    /// Adds nodes that an earlier commit of the same work missed.
    pub(crate) fn add_missed(&mut self, more: impl IntoIterator<Item = NodeStatus>) {
        self.missed.extend(more);
        self.missed.sort_by_key(|status| status.node);
        self.missed.dedup_by_key(|status| status.node);
    }
}
