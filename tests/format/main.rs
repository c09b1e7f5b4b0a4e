//! Stores of format version 1, which every release must open. Never write to `v1/`.
//!
//! Each holds `small`, `groups`, and a tombstone of `deleted`, which node 2 still has a shard of.
//! Node 3 has `small` as a bucket would, staged beside a commit file.
//! The six-node ones also hold a tree and some odd objects. The `mbr` ones were repaired five times.

mod decoder;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use lrrc::{
    Error, ObjectKind, PutOptions, RepairOptions, Source, Store, StoreOptions, TreeOptions,
    VerifyOptions,
};
use tempfile::TempDir;

const STORES: [&str; 5] = ["exact", "mbr", "rs", "exact-8", "mbr-7"];

fn content(seed: u64, size: u64) -> Vec<u8> {
    (0..size)
        .map(|i| ((i * i + seed * i + seed) % 251) as u8)
        .collect()
}

fn expected(store: &str) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut objects: Vec<(&[u8], _)> = vec![
        (b"small", content(1, 1000)),
        (b"groups", content(2, 19_001)),
    ];
    if !store.contains('-') {
        objects.push((b"empty", Vec::new()));
        objects.push((b"odd \xff\n", content(3, 1)));
        objects.push((b"tree/", Vec::new()));
        objects.push((b"tree/hollow/", Vec::new()));
        objects.push((b"tree/file", content(4, 300)));
        objects.push((b"tree/link", b"file".to_vec()));
    }
    objects
        .into_iter()
        .map(|(name, content)| (name.to_vec(), content))
        .collect()
}

fn frozen(store: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/format/v1")
        .join(store)
}

/// Every file below `root`, by its path from there.
fn image(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        match fs::read_dir(&path) {
            Ok(entries) => pending.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => {
                _ = files.insert(
                    path.strip_prefix(root).unwrap().into(),
                    fs::read(path).unwrap(),
                )
            }
        }
    }
    files
}

fn thawed(store: &str) -> TempDir {
    let copy = TempDir::new().unwrap();
    for (path, bytes) in image(&frozen(store)) {
        let path = copy.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    copy
}

fn open(directory: &TempDir) -> Store {
    StoreOptions::new().sync(false).open(directory).unwrap()
}

fn everything(store: &Store) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let names = store
        .list("")
        .unwrap()
        .objects
        .into_iter()
        .map(|info| info.name);
    names
        .map(|name| (name.as_bytes().to_vec(), store.get(&name).unwrap()))
        .collect()
}

fn lose(directory: &TempDir, nodes: impl IntoIterator<Item = usize>) {
    for node in nodes {
        fs::remove_dir_all(directory.path().join(format!("node-{node}"))).unwrap();
    }
}

#[test]
fn frozen_stores_open_verify_repair_and_take_new_objects() {
    for name in STORES {
        let copy = thawed(name);
        let store = open(&copy);
        assert!(everything(&store) == expected(name), "{name}");
        let health = store.verify(&VerifyOptions::new()).unwrap();
        let stale = Vec::from_iter(health.nodes.iter().map(|node| node.stale));
        assert!(health.objects.is_empty() && stale[1] == 1 && stale.iter().sum::<usize>() == 1);

        let bearable = store.layout().n() - store.layout().k();
        for lost in [3..4, 1..1 + bearable] {
            lose(&copy, lost);
            assert!(store.repair(&RepairOptions::new()).unwrap().is_complete());
            assert!(store.verify(&VerifyOptions::new()).unwrap().is_healthy());
        }
        store.put("new", "object").unwrap();
        store.delete("new").unwrap();
        lose(&copy, store.layout().k() + 1..=store.layout().n());
        assert!(everything(&store) == expected(name), "{name}");
    }
}

