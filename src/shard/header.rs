//! The metadata block that opens and closes every shard.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use bytemuck::{Pod, Zeroable};

use super::{
    CHECKSUM_BYTES, Cut, FORMAT, Geometry, Key, Name, ParseError, Seal, StoreId, Version, crc64,
};
use crate::code::{CodingMatrix, Layout, NodeId};

const MAGIC: [u8; 8] = *b"LRRCSHRD";

/// What an object stands for when it is written back to a file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectKind {
    /// A file, or plain data.
    #[default]
    File = 0,
    /// A directory. The content is empty.
    Directory = 1,
    /// A symbolic link. The content is its target.
    Symlink = 2,
}

/// A time as it is stored: seconds since 1970, which may be negative, plus nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

const NANOS: i128 = 1_000_000_000;

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(NANOS) as i64,
            nanos: nanos.rem_euclid(NANOS) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = match time.seconds {
            ..0 => Self::UNIX_EPOCH.checked_sub(seconds),
            _ => Self::UNIX_EPOCH.checked_add(seconds),
        };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(Self::UNIX_EPOCH)
    }
}

/// What the writer says of an object, apart from its content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Description {
    pub name: Name,
    pub kind: ObjectKind,
    pub mode: u32,
    pub modified: Timestamp,
    pub attributes: BTreeMap<String, String>,
}

impl Description {
    /// The most that attributes may take, counting 4 bytes of lengths for each.
    pub const MAX_ATTRIBUTE_BYTES: usize = 8192;

    pub fn attribute_bytes(&self) -> usize {
        let size = |(key, value): (&String, &String)| 4 + key.len() + value.len();
        self.attributes.iter().map(size).sum()
    }
}

/// The metadata that all shards of one version share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub store: StoreId,
    pub layout: Layout,
    pub version: Version,
    pub description: Description,
    pub cut: Cut,
    pub length: u64,
    /// CRC-64 of the content.
    pub checksum: u64,
}

impl Manifest {
    pub fn key(&self) -> Key {
        Key::of(&self.description.name)
    }

    /// `None` if a size is past its limit.
    pub fn geometry(&self) -> Option<Geometry> {
        let (m, columns) = (self.layout.file_packets(), self.layout.node_packets());
        Geometry::new(m, columns, self.cut, self.length, self.block_bytes())
    }

    fn block_bytes(&self) -> usize {
        size_of::<Fixed>()
            + self.layout.to_string().len()
            + self.description.name.as_bytes().len()
            + self.layout.file_packets() * self.layout.node_packets()
            + self.description.attribute_bytes()
            + CHECKSUM_BYTES
    }

    pub fn seal(&self, node: NodeId, matrix: &CodingMatrix) -> Seal {
        Seal::new(self.store, self.key(), self.version, node, matrix)
    }

    /// The bytes that come before and after the slots in the shard of `node`.
    pub fn ends(&self, geometry: &Geometry, node: NodeId, matrix: &CodingMatrix) -> [Vec<u8>; 2] {
        let mut head = self.block(node, matrix);
        let tail = [&head[..], &(head.len() as u32).to_le_bytes()].concat();
        head.resize(geometry.head_bytes(), 0);
        [head, tail]
    }

    fn block(&self, node: NodeId, matrix: &CodingMatrix) -> Vec<u8> {
        let (about, layout) = (&self.description, self.layout.to_string());
        let size = self.block_bytes();
        let fixed = Fixed {
            magic: MAGIC,
            format: FORMAT.to_le_bytes(),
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
            node: (node.number() as u16).to_le_bytes(),
            kind: about.kind as u8,
            layout_bytes: layout.len() as u8,
            name_bytes: (about.name.as_bytes().len() as u16).to_le_bytes(),
        };
        let mut block = Vec::with_capacity(size);
        block.extend_from_slice(bytemuck::bytes_of(&fixed));
        block.extend_from_slice(layout.as_bytes());
        block.extend_from_slice(about.name.as_bytes());
        block.extend_from_slice(matrix.as_bytes());
        for text in about
            .attributes
            .iter()
            .flat_map(|(key, value)| [key, value])
        {
            block.extend_from_slice(&(text.len() as u16).to_le_bytes());
            block.extend_from_slice(text.as_bytes());
        }
        block.extend_from_slice(&crc64(&block).to_le_bytes());
        block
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
    node: [u8; 2],
    kind: u8,
    layout_bytes: u8,
    name_bytes: [u8; 2],
}

/// One shard's metadata block, parsed and checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub manifest: Manifest,
    pub geometry: Geometry,
    pub node: NodeId,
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
        let checked = || {
            let (body, sum) = bytes
                .get(..Self::claimed_size(bytes)?)?
                .split_last_chunk()?;
            let format = u32::from_le_bytes(*body[MAGIC.len()..].first_chunk()?);
            (crc64(body) == u64::from_le_bytes(*sum)).then_some((format, body))
        };
        let (format, body) = checked().ok_or(ParseError::Damaged)?;
        ParseError::check_format(format)?;
        Self::parse_fields(body).ok_or(ParseError::Damaged)
    }

    fn parse_fields(body: &[u8]) -> Option<Self> {
        let mut rest = body;
        let fixed: &Fixed = bytemuck::from_bytes(rest.split_off(..size_of::<Fixed>())?);
        let layout = str::from_utf8(rest.split_off(..fixed.layout_bytes.into())?).ok()?;
        let layout: Layout = layout.parse().ok()?;
        let name = Name::new(rest.split_off(..u16::from_le_bytes(fixed.name_bytes).into())?)?;
        let matrix = rest.split_off(..layout.file_packets() * layout.node_packets())?;
        let kinds = [ObjectKind::File, ObjectKind::Directory, ObjectKind::Symlink];
        let manifest = Manifest {
            store: StoreId(fixed.store),
            layout,
            version: Version {
                counter: u64::from_le_bytes(fixed.counter),
                id: u64::from_le_bytes(fixed.id),
            },
            description: Description {
                name,
                kind: *kinds.get(usize::from(fixed.kind))?,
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
        // Packets are found by the block's size, so it must be the size that we would write.
        (manifest.block_bytes() == body.len() + CHECKSUM_BYTES).then_some(())?;
        Some(Self {
            geometry: manifest.geometry()?,
            node: layout.node(u16::from_le_bytes(fixed.node).into())?,
            matrix: CodingMatrix::from_bytes(layout, matrix).ok()?,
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
