//! Where each packet of an extent lies, in its content and in its shards.
//!
//! A *slot* is a packet followed by its checksum. Stripes are gathered in *groups*, and a shard
//! holds a group one column after the other, so a helper that needs one column reads a long
//! *column run*. That is what "run" means in this file: it has nothing to do with the catalog's runs.

use std::ops::Range;

use super::checksum::CHECKSUM_BYTES;
use crate::code::Layout;

/// Default slots are whole blocks, so a bad sector costs one packet and healing it spares the rest.
const BLOCK: usize = 4096;
const LARGEST_DEFAULT_SLOT: usize = 64 << 10;
/// A small read across two degraded stripes of this size stays under a MiB.
const DEFAULT_STRIPE: usize = 448 << 10;
const RUN_BYTES: usize = 1 << 20;
const MAX_RUN_STRIPES: usize = 256;
/// With one column, runs follow each other anyway, and a short group spares a stream's buffer.
const ONE_COLUMN_GROUP: usize = 8 << 20;
/// With more packets in a stripe than this, full runs would make a group too large to hold.
const MANY_PACKETS: usize = 48;
const MANY_PACKETS_GROUP: usize = 16 << 20;
/// A small object costs its reader whole packets, so those of a pack are short.
const PACK_SLOT: usize = 16 << 10;

/// How an extent is cut: the two sizes that its writer chose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cut {
    /// Bytes in a packet of every stripe but the last.
    pub packet: usize,
    /// Stripes in every group but the last.
    pub run: usize,
}

impl Cut {
    /// The longest packet. With its checksum it makes 128 KiB.
    pub const MAX_PACKET: usize = (128 << 10) - CHECKSUM_BYTES;

    /// The cut of new extents. `None` if `packet` is out of range.
    pub fn new(layout: Layout, packet: Option<usize>) -> Option<Self> {
        let file_packets = layout.file_packets();
        let fitting_slot = 1 << (DEFAULT_STRIPE / file_packets).ilog2();
        let default_slot = LARGEST_DEFAULT_SLOT.min(fitting_slot).max(BLOCK);
        let packet = packet.unwrap_or(default_slot - CHECKSUM_BYTES);
        let slot = packet.checked_add(CHECKSUM_BYTES)?;
        let mut run = RUN_BYTES.div_ceil(slot).min(MAX_RUN_STRIPES);
        if layout.node_packets() == 1 {
            run = run.min(ONE_COLUMN_GROUP / file_packets / slot).max(1);
        } else if file_packets > MANY_PACKETS {
            let fitting_stripes = (MANY_PACKETS_GROUP / file_packets / slot).max(1);
            run = run.min(1 << fitting_stripes.ilog2());
        }
        Some(Self { packet, run }).filter(Self::is_valid)
    }

    /// The cut of new packs, whose packets are short. `None` if `packet` is out of range.
    pub fn for_pack(layout: Layout, packet: Option<usize>) -> Option<Self> {
        let usual = Self::new(layout, packet)?.packet;
        Self::new(layout, Some(usual.min(PACK_SLOT - CHECKSUM_BYTES)))
    }

    /// Bytes of content in a full group.
    pub fn group_bytes(self, layout: Layout) -> usize {
        layout.file_packets() * self.packet * self.run
    }

    fn is_valid(&self) -> bool {
        (1..=Self::MAX_PACKET).contains(&self.packet)
            && (1..=MAX_RUN_STRIPES).contains(&self.run)
            && self.run * (self.packet + CHECKSUM_BYTES) <= 2 * RUN_BYTES
    }
}

/// The shape of every shard of one extent. One that exists is within the limits, so none of its
/// arithmetic overflows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    file_packets: usize,
    columns: usize,
    cut: Cut,
    length: u64,
    metadata: usize,
}

impl Geometry {
    /// The longest content: 1 PiB.
    pub const MAX_LENGTH: u64 = 1 << 50;
    /// The longest metadata block.
    pub const MAX_METADATA: usize = 24 << 10;
    /// Bytes after the second copy of the metadata, which give its size.
    pub const FOOTER: usize = 4;

    pub fn new(
        file_packets: usize,
        columns: usize,
        cut: Cut,
        length: u64,
        metadata: usize,
    ) -> Option<Self> {
        let valid = (1..=256).contains(&file_packets)
            && (1..=file_packets.min(32)).contains(&columns)
            && cut.is_valid()
            && length <= Self::MAX_LENGTH
            && metadata <= Self::MAX_METADATA;
        valid.then_some(Self {
            file_packets,
            columns,
            cut,
            length,
            metadata,
        })
    }

