//! The metadata block that opens and closes every shard.

use std::collections::BTreeMap;

use bytemuck::{Pod, Zeroable};

use super::checksum::{CHECKSUM_BYTES, Seal, crc64, strip_checksum};
use super::description::{Description, ObjectKind, Timestamp};
use super::format::{CATALOG_FORMAT, FORMAT, ParseError};
use super::geometry::{Cut, Geometry};
use super::id::{ExtentId, Key, StoreId, Version};
use super::name::Name;
use super::placement::ShardNumber;
use crate::code::{CodingMatrix, Layout};

const MAGIC: [u8; 8] = *b"LRRCSHRD";
/// Flags beside the object's kind.
const PART: u8 = 0x20;
const PACK: u8 = 0x40;
const PLAIN: u8 = 0x80;

/// The metadata that all shards of one extent share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub format: u32,
    pub store: StoreId,
    pub layout: Layout,
    /// Whether it is coded with plain Reed-Solomon, being too small to repay the layout's matrices.
    pub plain: bool,
    pub version: Version,
    /// Whether the content is a pack. If not, it is the object of the description, or a part.
    pub pack: bool,
    /// Whether it is some of an object, or a copy of one, that the index of some pack lists. Its own
    /// name and version then say nothing of what the store holds.
    pub part: bool,
    pub description: Description,
    pub cut: Cut,
    pub length: u64,
    /// CRC-64 of the content.
    pub checksum: u64,
}

impl Manifest {
    pub fn extent(&self) -> ExtentId {
        match self.format {
            1 => ExtentId {
                key: Key::of(&self.description.name),
                version: self.version,
            },
            _ => ExtentId::new(self.version),
        }
    }

    pub fn make_part(&mut self) {
        self.part = true;
        self.format = FORMAT;
    }

    /// The layout that the content is coded with.
    pub fn coding(&self) -> Layout {
        coding(self.layout, self.plain)
    }

    /// `None` if a size is past its limit.
    pub fn geometry(&self) -> Option<Geometry> {
        let coding = self.coding();
        Geometry::new(
            coding.file_packets(),
            coding.node_packets(),
            self.cut,
            self.length,
            self.block_bytes(),
        )
    }

    fn block_bytes(&self) -> usize {
        size_of::<Fixed>()
            + self.layout.to_string().len()
            + self.description.name.as_bytes().len()
            + self.coding().file_packets() * self.coding().node_packets()
            + self.description.attribute_bytes()
            + CHECKSUM_BYTES
    }

    pub fn seal(&self, number: ShardNumber, matrix: &CodingMatrix) -> Seal {
        Seal::new(self.store, self.extent(), number, matrix)
    }

    /// The bytes that come before and after the slots in the shard with this `number`.
    pub fn ends(
        &self,
        geometry: &Geometry,
        number: ShardNumber,
        matrix: &CodingMatrix,
    ) -> [Vec<u8>; 2] {
        let mut head = self.block(number, matrix);
        let tail = [&head[..], &(head.len() as u32).to_le_bytes()].concat();
        head.resize(geometry.head_bytes(), 0);
        [head, tail]
    }

    fn block(&self, number: ShardNumber, matrix: &CodingMatrix) -> Vec<u8> {
        let about = &self.description;
        let layout = self.layout.to_string();
        let size = self.block_bytes();
        let fixed = Fixed {
            magic: MAGIC,
            format: self.format.to_le_bytes(),
            size: (size as u32).to_le_bytes(),
            store: self.store.0,
            counter: self.version.counter.to_le_bytes(),
            id: self.version.id.to_le_bytes(),
            length: self.length.to_le_bytes(),
            checksum: self.checksum.to_le_bytes(),
            seconds: about.modified.seconds.to_le_bytes(),
            nanos: about.modified.nanos.to_le_bytes(),
            mode: about.mode.to_le_bytes(),
            packet: (self.cut.packet as u32).to_le_bytes(),
            run: (self.cut.run as u16).to_le_bytes(),
            number: (number.0.number() as u16).to_le_bytes(),
            kind: about.kind as u8
                | (PART * u8::from(self.part))
                | (PACK * u8::from(self.pack))
                | (PLAIN * u8::from(self.plain)),
            layout_bytes: layout.len() as u8,
            name_bytes: (about.name.as_bytes().len() as u16).to_le_bytes(),
        };
        let mut block = Vec::with_capacity(size);
        block.extend_from_slice(bytemuck::bytes_of(&fixed));
        block.extend_from_slice(layout.as_bytes());
        block.extend_from_slice(about.name.as_bytes());
        block.extend_from_slice(matrix.as_bytes());
        for (key, value) in &about.attributes {
            for text in [key, value] {
                block.extend_from_slice(&(text.len() as u16).to_le_bytes());
                block.extend_from_slice(text.as_bytes());
            }
        }
        block.extend_from_slice(&crc64(&block).to_le_bytes());
        block
    }
}

fn coding(layout: Layout, plain: bool) -> Layout {
    if plain {
        layout.for_small_extents()
    } else {
        layout
    }
}

