//! The keys of the catalog. Those of one kind sort as extents do, or as names do.

use std::cmp::Ordering;

use super::id::{ExtentId, Key, Version};
use super::name::Name;

pub const DOUBTS: &[u8] = b"d";
pub const EXTENTS: &[u8] = b"e";
pub const KEPT: &[u8] = b"h";
pub const OBJECTS: &[u8] = b"o";

/// Ends the name in the key of a kept version, and sorts before whatever else could follow it.
const END_OF_NAME: [u8; 2] = [0, 0];
const ZERO_IN_NAME: [u8; 2] = [0, 1];

/// The key of an object, or how those of all names with this prefix begin.
pub fn object(name: &[u8]) -> Vec<u8> {
    [OBJECTS, name].concat()
}

/// How the keys of the kept versions of all names with this prefix begin.
pub fn kept(prefix: &[u8]) -> Vec<u8> {
    let parts = Vec::from_iter(prefix.split(|&byte| byte == 0));
    [KEPT, &parts.join(&ZERO_IN_NAME[..])].concat()
}

/// How the keys of the kept versions of exactly this name begin.
pub fn kept_of(name: &Name) -> Vec<u8> {
    [&kept(name.as_bytes())[..], &END_OF_NAME].concat()
}

pub fn extent(ExtentId { key, version }: ExtentId) -> Vec<u8> {
    [EXTENTS, &key.0, sortable(version).as_flattened()].concat()
}

pub fn to_extent(key: &[u8]) -> Option<ExtentId> {
    let (key, rest) = key.strip_prefix(EXTENTS)?.split_first_chunk()?;
    Some(ExtentId {
        key: Key(*key),
        version: to_version(rest)?,
    })
}

fn sortable(version: Version) -> [[u8; 8]; 2] {
    [version.counter, version.id].map(u64::to_be_bytes)
}

fn to_version(bytes: &[u8]) -> Option<Version> {
    let (counter, id) = bytes.split_first_chunk()?;
    Some(Version {
        counter: u64::from_be_bytes(*counter),
        id: u64::from_be_bytes(id.try_into().ok()?),
    })
}

/// Names one entry: the current one of a name, or one that is kept.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct EntryKey {
    pub name: Name,
    pub kept: Option<Version>,
}

impl EntryKey {
    pub fn current(name: &Name) -> Self {
        Self {
            name: name.clone(),
            kept: None,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        match self.kept {
            Some(id) => [&kept_of(&self.name), sortable(id).as_flattened()].concat(),
            None => object(self.name.as_bytes()),
        }
    }

    pub fn parse(key: &[u8]) -> Option<Self> {
        if let Some(name) = key.strip_prefix(OBJECTS) {
            return Some(Self {
                name: Name::new(name)?,
                kept: None,
            });
        }
        let (rest, id) = key.strip_prefix(KEPT)?.split_last_chunk::<16>()?;
        let mut parts = rest.strip_suffix(&END_OF_NAME)?.split(|&byte| byte == 0);
        let mut name = parts.next()?.to_vec();
        for part in parts {
            name.push(0);
            name.extend(part.strip_prefix(&ZERO_IN_NAME[1..])?);
        }
        Some(Self {
            name: Name::new(&name)?,
            kept: Some(to_version(id)?),
        })
    }
}

/// By name, and then from the oldest version to the current one.
impl Ord for EntryKey {
    fn cmp(&self, other: &Self) -> Ordering {
        let age = |key: &Self| (key.kept.is_none(), key.kept);
        self.name
            .cmp(&other.name)
            .then_with(|| age(self).cmp(&age(other)))
    }
}

impl PartialOrd for EntryKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_of_kept_versions_read_back_and_sort_as_their_names_do() {
        let names: [&[u8]; 7] = [b"\0", b"a", b"a\0", b"a\0\0", b"a\0\x01", b"a\x01", b"a/b"];
        let keys = names.into_iter().flat_map(|name| {
            [1, 256, u64::MAX].map(|counter| EntryKey {
                name: Name::new(name).unwrap(),
                kept: Some(Version { counter, id: 0 }),
            })
        });
        let keys = Vec::from_iter(keys);
        assert!(keys.is_sorted() && keys.is_sorted_by_key(EntryKey::to_bytes));
        for key in keys {
            assert_eq!(EntryKey::parse(&key.to_bytes()), Some(key));
        }
    }
}
