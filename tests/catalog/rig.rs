//! A store beside a plain map of what it must hold.

use std::fs;
use std::io::Write;
use std::ops::{Deref, RangeInclusive};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use lrrc::{
    Error, NodeState, PutOptions, RepairOptions, RepairReport, Source, Store, StoreOptions,
    VerifyOptions,
};

use crate::common::{Image, Vault, bytes, image, node, restore};
use crate::frozen::{Objects, copy_of, everything, files, frozen};

/// In each, a write may miss one node.
pub const LAYOUTS: [&str; 4] = ["exact", "mbr", "rs:4+2", "rs:1+2"];

/// With these packets, an object of `LARGE` bytes has an extent of its own.
const PACKET_BYTES: usize = 128;
pub const LARGE: usize = 9000;
pub const SMALL: usize = 100;

/// Goes on after a failure, so that one run shows every case that fails.
#[track_caller]
pub fn for_each<T: std::fmt::Debug>(cases: impl IntoIterator<Item = T>, test: impl Fn(&T)) {
    let mut count = 0;
    let fails = |case: &T| {
        count += 1;
        let outcome = catch_unwind(AssertUnwindSafe(|| test(case)));
        outcome.inspect_err(|_| println!("in {case:?}")).is_err()
    };
    let failed = Vec::from_iter(cases.into_iter().filter(fails));
    assert!(count > 0 && failed.is_empty(), "{failed:?} of {count} fail");
}

pub struct Rig {
    vault: Vault,
    pub model: Objects,
    /// The names that it once had and must not have now.
    pub deleted: Vec<String>,
    /// The seed of the next content.
    seed: u64,
}

impl Deref for Rig {
    type Target = Vault;

    fn deref(&self) -> &Vault {
        &self.vault
    }
}

/// Making one.
impl Rig {
    pub fn new(layout: &str) -> Self {
        Self {
            vault: Vault::with_packets(layout, PACKET_BYTES),
            model: Objects::new(),
            deleted: Vec::new(),
            seed: 0,
        }
    }

    /// With a run, packs, an extent of one object, and deletes.
    pub fn filled(layout: &str) -> Self {
        let mut rig = Self::new(layout);
        rig.put("gone", LARGE);
        rig.put_all((0..12).map(long_name), SMALL);
        rig.put("large", LARGE);
        rig.put("small", SMALL);
        rig.delete("gone");
        rig.delete(&long_name(3));
        assert!(!rig.files_of(1, "run").is_empty());
        rig
    }

    /// One that the last release of format 1 wrote. It has `small` and `groups`.
    pub fn format_1(layout: &str) -> Self {
        let store = match layout {
            "rs:1+2" => "catalog/copies-v1".into(),
            _ => format!("format/v1/{}", layout.split(':').next().unwrap()),
        };
        let options = StoreOptions::new().packet_bytes(PACKET_BYTES);
        let vault = copy_of(&frozen(&store), options);
        let model = everything(&vault.store);
        assert!(model.contains_key(&b"small"[..]) && model.contains_key(&b"groups"[..]));
        Self {
            vault,
            model,
            deleted: vec!["deleted".into()],
            seed: 0,
        }
    }

    /// As `cp -a` would make. What is written to it differs from what is written to this one.
    pub fn copy(&self) -> Self {
        Self {
            vault: copy_of(self.dir.path(), self.options.clone()),
            model: self.model.clone(),
            deleted: self.deleted.clone(),
            seed: self.seed + (1 << 32),
        }
    }

    /// A copy as a crash would leave it, in the middle of replacing `large`.
    pub fn cut_off(&self) -> Self {
        let mut writer = self.store.writer("large", &PutOptions::new()).unwrap();
        writer.write_all(&bytes(1, 300_000)).unwrap();
        let copy = self.copy();
        assert!(!copy.files_of(1, "intent").is_empty());
        copy
    }
}

/// Long, so that few objects make a run.
pub fn long_name(number: usize) -> String {
    format!("many/{number:04}/{}", "x".repeat(150))
}

/// Writing to the store and the map alike.
impl Rig {
    fn note(&mut self, name: &str, size: usize) -> Vec<u8> {
        self.seed += 1;
        self.deleted.retain(|other| other != name);
        self.model.insert(name.into(), bytes(self.seed, size));
        bytes(self.seed, size)
    }

    #[track_caller]
    pub fn put(&mut self, name: &str, size: usize) {
        let content = self.note(name, size);
        self.store.put(name, content).unwrap();
    }

    #[track_caller]
    pub fn delete(&mut self, name: &str) {
        self.store.delete(name).unwrap();
        self.model.remove(name.as_bytes());
        self.deleted.push(name.into());
    }

