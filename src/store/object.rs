//! Reading one version of an object.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::{Bound, Range, RangeBounds};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use super::catalog::History;
use super::gather::Gather;
use super::inspect::{absence, lost_ranges};
use super::roster::Roster;
use super::rows::Rows;
use super::shards::ShardSet;
use super::{Error, Problem, ProblemKind, Result, Store, checked_name};
use crate::code::{NodeId, rank, unit};
use crate::node::NodeKind;
use crate::node::system;
use crate::shard::{Key, Manifest, Name, ObjectKind, crc64_of_parts, shifted};
use crate::sync::Unpoisoned;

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
    /// Text that differs for every write, for [`Condition::Version`](super::Condition::Version).
    pub version: String,
    /// CRC-64/NVME of the content.
    pub checksum: u64,
    /// The writer's own keys and values.
    pub attributes: BTreeMap<String, String>,
}

impl ObjectInfo {
    pub(super) fn of(manifest: &Manifest) -> Self {
        let about = manifest.description.clone();
        Self {
            name: about.name,
            size: manifest.length,
            kind: about.kind,
            mode: about.mode,
            modified: about.modified.into(),
            version: manifest.version.to_string(),
            checksum: manifest.checksum,
            attributes: about.attributes,
        }
    }
}

/// One version of an object, open for reading from any number of threads.
///
/// Every packet is checked before it is used, and a bad one is made up for from the others. A read
/// of the whole content also checks that against its own checksum. On directories and ssh hosts the
/// version stays readable after it is replaced or deleted. On buckets reads then fail.
#[derive(Clone)]
pub struct Object(Arc<Open>);

struct Open {
    store: Store,
    roster: Arc<Roster>,
    history: History,
    set: ShardSet,
    info: ObjectInfo,
}

impl Store {
    /// Opens the current version of an object.
    pub fn object(&self, name: impl AsRef<[u8]>) -> Result<Object> {
        let name = checked_name(name.as_ref())?;
        let roster = Arc::new(self.survey()?);
        let history = self.history(&roster, Key::of(&name));
        self.open_object(roster, history, name)
    }

    /// The whole content of an object.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        self.object(name)?.read_range(..)
    }

    pub(super) fn open_object(
        &self,
        roster: Arc<Roster>,
        history: History,
        name: Name,
    ) -> Result<Object> {
        let found = self.locate(&roster, history, &Arc::default())?;
        let Some(set) = found.set else {
            return Err(roster.not_found(name, found.version.is_some()));
        };
        Ok(Object(Arc::new(Open {
            store: self.clone(),
            roster,
            history: found.history,
            info: ObjectInfo::of(&set.manifest),
            set,
        })))
    }
}

impl Object {
    /// Its name, size and other metadata.
    pub fn info(&self) -> &ObjectInfo {
        &self.0.info
    }

    /// The bytes in `range`. An end past the object's is taken as the object's.
    pub fn read_range(&self, range: impl RangeBounds<u64>) -> Result<Vec<u8>> {
        let range = self.begin(range)?;
        let size = usize::try_from(range.end - range.start).unwrap_or(usize::MAX);
        let mut bytes = bytemuck::try_zeroed_vec(size).map_err(|()| {
            Error::io(format!("hold {size} bytes in memory"))(io::ErrorKind::OutOfMemory.into())
        })?;
        let crc = self.fill(range.start, &mut bytes)?;
        self.check_content(&range, crc)?;
        Ok(bytes)
    }

    /// Writes the bytes in `range` to the start of `file`, from several threads, and returns how
    /// many. The file must be a regular one, not open for appending, and is not synced.
    pub fn write_to_file(&self, range: impl RangeBounds<u64>, file: &File) -> Result<u64> {
        let range = self.begin(range)?;
        let size = range.end - range.start;
        let failed = || Error::io("write the output");
        system::reserve(file, size).map_err(failed())?;
        let durable = self.0.store.shared.options.sync;
        let write = |size: usize, offset: u64, parts: &[&[u8]]| {
            write_parts(file, offset - range.start, parts).map_err(failed())?;
            if durable {
                system::release(file, offset - range.start, size as u64);
            }
            Ok(())
        };
        let crc = self.decode(range.clone(), |size| size, write)?;
        self.check_content(&range, crc)?;
        Ok(size)
    }

