//! Reading one version of an object.

use std::collections::VecDeque;
use std::fmt;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::{Arc, Mutex};

use super::extent_reader::ExtentReader;
use super::info::ObjectInfo;
use super::problem::{Findings, Problem, ProblemKind};
use super::reading::Reading;
use super::small::read_directly;
use crate::shard::{Entry, ExtentId, Geometry, Name, Pack, Piece, crc64, shifted};
use crate::store::buffers;
use crate::store::catalog::View;
use crate::store::error::{Error, Result};
use crate::store::extent::Decoded;
use crate::store::status::NodeStatus;
use crate::sync::Unpoisoned;

/// How often a reader starts over because a writer took files away under it.
const RETRIES: usize = 100;
/// The extents that an object of several keeps open.
const OPEN_EXTENTS: usize = 2;

/// One version of an object, open for reading from any number of threads.
///
/// Every packet is checked before it is used, and a bad one is made up for from the others. A read
/// of the whole content also checks that against its own checksum. On directories and ssh hosts the
/// version stays readable after it is replaced or deleted, unless it lies in several extents, as an
/// upload in parts and a large object in a pool do. Otherwise reads then fail with [`Error::Replaced`].
#[derive(Clone)]
pub struct Object(Arc<Open>);

struct Open {
    reading: Arc<Reading>,
    info: ObjectInfo,
    /// Replaced if the content turns out to have been moved.
    source: Mutex<Arc<Source>>,
    /// All of a small object, if it was read as it was opened.
    content: Option<Vec<u8>>,
}

/// Where the content lies as of one commit.
struct Source {
    view: View,
    entry: Entry,
    extents: Mutex<Extents>,
}

#[derive(Default)]
struct Extents {
    open: VecDeque<Arc<ExtentReader>>,
    /// What those that have been closed found wrong, and read.
    findings: Findings,
    bytes_read: u64,
}

impl Source {
    fn new(view: View, entry: Entry) -> Arc<Self> {
        let extents = Mutex::default();
        Arc::new(Self {
            view,
            entry,
            extents,
        })
    }

    /// The part of each piece that lies in `range` of the object, with the offset of that part.
    fn pieces(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, Piece)> {
        self.entry.placed_pieces().filter_map(|(start, piece)| {
            let from = range.start.max(start);
            let to = range.end.min(start + piece.length);
            let part = Piece {
                extent: piece.extent,
                length: to.checked_sub(from).filter(|&length| length > 0)?,
                offset: piece.offset + (from - start),
            };
            Some((from, part))
        })
    }

    fn if_open(&self, id: ExtentId) -> Option<Arc<ExtentReader>> {
        let extents = self.extents.unpoisoned();
        let found = extents.open.iter().find(|extent| extent.id() == id);
        found.cloned()
    }

    /// The end of the packet or stripe that has the byte at `last`, for a read of `size` bytes.
    /// `None` unless an open extent holds that byte.
    fn round_up(&self, last: u64, size: u64) -> Option<u64> {
        let (_, rest) = self.pieces(&(last..u64::MAX)).next()?;
        let geometry = self.if_open(rest.extent)?.geometry()?;
        if rest.offset >= geometry.length() {
            return None;
        }
        let (stripe, index) = geometry.packet_at(rest.offset);
        // A long read ends with its stripe, so that a degraded stripe is not decoded twice.
        let end = if size > geometry.stripe_bytes() {
            geometry.content(&(stripe..stripe + 1)).end
        } else {
            geometry.packet_content(stripe, index).end
        };
        Some(last + (end - rest.offset).min(rest.length))
    }

    fn extent(&self, reading: &Reading, piece: &Piece) -> Result<Arc<ExtentReader>> {
        if let Some(extent) = self.if_open(piece.extent) {
            return Ok(extent);
        }
        let extent = reading.open(&self.view, piece)?;
        let mut extents = self.extents.unpoisoned();
        if extents.open.len() == OPEN_EXTENTS
            && let Some(closed) = extents.open.pop_front()
        {
            extents.bytes_read += closed.bytes_read();
            self.add_findings(reading, &closed, &mut extents.findings);
        }
        extents.open.push_back(Arc::clone(&extent));
        Ok(extent)
    }

