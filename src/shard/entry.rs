//! What the catalog holds: an entry for each object, and a record for each extent.

use std::fs::Metadata;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use super::description::{Description, ObjectKind, Timestamp};
use super::geometry::Geometry;
use super::header::Manifest;
use super::history::{Kept, Moment};
use super::id::{ExtentId, Version};
use super::keys::EntryKey;
use super::name::Name;
use super::placement::Placement;
use super::wire::{Fields, PutFields};

/// What tells a file from one that was put in its place, or rewritten with its time set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

    /// How long it will be until any change to `file` must give it another stamp. A file system's
    /// clock moves in steps, and a second change within one step leaves no trace.
    pub fn time_to_settle(file: &Metadata) -> Duration {
        const KERNEL_TICK: Duration = Duration::from_millis(12);
        const FAT_STEP: Duration = Duration::from_millis(2012);
        let Self { changed, .. } = Self::of(file);
        let step = if changed.nanos == 0 {
            FAT_STEP
        } else {
            KERNEL_TICK
        };
        // A file server's clock may be far ahead, and no wait would help with that.
        let left = (SystemTime::from(changed).checked_add(step))
            .map(|end| end.duration_since(SystemTime::now()));
        left.and_then(Result::ok)
            .filter(|&left| left <= 2 * step)
            .unwrap_or_default()
    }

    /// The stamp of a file that is about to be read, if any later change would show in it.
    pub fn if_settled(file: &Metadata) -> Option<Self> {
        Self::time_to_settle(file).is_zero().then(|| Self::of(file))
    }
}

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
        self.since <= Some(moment) && self.kept.is_none_or(|kept| moment < kept.until)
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

    /// About what rewriting it would copy. Entries that share a piece each count it as live.
    pub fn bytes_in_use(&self) -> u64 {
        self.live_bytes.min(self.length)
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
