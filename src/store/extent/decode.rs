//! From shards to content.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use super::gather::{Gather, Gathered};
use super::lost::{has_too_many_holes, joined};
use super::rows::Rows;
use super::shards::ShardSet;
use crate::code::unit;
use crate::shard::{Entry, Geometry, Pack, crc64_of_parts, shifted};
use crate::store::buffers;
use crate::store::error::Result;
use crate::store::progress::Meter;
use crate::store::workers::JobThreads;
use crate::sync::Unpoisoned;

/// The CRC of the bytes that were asked for, or those of them that are lost.
pub(in crate::store) type Decoded = std::result::Result<u64, Vec<Range<u64>>>;

/// The nodes are not told ahead of a shorter read, or of one within two stripes. They would fetch
/// whole stripes for it.
const SHORTEST_ANNOUNCED: u64 = 256 << 10;

/// Stripes, and the packets that are wanted of each.
struct Selected {
    stripes: Range<u64>,
    packets: Range<usize>,
}

/// Stripes of which the same packets are wanted, and what gathers those.
struct Span<'a> {
    stripes: Range<u64>,
    packets: Range<usize>,
    gather: Gather<'a>,
    /// One for each of the packets alone, made once some stripe cannot give them all.
    singles: OnceLock<Vec<Gather<'a>>>,
}

impl ShardSet {
    /// How much of the content the longest shard is long enough for.
    pub fn stored_bytes(&self) -> u64 {
        self.geometry.content(&(0..self.stored_stripes())).end
    }

    /// Says that these ranges of the content are read from here on, in order.
    pub fn read_ahead(&self, content: &[Range<u64>]) {
        let stripe_bytes = self.geometry.stripe_bytes();
        let stripes =
            |bytes: &Range<u64>| bytes.start / stripe_bytes..bytes.end.div_ceil(stripe_bytes);
        self.announce(&joined(content.iter().map(stripes)), || {
            let m = self.geometry.file_packets();
            Gather::new(self, (0..m).map(|index| unit(m, index)).collect()).columns_read()
        });
    }

    /// Readies the nodes for reading `content` in order, and returns whether it is long enough for that.
    pub fn begin_reading(&self, content: &Range<u64>) -> bool {
        let bytes = content.end - content.start;
        let is_long = bytes >= SHORTEST_ANNOUNCED.max(2 * self.geometry.stripe_bytes());
        if is_long {
            self.time_links(bytes);
            self.read_ahead(std::slice::from_ref(content));
        }
        is_long
    }

    /// Decodes `range` in pieces, in parallel. `claim` is called with each piece's size in order,
    /// and `deliver` gets its result with the piece's offset and bytes.
    pub fn decode<T: Send>(
        &self,
        range: Range<u64>,
        threads: JobThreads<'_>,
        meter: &Meter,
        mut claim: impl FnMut(usize) -> T + Send,
        deliver: impl Fn(T, u64, &[&[u8]]) -> Result<()> + Sync,
    ) -> Result<Decoded> {
        let stored = self.stored_bytes().clamp(range.start, range.end);
        let unstored = stored..range.end;
        let range = range.start..stored;
        let geometry = self.geometry;
        let is_long = self.begin_reading(&range);
        let spans = self.spans(&range);
        let is_lost_as_a_whole = |span: &Span| {
            has_too_many_holes(&self.manifest, &span.stripes) && !span.gather.is_possible()
        };
        if spans.iter().any(is_lost_as_a_whole) {
            meter.advance(range.end - range.start)?;
            return Ok(Err(joined([range, unstored])));
        }
        let rows = spans.iter().map(|span| span.gather.rows()).max();
        let (threads, piece_stripes) = threads.for_rows(&geometry, rows.unwrap_or(1));
        let pieces = spans.iter().flat_map(|span| {
            let pieces = geometry.pieces(span.stripes.clone(), piece_stripes);
            pieces.map(move |stripes| (span, stripes))
        });
        let tasks = pieces.map(|(span, stripes)| {
            let bytes = clip(geometry.content(&stripes), &range);
            let claimed = claim((bytes.end - bytes.start) as usize);
            (span, stripes, bytes, claimed)
        });
        let crc = AtomicU64::new(0);
        let lost = Mutex::new(Vec::new());
        threads.run(tasks, |rows: &mut Rows, (span, stripes, bytes, claimed)| {
            if is_long {
                self.read_ahead(std::slice::from_ref(&(bytes.start..range.end)));
            }
            let gathered = span.gather.make(stripes.clone(), rows)?;
            // After a loss the rest is still read, so that the error names every lost byte.
            if !gathered.lost.is_empty() {
                let broken = gathered.lost;
                let here = span.lost_content(self, &broken, rows)?;
                lost.unpoisoned().extend(here);
            } else if unstored.is_empty() && lost.unpoisoned().is_empty() {
                let parts = span.parts(&geometry, &gathered, stripes, &range);
                let sum = shifted(crc64_of_parts(&parts), range.end - bytes.end);
                crc.fetch_xor(sum, Relaxed);
                deliver(claimed, bytes.start, &parts)?;
            }
            meter.advance(bytes.end - bytes.start)
        })?;
        let lost = std::mem::take(&mut *lost.unpoisoned());
        let lost = lost.into_iter().map(|lost| clip(lost, &range));
        let lost = joined(lost.chain([unstored]));
        if lost.is_empty() {
            Ok(Ok(crc.into_inner()))
        } else {
            Ok(Err(lost))
        }
    }

