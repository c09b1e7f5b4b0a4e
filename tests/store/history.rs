//! Kept versions, on a clock that the tests move.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lrrc::{ErrorKind, MoveOptions, RepairOptions, StoreOptions, TreeOptions, VerifyOptions};
use tempfile::TempDir;

use crate::common::{Vault, bytes, image};

const DAY: u64 = 86_400;

struct Archive {
    vault: Vault,
    clock: Arc<AtomicU64>,
}

impl Archive {
    fn keeping(days: u64) -> Self {
        let clock = Arc::new(AtomicU64::new(20_000 * DAY));
        let options = StoreOptions::new()
            .packet_bytes(64)
            .clock_for_simulation(Arc::clone(&clock));
        let vault = Vault::with("rs:4+2", options);
        vault
            .store
            .set_keep(Duration::from_secs(days * DAY))
            .unwrap();
        Self { vault, clock }
    }

    /// Returns a time just after all that was written so far.
    fn pass(&self, days: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.clock.fetch_add(days * DAY, Relaxed) + 1)
    }

    fn repair(&self) {
        assert!(
            self.vault
                .store
                .repair(&RepairOptions::new())
                .unwrap()
                .is_complete()
        );
    }

    fn kept_versions(&self) -> u64 {
        self.vault
            .store
            .verify(&VerifyOptions::new().quick(true))
            .unwrap()
            .kept_versions
    }

    fn get(&self, name: &str, time: SystemTime) -> lrrc::Result<Vec<u8>> {
        self.vault
            .store
            .snapshot()?
            .as_of(time)?
            .object(name)?
            .read_range(..)
    }
}

/// Adds a file and edits one. On some nights it also renames, deletes or scrambles.
fn spend_day(tree: &Path, day: u64) {
    let folder = tree.join(format!("folder {}", day % 4));
    fs::create_dir_all(&folder).unwrap();
    let size = [300, 0, 40_000][day as usize % 3];
    fs::write(folder.join(format!("day {day}")), bytes(day, size)).unwrap();
    fs::write(tree.join("diary"), bytes(day, 2000)).unwrap();
    match day {
        20 => {
            for (path, content) in image(tree) {
                fs::write(tree.join(path), bytes(day, content.len())).unwrap();
            }
        }
        _ if day % 5 == 4 => fs::rename(folder, tree.join(format!("renamed {day}"))).unwrap(),
        _ if day % 7 == 6 => fs::remove_dir_all(folder).unwrap(),
        _ => {}
    }
}

#[test]
fn every_one_of_thirty_nights_comes_back_exactly() {
    let archive = Archive::keeping(31);
    let (vault, scratch) = (&archive.vault, TempDir::new().unwrap());
    let tree = scratch.path().join("tree");
    let (mut nights, mut moved) = (Vec::new(), 0);
    for day in 0..30 {
        spend_day(&tree, day);
        if day % 8 == 3 {
            vault.lose(1 + day as usize % 6);
        }
        let report = vault
            .store
            .put_tree("tree", &tree, &TreeOptions::new().delete(true))
            .unwrap();
        assert!(report.failed.is_empty(), "{report:?}");
        moved += report.moved;
        if day % 8 == 5 {
            archive.repair();
        }
        nights.push((archive.pass(1), image(&tree)));
    }
    assert!(moved > 0);
    let converted = vault
        .store
        .convert("exact".parse().unwrap(), &MoveOptions::new());
    assert!(converted.unwrap().is_finished);
    vault.assert_healthy();
    (1..=3).for_each(|node| vault.lose(node));
    for (night, (time, files)) in nights.iter().enumerate() {
        let out = scratch.path().join(night.to_string());
        let report = vault
            .store
            .get_tree("tree", &out, &TreeOptions::new().as_of(*time))
            .unwrap();
        assert!(
            report.failed.is_empty() && image(&out) == *files,
            "night {night}"
        );
    }
}

#[test]
fn a_version_expires_when_its_time_is_up_and_frees_its_room() {
    let archive = Archive::keeping(8);
    let store = &archive.vault.store;
    store.put("large", bytes(1, 40_000)).unwrap();
    let stored = archive.pass(1);
    store.delete("large").unwrap();
    for _ in 0..8 {
        assert_eq!(archive.get("large", stored).unwrap(), bytes(1, 40_000));
        archive.pass(1);
        archive.repair();
    }
    assert_eq!(
        archive.get("large", stored).unwrap_err().kind(),
        ErrorKind::NoHistory
    );
    assert!(archive.kept_versions() == 0 && archive.vault.files(1).is_empty());
}

#[test]
fn writes_alone_keep_the_history_from_growing() {
    let archive = Archive::keeping(8);
    for day in 0..30 {
        archive.vault.store.put("diary", bytes(day, 100)).unwrap();
        archive.pass(1);
    }
    assert!((8..=10).contains(&archive.kept_versions()));
}

#[test]
fn a_clock_that_jumps_ahead_and_comes_back_expires_nothing_recent() {
    let archive = Archive::keeping(30);
    let store = &archive.vault.store;
    store.put("notes", "first").unwrap();
    let stored = archive.pass(1);
    store.put("notes", "second").unwrap();
    let today = archive.clock.load(Relaxed);
    for time in [today + 9000 * DAY, today + DAY] {
        archive.clock.store(time, Relaxed);
        store.put("other", time.to_string()).unwrap();
        archive.repair();
        assert_eq!(archive.get("notes", stored).unwrap(), b"first");
    }
}

#[test]
fn moving_content_to_another_pack_makes_no_history_and_loses_none() {
    let archive = Archive::keeping(30);
    let store = &archive.vault.store;
    store.put("notes", "first").unwrap();
    let stored = archive.pass(1);
    store.put("notes", "second").unwrap();
    (0..100).for_each(|number| drop(store.put(format!("file {number}"), "small").unwrap()));
    archive.repair();
    assert!(archive.vault.files(1).len() < 20);
    assert_eq!(archive.kept_versions(), 1);
    assert_eq!(archive.get("notes", stored).unwrap(), b"first");
}
