//! The values in the catalog.

use std::collections::BTreeMap;
use std::ops::Range;

use super::fields::{Extent, Fields, Version};

/// All of an object but its name and its content.
#[derive(Clone, Debug, PartialEq)]
pub struct About {
    pub version: Version,
    pub checksum: u64,
    pub kind: u64,
    pub mode: u64,
    pub modified: (i64, u32),
    pub attributes: BTreeMap<String, String>,
}

pub struct Piece {
    pub extent: Extent,
    pub range: Range<usize>,
}

pub struct Entry {
    pub about: About,
    pub pieces: Vec<Piece>,
    /// In nanoseconds since 1970, or 0.
    pub since: u64,
}

impl Entry {
    /// "An object".
    pub fn parse(value: &[u8]) -> Option<Self> {
        let mut fields = Fields(value);
        let (version, checksum) = (fields.version()?, fields.word()?);
        let (kind, mode, modified) = (fields.number()?, fields.number()?, fields.time()?);
        let _source_file = fields.list(|file| Some((file.number()?, file.time()?)))?;
        let _e_tag = fields.list(Fields::text)?;
        let attributes = fields.list(|pair| Some((pair.text()?, pair.text()?)))?;
        let pieces = fields.list(|piece| {
            let (extent, offset) = (piece.extent()?, piece.size()?);
            let range = offset..offset.checked_add(piece.size()?)?;
            Some(Piece { extent, range })
        })?;
        let since = if fields.0.is_empty() {
            0
        } else {
            fields.number()?
        };
        fields.end()?;
        let about = About {
            version,
            checksum,
            kind,
            mode,
            modified,
            attributes: attributes.into_iter().collect(),
        };
        Some(Self {
            about,
            pieces,
            since,
        })
    }
}

pub struct Kept {
    pub name: Vec<u8>,
    pub until: u64,
    pub entry: Entry,
}

impl Kept {
    /// "A kept version", from its key less the `h`, and its value.
    pub fn parse(key: &[u8], value: &[u8]) -> Option<Self> {
        let (escaped, _version) = key.split_last_chunk::<16>()?;
        let mut bytes = escaped.strip_suffix(&[0, 0])?.iter().copied();
        let mut name = Vec::new();
        while let Some(byte) = bytes.next() {
            if byte == 0 {
                bytes.next().filter(|&next| next == 1)?;
            }
            name.push(byte);
        }
        let mut fields = Fields(value);
        let (until, _age) = (fields.number()?, fields.number()?);
        let entry = Entry::parse(fields.0)?;
        Some(Self { name, until, entry })
    }
}

#[derive(Debug)]
pub struct ExtentRecord {
    pub is_pack: bool,
    pub length: usize,
    pub pieces: usize,
    pub bytes: usize,
    /// The node of each shard, and the layout. Both are absent for the first layout in order.
    pub nodes: Vec<u64>,
    pub layout: Option<String>,
}

impl ExtentRecord {
    /// "An extent", from its key less the `e`, and its value.
    pub fn parse(key: &[u8], value: &[u8]) -> Option<(Extent, Self)> {
        let (key, version) = key.split_first_chunk::<16>()?;
        let version = u128::from_be_bytes(version.try_into().ok()?);
        let extent = Extent {
            key: u128::from_be_bytes(*key),
            version: ((version >> 64) as u64, version as u64),
        };
        let mut fields = Fields(value);
        let mut record = Self {
            is_pack: fields.number()? & 1 == 1,
            length: fields.size()?,
            pieces: fields.size()?,
            bytes: fields.size()?,
            nodes: fields.list(Fields::number)?,
            layout: None,
        };
        if !record.nodes.is_empty() {
            record.layout = Some(fields.text()?);
        }
        fields.end()?;
        Some((extent, record))
    }
}
