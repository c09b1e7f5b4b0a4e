//! What the catalog holds: an entry for each object, and a record for each extent.

use std::fs::Metadata;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::description::{Description, ObjectKind, Timestamp};
use super::geometry::Geometry;
use super::header::Manifest;
use super::id::{ExtentId, Version};
use super::name::Name;
use super::placement::Placement;
use super::wire::{Fields, PutFields};

/// The keys of the catalog, which sort as extents do and then as names do.
pub(crate) mod keys {
    use super::super::id::{ExtentId, Key, Version};

    pub const DOUBTS: &[u8] = b"d";
    pub const EXTENTS: &[u8] = b"e";
    pub const OBJECTS: &[u8] = b"o";

    /// The key of an object, or how those of all names with this prefix begin.
    pub fn object(name: &[u8]) -> Vec<u8> {
        [OBJECTS, name].concat()
    }

    pub fn extent(ExtentId { key, version }: ExtentId) -> Vec<u8> {
        let (counter, id) = (version.counter.to_be_bytes(), version.id.to_be_bytes());
        [EXTENTS, &key.0, &counter, &id].concat()
    }

    pub fn to_extent(key: &[u8]) -> Option<ExtentId> {
        let (key, rest) = key.strip_prefix(EXTENTS)?.split_first_chunk()?;
        let (counter, id) = rest.split_first_chunk()?;
        let version = Version {
            counter: u64::from_be_bytes(*counter),
            id: u64::from_be_bytes(id.try_into().ok()?),
        };
        let key = Key(*key);
        Some(ExtentId { key, version })
    }
}

/// What tells a file from one that was put in its place, or rewritten with its time set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileStamp {
    inode: u64,
    changed: Timestamp,
}

impl FileStamp {
    pub fn of(file: &Metadata) -> Self {
        let changed = Timestamp {
            seconds: file.ctime(),
            nanos: file.ctime_nsec() as u32,
        };
        let inode = file.ino();
        Self { inode, changed }
    }
}

/// Some bytes of an extent's content. An empty piece ties an object to the pack that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub extent: ExtentId,
    pub offset: u64,
    pub length: u64,
}

impl Piece {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }
}

/// One version of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub version: Version,
    pub description: Description,
    /// CRC-64 of the content.
    pub checksum: u64,
    /// The file that it was read from.
    pub source: Option<FileStamp>,
    pub e_tag: Option<String>,
    /// The content, end to end.
    pub pieces: Vec<Piece>,
}

impl Entry {
    /// One for each part of the longest S3 upload, and one for the pack that names them.
    pub const MAX_PIECES: usize = 10_001;
    pub const MAX_E_TAG: usize = 255;

    /// An object that has no content yet.
    pub fn new(version: Version, description: Description) -> Self {
        Self {
            version,
            description,
            checksum: 0,
            source: None,
            e_tag: None,
            pieces: Vec::new(),
        }
    }

    /// The object that fills the extent of `manifest`.
    pub fn filling(manifest: &Manifest) -> Self {
        Self {
            checksum: manifest.checksum,
            pieces: vec![Piece {
                extent: manifest.extent(),
                offset: 0,
                length: manifest.length,
            }],
            ..Self::new(manifest.version, manifest.description.clone())
        }
    }

    pub fn name(&self) -> &Name {
        &self.description.name
    }

