use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use lrrc::{Layout, NodeId, Store, StoreOptions, VerifyOptions};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::TempDir;

pub const LAYOUTS: [&str; 5] = ["exact", "mbr", "rs:4+2", "exact:8,5,3,1", "mbr:7,4,3,1"];

pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn node(number: usize) -> NodeId {
    NodeId::new(number).unwrap()
}

/// Every set of `size` numbers from 1 to `n`.
pub fn subsets(n: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0u32..1 << n).filter(move |mask| mask.count_ones() as usize == size);
    masks.map(move |mask| (1..=n).filter(|i| mask >> (i - 1) & 1 == 1).collect())
}

/// Every file below a directory, by its path from there.
pub type Image = BTreeMap<PathBuf, Vec<u8>>;

pub fn image(root: &Path) -> Image {
    let (mut files, mut pending) = (Image::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        match fs::read_dir(&path) {
            Ok(entries) => pending.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => {
                _ = files.insert(
                    path.strip_prefix(root).unwrap().into(),
                    fs::read(&path).unwrap(),
                )
            }
        }
    }
    files
}

/// Makes `root` hold the files of `image` and no others.
pub fn restore(image: &Image, root: &Path) {
    let _ = fs::remove_dir_all(root);
    for (path, bytes) in image {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
    }
}

pub struct Vault {
    pub dir: TempDir,
    pub store: Store,
    pub options: StoreOptions,
}

impl Vault {
    pub fn new(layout: &str) -> Self {
        Self::with(layout, StoreOptions::new())
    }

    /// Small packets put many stripes and groups into little data.
    pub fn with_packets(layout: &str, bytes: usize) -> Self {
        Self::with(layout, StoreOptions::new().packet_bytes(bytes))
    }

    pub fn with(layout: &str, options: StoreOptions) -> Self {
        let (dir, options) = (TempDir::new().unwrap(), options.sync(false));
        let layout: Layout = layout.parse().unwrap();
        let store = options.create(dir.path(), Some(layout), &[]).unwrap();
        Self {
            dir,
            store,
            options,
        }
    }

    pub fn node_dir(&self, number: usize) -> PathBuf {
        self.dir.path().join(format!("node-{number}"))
    }

    pub fn lose(&self, number: usize) {
        fs::remove_dir_all(self.node_dir(number)).unwrap();
    }

    pub fn without(&self, numbers: impl IntoIterator<Item = usize>) -> Store {
        let options = self.options.clone().without(numbers.into_iter().map(node));
        options.open(self.dir.path()).unwrap()
    }

    pub fn only(&self, kept: &[usize]) -> Store {
        self.without((1..=self.store.layout().n()).filter(|number| !kept.contains(number)))
    }

    /// The files of extents on a node, sorted.
    pub fn files(&self, number: usize) -> Vec<PathBuf> {
        let within = |dir: &Path| {
            let entries = fs::read_dir(dir).into_iter().flatten();
            Vec::from_iter(entries.map(|entry| entry.unwrap().path()))
        };
        let fans = within(&self.node_dir(number).join("objects"));
        let mut files = Vec::from_iter(fans.iter().flat_map(|fan| within(fan)));
        files.retain(|file| !file.parent().unwrap().ends_with("00"));
        files.sort();
        files
    }

    pub fn contents(&self, number: usize) -> Vec<(PathBuf, Vec<u8>)> {
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        self.files(number).into_iter().map(read).collect()
    }

    #[track_caller]
    pub fn assert_healthy(&self) {
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        assert!(
            health.is_healthy() && health.leftover_files == 0,
            "{health:#?}"
        );
    }
}