    fn add_findings(&self, reading: &Reading, extent: &ExtentReader, findings: &mut Findings) {
        let is_retired = || reading.has_gone(extent, self.entry.name());
        extent.add_findings(findings, is_retired);
    }
}

impl Object {
    pub(in crate::store) fn open(reading: &Arc<Reading>, name: &Name) -> Result<Self> {
        let (view, entry) = reading.find(name)?;
        Self::open_shards(reading, view, entry)
    }

    /// Opens an object for a caller that wants only the content, and will not ask for its problems.
    pub(in crate::store) fn open_to_read(reading: &Arc<Reading>, name: &Name) -> Result<Self> {
        let (view, entry) = reading.find(name)?;
        match read_directly(&view, &entry) {
            None => Self::open_shards(reading, view, entry),
            content => Ok(Self::new(reading, Source::new(view, entry), content)),
        }
    }

    fn new(reading: &Arc<Reading>, source: Arc<Source>, content: Option<Vec<u8>>) -> Self {
        Self(Arc::new(Open {
            reading: Arc::clone(reading),
            info: ObjectInfo::of(source.entry.clone()),
            source: Mutex::new(source),
            content,
        }))
    }

    /// Opens the first extent. If that cannot be decoded, a writer may have retired it meanwhile, so
    /// the name is looked up again.
    fn open_shards(reading: &Arc<Reading>, mut view: View, mut entry: Entry) -> Result<Self> {
        let mut retries = 0..RETRIES;
        loop {
            let source = Source::new(view, entry);
            let Some((_, first)) = source.pieces(&(0..u64::MAX)).next() else {
                return Ok(Self::new(reading, source, None));
            };
            let extent = source.extent(reading, &first)?;
            if !extent.can_decode()
                && retries.next().is_some()
                && let Some(later) = reading.find_again(&source.view, &source.entry)?
            {
                (view, entry) = later;
                continue;
            }
            if extent.geometry().is_none() {
                return Err(extent.unrecoverable(source.entry.name(), Vec::new()));
            }
            return Ok(Self::new(reading, source, None));
        }
    }

    /// Its name, size and other metadata.
    pub fn info(&self) -> &ObjectInfo {
        &self.0.info
    }

    /// The bytes in `range`. An end past the object's is taken as the object's.
    pub fn read_range(&self, range: impl RangeBounds<u64>) -> Result<Vec<u8>> {
        let range = self.begin(range)?;
        let mut bytes = buffers::zeroed(range.end - range.start)?;
        let crc = self.fill(range.start, &mut bytes)?;
        self.check_content(&range, crc)?;
        Ok(bytes)
    }