    /// What opening it and the reads so far have found wrong. A repair would mend it.
    pub fn problems(&self) -> Vec<Problem> {
        let Open {
            roster,
            history,
            set,
            ..
        } = &*self.0;
        let problem = |node: NodeId| {
            // Bad packets come as an answer, so a remote shard fails only when its node does.
            if set
                .on(node)
                .is_some_and(|s| s.has_failed() && s.kind != NodeKind::Disk)
            {
                return Some(Problem::new(node, ProblemKind::Unavailable, 0));
            }
            let Some(shard) = set.on(node).filter(|shard| !shard.has_failed()) else {
                let kind = absence(roster, history, node, set.manifest.version);
                return Some(Problem::new(node, kind, 0));
            };
            let bad = shard.bad_packets.load(Relaxed);
            (bad > 0 || !shard.looks_whole).then(|| Problem::new(node, ProblemKind::Damaged, bad))
        };
        roster.layout.nodes().filter_map(problem).collect()
    }

    /// Bytes read from the nodes' storage for this object so far, metadata included.
    pub fn bytes_read(&self) -> u64 {
        self.0.set.traffic.read.load(Relaxed)
    }

    pub(super) fn set(&self) -> &ShardSet {
        &self.0.set
    }

    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    /// Bounds `range` by the content, and fails at once if no shard reaches that far.
    pub(super) fn begin(&self, range: impl RangeBounds<u64>) -> Result<Range<u64>> {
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
        let range = start..end.clamp(start, *size);
        let stored = self
            .set()
            .geometry
            .content(&(0..self.set().stored_stripes()));
        if range.end > stored.end && !range.is_empty() {
            return Err(self.unrecoverable(Vec::from_iter(Some(start.max(stored.end)..range.end))));
        }
        self.store().expect(range.end - range.start);
        Ok(range)
    }

    /// Fills `buffer` with the content at `offset`, and returns the CRC of those bytes.
    pub(super) fn fill(&self, offset: u64, mut buffer: &mut [u8]) -> Result<u64> {
        let range = offset..offset + buffer.len() as u64;
        let claim = move |size: usize| buffer.split_off_mut(..size).unwrap_or_default();
        self.decode(range, claim, |mut room: &mut [u8], _, parts| {
            for part in parts {
                let (head, rest) = room.split_at_mut(part.len());
                head.copy_from_slice(part);
                room = rest;
            }
            Ok(())
        })
    }

    /// If `range` is all of the content, its `crc` must be the one that was stored.
    pub(super) fn check_content(&self, range: &Range<u64>, crc: u64) -> Result<()> {
        match *range == (0..self.info().size) && crc != self.info().checksum {
            true => Err(self.unrecoverable(Vec::new())),
            false => Ok(()),
        }
    }

    /// Decodes `range` in pieces, in parallel, and returns its CRC. `claim` is called with each
    /// piece's size in order, and `deliver` gets its result with the piece's offset and bytes.
    fn decode<T: Send>(
        &self,
        range: Range<u64>,
        mut claim: impl FnMut(usize) -> T + Send,
        deliver: impl Fn(T, u64, &[&[u8]]) -> Result<()> + Sync,
    ) -> Result<u64> {
        let (store, geometry) = (self.store(), self.set().geometry);
        let workers = &store.shared.workers;
        let clip = |bytes: Range<u64>| {
            bytes.start.clamp(range.start, range.end)..bytes.end.clamp(range.start, range.end)
        };
        let spans = self.spans(&range);
        let pieces = spans.iter().flat_map(|span| {
            let most = workers.piece(&geometry, span.gather.rows());
            let pieces = geometry.pieces(span.stripes.clone(), most);
            pieces.map(move |stripes| (span, stripes))
        });
        let tasks = pieces.map(move |(span, stripes)| {
            let bytes = clip(geometry.content(&stripes));
            let claimed = claim((bytes.end - bytes.start) as usize);
            (span, stripes, bytes, claimed)
        });
        let (crc, lost) = (AtomicU64::new(0), Mutex::new(Vec::new()));
        workers.run(tasks, |rows: &mut Rows, (span, stripes, bytes, claimed)| {
            let gathered = span.gather.run(stripes.clone(), rows)?;
            // After a loss the rest is still read, to tell the whole extent of the damage.
            let mut all_lost = lost.unpoisoned();
            all_lost.extend(&gathered.lost);
            let intact = all_lost.is_empty();
            drop(all_lost);
            if intact {
                let mut parts = Vec::new();
                for stripe in stripes.clone() {
                    for (wanted, index) in span.packets.clone().enumerate() {
                        let content = geometry.packet_content(stripe, index);
                        let part = clip(content.clone());
                        let packet = &gathered.row(wanted)[geometry.packet(stripes.start, stripe)];
                        let skip = part.start.saturating_sub(content.start) as usize;
                        parts.push(&packet[skip..][..(part.end - part.start) as usize]);
                    }
                }
                crc.fetch_xor(
                    shifted(crc64_of_parts(&parts), range.end - bytes.end),
                    Relaxed,
                );
                deliver(claimed, bytes.start, &parts)?;
            }
            store.advance(bytes.end - bytes.start)
        })?;
        let lost = lost_ranges(&geometry, std::mem::take(&mut lost.unpoisoned()));
        match lost.is_empty() {
            true => Ok(crc.into_inner()),
            false => Err(self.unrecoverable(lost.into_iter().map(clip).collect())),
        }
    }