    /// The numbers that [`Geometry::from_words`] takes.
    pub fn to_words(self) -> [u64; 6] {
        [
            self.length,
            self.file_packets as u64,
            self.columns as u64,
            self.cut.packet as u64,
            self.cut.run as u64,
            self.metadata as u64,
        ]
    }

    pub fn from_words([length, sizes @ ..]: [u64; 6]) -> Option<Self> {
        let [file_packets, columns, packet, run, metadata] =
            sizes.map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        Self::new(file_packets, columns, Cut { packet, run }, length, metadata)
    }

    /// M, the packets of content in a stripe.
    pub fn file_packets(&self) -> usize {
        self.file_packets
    }

    /// The packets of a stripe that one shard holds.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// Bytes of content.
    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn stripes(&self) -> u64 {
        self.length.div_ceil(self.stripe_bytes())
    }

    /// Bytes of content in a full stripe.
    pub fn stripe_bytes(&self) -> u64 {
        (self.file_packets * self.cut.packet) as u64
    }

    /// Stripes in a full group.
    pub fn group_stripes(&self) -> u64 {
        self.cut.run as u64
    }

    /// Bytes from one slot of a run to the next.
    pub fn stride(&self) -> usize {
        self.cut.packet + CHECKSUM_BYTES
    }

    /// The content that `stripes` hold.
    pub fn content(&self, stripes: &Range<u64>) -> Range<u64> {
        let at = |stripe: u64| (stripe * self.stripe_bytes()).min(self.length);
        at(stripes.start)..at(stripes.end)
    }

    /// Bytes in each packet of `stripe`. The last stripe spreads what is left over its packets.
    pub fn packet_bytes(&self, stripe: u64) -> usize {
        let content = self.content(&(stripe..stripe + 1));
        ((content.end - content.start) as usize).div_ceil(self.file_packets)
    }

    /// The content in packet `index` of `stripe`. The rest of that packet is zeros.
    pub fn packet_content(&self, stripe: u64, index: usize) -> Range<u64> {
        let size = self.packet_bytes(stripe);
        let at = |index: usize| stripe * self.stripe_bytes() + (index * size) as u64;
        at(index).min(self.length)..at(index + 1).min(self.length)
    }

    /// The stripe and the index of the packet that a byte of the content lies in.
    pub fn packet_at(&self, byte: u64) -> (u64, usize) {
        let stripe = byte / self.stripe_bytes();
        let within = byte % self.stripe_bytes();
        (stripe, within as usize / self.packet_bytes(stripe))
    }

    /// The number that a packet's checksum knows it by.
    pub fn position(&self, stripe: u64, column: usize) -> u64 {
        stripe * self.columns as u64 + column as u64
    }

    /// The stripe and column of a position.
    pub fn place(&self, position: u64) -> (u64, usize) {
        let columns = self.columns as u64;
        (position / columns, (position % columns) as usize)
    }

    /// The stripes of the group that `stripe` is in.
    pub fn group_of(&self, stripe: u64) -> Range<u64> {
        let first = stripe - stripe % self.group_stripes();
        first..(first + self.group_stripes()).min(self.stripes())
    }

    /// Bytes that the slots of one column take for `stripes`.
    pub fn row_bytes(&self, stripes: &Range<u64>) -> u64 {
        if stripes.is_empty() {
            return 0;
        }
        let last = stripes.end - 1;
        (last - stripes.start) * self.stride() as u64
            + (self.packet_bytes(last) + CHECKSUM_BYTES) as u64
    }

    /// Where the slot of `stripe` lies in a run that begins with stripe `first`.
    pub fn slot(&self, first: u64, stripe: u64) -> Range<usize> {
        let packet = self.packet(first, stripe);
        packet.start..packet.end + CHECKSUM_BYTES
    }

    /// Where the packet of `stripe`, without its checksum, lies in a run that begins with `first`.
    pub fn packet(&self, first: u64, stripe: u64) -> Range<usize> {
        let start = (stripe - first) as usize * self.stride();
        start..start + self.packet_bytes(stripe)
    }

    /// Where a slot begins in the shard, but for the bytes that [`file_ranges`](Self::file_ranges) moves.
    pub fn offset(&self, stripe: u64, column: usize) -> u64 {
        let group = self.group_of(stripe);
        let slots_before = group.start * self.columns as u64 + (stripe - group.start);
        self.origin() + slots_before * self.stride() as u64 + column as u64 * self.row_bytes(&group)
    }

