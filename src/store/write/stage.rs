//! Taking in an object's content, up to the point where it only remains to commit it.

use std::fs::{File, Metadata};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::context::{IntentSlot, Writing};
use super::options::{Condition, PutOptions, Source};
use super::order::Begun;
use crate::shard::{Cut, Entry, crc64};
use crate::store::catalog::{Scope, View, durable_view};
use crate::store::error::{Error, Result, checked_name};
use crate::store::extent::{Content, Draft, Encoding, WrittenExtent, read_source};

/// An object that is ready for its commit.
pub(super) struct Staged {
    /// It has a version and pieces only if the content is in an extent.
    pub entry: Entry,
    pub content: Place,
    pub begun: Begun,
}

pub(super) enum Place {
    /// It is for a pack.
    Memory(Vec<u8>),
    Extent(WrittenExtent),
}

/// One object on its way in.
pub(super) struct Stage {
    writing: Writing,
    intent: Arc<IntentSlot>,
    entry: Entry,
    condition: Condition,
    begun: Option<Begun>,
}

/// An extent that is being written. Its files are closed before they are removed.
struct Growing {
    encoding: Encoding,
    draft: Draft,
}

impl Stage {
    pub fn new(writing: &Writing, name: &[u8], options: &PutOptions) -> Result<Self> {
        Ok(Self {
            writing: writing.clone(),
            intent: Arc::default(),
            entry: options.describe(checked_name(name)?, None)?,
            condition: options.condition.clone(),
            begun: None,
        })
    }

    /// Begins it as part of a batch, which has looked at the nodes already.
    pub fn in_batch(mut self, intent: &Arc<IntentSlot>) -> Self {
        self.intent = Arc::clone(intent);
        self.begun = Some(Begun::now(&self.writing.order, self.entry.name()));
        self
    }

    /// Gives the write its place among the process's own, before its content has come. It fails now
    /// if its commit would.
    pub fn begin(&mut self) -> Result<()> {
        if self.begun.is_some() {
            return Ok(());
        }
        let name = self.entry.name();
        let view = self.writing.first_view(Scope::Object(name))?;
        // A lookup that fails is left to the commit, which cannot meet a run that has just gone.
        let check = |view: &View| match &self.condition {
            Condition::Always => Ok(()),
            condition => view
                .entry(name)
                .map_or(Ok(()), |old| condition.check(name, old.as_ref())),
        };
        if check(&view).is_err() {
            check(&durable_view(&self.writing.catalog, &self.writing.meter)?)?;
        }
        self.begun = Some(Begun::now(&self.writing.order, name));
        Ok(())
    }

    pub fn take_in(mut self, source: Source<'_>, options: &PutOptions) -> Result<Staged> {
        match source {
            Source::File(path) => self.take_in_file(path, options),
            Source::Bytes(bytes) if self.is_small(bytes.len() as u64) => self.small(bytes.to_vec()),
            Source::Bytes(bytes) => self.large(Content::Memory(bytes), bytes.len() as u64),
            Source::Reader(reader) => {
                self.begin()?;
                Stream::new(self).read_all(reader, "read the input")
            }
        }
    }

    fn take_in_file(mut self, path: &Path, options: &PutOptions) -> Result<Staged> {
        let unreadable = |cause| Error::io(format_args!("read {}", path.display()))(cause);
        let mut file = File::open(path).map_err(unreadable)?;
        let before = file.metadata().map_err(unreadable)?;
        let regular = Some(&before).filter(|metadata| metadata.is_file());
        self.entry = options.describe(self.entry.name().clone(), regular)?;
        let staged = match regular.map(Metadata::len) {
            // Pipes and devices have no size, and files under /proc claim to be empty.
            None | Some(0) => {
                if regular.is_none() {
                    self.begin()?;
                }
                Stream::new(self).read_all(&mut file, &format!("read {}", path.display()))?
            }
            Some(size) if self.is_small(size) => {
                let mut bytes = Vec::new();
                read_source(&file, path, 0..size, &mut bytes)?;
                self.small(bytes)?
            }
            Some(size) => self.large(Content::File(&file, path), size)?,
        };
        let after = file.metadata().map_err(unreadable)?;
        let state = |metadata: &Metadata| (metadata.len(), metadata.modified().ok());
        if regular.is_some() && state(&before) != state(&after) {
            let path = path.to_owned();
            return Err(Error::SourceChanged { path });
        }
        Ok(staged)
    }

    fn is_small(&self, size: u64) -> bool {
        size <= self.writing.catalog.nodes.options.largest_packed() as u64
    }

    fn small(mut self, bytes: Vec<u8>) -> Result<Staged> {
        self.writing.meter.expect(bytes.len() as u64);
        self.writing.meter.advance(bytes.len() as u64)?;
        self.entry.checksum = crc64(&bytes);
        Ok(self.staged(Place::Memory(bytes)))
    }