    /// Splits `range` so that the stripes at its two ends fetch only the packets that it touches.
    fn spans(&self, range: &Range<u64>) -> Vec<Span<'_>> {
        if range.is_empty() {
            return Vec::new();
        }
        let geometry = &self.set().geometry;
        let (m, stripe_bytes) = (geometry.file_packets(), geometry.stripe_bytes());
        let place = |byte: u64| {
            let stripe = byte / stripe_bytes;
            (
                stripe,
                (byte % stripe_bytes) as usize / geometry.packet_bytes(stripe),
            )
        };
        let ((first, from), (last, to)) = (place(range.start), place(range.end - 1));
        let mut cuts = match first == last {
            true => vec![(first..last + 1, from..to + 1)],
            false => vec![
                (first..first + 1, from..m),
                (first + 1..last, 0..m),
                (last..last + 1, 0..to + 1),
            ],
        };
        cuts.dedup_by(|next, earlier| {
            let same = next.1 == earlier.1;
            if same {
                earlier.0.end = next.0.end;
            }
            same
        });
        let span = |(stripes, packets): (Range<u64>, Range<usize>)| {
            let wanted = packets.clone().map(|index| unit(m, index)).collect();
            Span {
                gather: Gather::new(self.set(), self.store().kernel(), wanted),
                stripes,
                packets,
            }
        };
        cuts.into_iter().map(span).collect()
    }

    fn unrecoverable(&self, ranges: Vec<Range<u64>>) -> Error {
        let (roster, set) = (&self.0.roster, self.set());
        let gave_nothing = |node: &NodeId| set.on(*node).is_none_or(|shard| shard.has_failed());
        let absent: Vec<NodeId> = roster.layout.nodes().filter(gave_nothing).collect();
        let (held, m) = (set.vectors(), set.geometry.file_packets());
        // With rank to spare the cause is damage, and no node's return is sure to make up for it.
        let shortfall = m - rank(&held);
        let completes = |node: &NodeId| {
            let more = roster.code().matrix(*node).columns();
            (1..=set.geometry.columns()).contains(&shortfall)
                && rank(&Vec::from_iter(held.iter().copied().chain(more))) == m
        };
        Error::Unrecoverable {
            name: Some(self.info().name.clone()),
            ranges,
            enough: absent.iter().copied().filter(completes).collect(),
            absent,
        }
    }
}

/// Stripes of which the same packets are wanted.
struct Span<'a> {
    stripes: Range<u64>,
    packets: Range<usize>,
    gather: Gather<'a>,
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Object").field(self.info()).finish()
    }
}

fn write_parts(file: &File, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    let filled = parts.iter().filter(|part| !part.is_empty());
    let mut slices = Vec::from_iter(filled.map(|part| IoSlice::new(part)));
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, rest, offset))?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut rest, written);
        offset += written as u64;
    }
    Ok(())
}
