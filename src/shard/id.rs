//! What identifies a store, an object and a version, and the file names made of them.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use super::Name;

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

/// Stands for an object's name in file names, so that any name fits any file system or bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key(pub [u8; 16]);

impl Key {
    pub fn of(name: &Name) -> Self {
        let digest = Sha256::digest(name.as_bytes());
        Self(std::array::from_fn(|i| digest[i]))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// One write of an object. The counter orders writes; the random id keeps apart two that drew
/// the same counter without seeing each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Version {
    pub counter: u64,
    pub id: u64,
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}", self.counter, self.id)
    }
}

/// What a file says about its version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// A shard whose name commits its version.
    Shard,
    /// A shard, or an empty file ahead of a delete, that counts once its version is committed.
    Staged,
    /// An empty file that commits its version, on a node that cannot rename.
    Commit,
    /// An empty file that commits its version as a delete: a tombstone.
    Deleted,
}

impl Role {
    const ALL: [Self; 4] = [Self::Shard, Self::Staged, Self::Commit, Self::Deleted];

    fn extension(self) -> &'static str {
        match self {
            Self::Shard => "shard",
            Self::Staged => "staged",
            Self::Commit => "commit",
            Self::Deleted => "deleted",
        }
    }
}

/// The name of a file that belongs to an object: `KEY-COUNTER-ID.ROLE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileName {
    pub key: Key,
    pub version: Version,
    pub role: Role,
}

impl FileName {
    /// Accepts only what `Display` writes, so a file never goes by two names.
    pub fn parse(text: &str) -> Option<Self> {
        let (stem, extension) = text.split_once('.')?;
        let (key, version) = stem.split_once('-')?;
        let (counter, id) = version.split_once('-')?;
        let digits = |part: &str| part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
        if key.len() != 32 || id.len() != 16 || counter.starts_with('0') {
            return None;
        }
        [key, counter, id].into_iter().all(digits).then_some(())?;
        Some(Self {
            key: Key(u128::from_str_radix(key, 16).ok()?.to_be_bytes()),
            version: Version {
                counter: counter.parse().ok()?,
                id: u64::from_str_radix(id, 16).ok()?,
            },
            role: Role::ALL.into_iter().find(|r| r.extension() == extension)?,
        })
    }

    pub fn with_role(self, role: Role) -> Self {
        Self { role, ..self }
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}.{}", self.key, self.version, self.role.extension())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_name_has_one_spelling() {
        let good = "ba7816bf8f01cfea414140de5dae2223-12-00000000000000ff.shard";
        let parsed = FileName::parse(good).unwrap();
        assert_eq!(parsed.key, Key::of(&Name::new(b"abc").unwrap()));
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