    /// Where `size` bytes of slots from `offset` are in the file: the part that the head has pushed
    /// to the end, and the rest. Each is an offset and a size, which is often zero for the first.
    pub fn file_ranges(&self, offset: u64, size: usize) -> [(u64, usize); 2] {
        let moved = self.moved_bytes() as u64;
        let pushed = moved.saturating_sub(offset).min(size as u64);
        let pushed_offset = self.tail_offset() - moved + offset.min(moved);
        [
            (pushed_offset, pushed as usize),
            (offset + pushed, size - pushed as usize),
        ]
    }

    /// In all but small shards the slots count from offset zero, and those bytes of them whose place
    /// the head takes come last. Runs then lie on large boundaries at no cost in space, which makes
    /// reading and writing them a third faster than one block further on.
    fn moved_bytes(&self) -> usize {
        let padded = self.metadata.next_multiple_of(BLOCK);
        let large = self.length >= self.stripe_bytes()
            && self.row_bytes(&self.group_of(0)) >= padded as u64;
        if large { padded } else { 0 }
    }

    /// How many of the first stripes have some of their slot in column 0 at the end of the file.
    pub fn stripes_with_moved_bytes(&self) -> u64 {
        self.moved_bytes().div_ceil(self.stride()) as u64
    }

    fn origin(&self) -> u64 {
        (self.head_bytes() - self.moved_bytes()) as u64
    }

    /// The first copy of the metadata, with its padding.
    pub fn head_bytes(&self) -> usize {
        self.metadata.max(self.moved_bytes())
    }

    /// Where the second copy of the metadata begins.
    pub fn tail_offset(&self) -> u64 {
        self.head_bytes() as u64 + self.columns as u64 * self.row_bytes(&(0..self.stripes()))
    }

    pub fn shard_bytes(&self) -> u64 {
        self.tail_offset() + (self.metadata + Self::FOOTER) as u64
    }

    /// The stripes of the groups that begin within a file of `size` bytes.
    pub fn stripes_begun_in(&self, size: u64) -> u64 {
        let group_bytes = (self.cut.run * self.columns * self.stride()) as u64;
        let groups = size.saturating_sub(self.origin()).div_ceil(group_bytes);
        (groups * self.group_stripes()).min(self.stripes())
    }

    /// Cuts `stripes` into pieces of at most `most` stripes, none of which crosses a group.
    pub fn pieces(
        self,
        stripes: Range<u64>,
        most: u64,
    ) -> impl Iterator<Item = Range<u64>> + Send + use<> {
        let mut next = stripes.start;
        std::iter::from_fn(move || {
            let start = (next < stripes.end).then_some(next)?;
            next = (start + most.max(1))
                .min(self.group_of(start).end)
                .min(stripes.end);
            Some(start..next)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_tile_the_shard_and_packets_tile_the_content() {
        let cuts = [(5, 3), (1400, 3), (4088, 2)].map(|(packet, run)| Cut { packet, run });
        let lengths = |cut: Cut| (0..200).map(move |i| (cut, i * cut.packet.div_ceil(5) as u64));
        for (cut, length) in cuts.into_iter().flat_map(lengths) {
            let geometry = Geometry::new(4, 2, cut, length, 100).unwrap();
            let mut slots = Vec::new();
            let mut content = 0;
            for stripe in 0..geometry.stripes() {
                let size = geometry.slot(stripe, stripe).len();
                let extents = |column| geometry.file_ranges(geometry.offset(stripe, column), size);
                slots.extend((0..2).flat_map(extents).filter(|extent| extent.1 > 0));
                for index in 0..4 {
                    let packet = geometry.packet_content(stripe, index);
                    assert_eq!(packet.start, content);
                    content = packet.end;
                }
            }
            assert_eq!(content, length);
            slots.sort();
            let end = slots.iter().fold(geometry.head_bytes() as u64, |at, slot| {
                assert_eq!(slot.0, at);
                at + slot.1 as u64
            });
            assert_eq!(end, geometry.tail_offset());
        }
    }

    #[test]
    fn default_runs_are_a_mebibyte_long() {
        for layout in ["exact", "mbr", "mbr:12,8,9,1", "exact:12,9,5,1", "rs:4+2"] {
            let cut = Cut::new(layout.parse().unwrap(), None).unwrap();
            assert_eq!(cut.run * (cut.packet + CHECKSUM_BYTES), 1 << 20, "{layout}");
        }
    }
}
