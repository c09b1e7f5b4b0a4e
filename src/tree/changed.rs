//! Comparing what is on a file system with what is stored.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::{getegid, geteuid};

use super::report::NotKept;
use crate::shard::crc64;
use crate::store::checksum_of_start;
use crate::{ObjectInfo, ObjectKind, Store};

/// `None` for a pipe, socket or device.
pub(super) fn kind_of(found: &Metadata) -> Option<ObjectKind> {
    match found.file_type() {
        found if found.is_file() => Some(ObjectKind::File),
        found if found.is_dir() => Some(ObjectKind::Directory),
        found if found.is_symlink() => Some(ObjectKind::Symlink),
        _ => None,
    }
}

/// Whether kind, size, mode and time are those stored. The content may differ all the same.
pub(super) fn looks_like(stored: &ObjectInfo, found: &Metadata) -> bool {
    Some(stored.kind) == kind_of(found)
        && (found.is_dir() || stored.size == found.len())
        && stored.mode == found.mode() & 0o7777
        && found.modified().is_ok_and(|time| time == stored.modified)
}

/// Whether two objects have the same content and metadata.
pub(super) fn is_copy(a: &ObjectInfo, b: &ObjectInfo) -> bool {
    a.size == b.size
        && a.checksum == b.checksum
        && a.kind == b.kind
        && a.mode == b.mode
        && a.modified == b.modified
        && a.attributes == b.attributes
}

pub(super) fn has_target(stored: &ObjectInfo, link: &Path) -> bool {
    let target = fs::read_link(link);
    target.is_ok_and(|target| crc64(target.as_os_str().as_bytes()) == stored.checksum)
}

/// Reads `file` to tell whether it has the stored size and checksum. `store` may cancel that.
pub(super) fn has_content(stored: &ObjectInfo, file: &File, store: &Store) -> io::Result<bool> {
    let found = file.metadata()?;
    if !found.is_file() || found.len() != stored.size {
        return Ok(false);
    }
    let checksum = checksum_of_start(file, stored.size, || store.advance(0))?;
    Ok(checksum == Some(stored.checksum))
}

impl NotKept {
    pub(super) fn of(path: &Path, found: &Metadata) -> Self {
        let is_ours = found.uid() == geteuid().as_raw() && found.gid() == getegid().as_raw();
        Self {
            hard_links: usize::from(found.is_file() && found.nlink() > 1),
            owners: usize::from(!is_ours),
            extended_attributes: usize::from(has_extended_attributes(path)),
        }
    }
}

#[cfg(any(target_os = "linux", target_vendor = "apple"))]
fn has_extended_attributes(path: &Path) -> bool {
    /// The system puts these on every file, also on a restored one.
    const LABELS: [&[u8]; 2] = [b"security.selinux", b"com.apple.provenance"];
    let mut names = [0u8; 256];
    match rustix::fs::llistxattr(path, &mut names[..]) {
        Ok(size) => (names[..size].split(|&byte| byte == 0))
            .any(|name| !name.is_empty() && !LABELS.contains(&name)),
        Err(error) => error == rustix::io::Errno::RANGE,
    }
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
fn has_extended_attributes(_: &Path) -> bool {
    false
}
