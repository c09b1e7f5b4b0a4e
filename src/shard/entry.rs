//! What the catalog holds for each object: its entry.

use std::ops::Range;

use super::description::{Description, ObjectKind, Timestamp};
use super::file_stamp::FileStamp;
use super::geometry::Geometry;
use super::header::Manifest;
use super::history::{Kept, Moment};
use super::id::{ExtentId, Version};
use super::keys::EntryKey;
use super::name::Name;
use super::wire::{Fields, PutFields};

/// Some bytes of an extent's content. An empty piece ties an object to the pack that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// When it became current, if the store kept history then.
    pub since: Option<Moment>,
    /// Set if it is no longer current.
    pub kept: Option<Kept>,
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
            since: None,
            kept: None,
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

    pub fn key(&self) -> EntryKey {
        EntryKey {
            name: self.name().clone(),
            kept: self.kept.map(|kept| kept.id),
        }
    }

    pub fn was_current_at(&self, moment: Moment) -> bool {
        let had_begun = self.since <= Some(moment);
        let had_ended = self.kept.is_some_and(|kept| kept.until <= moment);
        had_begun && !had_ended
    }

    /// Whether it is a part of an upload, or the record of one.
    pub fn is_upload(&self) -> bool {
        self.name().as_bytes().starts_with(Name::UPLOADS.as_bytes())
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

    /// The entry as it is stored, without its name, which is the key.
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
        if let Some(Moment(since)) = self.since {
            bytes.put_number(since);
        }
        bytes
    }

    /// The value of its [key](Self::key) in the catalog.
    pub fn to_record(&self) -> Vec<u8> {
        let Some(kept) = self.kept else {
            return self.to_value();
        };
        let mut bytes = Vec::new();
        bytes.put_number(kept.until.0);
        bytes.put_number(kept.age);
        bytes.extend(self.to_value());
        bytes
    }

    pub fn parse_record(key: &EntryKey, value: &[u8]) -> Option<Self> {
        let mut fields = Fields(value);
        let kept = match key.kept {
            Some(id) => Some(Kept {
                id,
                until: Moment(fields.number()?),
                age: fields.number()?,
            }),
            None => None,
        };
        Some(Self {
            kept,
            ..Self::parse(key.name.as_bytes(), fields.0)?
        })
    }

    pub fn parse(name: &[u8], value: &[u8]) -> Option<Self> {
        let mut fields = Fields(value);
        let version = fields.version()?;
        let checksum = fields.word()?;
        let kind = ObjectKind::from_number(fields.number()?)?;
        let mode = fields.number()?;
        let modified = time(&mut fields)?;
        // An optional field is stored as a list of at most one.
        let source = fields.list(1, file_stamp)?.pop();
        let e_tag = fields.list(1, Fields::text)?.pop().map(str::to_owned);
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
            since: if fields.is_empty() {
                None
            } else {
                Some(Moment(fields.number()?))
            },
            kept: None,
        };
        fields.end()?;
        (entry.size() <= Geometry::MAX_LENGTH).then_some(entry)
    }
}

fn time(fields: &mut Fields<'_>) -> Option<Timestamp> {
    Some(Timestamp {
        seconds: fields.signed()?,
        nanos: fields.number()?,
    })
}

fn file_stamp(fields: &mut Fields<'_>) -> Option<FileStamp> {
    Some(FileStamp {
        inode: fields.number()?,
        changed: time(fields)?,
    })
}

fn piece(fields: &mut Fields<'_>) -> Option<Piece> {
    let piece = Piece {
        extent: fields.extent()?,
        offset: fields.number()?,
        length: fields.number()?,
    };
    (piece.offset.checked_add(piece.length)? <= Geometry::MAX_LENGTH).then_some(piece)
}
