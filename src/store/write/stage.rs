//! Taking in an object's content, up to the point where it only remains to commit it.

use std::sync::Arc;

use super::context::{IntentSlot, Writing};
use super::options::{Condition, PutOptions};
use super::order::Begun;
use super::packing::PackLimits;
use super::parts::Parts;
use crate::shard::{Entry, crc64};
use crate::store::catalog::{Scope, View, durable_view};
use crate::store::error::{Result, checked_name};
use crate::store::extent::{Content, WrittenExtent};

/// An object that is ready for its commit.
pub(super) struct Staged {
    /// It has a version and pieces only if the content is in extents.
    pub entry: Entry,
    pub content: StagedContent,
    pub begun: Begun,
}

pub(super) enum StagedContent {
    /// It is for a pack.
    Memory(Vec<u8>),
    Extents(Vec<WrittenExtent>),
}

/// One object on its way in.
pub(super) struct Stage {
    pub writing: Writing,
    intent: Arc<IntentSlot>,
    /// The limits of its batch, if it is in one.
    limits: Option<Arc<PackLimits>>,
    pub entry: Entry,
    condition: Condition,
    pub length_hint: u64,
    begun: Option<Begun>,
}

impl Stage {
    pub fn new(writing: &Writing, name: &[u8], options: &PutOptions) -> Result<Self> {
        Ok(Self {
            writing: writing.clone(),
            intent: Arc::default(),
            limits: None,
            entry: options.describe(checked_name(name)?, None)?,
            condition: options.condition.clone(),
            length_hint: options.length_hint,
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
        let check = |view: &View| {
            if self.condition != Condition::Always
                && let Ok(old) = view.entry(name)
            {
                return self.condition.check(name, old.as_ref());
            }
            Ok(())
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
        let is_small = size <= self.writing.catalog.nodes.options.largest_packed() as u64;
        let limits = self.limits.as_ref();
        is_small || limits.is_some_and(|limits| limits.takes_large(size))
    }

    pub fn in_memory(mut self, bytes: Vec<u8>) -> Result<Staged> {
        self.writing.meter.expect(bytes.len() as u64);
        self.writing.meter.advance(bytes.len() as u64)?;
        self.entry.checksum = crc64(&bytes);
        Ok(self.staged(StagedContent::Memory(bytes)))
    }

    fn staged(self, content: StagedContent) -> Staged {
        let begun = match self.begun {
            Some(begun) => begun,
            None => Begun::now(&self.writing.order, self.entry.name()),
        };
        Staged {
            entry: self.entry,
            content,
            begun,
        }
    }

    pub fn in_extents(mut self, content: Content<'_>, size: u64) -> Result<Staged> {
        self.writing.meter.expect(size);
        let mut parts = self.start_extents()?;
        parts.write_whole(content, size)?;
        self.finish_extents(parts)
    }

    pub fn start_extents(&mut self) -> Result<Parts> {
        if self.condition != Condition::Always {
            self.begin()?;
        }
        let writing = &self.writing;
        if self.begun.is_none() {
            self.begun = Some(Begun::now(&writing.order, self.entry.name()));
        }
        let description = self.entry.description.clone();
        Ok(Parts::of_object(writing, &self.intent, description))
    }

    pub fn finish_extents(mut self, parts: Parts) -> Result<Staged> {
        let (extents, checksum) = parts.finish()?;
        self.entry.checksum = checksum;
        self.entry.pieces = extents.iter().map(WrittenExtent::as_piece).collect();
        if let Some(first) = extents.first() {
            self.entry.version = first.id().version;
        }
        Ok(self.staged(StagedContent::Extents(extents)))
    }
}
