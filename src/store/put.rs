//! Storing and deleting one object.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use super::catalog::History;
use super::encode::{Content, Encoding};
use super::session::{Draft, Session};
use super::sink::write_file;
use super::writer::Stream;
use super::{Error, NodeStatus, ObjectInfo, Result, Store, checked_name};
use crate::shard::{Description, Key, Name, ObjectKind, Version};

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
    pub(super) fn check(&self, name: &Name, live: Option<Version>) -> Result<()> {
        let holds = match self {
            Self::Always => true,
            Self::Absent => live.is_none(),
            Self::Version(expected) => live.is_some_and(|live| live.to_string() == *expected),
        };
        holds.then_some(()).ok_or_else(|| Error::ConditionFailed {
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
    pub(super) condition: Condition,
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
            condition: Condition::Always,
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

    pub(super) fn describe(&self, name: Name, file: Option<&Metadata>) -> Result<Description> {
        let mode = self.mode.or(file.map(|file| file.permissions().mode()));
        let modified = self.modified.or(file.and_then(|file| file.modified().ok()));
        let description = Description {
            name,
            kind: self.kind,
            mode: mode.unwrap_or(0o644) & 0o7777,
            modified: modified.unwrap_or_else(SystemTime::now).into(),
            attributes: self.attributes.clone(),
        };
        let (size, most) = (
            description.attribute_bytes(),
            Description::MAX_ATTRIBUTE_BYTES,
        );
        match size <= most {
            true => Ok(description),
            false => Err(Error::invalid(format!(
                "attributes may take {most} bytes, not {size}"
            ))),
        }
    }
}

/// An object that has been stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Written {
    /// Its metadata.
    pub object: ObjectInfo,
    /// The nodes that did not get it. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
}

/// A delete or a batch that has taken effect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// The nodes that did not get it. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
}

impl Store {
    /// Stores `bytes` under `name`, replacing any object of that name in one step.
    ///
    /// Of two writes to one name that overlap in time, the one that began later wins.
    pub fn put(&self, name: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<Written> {
        self.put_with(name, Source::Bytes(bytes.as_ref()), &PutOptions::new())
    }

    /// Stores a file, with its mode and modification time.
    pub fn put_file(&self, name: impl AsRef<[u8]>, path: impl AsRef<Path>) -> Result<Written> {
        self.put_with(name, Source::File(path.as_ref()), &PutOptions::new())
    }

    /// Stores all that `reader` gives, in bounded memory.
    pub fn put_reader(&self, name: impl AsRef<[u8]>, mut reader: impl Read) -> Result<Written> {
        self.put_with(name, Source::Reader(&mut reader), &PutOptions::new())
    }

    /// Stores content from any source, with metadata and a condition.
    pub fn put_with(
        &self,
        name: impl AsRef<[u8]>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Written> {
        let draft = self.draft(name.as_ref(), options.condition.clone())?;
        let (draft, object) = draft.stage(source, options)?;
        let missed = draft.commit()?.missed;
        Ok(Written { object, missed })
    }

    /// Deletes an object, also one that can no longer be recovered.
    pub fn delete(&self, name: impl AsRef<[u8]>) -> Result<Committed> {
        let name = checked_name(name.as_ref())?;
        let session = self.session()?;
        let history = self.history(&session.roster, Key::of(&name));
        session.stage_delete(name, history)?.commit()
    }

    pub(super) fn draft(&self, name: &[u8], condition: Condition) -> Result<Draft> {
        let name = checked_name(name)?;
        let session = self.session()?;
        let history = self.history(&session.roster, Key::of(&name));
        session.draft(name, history, condition)
    }
}

impl Session {
    /// Stages an empty file. Like a shard, it shows later writers the counter before any node
    /// commits it, so that a delete that reached one node cannot undo a later write.
    pub fn stage_delete(self: &Arc<Self>, name: Name, history: History) -> Result<Draft> {
        let mut draft = self.draft(name, history, Condition::Always)?;
        if draft.history.live(&self.roster).is_none() {
            let name = draft.name.clone();
            return Err(Error::NotFound { name });
        }
        draft.deletes = true;
        self.store
            .shared
            .workers
            .ask(self.roster.writable(), |member| {
                member.write(|node| write_file(node, &draft.staged.to_string(), &[]))
            });
        Ok(draft)
    }
}

impl Draft {
    /// Encodes `source` into staged shards.
    pub fn stage(self, source: Source<'_>, options: &PutOptions) -> Result<(Self, ObjectInfo)> {
        let encoding = match source {
            Source::File(path) => self.encode_file(path, options)?,
            Source::Bytes(bytes) => {
                let description = options.describe(self.name.clone(), None)?;
                self.encode(description, Content::Memory(bytes), bytes.len() as u64)?
            }
            Source::Reader(reader) => {
                let description = options.describe(self.name.clone(), None)?;
                Stream::new(self, description).read_all(reader, "read the input")?
            }
        };
        encoding.finish()
    }

    fn encode(self, description: Description, content: Content<'_>, size: u64) -> Result<Encoding> {
        self.session.store.expect(size);
        let mut encoding = Encoding::start(self, description, Some(size))?;
        encoding.append(content, size)?;
        Ok(encoding)
    }

    fn encode_file(self, path: &Path, options: &PutOptions) -> Result<Encoding> {
        let action = format!("read {}", path.display());
        let mut file = File::open(path).map_err(Error::io(&action))?;
        let before = file.metadata().map_err(Error::io(&action))?;
        let regular = Some(&before).filter(|metadata| metadata.is_file());
        let description = options.describe(self.name.clone(), regular)?;
        // Pipes and devices have no size, and files under /proc claim to be empty.
        let encoding = match regular.map_or(0, Metadata::len) {
            0 => Stream::new(self, description).read_all(&mut file, &action)?,
            size => self.encode(description, Content::File(&file, path), size)?,
        };
        let after = file.metadata().map_err(Error::io(&action))?;
        let state = |metadata: &Metadata| (metadata.len(), metadata.modified().ok());
        if regular.is_some() && state(&before) != state(&after) {
            let path = path.to_owned();
            return Err(Error::SourceChanged { path });
        }
        Ok(encoding)
    }
}