/// The fields of fixed size. Byte arrays keep them little-endian and unpadded on every target.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Fixed {
    magic: [u8; 8],
    format: [u8; 4],
    size: [u8; 4],
    store: [u8; 16],
    counter: [u8; 8],
    id: [u8; 8],
    length: [u8; 8],
    checksum: [u8; 8],
    seconds: [u8; 8],
    nanos: [u8; 4],
    mode: [u8; 4],
    packet: [u8; 4],
    run: [u8; 2],
    number: [u8; 2],
    kind: u8,
    layout_bytes: u8,
    name_bytes: [u8; 2],
}

/// One shard's metadata block, parsed and checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub manifest: Manifest,
    pub geometry: Geometry,
    pub number: ShardNumber,
    /// Q_i. Decoding trusts this and nothing outside the shard.
    pub matrix: CodingMatrix,
}

impl Header {
    /// The size that a block beginning with `start` claims, if it is within the limit.
    pub fn claimed_size(start: &[u8]) -> Option<usize> {
        let size = u32::from_le_bytes(*start.strip_prefix(&MAGIC)?.get(4..)?.first_chunk()?);
        Some(size as usize).filter(|size| (24..=Geometry::MAX_METADATA).contains(size))
    }

    /// Parses the block at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let (format, body) = Self::checked_body(bytes).ok_or(ParseError::Damaged)?;
        ParseError::check_format(format)?;
        let mut rest = body;
        let (fixed, layout) = Self::parse_start(&mut rest).ok_or(ParseError::Damaged)?;
        let layout = layout.parse().map_err(|_| ParseError::Newer(format))?;
        // Packets are found by the block's size, so it must be the size that we would write.
        Self::parse_fields(fixed, layout, rest)
            .filter(|header| header.manifest.block_bytes() == body.len() + CHECKSUM_BYTES)
            .ok_or(ParseError::Damaged)
    }

    /// The format of the block at the start of `bytes`, and all of it before its checksum, if that
    /// holds.
    fn checked_body(bytes: &[u8]) -> Option<(u32, &[u8])> {
        let block = bytes.get(..Self::claimed_size(bytes)?)?;
        let body = strip_checksum(block)?;
        let format = u32::from_le_bytes(*body[MAGIC.len()..].first_chunk()?);
        Some((format, body))
    }

    /// Takes the fields of fixed size and the text of the layout off the front of `rest`.
    fn parse_start<'a>(rest: &mut &'a [u8]) -> Option<(&'a Fixed, &'a str)> {
        let fixed: &Fixed = bytemuck::from_bytes(rest.split_off(..size_of::<Fixed>())?);
        let layout = rest.split_off(..fixed.layout_bytes.into())?;
        Some((fixed, str::from_utf8(layout).ok()?))
    }

    fn parse_fields(fixed: &Fixed, layout: Layout, mut rest: &[u8]) -> Option<Self> {
        let plain = fixed.kind & PLAIN != 0;
        let coding = coding(layout, plain);
        let name = Name::new(rest.split_off(..u16::from_le_bytes(fixed.name_bytes).into())?)?;
        let matrix = rest.split_off(..coding.file_packets() * coding.node_packets())?;
        let format = u32::from_le_bytes(fixed.format);
        let part = fixed.kind & PART != 0;
        if part && format <= CATALOG_FORMAT {
            return None;
        }
        let manifest = Manifest {
            format,
            part,
            store: StoreId(fixed.store),
            layout,
            plain,
            pack: fixed.kind & PACK != 0,
            version: Version {
                counter: u64::from_le_bytes(fixed.counter),
                id: u64::from_le_bytes(fixed.id),
            },
            description: Description {
                name,
                kind: ObjectKind::from_number(fixed.kind & !(PART | PACK | PLAIN))?,
                mode: u32::from_le_bytes(fixed.mode),
                modified: Timestamp {
                    seconds: i64::from_le_bytes(fixed.seconds),
                    nanos: u32::from_le_bytes(fixed.nanos),
                },
                attributes: parse_attributes(rest)?,
            },
            cut: Cut {
                packet: u32::from_le_bytes(fixed.packet) as usize,
                run: u16::from_le_bytes(fixed.run).into(),
            },
            length: u64::from_le_bytes(fixed.length),
            checksum: u64::from_le_bytes(fixed.checksum),
        };
        Some(Self {
            geometry: manifest.geometry()?,
            number: ShardNumber(layout.node(u16::from_le_bytes(fixed.number).into())?),
            matrix: CodingMatrix::from_bytes(coding, matrix).ok()?,
            manifest,
        })
    }
}

fn parse_attributes(mut rest: &[u8]) -> Option<BTreeMap<String, String>> {
    fn text(rest: &mut &[u8]) -> Option<String> {
        let size = u16::from_le_bytes(*rest.split_off(..2)?.first_chunk()?);
        String::from_utf8(rest.split_off(..size.into())?.to_vec()).ok()
    }
    let mut attributes = BTreeMap::new();
    while !rest.is_empty() {
        attributes.insert(text(&mut rest)?, text(&mut rest)?);
    }
    Some(attributes)
}
