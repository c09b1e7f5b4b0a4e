//! The bytes on a node: file names, markers, shard metadata, packet positions and checksums.
//!
//! `docs/format.md` is the specification; this folder encodes and parses it and does no I/O.
//! It may import `code`.

mod checksum;
mod geometry;
mod header;
mod id;
mod marker;
mod name;

pub(crate) use checksum::{CHECKSUM_BYTES, Seal, Shift, crc64, crc64_of_parts, shifted};
pub(crate) use geometry::{Cut, Geometry};
pub use header::ObjectKind;
pub(crate) use header::{Description, Header, Manifest, Timestamp};
pub(crate) use id::{FileName, Key, Role, StoreId, Version};
pub(crate) use marker::Marker;
pub use name::Name;

/// The version of the stored format that this build writes, and the newest that it reads.
pub(crate) const FORMAT: u32 = 1;

/// Why stored bytes could not be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParseError {
    /// The bytes are not what was written.
    Damaged,
    /// The bytes are intact, in this later format. They must be neither used nor "repaired".
    Newer(u32),
}

impl ParseError {
    /// Accepts the format version found in bytes whose checksum held.
    fn check_format(format: u32) -> Result<(), Self> {
        match format {
            0 => Err(Self::Damaged),
            FORMAT => Ok(()),
            newer => Err(Self::Newer(newer)),
        }
    }
}