    pub fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.length).sum()
    }

    /// Each piece, with the offset in the object at which it begins.
    pub fn placed_pieces(&self) -> impl Iterator<Item = (u64, &Piece)> {
        self.pieces.iter().scan(0, |end, piece| {
            let start = std::mem::replace(end, *end + piece.length);
            Some((start, piece))
        })
    }

    /// All but the name, which is the key.
    pub fn to_value(&self) -> Vec<u8> {
        let about = &self.description;
        let put_time = |bytes: &mut Vec<u8>, time: Timestamp| {
            bytes.put_signed(time.seconds);
            bytes.put_number(time.nanos.into());
        };
        let mut bytes = Vec::with_capacity(96);
        bytes.put_version(self.version);
        bytes.put_word(self.checksum);
        bytes.put_number(about.kind as u64);
        bytes.put_number(about.mode.into());
        put_time(&mut bytes, about.modified);
        bytes.put_list(self.source.as_slice(), |bytes, source| {
            bytes.put_number(source.inode);
            put_time(bytes, source.changed);
        });
        bytes.put_list(self.e_tag.as_slice(), |bytes, tag| {
            bytes.put_bytes(tag.as_bytes())
        });
        bytes.put_list(&Vec::from_iter(&about.attributes), |bytes, (key, value)| {
            bytes.put_bytes(key.as_bytes());
            bytes.put_bytes(value.as_bytes());
        });
        bytes.put_list(&self.pieces, |bytes, piece| {
            bytes.put_extent(piece.extent);
            bytes.put_number(piece.offset);
            bytes.put_number(piece.length);
        });
        bytes
    }

    pub fn parse(name: &[u8], value: &[u8]) -> Option<Self> {
        let mut fields = Fields(value);
        let (version, checksum) = (fields.version()?, fields.word()?);
        let kind = ObjectKind::from_number(fields.number()?)?;
        let (mode, modified) = (fields.number()?, time(&mut fields)?);
        let source = fields.list(1, |fields| {
            let (inode, changed) = (fields.number()?, time(fields)?);
            Some(FileStamp { inode, changed })
        });
        let source = source?.pop();
        let e_tag = fields
            .list(1, |fields| fields.text().map(str::to_owned))?
            .pop();
        let attributes = fields.list(Description::MAX_ATTRIBUTE_BYTES / 4, |fields| {
            Some((fields.text()?.to_owned(), fields.text()?.to_owned()))
        })?;
        let entry = Self {
            version,
            description: Description {
                name: Name::new(name)?,
                kind,
                mode,
                modified,
                attributes: attributes.into_iter().collect(),
            },
            checksum,
            source,
            e_tag,
            pieces: fields.list(Self::MAX_PIECES, piece)?,
        };
        fields.end()?;
        (entry.size() <= Geometry::MAX_LENGTH).then_some(entry)
    }
}

fn time(fields: &mut Fields<'_>) -> Option<Timestamp> {
    let (seconds, nanos) = (fields.signed()?, fields.number()?);
    Some(Timestamp { seconds, nanos })
}

fn piece(fields: &mut Fields<'_>) -> Option<Piece> {
    let piece = Piece {
        extent: fields.extent()?,
        offset: fields.number()?,
        length: fields.number()?,
    };
    (piece.offset.checked_add(piece.length)? <= Geometry::MAX_LENGTH).then_some(piece)
}

/// An extent that some object has a piece of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ExtentRecord {
    pub pack: bool,
    /// Whether a repair has found some of it beyond recovery.
    pub lost: bool,
    /// Bytes of content, less a pack's index.
    pub length: u64,
    /// The pieces that entries have of it, and their bytes. With the last of them it is retired.
    pub pieces: u64,
    pub live_bytes: u64,
    /// `None` stands for the [first](super::Roster::first) one of the store.
    pub placement: Option<Placement>,
}

impl ExtentRecord {
    /// An extent that no entry has a piece of yet.
    pub fn new(pack: bool, length: u64) -> Self {
        Self {
            pack,
            lost: false,
            length,
            pieces: 0,
            live_bytes: 0,
            placement: None,
        }
    }

    /// Whether rewriting it would give back more than it copies.
    pub fn is_mostly_dead(&self) -> bool {
        self.pack && self.live_bytes < self.length.saturating_sub(self.live_bytes)
    }

    pub fn to_value(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let flags = u64::from(self.pack) | u64::from(self.lost) << 1;
        for number in [flags, self.length, self.pieces, self.live_bytes] {
            bytes.put_number(number);
        }
        match &self.placement {
            Some(placement) => {
                placement.put_nodes(&mut bytes);
                bytes.put_layout(placement.layout());
            }
            None => bytes.put_number(0),
        }
        bytes
    }

    pub fn parse(value: &[u8]) -> Option<Self> {
        let mut fields = Fields(value);
        let flags = fields.number::<u8>().filter(|&flags| flags < 4)?;
        let record = Self {
            pack: flags & 1 != 0,
            lost: flags & 2 != 0,
            length: fields.number()?,
            pieces: fields.number()?,
            live_bytes: fields.number()?,
            placement: match Placement::parse_nodes(&mut fields)? {
                none if none.is_empty() => None,
                nodes => Some(Placement::new(fields.text()?.parse().ok()?, nodes)?),
            },
        };
        fields.end()?;
        (record.length <= Geometry::MAX_LENGTH).then_some(record)
    }
}