    #[track_caller]
    pub fn put_all(&mut self, names: impl IntoIterator<Item = String>, size: usize) {
        let batch = self.store.batch().unwrap();
        for name in names {
            let source = Source::Bytes(&self.note(&name, size));
            batch.put(&name, source, &PutOptions::new()).unwrap();
        }
        batch.finish().unwrap();
    }

    #[track_caller]
    pub fn delete_all(&mut self, names: impl IntoIterator<Item = String>) {
        let batch = self.store.batch().unwrap();
        for name in names {
            batch.delete(&name).unwrap();
            self.model.remove(name.as_bytes());
            self.deleted.push(name);
        }
        batch.finish().unwrap();
    }
}

/// Its nodes and files.
impl Rig {
    pub fn numbers(&self) -> RangeInclusive<usize> {
        1..=self.store.layout().n()
    }

    /// As a new process would find it, with nothing cached.
    #[track_caller]
    pub fn reopened(&self) -> Store {
        self.without([])
    }

    pub fn state(&self, number: usize) -> NodeState {
        self.reopened().nodes().unwrap()[number - 1].state
    }

    pub fn objects_dir(&self, number: usize) -> PathBuf {
        self.node_dir(number).join("objects")
    }

    /// The paths of a node's files that end in `.ROLE`, sorted.
    pub fn files_of(&self, number: usize, role: &str) -> Vec<PathBuf> {
        let paths = files(&self.objects_dir(number)).into_iter();
        let has_role = |path: &PathBuf| path.extension().is_some_and(|own| own == role);
        paths.filter(has_role).collect()
    }

    pub fn shards(&self) -> Image {
        let paths = self.numbers().flat_map(|n| self.files_of(n, "shard"));
        paths.map(|p| (p.clone(), fs::read(p).unwrap())).collect()
    }

    /// Puts the same node of `other` in a node's place.
    pub fn swap_in(&self, other: &Vault, number: usize) {
        restore(&image(&other.node_dir(number)), &self.node_dir(number));
    }

    /// Unplugs a node, until [`bring_back`](Self::bring_back).
    pub fn take_away(&self, number: usize) -> Image {
        let files = image(&self.node_dir(number));
        self.lose(number);
        files
    }

    pub fn bring_back(&self, number: usize, image: &Image) {
        restore(image, &self.node_dir(number));
    }
}

/// Checking it.
impl Rig {
    #[track_caller]
    pub fn assert_holds(&self) {
        let store = self.reopened();
        self.assert_read_by(&store);
        assert!(store.list("").unwrap().complete);
        // Format 1 finds one name by another way than it lists.
        for (name, content) in self.model.iter().rev().take(4) {
            assert!(store.get(name).unwrap() == *content);
        }
        for name in self.deleted.iter().rev().take(4) {
            let outcome = store.get(name).map(|content| content.len());
            assert!(
                matches!(outcome, Err(Error::NotFound { .. })),
                "{name}: {outcome:?}"
            );
        }
    }

    #[track_caller]
    pub fn assert_read_by(&self, store: &Store) {
        let found = everything(store);
        let mut names = found.keys().chain(self.model.keys());
        if let Some(name) = names.find(|&name| found.get(name) != self.model.get(name)) {
            let [found, due] = [&found, &self.model].map(|o| o.get(name).map(Vec::len));
            panic!(
                "{} is wrong: {found:?} bytes, {due:?} due",
                name.escape_ascii()
            );
        }
    }

    #[track_caller]
    pub fn repair(&self) -> RepairReport {
        self.reopened().repair(&RepairOptions::new()).unwrap()
    }

    #[track_caller]
    pub fn repair_node(&self, number: usize) -> RepairReport {
        let options = RepairOptions::new().nodes([node(number)]);
        self.reopened().repair(&options).unwrap()
    }

    /// One repair makes it whole: it holds everything, and so do its first k and its last k nodes.
    #[track_caller]
    pub fn assert_mends(&self) {
        let report = self.repair();
        assert!(report.is_complete(), "{report:?}");
        let health = self.reopened().verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy(), "{health:?}");
        self.assert_holds();
        let (n, k) = (self.store.layout().n(), self.store.layout().k());
        assert_eq!(health.bearable_losses, Some(n - k));
        self.assert_read_by(&self.without(k + 1..=n));
        self.assert_read_by(&self.without(1..=n - k));
    }

    #[track_caller]
    pub fn assert_keeps(&self, shards: &Image) {
        for (path, bytes) in shards {
            assert!(
                fs::read(path).ok().as_ref() == Some(bytes),
                "{path:?} is gone"
            );
        }
    }
}
