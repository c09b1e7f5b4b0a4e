//! What the catalog holds for each extent.

use super::geometry::Geometry;
use super::placement::Placement;
use super::wire::{Fields, PutFields};

/// An extent that some object has a piece of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ExtentRecord {
    pub pack: bool,
    /// Whether a repair has found some of it beyond recovery.
    pub lost: bool,
    /// Bytes of content, less a pack's index.
    pub length: u64,
    /// How many pieces entries have of it. With the last of them it is retired.
    pub pieces: u64,
    /// The bytes in those pieces.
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
