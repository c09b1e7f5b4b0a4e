//! What a writer says of an object.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::name::Name;

/// What an object stands for when it is written back to a file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectKind {
    /// A file, or plain data.
    #[default]
    File = 0,
    /// A directory. The content is empty.
    Directory = 1,
    /// A symbolic link. The content is its target.
    Symlink = 2,
}

impl ObjectKind {
    pub(super) fn from_number(number: u8) -> Option<Self> {
        let kinds = [Self::File, Self::Directory, Self::Symlink];
        kinds.get(usize::from(number)).copied()
    }
}

/// A time as it is stored: seconds since 1970, which may be negative, plus nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

const NANOS: i128 = 1_000_000_000;

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(NANOS) as i64,
            nanos: nanos.rem_euclid(NANOS) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = match time.seconds {
            ..0 => Self::UNIX_EPOCH.checked_sub(seconds),
            _ => Self::UNIX_EPOCH.checked_add(seconds),
        };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(Self::UNIX_EPOCH)
    }
}

/// What the writer says of an object, apart from its content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Description {
    pub name: Name,
    pub kind: ObjectKind,
    pub mode: u32,
    pub modified: Timestamp,
    pub attributes: BTreeMap<String, String>,
}

impl Description {
    /// The most that attributes may take, counting 4 bytes of lengths for each.
    pub const MAX_ATTRIBUTE_BYTES: usize = 8192;

    /// A file of which nothing is known but its name.
    pub fn bare(name: Name) -> Self {
        Self {
            name,
            kind: ObjectKind::File,
            mode: 0o600,
            modified: Timestamp::default(),
            attributes: BTreeMap::new(),
        }
    }

    pub fn attribute_bytes(&self) -> usize {
        let size = |(key, value): (&String, &String)| 4 + key.len() + value.len();
        self.attributes.iter().map(size).sum()
    }
}
