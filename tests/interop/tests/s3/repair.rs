//! Rebuilding buckets, and what that costs.

use std::fs;

use lrrc::RepairOptions;
use lrrc_interop::noise;

use crate::{MIB, Vault, rebuild};

#[test]
fn six_buckets_with_three_emptied_decode_and_repair() {
    let vault = Vault::new("exact", "bbbbbb");
    let content = noise(1, 5 * MIB + 3);
    vault.store.put("a", &content).unwrap();
    let shards = || [1, 3, 5].map(|number| fs::read(vault.shard(number)).unwrap());
    let before = shards();
    for bucket in ["bucket-1", "bucket-3", "bucket-5"] {
        vault.server.empty(bucket);
    }
    assert!(vault.store.get("a").unwrap() == content);
    let report = vault.store.repair(&rebuild(&[1, 3, 5])).unwrap();
    assert!(report.is_complete(), "{report:#?}");
    assert!(shards() == before);
    vault.assert_healthy();
}

#[test]
fn directories_and_buckets_rebuild_each_other() {
    let vault = Vault::new("mbr", "dbdbdb");
    let content = noise(2, 3 * MIB);
    vault.store.put("a", &content).unwrap();
    vault.server.empty("bucket-2");
    fs::remove_dir_all(vault.directory.path().join("node-3")).unwrap();
    assert!(vault.store.repair(&rebuild(&[2, 3])).unwrap().is_complete());
    vault.assert_healthy();
    vault.server.empty("bucket-4");
    fs::remove_dir_all(vault.directory.path().join("node-1")).unwrap();
    assert!(vault.store.get("a").unwrap() == content);
}

#[test]
fn a_damaged_shard_is_read_around_and_written_again_whole() {
    let vault = Vault::new("exact", "bbbbbb");
    let content = noise(3, 2 * MIB);
    vault.store.put("a", &content).unwrap();
    let shards = || [1, 2].map(|number| fs::read(vault.shard(number)).unwrap());
    let before = shards();
    let mut flipped = before[0].clone();
    flipped[100_000] ^= 1;
    fs::write(vault.shard(1), flipped).unwrap();
    fs::write(vault.shard(2), &before[1][..700_000]).unwrap();

    assert!(vault.store.get("a").unwrap() == content);
    let report = vault.store.repair(&RepairOptions::new()).unwrap();
    assert!(
        report.is_complete() && report.nodes.len() == 2,
        "{report:#?}"
    );
    assert!(shards() == before);
}

/// Empties each bucket in turn, and returns the bytes that were received for each byte rebuilt.
fn traffic(layout: &str) -> Vec<f64> {
    let vault = Vault::new(layout, "bbbbbb");
    vault.store.put("a", noise(4, 8 * MIB)).unwrap();
    let ratio = |number: usize| {
        vault.server.empty(&format!("bucket-{number}"));
        vault.server.take_bytes_sent();
        let report = vault.store.repair(&rebuild(&[number])).unwrap();
        assert!(report.is_complete());
        // The rest is HTTP headers, markers, listings, leases and the shards' metadata.
        let (sent, reported) = (vault.server.take_bytes_sent(), report.bytes_transferred);
        let rest = sent.checked_sub(reported);
        assert!(
            rest.is_some_and(|rest| rest < 256 << 10),
            "{sent}, {reported}"
        );
        assert!((reported..reported + (64 << 10)).contains(&report.bytes_read));
        reported as f64 / fs::metadata(vault.shard(number)).unwrap().len() as f64
    };
    let ratios = Vec::from_iter((1..=6).map(ratio));
    println!("{layout}: {ratios:.2?}");
    ratios
}

#[test]
fn the_report_gives_the_traffic_that_the_server_counts() {
    // Any other choice of helpers for `exact` would read more.
    for (layout, packets) in [
        ("exact", [1.0, 1.0, 2.0, 1.5, 1.5, 2.0]),
        ("mbr", [3.0; 6]),
        ("rs:2+4", [2.0; 6]),
        ("rs:4+2", [4.0; 6]),
    ] {
        for (measured, least) in traffic(layout).into_iter().zip(packets) {
            assert!((measured - least).abs() < 0.01, "{layout}: {measured}");
        }
    }
}

#[test]
fn a_rebuild_of_msr_receives_a_fraction_of_each_helper() {
    // Two nodes of 10+4 have a class to themselves, and so meet the cut-set bound.
    for (layout, nodes, size, costs) in [
        ("msr:4+2", 6, 16 * MIB, &[(6, 2.5)][..]),
        ("msr:10+4", 14, 64 * MIB, &[(1, 4.0), (7, 3.25)]),
    ] {
        let vault = Vault::new(layout, &"b".repeat(nodes));
        vault.store.put("a", noise(5, size)).unwrap();
        for &(number, expected) in costs {
            let lost = fs::read(vault.shard(number)).unwrap();
            vault.server.empty(&format!("bucket-{number}"));
            vault.server.take_bytes_sent();
            let report = vault.store.repair(&rebuild(&[number])).unwrap();
            assert!(report.is_complete());
            let (sent, reported) = (vault.server.take_bytes_sent(), report.bytes_transferred);
            // Markers, listings and leases cost each bucket the same whatever the size of the shard.
            let overhead = nodes as u64 * (64 << 10);
            assert!(
                (reported..reported + overhead).contains(&sent),
                "{sent}, {reported}"
            );
            let measured = reported as f64 / lost.len() as f64;
            println!("{layout}, node {number}: {measured:.3}");
            assert!(
                (measured / expected - 1.0).abs() < 0.02,
                "{layout}: {measured}"
            );
            assert!(fs::read(vault.shard(number)).unwrap() == lost);
        }
    }
}
