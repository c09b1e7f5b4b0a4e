//! The extents of one large object. In a pool it is cut into several, each on nodes of its own.

use std::sync::Arc;

use super::context::{IntentSlot, Writing};
use crate::shard::{Description, Name, shifted};
use crate::store::cluster::IfFull;
use crate::store::error::Result;
use crate::store::extent::{Content, Draft, Encoding, WrittenExtent};
use crate::store::workers::JobThreads;

/// No content is cut into more extents. The last one takes all that is left.
const MOST_EXTENTS: usize = 4096;

pub(super) struct Parts {
    open: Option<Growing>,
    written: Vec<WrittenExtent>,
    writing: Writing,
    intent: Arc<IntentSlot>,
    description: Description,
    most_extents: usize,
    /// Whether the content is stored already, and these extents are to take its place.
    is_copy: bool,
    /// How long all the content is said to be, if it comes as a stream.
    length_hint: u64,
    /// The length and checksum of the content in the `written` extents.
    length: u64,
    checksum: u64,
}

/// An extent that is being written. Its files are closed before they are removed.
struct Growing {
    encoding: Encoding,
    draft: Draft,
    /// The most content that it takes.
    longest: u64,
}

impl Parts {
    pub fn of_object(
        writing: &Writing,
        intent: &Arc<IntentSlot>,
        description: Description,
    ) -> Self {
        // An upload may have as many parts as its object may have pieces.
        let name = description.name.as_bytes();
        let is_upload = name.starts_with(Name::UPLOADS.as_bytes());
        Self {
            open: None,
            written: Vec::new(),
            writing: writing.clone(),
            intent: Arc::clone(intent),
            description,
            most_extents: if is_upload { 1 } else { MOST_EXTENTS },
            is_copy: false,
            length_hint: 0,
            length: 0,
            checksum: 0,
        }
    }

    /// For content that is stored already, and may have this many extents.
    pub fn copying(self, most_extents: usize) -> Self {
        Self {
            is_copy: true,
            most_extents: self.most_extents.min(most_extents),
            ..self
        }
    }

    pub fn expecting(self, length_hint: u64) -> Self {
        Self {
            length_hint,
            ..self
        }
    }

    /// Encodes all the content at once.
    pub fn write_whole(&mut self, content: Content<'_>, size: u64) -> Result<()> {
        let catalog = Arc::clone(&self.writing.catalog);
        self.write(content, size, true, catalog.nodes.workers.all())
    }

    /// Encodes the next `size` bytes. Unless they are whole groups, their extent ends with them.
    pub fn append(
        &mut self,
        content: Content<'_>,
        size: u64,
        threads: JobThreads<'_>,
    ) -> Result<()> {
        self.write(content, size, false, threads)
    }

    fn write(
        &mut self,
        content: Content<'_>,
        size: u64,
        is_whole: bool,
        threads: JobThreads<'_>,
    ) -> Result<()> {
        let mut offset = 0;
        while offset < size || self.open.is_none() {
            let mut extent = match self.open.take() {
                Some(extent) if extent.takes_more()? => extent,
                full => {
                    if let Some(full) = full {
                        self.close(full, true)?;
                    }
                    self.start(is_whole.then_some(size - offset))?
                }
            };
            let count = (size - offset).min(extent.longest - extent.encoding.length());
            extent
                .encoding
                .append(content.after(offset), count, threads, &self.writing.meter)?;
            offset += count;
            self.open = Some(extent);
        }
        Ok(())
    }

    /// How many bytes to append at a time, by [`Encoding::bytes_for`]. It starts an extent if none is open.
    pub fn bytes_for(&mut self, threads: JobThreads<'_>, most: u64) -> Result<u64> {
        let extent = match self.open.take() {
            Some(extent) => extent,
            None => self.start(None)?,
        };
        self.open.insert(extent).encoding.bytes_for(threads, most)
    }

    /// `left` is the content that is still to come, if that is known.
    fn start(&self, left: Option<u64>) -> Result<Growing> {
        let (intent, id) = self.intent.begin(&self.writing, None)?;
        let cluster = intent.cluster();
        let total = match left {
            Some(left) => self.length + left,
            None => self.length.max(self.length_hint),
        };
        let usual = cluster.longest_extent(total);
        let is_last = self.written.len() + 1 >= self.most_extents;
        let most = if is_last { u64::MAX } else { usual };
        // Parts of one size, so that the last is no sliver.
        let length = left.map(|left| {
            let extents = left.div_ceil(most).max(1);
            left.div_ceil(extents)
        });
        let if_full = if self.is_copy {
            IfFull::Try
        } else {
            IfFull::Refuse
        };
        let placement = cluster.place(length.unwrap_or(usual), if_full)?;
        let draft = Draft::new(&intent, id, placement);
        let encoders = &self.writing.catalog.encoders;
        let description = Some(self.description.clone());
        let encoding =
            Encoding::start(cluster, encoders, id, &draft.placement, description, length)?;
        let group = encoding.group_bytes()?;
        Ok(Growing {
            longest: length.unwrap_or((most / group).max(1) * group),
            encoding,
            draft,
        })
    }

    fn close(&mut self, extent: Growing, has_more: bool) -> Result<()> {
        let Growing {
            mut encoding,
            draft,
            ..
        } = extent;
        if has_more || self.is_copy || !self.written.is_empty() {
            encoding.make_part();
        }
        let manifest = encoding.finish()?;
        self.checksum = shifted(self.checksum, manifest.length) ^ manifest.checksum;
        self.length += manifest.length;
        self.written.push(draft.finish(&manifest, manifest.length));
        Ok(())
    }

    /// Returns the extents in order, and the checksum of all their content.
    pub fn finish(mut self) -> Result<(Vec<WrittenExtent>, u64)> {
        if let Some(last) = self.open.take() {
            self.close(last, false)?;
        }
        Ok((self.written, self.checksum))
    }
}

impl Growing {
    fn takes_more(&self) -> Result<bool> {
        let length = self.encoding.length();
        Ok(length < self.longest && length.is_multiple_of(self.encoding.group_bytes()?))
    }
}
