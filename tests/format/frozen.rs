//! The stores that releases have written, which every later release must open. Never write to them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use lrrc::{Store, StoreOptions};
use tempfile::TempDir;

use crate::common::Vault;

/// Contents by name.
pub type Objects = BTreeMap<Vec<u8>, Vec<u8>>;

/// A store by its path from `tests`.
pub fn frozen(store: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests")
        .join(store)
}

/// The paths of all files below a directory, sorted.
pub fn files(directory: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => paths.extend(files(&entry.path())),
            false => paths.push(entry.path()),
        }
    }
    paths.sort();
    paths
}

/// A copy to work on.
pub fn copy_of(store: &Path, options: StoreOptions) -> Vault {
    let (dir, options) = (TempDir::new().unwrap(), options.sync(false));
    for path in files(store) {
        let copy = dir.path().join(path.strip_prefix(store).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        // The reserves are never read, and are most of a small store's bytes.
        match path.to_string_lossy().contains("lrrc-reserve-") {
            true => fs::hard_link(path, copy).unwrap(),
            false => _ = fs::copy(path, copy).unwrap(),
        }
    }
    let store = options.open(dir.path()).unwrap();
    Vault {
        dir,
        store,
        options,
    }
}

#[track_caller]
pub fn everything(store: &Store) -> Objects {
    let (snapshot, mut objects) = (store.snapshot().unwrap(), Objects::new());
    for info in snapshot.list("").unwrap().objects {
        let content = snapshot.object(&info.name).and_then(|o| o.read_range(..));
        objects.insert(info.name.as_bytes().to_vec(), content.unwrap());
    }
    objects
}