    /// Decodes the content at `offset` into `buffer`.
    pub fn fill(
        &self,
        offset: u64,
        mut buffer: &mut [u8],
        threads: JobThreads<'_>,
        meter: &Meter,
    ) -> Result<Decoded> {
        let range = offset..offset + buffer.len() as u64;
        let claim = move |size: usize| buffer.split_off_mut(..size).unwrap_or_default();
        self.decode(
            range,
            threads,
            meter,
            claim,
            |mut room: &mut [u8], _, parts| {
                for part in parts {
                    let (head, rest) = room.split_at_mut(part.len());
                    head.copy_from_slice(part);
                    room = rest;
                }
                Ok(())
            },
        )
    }

    /// Some bytes of a pack, or of an extent that is no longer than one. `None` if any is lost.
    pub fn read_small(
        &self,
        range: Range<u64>,
        threads: JobThreads<'_>,
    ) -> Result<Option<Vec<u8>>> {
        if range.end > self.stored_bytes().min(Pack::MAX_BYTES) {
            return Ok(None);
        }
        let mut bytes = buffers::zeroed(range.end - range.start)?;
        let decoded = self.fill(range.start, &mut bytes, threads, &Meter::default())?;
        Ok(decoded.ok().map(|_| bytes))
    }

    /// Reads the `suspect` ranges of the content, and returns the bytes in them that are lost.
    pub fn lost_within(
        &self,
        suspect: Vec<Range<u64>>,
        threads: JobThreads<'_>,
    ) -> Result<Vec<Range<u64>>> {
        let mut lost = Vec::new();
        for range in joined(suspect) {
            let decoded =
                self.decode(range, threads, &Meter::default(), drop, |(), _, _| Ok(()))?;
            lost.extend(decoded.err().into_iter().flatten());
        }
        Ok(lost)
    }

    /// The objects that the extent was written for, as its metadata or index lists them. `None` if that is lost.
    pub fn entries(&self, threads: JobThreads<'_>) -> Result<Option<Vec<Entry>>> {
        if self.manifest.part {
            return Ok(Some(Vec::new()));
        }
        if !self.manifest.pack {
            return Ok(Some(vec![Entry::filling(&self.manifest)]));
        }
        let length = self.manifest.length;
        let footer_start = length.saturating_sub(Pack::FOOTER);
        let footer = self.read_small(footer_start..length, threads)?;
        let Some(start) = footer.and_then(|footer| Pack::index_offset(&footer, length)) else {
            return Ok(None);
        };
        let index = self.read_small(start..footer_start, threads)?;
        Ok(index.and_then(|index| Pack::parse_index(&index)))
    }

    /// Splits `range` so that the stripes at its two ends fetch only the packets that it touches.
    fn spans(&self, range: &Range<u64>) -> Vec<Span<'_>> {
        if range.is_empty() {
            return Vec::new();
        }
        let geometry = &self.geometry;
        let m = geometry.file_packets();
        let (first, from) = geometry.packet_at(range.start);
        let (last, to) = geometry.packet_at(range.end - 1);
        let select = |stripes, packets| Selected { stripes, packets };
        let mut selections = if first == last {
            vec![select(first..last + 1, from..to + 1)]
        } else {
            vec![
                select(first..first + 1, from..m),
                select(first + 1..last, 0..m),
                select(last..last + 1, 0..to + 1),
            ]
        };
        selections.dedup_by(|next, earlier| {
            let joins = next.packets == earlier.packets;
            if joins {
                earlier.stripes.end = next.stripes.end;
            }
            joins
        });
        let span = |Selected { stripes, packets }| {
            let wanted = packets.clone().map(|index| unit(m, index)).collect();
            Span {
                gather: Gather::new(self, wanted),
                singles: OnceLock::new(),
                stripes,
                packets,
            }
        };
        selections.into_iter().map(span).collect()
    }
}

impl<'a> Span<'a> {
    /// The content of the wanted packets that cannot be made even alone, in the `broken` stripes.
    /// It is never empty, so that a fault which has passed since still fails the read.
    fn lost_content(
        &self,
        set: &'a ShardSet,
        broken: &[u64],
        rows: &mut Rows,
    ) -> Result<Vec<Range<u64>>> {
        let geometry = &set.geometry;
        let single = |index| Gather::new(set, vec![unit(geometry.file_packets(), index)]);
        let make_singles = || self.packets.clone().map(single).collect();
        let singles = self.singles.get_or_init(make_singles);
        let mut lost = Vec::new();
        for &stripe in broken {
            let mut lost_packets = Vec::new();
            for (index, gather) in self.packets.clone().zip(singles) {
                if !gather.make(stripe..stripe + 1, rows)?.lost.is_empty() {
                    lost_packets.push(index);
                }
            }
            if lost_packets.is_empty() {
                lost_packets.extend(self.packets.clone());
            }
            let content = |index| geometry.packet_content(stripe, index);
            lost.extend(lost_packets.into_iter().map(content));
        }
        Ok(joined(lost))
    }

    /// The bytes of `range` in the gathered packets of `stripes`, in order.
    fn parts<'r>(
        &self,
        geometry: &Geometry,
        gathered: &'r Gathered<'_>,
        stripes: Range<u64>,
        range: &Range<u64>,
    ) -> Vec<&'r [u8]> {
        let mut parts = Vec::new();
        for stripe in stripes.clone() {
            for (wanted, index) in self.packets.clone().enumerate() {
                let content = geometry.packet_content(stripe, index);
                let part = clip(content.clone(), range);
                let packet = &gathered.row(wanted)[geometry.packet(stripes.start, stripe)];
                let skip = part.start.saturating_sub(content.start) as usize;
                parts.push(&packet[skip..][..(part.end - part.start) as usize]);
            }
        }
        parts
    }
}

fn clip(bytes: Range<u64>, range: &Range<u64>) -> Range<u64> {
    bytes.start.clamp(range.start, range.end)..bytes.end.clamp(range.start, range.end)
}
