//! Making, finding and harming files. `tests/machine` uses this too.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Inverts some bytes of a file.
pub fn spoil(path: &Path, offset: u64, length: usize) {
    let mut options = fs::File::options();
    let file = options.read(true).write(true).open(path).unwrap();
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
    file.write_all_at(&bytes, offset).unwrap();
}

/// The shards of the node in `root`, largest first.
pub fn shards_in(root: &Path) -> Vec<PathBuf> {
    let mut files = files_below(&root.join("objects"));
    files.retain(|path| path.extension().is_some_and(|kind| kind == "shard"));
    files.sort_by_key(|path| std::cmp::Reverse(path.metadata().unwrap().len()));
    files
}

pub fn files_below(root: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(root).into_iter().flatten().flatten();
    let below = |path: PathBuf| {
        if path.is_dir() {
            files_below(&path)
        } else {
            vec![path]
        }
    };
    let mut files = Vec::from_iter(entries.flat_map(|entry| below(entry.path())));
    files.sort();
    files
}

pub type Image = BTreeMap<PathBuf, Vec<u8>>;

/// Every file below `root` with its bytes, but for the nodes' reserves and their notes of scrubs.
pub fn image(root: &Path) -> Image {
    let read = |path: PathBuf| {
        (
            path.strip_prefix(root).unwrap().into(),
            fs::read(&path).unwrap(),
        )
    };
    let is_compared = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy();
        !name.starts_with("lrrc-scrub") && !name.starts_with("lrrc-reserve-")
    };
    let files = files_below(root).into_iter();
    files.filter(is_compared).map(read).collect()
}
