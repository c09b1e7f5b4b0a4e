//! `lrrc::backend` against `object_store`'s own suite, Parquet, and what neither covers.

mod behaviour;
mod parts;
mod suite;

use lrrc::StoreOptions;
use lrrc::backend::Backend;
use tempfile::TempDir;

/// A backend on six directories.
fn backend() -> (Backend, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let options = StoreOptions::new().sync(false);
    let store = options.open_or_create(directory.path(), None).unwrap();
    (Backend::new(store), directory)
}

fn remove_nodes(directory: &TempDir, numbers: &[usize]) {
    for number in numbers {
        std::fs::remove_dir_all(directory.path().join(format!("node-{number}"))).unwrap();
    }
}
