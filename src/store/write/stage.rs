//! Taking in an object's content, up to the point where it only remains to commit it.

use std::sync::Arc;

use super::context::{IntentSlot, Writing};
use super::options::{Condition, PutOptions};
use super::order::Begun;
use super::packing::PackLimits;
use crate::shard::{Entry, crc64};
use crate::store::catalog::{Scope, View, durable_view};
use crate::store::error::{Result, checked_name};
use crate::store::extent::{Content, Draft, Encoding, WrittenExtent};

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
    pub writing: Writing,
    intent: Arc<IntentSlot>,
    /// Those of its batch, if it is in one.
    limits: Option<Arc<PackLimits>>,
    pub entry: Entry,
    condition: Condition,
    begun: Option<Begun>,
}

/// An extent that is being written. Its files are closed before they are removed.
pub(super) struct Growing {
    pub encoding: Encoding,
    draft: Draft,
}

impl Stage {
    pub fn new(writing: &Writing, name: &[u8], options: &PutOptions) -> Result<Self> {
        Ok(Self {
            writing: writing.clone(),
            intent: Arc::default(),
            limits: None,
            entry: options.describe(checked_name(name)?, None)?,
            condition: options.condition.clone(),
            begun: None,
        })
    }

    /// Begins it as part of a batch, which has looked at the nodes already.
    pub fn in_batch(mut self, intent: &Arc<IntentSlot>, limits: &Arc<PackLimits>) -> Self {
        self.limits = Some(Arc::clone(limits));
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

    /// Gives the object the e-tag and the attributes of `options`.
    #[cfg(feature = "gateway")]
    pub fn relabel(&mut self, options: &PutOptions) -> Result<()> {
        let described = options.describe(self.entry.name().clone(), None)?;
        self.entry.description.attributes = described.description.attributes;
        self.entry.e_tag = described.e_tag;
        Ok(())
    }

    pub fn is_packed(&self, size: u64) -> bool {
        size <= self.writing.catalog.nodes.options.largest_packed() as u64
            || (self.limits.as_ref()).is_some_and(|limits| limits.takes_large(size))
    }

    pub fn in_memory(mut self, bytes: Vec<u8>) -> Result<Staged> {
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

    pub fn in_extent(mut self, content: Content<'_>, size: u64) -> Result<Staged> {
        self.writing.meter.expect(size);
        let mut extent = self.start_extent(Some(size))?;
        self.append(&mut extent, content, size)?;
        self.finish_extent(extent)
    }

    pub fn start_extent(&mut self, length: Option<u64>) -> Result<Growing> {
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

    pub fn append(&self, extent: &mut Growing, content: Content<'_>, size: u64) -> Result<()> {
        let crew = self.writing.catalog.nodes.workers.all();
        extent
            .encoding
            .append(content, size, crew, &self.writing.meter)
    }

    pub fn finish_extent(mut self, Growing { encoding, draft }: Growing) -> Result<Staged> {
        let manifest = encoding.finish()?;
        let stored = Entry::filling(&manifest);
        self.entry.version = stored.version;
        self.entry.checksum = stored.checksum;
        self.entry.pieces = stored.pieces;
        Ok(self.staged(Place::Extent(draft.finish(&manifest, manifest.length))))
    }
}
