//! Stores of `msr` and `regen` on directories: what they survive, and what repairs read and move.

use std::fs;
use std::path::Path;

use lrrc::{Layout, NodeId, RepairOptions, RepairReport, Store, StoreOptions, VerifyOptions};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::TempDir;

/// Enough that each shard's metadata is a small part of what a repair reads.
const LARGE: usize = 24 << 20;

fn random(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
    bytes
}

/// A store with one object of each length, named by that length.
struct Vault {
    directory: TempDir,
    store: Store,
    layout: Layout,
    objects: Vec<Vec<u8>>,
}

impl Vault {
    fn new(layout: &str, lengths: &[usize]) -> Self {
        let (directory, layout) = (TempDir::new().unwrap(), layout.parse().unwrap());
        let options = StoreOptions::new().sync(false);
        let store = options.create(directory.path(), Some(layout), &[]).unwrap();
        let objects = Vec::from_iter(lengths.iter().copied().map(random));
        for object in &objects {
            store.put(&*object.len().to_string(), object).unwrap();
        }
        Self {
            directory,
            store,
            layout,
            objects,
        }
    }

    fn rebuild(&self, lost: &[NodeId]) -> RepairReport {
        for node in lost {
            fs::remove_dir_all(self.directory.path().join(format!("node-{node}"))).unwrap();
        }
        let options = RepairOptions::new().nodes(lost.iter().copied());
        let report = self.store.repair(&options).unwrap();
        assert!(report.is_complete(), "{}: {report:?}", self.layout);
        report
    }

    /// As a multiple of one node's share of the data.
    fn in_shards(&self, bytes: u64) -> f64 {
        let data: usize = self.objects.iter().map(Vec::len).sum();
        bytes as f64 * self.layout.n() as f64 / (data as f64 * self.layout.overhead())
    }

    fn assert_reads_without(&self, away: &[NodeId]) {
        let options = StoreOptions::new().without(away.iter().copied());
        let store = options.open(self.directory.path()).unwrap();
        for object in &self.objects {
            let read = store.get(&*object.len().to_string()).unwrap();
            assert!(
                read == *object,
                "{} without {away:?}: {} bytes",
                self.layout,
                object.len()
            );
        }
    }

    fn assert_healthy(&self) {
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy(), "{}: {health:?}", self.layout);
    }
}

#[test]
fn objects_of_any_size_are_read_and_rebuilt_after_the_most_losses() {
    for layout in [
        "msr:4+2",
        "msr:8+2",
        "msr:6+3",
        "msr:10+4",
        "msr:10+5",
        "regen:9,6,7,4",
        "regen:14,10,13,6",
    ] {
        let vault = Vault::new(layout, &[0, 1, 70_000, 300_001, 2_500_003]);
        let nodes = Vec::from_iter(vault.layout.nodes());
        for lost in nodes.windows(nodes.len() - vault.layout.k()).step_by(3) {
            vault.assert_reads_without(lost);
            vault.rebuild(lost);
        }
        vault.assert_healthy();
        vault.assert_reads_without(&nodes[vault.layout.k()..]);
    }
}

#[test]
fn rebuilding_a_node_reads_and_moves_within_2_percent_of_the_tables() {
    for (layout, read, moved) in [
        ("msr:4+2", 2.5, 2.5),
        ("msr:6+3", 2.667, 2.667),
        ("msr:8+4", 3.25, 3.25),
        ("msr:10+4", 3.893, 3.893),
        ("regen:9,6,7,4", 7.0, 1.75),
        ("regen:14,10,13,4", 13.0, 3.25),
    ] {
        let vault = Vault::new(layout, &[LARGE]);
        let reports = Vec::from_iter(vault.layout.nodes().map(|node| vault.rebuild(&[node])));
        let mean = |bytes: fn(&RepairReport) -> u64| {
            vault.in_shards(reports.iter().map(bytes).sum()) / reports.len() as f64
        };
        let found = [
            mean(|report| report.bytes_read),
            mean(|report| report.bytes_transferred),
        ];
        println!("{layout}: read and moved {found:.3?}");
        for (found, expected) in found.into_iter().zip([read, moved]) {
            assert!(
                (found / expected - 1.0).abs() <= 0.02,
                "{layout}: {found:.3}, not {expected}"
            );
        }
        vault.assert_healthy();
        vault.assert_reads_without(&[]);
    }
}

#[test]
fn three_lost_nodes_are_rebuilt_from_one_decode() {
    for layout in ["rs:10+4", "msr:10+4"] {
        let vault = Vault::new(layout, &[LARGE]);
        for numbers in [[1, 2, 3], [2, 7, 13], [12, 13, 14]] {
            let report = vault.rebuild(&numbers.map(|number| NodeId::new(number).unwrap()));
            let moved = vault.in_shards(report.bytes_transferred);
            println!("{layout} without {numbers:?}: moved {moved:.3}");
            assert!(moved <= 10.2, "{layout} without {numbers:?}: {moved:.3}");
        }
        vault.assert_healthy();
    }
}

fn shard_bytes(path: &Path) -> u64 {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        entries
            .map(|entry| shard_bytes(&entry.unwrap().path()))
            .sum()
    } else if path.extension().is_some_and(|end| end == "shard") {
        path.metadata().unwrap().len()
    } else {
        0
    }
}

#[test]
fn small_files_take_the_space_of_rs_but_for_the_name_of_the_layout() {
    for length in [100, 4096, 200_000] {
        let space = |layout| shard_bytes(Vault::new(layout, &[length]).directory.path());
        let rs = space("rs:10+4");
        assert!(rs > length as u64);
        for layout in ["msr:10+4", "regen:14,10,13,4"] {
            // Each of the 14 shards names its store's layout, in both copies of its metadata.
            let longer_name = 14 * 2 * (layout.len() - "rs:10+4".len()) as u64;
            assert!(
                space(layout) <= rs + longer_name,
                "{layout}, {length} bytes"
            );
        }
    }
}
