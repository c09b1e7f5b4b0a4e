//! What the files of format 1 have that later ones do not. They stay as they are after a migration.

use sha2::{Digest, Sha256};

use super::id::{ExtentId, Key, Role};
use super::name::Name;

impl Key {
    /// The key that format 1 gave to an object's files.
    pub fn of(name: &Name) -> Self {
        let digest = Sha256::digest(name.as_bytes());
        Self(std::array::from_fn(|i| digest[i]))
    }
}

impl ExtentId {
    /// Whether its key comes from its object's name. Format 1 wrote every object so, however small.
    pub fn has_named_key(self) -> bool {
        self != Self::new(self.version)
    }

    /// Whether a staged file may be its shard. Format 1 left them so on buckets, which cannot rename.
    pub fn may_stay_staged(self) -> bool {
        self.has_named_key()
    }

    /// The roles to try for its shard, in order. A repair may rename one between two tries.
    pub fn shard_roles(self) -> &'static [Role] {
        if self.may_stay_staged() {
            &[Role::Shard, Role::Staged, Role::Shard]
        } else {
            &[Role::Shard]
        }
    }

    /// The roles of all the files that its writer left.
    pub fn written_roles(self) -> &'static [Role] {
        if self.has_named_key() {
            &[Role::Shard, Role::Staged, Role::Commit]
        } else {
            &[Role::Shard]
        }
    }
}
