//! What is mounted where, and what should be.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{CLAIMS, LOCK};

/// One line of a table of mounts.
#[derive(Debug, PartialEq, Eq)]
struct Mount {
    source: PathBuf,
    point: PathBuf,
    /// Whether it is an automounter's own line, which is there whether the disk is or not.
    is_trigger: bool,
}

/// Reads a table in the form of `/etc/fstab`. One that is absent is empty.
fn read_table(path: &str) -> Vec<Mount> {
    parse_table(&fs::read(path).unwrap_or_default())
}

fn parse_table(text: &[u8]) -> Vec<Mount> {
    let parse_line = |line: &[u8]| {
        let mut fields = line
            .split(u8::is_ascii_whitespace)
            .filter(|field| !field.is_empty());
        let source = fields.next().filter(|field| !field.starts_with(b"#"))?;
        Some(Mount {
            source: unescape(source),
            point: unescape(fields.next()?),
            is_trigger: fields.next() == Some(b"autofs"),
        })
    };
    let lines = text.split(|&byte| byte == b'\n');
    lines.filter_map(parse_line).collect()
}

/// A space in a field is written `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match *field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a - b'0') * 64 + (b - b'0') * 8 + (c - b'0'), &field[4..])
            }
            [byte, ..] => (byte, &field[1..]),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

/// The number of the block device that is mounted at `path` or above it. Btrfs needs this, since
/// it gives each subvolume a number of its own that belongs to no device.
pub(super) fn mounted_device(path: &Path) -> Option<u64> {
    let path = path.canonicalize().ok()?;
    let mounts = read_table("/proc/self/mounts").into_iter();
    let above = mounts.filter(|mount| path.starts_with(&mount.point));
    let nearest = above.max_by_key(|mount| mount.point.as_os_str().len())?;
    let device = fs::metadata(nearest.source).ok()?.rdev();
    (device != 0).then_some(device)
}

/// Whether `directory`, which lies in a store's own and holds no node, looks like the place of a
/// disk that is not mounted. Rebuilding a node there would fill the disk underneath.
///
/// False while something is mounted on it: that is a new disk, ready for its node.
pub(crate) fn is_bare_mount_point(directory: &Path) -> bool {
    let store = directory.parent().map(|store| Path::new(".").join(store));
    let store = store.and_then(|store| store.canonicalize().ok());
    let (Some(store), Some(name)) = (store, directory.file_name()) else {
        return false;
    };
    let directory = store.join(name);
    let mounted = mount_points_in(&store);
    if mounted.contains(&directory) {
        return false;
    }
    let fstab = read_table("/etc/fstab");
    if fstab.iter().any(|mount| mount.point == directory) {
        return true;
    }
    let number = name.to_str().and_then(|name| name.strip_prefix("node-"));
    let made_by_lrrc = number.is_some_and(|number| number.parse::<u16>().is_ok());
    match fs::read_dir(&directory) {
        Ok(entries) => {
            let mut names = entries.flatten().map(|entry| entry.file_name());
            let empty = names.all(|name| name == LOCK || name == CLAIMS);
            empty && (!made_by_lrrc || !mounted.is_empty())
        }
        // An automounter takes the directory away with the disk.
        Err(_) => !made_by_lrrc && !mounted.is_empty(),
    }
}

/// Every place on which something is mounted. There are none where the system has no table.
pub(crate) fn mount_points() -> BTreeSet<PathBuf> {
    let table = read_table("/proc/self/mounts").into_iter();
    table
        .filter(|mount| !mount.is_trigger)
        .map(|mount| mount.point)
        .collect()
}

/// The entries of `folder` on which something is mounted.
fn mount_points_in(folder: &Path) -> Vec<PathBuf> {
    // The table also knows bind mounts, and reading it cannot hang on a dead disk.
    let table = read_table("/proc/self/mounts");
    if !table.is_empty() {
        let points = table.into_iter().map(|mount| mount.point);
        return Vec::from_iter(points.filter(|point| point.parent() == Some(folder)));
    }
    let device = |path: &Path| fs::symlink_metadata(path).map(|found| found.dev()).ok();
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let paths = entries.map(|entry| entry.path());
    Vec::from_iter(paths.filter(|path| device(path) != device(folder)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_comments_gaps_and_escapes() {
        let text = b"# /dev/old /old ext4\n\n  UUID=1\t/my\\040disks/d1/  xfs nofail 0 2\nshort\n";
        let mount = Mount {
            source: "UUID=1".into(),
            point: "/my disks/d1".into(),
            is_trigger: false,
        };
        assert_eq!(parse_table(text), [mount]);
    }

    #[test]
    fn an_empty_directory_is_a_mount_point_unless_lrrc_named_it() {
        let store = tempfile::tempdir().unwrap();
        for folder in ["d1", "node-2", "d3/objects"] {
            fs::create_dir_all(store.path().join(folder)).unwrap();
        }
        let bare = |name: &str| is_bare_mount_point(&store.path().join(name));
        assert!(bare("d1"));
        assert!(!bare("node-2") && !bare("d3") && !bare("absent"));
    }
}
