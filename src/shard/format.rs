//! The version of the stored format, and the two ways in which stored bytes can fail to parse.

/// The newest version of the stored format, in which commits and markers have a roster.
pub(crate) const FORMAT: u32 = 3;
/// The version that brought the catalog. A file that needs nothing newer is still written in it.
pub(crate) const CATALOG_FORMAT: u32 = 2;

/// Why stored bytes could not be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParseError {
    /// The bytes are not what was written.
    Damaged,
    /// The bytes are intact, and a later release wrote them: in this later format, or with a layout
    /// or a feature that this one lacks. They must be neither used nor "repaired".
    Newer(u32),
}

impl ParseError {
    /// Accepts the format version found in bytes whose checksum held.
    pub(super) fn check_format(format: u32) -> Result<(), Self> {
        match format {
            0 => Err(Self::Damaged),
            1..=FORMAT => Ok(()),
            newer => Err(Self::Newer(newer)),
        }
    }
}