    /// Reads the bytes from `offset` on into `buffer`, and returns how many: fewer than it takes only
    /// at the end of the object. After an error, nothing in the buffer may be used.
    pub fn read_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let range = self.begin(offset..offset.saturating_add(buffer.len() as u64))?;
        let count = (range.end - range.start) as usize;
        let crc = self.fill(range.start, &mut buffer[..count])?;
        self.check_content(&range, crc)?;
        Ok(count)
    }

    /// Hands the bytes in `range` to `deliver` in pieces, from several threads and in any order,
    /// each with its offset within the range. Returns how many there were.
    pub(crate) fn for_each_piece(
        &self,
        range: impl RangeBounds<u64>,
        deliver: impl Fn(u64, &[&[u8]]) -> Result<()> + Sync,
    ) -> Result<u64> {
        let range = self.begin(range)?;
        let meter = &self.0.reading.meter;
        let crc = self.read(&range, |extent, offset, piece| {
            let deliver = |at: u64, parts: &[&[u8]]| {
                deliver(offset - range.start + (at - piece.offset), parts)
            };
            extent.decode(piece.range(), meter, deliver)
        })?;
        self.check_content(&range, crc)?;
        Ok(range.end - range.start)
    }

    /// What opening it and the reads so far have found wrong. A repair would mend it.
    pub fn problems(&self) -> Vec<Problem> {
        let source = self.source();
        let extents = source.extents.unpoisoned();
        let mut findings = extents.findings.clone();
        for extent in &extents.open {
            source.add_findings(&self.0.reading, extent, &mut findings);
        }
        let mut problems = findings.into_problems();
        for problem in &mut problems {
            if problem.kind == ProblemKind::Missing
                && source.view.is_stale_on(problem.node, &self.info().name)
            {
                problem.kind = ProblemKind::Stale;
            }
        }
        problems
    }

    /// The nodes that could not be asked for it, or that have stopped answering, each with the cause.
    pub fn away(&self) -> Vec<NodeStatus> {
        self.source().view.cluster.away()
    }

    /// Bytes read from the nodes' storage for this object so far, metadata included. Objects
    /// of one pack and one [`Snapshot`](crate::Snapshot) also count the reads that they share.
    pub fn bytes_read(&self) -> u64 {
        let source = self.source();
        let extents = source.extents.unpoisoned();
        let from_open: u64 = extents.open.iter().map(|extent| extent.bytes_read()).sum();
        extents.bytes_read + from_open
    }

    /// Whether the store's writes wait until they would survive a power loss.
    pub(crate) fn syncs(&self) -> bool {
        self.0.reading.catalog.nodes.options.sync
    }

    pub(super) fn workers(&self) -> usize {
        self.0.reading.catalog.nodes.workers.width()
    }

    fn source(&self) -> Arc<Source> {
        Arc::clone(&self.0.source.unpoisoned())
    }

    /// The part of `range` that lies in the content. A start past the end is an error.
    pub(crate) fn clip(&self, range: impl RangeBounds<u64>) -> Result<Range<u64>> {
        let ObjectInfo { name, size, .. } = self.info();
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        if start > *size {
            return Err(Error::invalid(format!(
                "offset {start} is past the end of {name:?}, which has {size} bytes"
            )));
        }
        Ok(start..end.clamp(start, *size))
    }

    /// [Clips](Self::clip) `range`, and fails if no shard reaches that far. That comes before any
    /// room is made for the bytes.
    pub(super) fn bound(&self, range: impl RangeBounds<u64>) -> Result<Range<u64>> {
        let range = self.clip(range)?;
        let source = self.source();
        let is_cut_short = |(_, piece): (u64, Piece)| {
            let extent = source.if_open(piece.extent);
            extent.is_some_and(|extent| piece.range().end > extent.stored_bytes())
        };
        if source.pieces(&range).any(is_cut_short) {
            // What the shards do reach is read, so that the error names every lost byte.
            let meter = &self.0.reading.meter;
            meter.expect(range.end - range.start);
            self.read(&range, |extent, _, piece| {
                extent.decode(piece.range(), meter, |_, _| Ok(()))
            })?;
        }
        Ok(range)
    }

    /// [Bounds](Self::bound) the range of a read that is about to be made, and adds it to the total
    /// of the progress.
    pub(super) fn begin(&self, range: impl RangeBounds<u64>) -> Result<Range<u64>> {
        let range = self.bound(range)?;
        self.expect(range.end - range.start);
        Ok(range)
    }

    /// Adds to the total that progress is told against.
    pub(crate) fn expect(&self, bytes: u64) {
        self.0.reading.meter.expect(bytes);
    }

    /// The part of `range` that lies in its first extent, if that is open, and how it is cut.
    pub(super) fn first_piece(&self, range: &Range<u64>) -> Option<(Geometry, Piece)> {
        let source = self.source();
        let (_, piece) = source.pieces(range).next()?;
        Some((source.if_open(piece.extent)?.geometry()?, piece))
    }

    /// Says that `range` is read from here on, in order.
    pub(crate) fn read_ahead(&self, range: &Range<u64>) {
        let reading = &self.0.reading;
        let source = self.source();
        let mut pieces = source.pieces(range).map(|(_, piece)| piece);
        let first = pieces.next().filter(|_| self.0.content.is_none());
        // Slow disks go on to the next extent while the end of this one is decoded.
        let is_near_its_end = first.is_some_and(|first| first.length <= Pack::MAX_BYTES);
        let is_slow = reading.catalog.nodes.workers.waits_for_disks();
        let second = if is_near_its_end && is_slow {
            pieces.next()
        } else {
            None
        };
        for piece in first.into_iter().chain(second) {
            // The read itself meets any failure again.
            if let Ok(extent) = source.extent(reading, &piece) {
                extent.begin_reading(&piece.range());
            }
        }
    }

    /// Whether it shares its extent with others.
    pub(crate) fn is_packed(&self) -> bool {
        let source = self.source();
        let extents = source.extents.unpoisoned();
        extents.open.iter().any(|extent| extent.is_pack())
    }

    /// Where a read of about `size` bytes that includes the byte at `last` should end.
    pub(super) fn round_up(&self, last: u64, size: u64) -> u64 {
        self.source().round_up(last, size).unwrap_or(last + 1)
    }

    /// Fills `buffer` with the content at `offset`, and returns the CRC of those bytes.
    pub(crate) fn fill(&self, offset: u64, buffer: &mut [u8]) -> Result<u64> {
        if let Some(content) = &self.0.content {
            buffer.copy_from_slice(&content[offset as usize..][..buffer.len()]);
            self.0.reading.meter.advance(buffer.len() as u64)?;
            return Ok(crc64(buffer));
        }
        let range = offset..offset + buffer.len() as u64;
        self.read(&range, |extent, at, piece| {
            let room = &mut buffer[(at - offset) as usize..][..piece.length as usize];
            extent.fill(piece.offset, room, &self.0.reading.meter)
        })
    }

    /// If `range` is all of the content, its `crc` must be the one that was stored.
    pub(crate) fn check_content(&self, range: &Range<u64>, crc: u64) -> Result<()> {
        let ObjectInfo {
            name,
            size,
            checksum,
            ..
        } = self.info();
        if *range == (0..*size) && crc != *checksum {
            return Err(self.source().view.cluster.too_few(Some(name.clone())));
        }
        Ok(())
    }

    /// Has `decode` read each piece of `range`, given with its offset, and returns the CRC of all.
    fn read(
        &self,
        range: &Range<u64>,
        mut decode: impl FnMut(&ExtentReader, u64, Piece) -> Result<Decoded>,
    ) -> Result<u64> {
        let reading = &self.0.reading;
        let mut retries = 0..RETRIES;
        loop {
            let source = self.source();
            let mut crc = 0;
            let mut lost = Vec::new();
            let mut first_with_loss = None;
            for (offset, piece) in source.pieces(range) {
                let extent = source.extent(reading, &piece)?;
                if offset + piece.length < range.end {
                    self.read_ahead(&(offset..range.end));
                }
                match decode(&extent, offset, piece)? {
                    Ok(sum) => crc = shifted(crc, piece.length) ^ sum,
                    Err(ranges) => {
                        let in_object = |at: u64| offset + (at - piece.offset);
                        for bytes in ranges {
                            lost.push(in_object(bytes.start)..in_object(bytes.end));
                        }
                        first_with_loss.get_or_insert(extent);
                    }
                }
            }
            let Some(extent) = first_with_loss else {
                return Ok(crc);
            };
            // It may only have been moved to other extents or nodes.
            let later = match retries.next() {
                Some(_) => reading.find_again(&source.view, &source.entry),
                None => Ok(None),
            };
            let replaced = |deleted| Error::Replaced {
                name: self.info().name.clone(),
                deleted,
            };
            match later {
                Ok(Some((view, entry))) if entry.version == source.entry.version => {
                    *self.0.source.unpoisoned() = Source::new(view, entry);
                }
                // With too few nodes at hand, the other version may be an older one.
                Ok(Some((view, _))) if view.is_complete() => return Err(replaced(false)),
                Err(Error::NotFound { .. }) => return Err(replaced(true)),
                _ => return Err(extent.unrecoverable(&self.info().name, lost)),
            }
        }
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Object").field(self.info()).finish()
    }
}
