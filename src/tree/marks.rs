//! What the object of a directory says of where it came from, so that a later run can tell a disk that
//! is not mounted from a folder that was emptied.

use std::collections::BTreeMap;
use std::path::Path;

use super::source::Tree;
use super::walk::Directory;
use crate::ObjectInfo;

/// On the top of a tree: the path that it was stored from.
const SOURCE: &str = "lrrc-source";
/// [`ITSELF`] on a mount point. On the top of a tree it may also be the path of the mount that it lay in.
const MOUNT: &str = "lrrc-mount";
const ITSELF: &str = ".";
/// Two such paths fit among an object's attributes.
const LONGEST_PATH: usize = 2048;

pub(super) type Marks = BTreeMap<&'static str, String>;

pub(super) fn marks_of(tree: &Tree, name: &[u8], directory: Directory) -> Marks {
    let mut marks = Marks::new();
    if name == tree.prefix {
        let is_mount_below_root =
            |path: &&Path| path.parent().is_some() && tree.mounts.contains(*path);
        let above = tree.real.ancestors().find(is_mount_below_root);
        marks.extend(as_mark(&tree.real).map(|path| (SOURCE, path)));
        marks.extend(above.and_then(as_mark).map(|path| (MOUNT, path)));
    }
    if directory.is_mount_point {
        marks.insert(MOUNT, ITSELF.into());
    }
    marks
}

fn as_mark(path: &Path) -> Option<String> {
    path.to_str()
        .filter(|text| text.len() <= LONGEST_PATH)
        .map(str::to_owned)
}

pub(super) fn stored_marks(stored: &ObjectInfo) -> Marks {
    let mark = |key| Some((key, stored.attributes.get(key)?.clone()));
    [SOURCE, MOUNT].into_iter().filter_map(mark).collect()
}

pub(super) fn source_of(stored: &ObjectInfo) -> Option<&Path> {
    stored.attributes.get(SOURCE).map(Path::new)
}

/// Whether the directory was on a mount that has gone. `found` is what is at its path now, if anything.
pub(super) fn has_lost_mount(tree: &Tree, stored: &ObjectInfo, found: Option<Directory>) -> bool {
    match stored.attributes.get(MOUNT) {
        None => false,
        Some(mount) if mount == ITSELF => {
            let is_mounted = found.is_some_and(|found| found.is_mount_point);
            !is_mounted
        }
        // Disks get rearranged, so a mount above the tree is missed only if the tree is empty without it.
        Some(mount) => {
            let is_bare = found.is_some_and(|found| found.is_empty && !found.is_mount_point);
            is_bare
                && source_of(stored) == Some(&tree.real)
                && !tree.mounts.contains(Path::new(mount))
        }
    }
}