#[test]
fn frozen_metadata_and_trees_come_back() {
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_700_000_000, 123_456_789);
    for name in &STORES[..3] {
        let (copy, out) = (thawed(name), TempDir::new().unwrap());
        let (store, tree) = (open(&copy), out.path().join("tree"));
        let info = store.stat("small").unwrap();
        assert_eq!(
            (info.kind, info.mode, info.modified),
            (ObjectKind::File, 0o600, time)
        );
        assert_eq!(
            info.attributes,
            [("a".into(), "".into()), ("colour".into(), "blue".into())].into()
        );
        assert!(
            store
                .get_tree("tree", &tree, &TreeOptions::new())
                .unwrap()
                .is_complete()
        );
        assert!(tree.join("hollow").is_dir() && tree.join("link").is_symlink());
        assert_eq!(fs::read(tree.join("link")).unwrap(), content(4, 300));
    }
}

#[test]
fn this_release_rebuilds_frozen_shards_byte_for_byte() {
    // Node 6 of the `mbr` stores was the last to be repaired, so its plan is replayed.
    for name in STORES {
        let copy = thawed(name);
        lose(&copy, [6]);
        let options = RepairOptions::new().nodes(lrrc::NodeId::new(6));
        assert!(open(&copy).repair(&options).unwrap().is_complete());
        let shards = |store: &Path| {
            let mut files = image(&store.join("node-6"));
            files.retain(|path, _| path.extension().is_some_and(|role| role == "shard"));
            files
        };
        assert!(shards(copy.path()) == shards(&frozen(name)), "{name}");
    }
}

#[test]
fn the_plain_decoder_reads_frozen_stores_whole_or_degraded() {
    for name in STORES {
        assert!(
            decoder::read_store(&frozen(name)) == Ok(expected(name)),
            "{name}"
        );
        let copy = thawed(name);
        let layout = open(&copy).layout();
        lose(&copy, 1..=layout.n() - layout.k());
        assert!(
            decoder::read_store(copy.path()) == Ok(expected(name)),
            "{name}"
        );
    }
}

#[test]
fn the_plain_decoder_reads_what_this_release_writes() {
    for name in STORES {
        let (copy, mut objects) = (thawed(name), expected(name));
        let (large, options) = (content(6, 600_000), PutOptions::new().attribute("k", "v"));
        open(&copy)
            .put_with("large", Source::Bytes(&large), &options)
            .unwrap();
        objects.insert(b"large".to_vec(), large);
        lose(&copy, [1]);
        assert!(decoder::read_store(copy.path()) == Ok(objects), "{name}");
    }
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let edits: [fn(&Path, &mut Vec<u8>); 3] = [
        |path, bytes| {
            if path.ends_with("lrrc.toml") {
                *bytes = b"format = 3\nshelves = []\n".to_vec();
            }
        },
        |path, bytes| {
            if path.ends_with("node-3/lrrc-node") {
                let body = "lrrc-node 3\nanything at all\n";
                *bytes = format!(
                    "{body}crc64 {:016x}\n",
                    crc_fast::crc64_nvme(body.as_bytes())
                )
                .into();
            }
        },
        |path, bytes| {
            if path.starts_with("node-3") && bytes.starts_with(b"LRRCSHRD") {
                bytes[8] = 3;
                let end = usize::from(u16::from_le_bytes([bytes[12], bytes[13]])) - 8;
                let crc = crc_fast::crc64_nvme(&bytes[..end]);
                bytes[end..end + 8].copy_from_slice(&crc.to_le_bytes());
            }
        },
    ];
    for edit in edits {
        let copy = thawed("exact-8");
        for (path, mut bytes) in image(copy.path()) {
            edit(&path, &mut bytes);
            fs::write(copy.path().join(path), bytes).unwrap();
        }
        let before = image(&copy.path().join("node-3"));
        let repair = |store: Store| store.repair(&RepairOptions::new());
        let error = Store::open(&copy).and_then(repair).unwrap_err();
        assert!(
            matches!(error, Error::NewerFormat { format: 3, .. }),
            "{error}"
        );
        assert!(error.to_string().contains("upgrade"));
        let after = image(&copy.path().join("node-3"));
        let shards = before
            .iter()
            .filter(|(_, bytes)| bytes.starts_with(b"LRRCSHRD"));
        assert!(
            shards
                .into_iter()
                .all(|(path, bytes)| after.get(path) == Some(bytes))
        );
    }
}
