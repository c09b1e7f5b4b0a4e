//! The plain decoder reads what this release writes.

use std::fs;

use lrrc::{ObjectKind, PutOptions, Source, Store};

use crate::common::Vault;
use crate::frozen::Objects;
use crate::support::{assert_both_read, content, lose_all_that_may_be_lost, repair, time};

pub const LAYOUTS: [&str; 5] = ["exact", "mbr", "rs:4+2", "msr:4+2", "regen:7,4,5,3"];

/// With these, an object of over 4 KiB has an extent of its own.
pub const PACKET_BYTES: usize = 64;

/// Enough names for a run of two levels, in batches whose runs are merged.
const BATCHES: u64 = 3;
const BATCH: u64 = 50;

fn numbered(number: u64) -> (String, Vec<u8>) {
    (format!("many/{number:03}"), content(number, number % 23))
}

fn is_deleted(number: u64) -> bool {
    number % 50 == 7
}

/// A history that uses every part of format 2. The frozen stores have it, so it must not change.
pub fn write_history(store: &Store) {
    store.put("replaced", content(7, 4200)).unwrap();
    for first in (0..BATCHES).map(|batch| batch * BATCH) {
        let batch = store.batch().unwrap();
        for (name, content) in (first..first + BATCH).map(numbered) {
            let source = Source::Bytes(&content);
            batch.put(name, source, &PutOptions::new()).unwrap();
        }
        batch.finish().unwrap();
    }
    let options = PutOptions::new().attribute("a", "").attribute("é", "blue");
    let options = options.mode(0o600).modified(time((-1_000_000, 5)));
    let large = Source::Bytes(&content(8, 19_001));
    store.put_with("large", large, &options).unwrap();
    store.put("replaced", content(9, 700)).unwrap();
    store.put(b"odd \xff\n", "").unwrap();
    for (name, kind, content) in [
        ("folder/", ObjectKind::Directory, ""),
        ("folder/link", ObjectKind::Symlink, "../large"),
    ] {
        let (source, options) = (Source::Bytes(content.as_bytes()), options.clone());
        store.put_with(name, source, &options.kind(kind)).unwrap();
    }
    for number in (0..BATCHES * BATCH).filter(|&number| is_deleted(number)) {
        store.delete(numbered(number).0).unwrap();
    }
}

/// What [`write_history`] leaves.
pub fn history_objects() -> Objects {
    let mut objects = Objects::from([
        (b"large".to_vec(), content(8, 19_001)),
        (b"replaced".to_vec(), content(9, 700)),
        (b"odd \xff\n".to_vec(), Vec::new()),
        (b"folder/".to_vec(), Vec::new()),
        (b"folder/link".to_vec(), b"../large".to_vec()),
    ]);
    let kept = (0..BATCHES * BATCH).filter(|&number| !is_deleted(number));
    objects.extend(kept.map(numbered).map(|(name, bytes)| (name.into(), bytes)));
    objects
}

#[test]
fn packs_runs_and_deletes_whole_rebuilt_and_degraded() {
    for layout in LAYOUTS {
        let vault = Vault::with_packets(layout, PACKET_BYTES);
        assert_both_read(&vault, &Objects::new());
        write_history(&vault.store);
        let decoded = assert_both_read(&vault, &history_objects());
        assert!(decoded.run_levels >= 2 && decoded.deletes > 0 && decoded.packs > 1);

        vault.lose(vault.store.layout().n());
        repair(&vault);
        lose_all_that_may_be_lost(&vault);
        assert_both_read(&vault, &history_objects());
    }
}

#[test]
fn files_with_the_default_packets() {
    for layout in ["exact", "rs:2+1", "msr:2+2"] {
        let (vault, mut objects) = (Vault::new(layout), Objects::new());
        for (name, size) in [("packed", 70_000), ("large", 600_000)] {
            let (file, content) = (vault.dir.path().join(name), content(6, size));
            fs::write(&file, &content).unwrap();
            vault.store.put_file(name, file).unwrap();
            objects.insert(name.into(), content);
        }
        vault.lose(1);
        assert_both_read(&vault, &objects);
    }
}

#[test]
fn a_node_of_a_clone_that_is_ahead_is_not_followed() {
    let vault = Vault::new("exact");
    vault.store.put("name", "ours").unwrap();
    let clone = crate::frozen::copy_of(vault.dir.path(), vault.options.clone());
    clone.store.put("name", "the clone's").unwrap();
    vault.lose(1);
    fs::rename(clone.node_dir(1), vault.node_dir(1)).unwrap();
    assert_both_read(&vault, &[(b"name".to_vec(), b"ours".to_vec())].into());
}