    fn staged(self, content: Place) -> Staged {
        let begun =
            (self.begun).unwrap_or_else(|| Begun::now(&self.writing.order, self.entry.name()));
        Staged {
            entry: self.entry,
            content,
            begun,
        }
    }

    fn large(mut self, content: Content<'_>, size: u64) -> Result<Staged> {
        self.writing.meter.expect(size);
        let mut extent = self.start_extent(Some(size))?;
        self.append(&mut extent, content, size)?;
        self.finish_extent(extent)
    }

    fn start_extent(&mut self, length: Option<u64>) -> Result<Growing> {
        if self.condition != Condition::Always {
            self.begin()?;
        }
        let writing = &self.writing;
        self.begun
            .get_or_insert_with(|| Begun::now(&writing.order, self.entry.name()));
        let draft = self.intent.draft(writing, None)?;
        let about = Some(self.entry.description.clone());
        let encoding = Encoding::start(
            draft.cluster(),
            &writing.catalog.encoders,
            draft.extent,
            about,
            length,
        )?;
        Ok(Growing { encoding, draft })
    }

    fn append(&self, extent: &mut Growing, content: Content<'_>, size: u64) -> Result<()> {
        let crew = self.writing.catalog.nodes.workers.all();
        extent
            .encoding
            .append(content, size, crew, &self.writing.meter)
    }

    fn finish_extent(mut self, Growing { encoding, draft }: Growing) -> Result<Staged> {
        let manifest = encoding.finish()?;
        let stored = Entry::filling(&manifest);
        self.entry.version = stored.version;
        self.entry.checksum = stored.checksum;
        self.entry.pieces = stored.pieces;
        Ok(self.staged(Place::Extent(draft.finish(&manifest, manifest.length))))
    }
}

/// Content of unknown length. It is gathered into whole groups, since only the end of a stream
/// tells how its last one is cut.
pub(super) struct Stream {
    phase: Phase,
    stage: Stage,
    group: Vec<u8>,
    group_bytes: usize,
}

enum Phase {
    /// No file yet: content that ends within a group is written as if its length had been known.
    Waiting,
    Growing(Box<Growing>),
    Failed,
}

impl Stream {
    pub fn new(stage: Stage) -> Self {
        let nodes = &stage.writing.catalog.nodes;
        let cut = Cut::new(nodes.layout, nodes.options.packet_bytes);
        Self {
            group_bytes: cut.map_or(1, |cut| cut.group_bytes(nodes.layout)),
            group: Vec::new(),
            phase: Phase::Waiting,
            stage,
        }
    }

    /// Encodes what has been gathered. If that fails, the extent is dropped and the stream is dead.
    fn encode(&mut self, last: bool) -> Result<Growing> {
        let size = self.group.len() as u64;
        let mut extent = match std::mem::replace(&mut self.phase, Phase::Failed) {
            Phase::Waiting => self.stage.start_extent(last.then_some(size))?,
            Phase::Growing(extent) => *extent,
            Phase::Failed => return Err(Error::invalid("an earlier write to this object failed")),
        };
        self.stage
            .append(&mut extent, Content::Memory(&self.group), size)?;
        self.group.clear();
        Ok(extent)
    }

    /// The room left in the group, after encoding it if it is full.
    fn make_room(&mut self) -> Result<usize> {
        if self.group.len() == self.group_bytes {
            self.phase = Phase::Growing(Box::new(self.encode(false)?));
        }
        Ok(self.group_bytes - self.group.len())
    }

    /// Takes some of `bytes`, and returns how many.
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        let count = self.make_room()?.min(bytes.len());
        self.group.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn read_all(mut self, reader: &mut dyn Read, action: &str) -> Result<Staged> {
        loop {
            let room = self.make_room()?;
            let read = reader.take(room as u64).read_to_end(&mut self.group);
            if read.map_err(Error::io(action))? < room {
                return self.finish();
            }
        }
    }

    /// Gives the object the e-tag and the attributes of `options`.
    #[cfg(feature = "gateway")]
    pub fn relabel(&mut self, options: &PutOptions) -> Result<()> {
        let entry = &mut self.stage.entry;
        let described = options.describe(entry.name().clone(), None)?;
        entry.description.attributes = described.description.attributes;
        entry.e_tag = described.e_tag;
        Ok(())
    }

    pub fn finish(mut self) -> Result<Staged> {
        if matches!(self.phase, Phase::Waiting) && self.stage.is_small(self.group.len() as u64) {
            return self.stage.small(self.group);
        }
        let extent = self.encode(true)?;
        self.stage.finish_extent(extent)
    }
}
