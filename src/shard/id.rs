//! What identifies a store, a write and an extent, and the file names made of them.

use std::fmt;
use std::str::FromStr;

/// A random number that tells one store's nodes from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoreId(pub [u8; 16]);

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for StoreId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// How the names of an extent's files begin, which chooses their folder on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key(pub [u8; 16]);

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// One write: of an object, an extent or a commit. The counter orders writes, and the random id
/// keeps apart two that drew the same counter without seeing each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Version {
    pub counter: u64,
    pub id: u64,
}

impl Version {
    /// Accepts only what `Display` writes, so a file never goes by two names.
    fn parse(text: &str) -> Option<Self> {
        let (counter, id) = text.split_once('-')?;
        let plain = is_hex(counter) && !counter.starts_with('0') && is_hex(id) && id.len() == 16;
        plain.then_some(Self {
            counter: counter.parse().ok()?,
            id: u64::from_str_radix(id, 16).ok()?,
        })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}", self.counter, self.id)
    }
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
}

/// Coded content with one shard on each of n nodes: a large object, a part of one, or a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ExtentId {
    pub key: Key,
    pub version: Version,
}

impl ExtentId {
    /// The extent of a write in this format, whose key is its id and eight zero bytes.
    pub fn new(version: Version) -> Self {
        let key = Key((u128::from(version.id) << 64).to_be_bytes());
        Self { key, version }
    }

    /// The first byte of its key, which names its folder on a node.
    pub fn folder(self) -> u8 {
        self.key.0[0]
    }

    /// No extent in `folder` sorts before this.
    pub fn start_of_folder(folder: u8) -> Self {
        let id = u64::from(folder) << 56;
        Self {
            version: Version::default(),
            ..Self::new(Version { counter: 0, id })
        }
    }

    /// Sorts extents about as they lie on a disk: by folder, and then in the order of writing.
    pub fn disk_order(self) -> (u8, Version, Key) {
        (self.folder(), self.version, self.key)
    }

    pub fn file(self, role: Role) -> FileName {
        FileName { extent: self, role }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (key, version) = text.split_once('-')?;
        (key.len() == 32 && is_hex(key)).then_some(Self {
            key: Key(u128::from_str_radix(key, 16).ok()?.to_be_bytes()),
            version: Version::parse(version)?,
        })
    }
}

impl fmt::Display for ExtentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.key, self.version)
    }
}

/// What one of an extent's files is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Shard,
    /// A shard that a repair is writing. Format 1 wrote every shard so, and on buckets left it so.
    Staged,
    /// Format 1: an empty file that commits its version, on a node that cannot rename.
    Commit,
    /// Format 1: an empty file that commits its version as a delete.
    Deleted,
}

impl Role {
    const ALL: [Self; 4] = [Self::Shard, Self::Staged, Self::Commit, Self::Deleted];

    pub fn holds_packets(self) -> bool {
        matches!(self, Self::Shard | Self::Staged)
    }

    fn extension(self) -> &'static str {
        match self {
            Self::Shard => "shard",
            Self::Staged => "staged",
            Self::Commit => "commit",
            Self::Deleted => "deleted",
        }
    }
}

/// The name of a file that belongs to an extent: `KEY-COUNTER-ID.ROLE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileName {
    pub extent: ExtentId,
    pub role: Role,
}

impl FileName {
    pub fn parse(text: &str) -> Option<Self> {
        let (stem, extension) = text.split_once('.')?;
        let role = Role::ALL
            .into_iter()
            .find(|role| role.extension() == extension)?;
        Some(ExtentId::parse(stem)?.file(role))
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.extent, self.role.extension())
    }
}

/// The name of a file of the catalog: `00-COUNTER-ID.KIND`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CatalogFile {
    Commit(Version),
    Run(Version),
    /// An empty file that shows later writers the counter of a write that has begun.
    Intent(Version),
    /// A commit or a run that is being copied to this node.
    Staged(Version),
}

impl CatalogFile {
    /// How all their names begin. It gives them one folder, which new extents keep out of.
    pub const PREFIX: &str = "00-";

    pub fn parse(text: &str) -> Option<Self> {
        let (version, kind) = text.strip_prefix(Self::PREFIX)?.split_once('.')?;
        let kind = match kind {
            "commit" => Self::Commit,
            "run" => Self::Run,
            "intent" => Self::Intent,
            "staged" => Self::Staged,
            _ => return None,
        };
        Version::parse(version).map(kind)
    }

    pub fn version(self) -> Version {
        match self {
            Self::Commit(id) | Self::Run(id) | Self::Intent(id) | Self::Staged(id) => id,
        }
    }
}

impl fmt::Display for CatalogFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self::Commit(_) => "commit",
            Self::Run(_) => "run",
            Self::Intent(_) => "intent",
            Self::Staged(_) => "staged",
        };
        write!(f, "{}{}.{kind}", Self::PREFIX, self.version())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::Name;

    #[test]
    fn a_file_name_has_one_spelling() {
        let good = "ba7816bf8f01cfea414140de5dae2223-12-00000000000000ff.shard";
        let parsed = FileName::parse(good).unwrap();
        assert_eq!(parsed.extent.key, Key::of(&Name::new(b"abc").unwrap()));
        assert_eq!(parsed.to_string(), good);
        for (from, to) in [
            ("-12", "-012"),
            ("-12", "-+12"),
            ("ba", "BA"),
            ("rd", "rd~"),
        ] {
            assert_eq!(FileName::parse(&good.replace(from, to)), None);
        }
    }
}
