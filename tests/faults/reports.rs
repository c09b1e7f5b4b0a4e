//! What `status`, `verify` and `repair` say is true, and names the real cause.

use std::fs;
use std::process::Command;

use crate::common::{Site, bytes, spoil};

const SIZE: usize = 600_000;

#[test]
fn status_does_not_count_shards_that_are_all_zeros() {
    Site::each_with(&bytes(1, SIZE), |site| {
        for node in 1..=5 {
            let shard = &site.shards(node)[0];
            fs::write(shard, vec![0; shard.metadata().unwrap().len() as usize]).unwrap();
        }
        let output = site.command("status vault --json").output().unwrap();
        let health: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 3)));
        assert!(health["bearable_losses"].as_u64() <= Some(0), "{health}");
        site.run("verify vault", 3);
    });
}

#[test]
fn the_margin_holds_with_both_copies_of_the_metadata_gone_on_five_nodes() {
    let content = bytes(2, SIZE);
    Site::each_with(&content, |site| {
        for node in 1..=5 {
            let shard = &site.shards(node)[0];
            spoil(shard, 0, 100);
            spoil(shard, shard.metadata().unwrap().len() - 100, 100);
        }
        // The node with the last copy goes first.
        let margin = site.json("verify vault", 1)["bearable_losses"].as_u64();
        let lost = || (1..=6).rev().take(margin.unwrap() as usize);
        lost().for_each(|node| site.unplug(node));
        site.assert_reads("file", &content);
        lost().for_each(|node| site.plug(node));

        site.assert_heals();
        assert_eq!(
            site.json("status vault", 0)["bearable_losses"],
            site.bearable()
        );
    });
}

#[test]
fn a_repair_of_one_node_names_another_that_is_missing() {
    Site::each_with(b"content", |site| {
        site.lose([2]);
        let output = site.command("repair vault --node 1").output().unwrap();
        let said = [output.stdout, output.stderr].concat();
        assert!(String::from_utf8_lossy(&said).contains("node 2"));
        assert!(matches!(output.status.code(), Some(0 | 1)) && !site.node(2).exists());
    });
}

/// Runs lrrc with at most `limit` open files, and returns its exit code and all that it said.
fn with_open_files(site: &Site, limit: usize, line: &str) -> (Option<i32>, String) {
    let output = Command::new("sh")
        .args(["-c", &format!("ulimit -n {limit} && exec \"$0\" {line}")])
        .arg(env!("CARGO_BIN_EXE_lrrc"))
        .current_dir(site.path(""))
        .output()
        .unwrap();
    let said = [output.stdout, output.stderr].concat();
    (output.status.code(), String::from_utf8_lossy(&said).into())
}

#[test]
fn thirty_nodes_and_sixteen_threads_stay_within_256_open_files() {
    let site = Site::new("rs:20+10");
    fs::create_dir(site.path("tree")).unwrap();
    for seed in 0..40 {
        let size = if seed % 4 == 0 { 1000 } else { 300_000 };
        fs::write(site.path(format!("tree/{seed}")), bytes(seed, size)).unwrap();
    }
    let run = |line: &str| {
        let (code, said) = with_open_files(&site, 256, &format!("{line} --threads 16"));
        assert_eq!(code, Some(0), "{line}\n{said}");
        assert!(!said.contains("open files"), "{line}\n{said}");
    };
    run("encode vault tree --layout rs:20+10");
    site.lose([1, 15, 30]);
    run("repair vault");
    run("verify vault");
    run("status vault");
    run("copy vault other");
    run("decode other tree -o out");
    run("rm vault tree -r");
    assert!(crate::common::image(&site.path("out")) == crate::common::image(&site.path("tree")));
}

#[test]
fn too_few_open_files_are_named_and_not_taken_for_damage() {
    let site = Site::new("rs:20+10");
    site.put("file", &bytes(3, SIZE), 0);
    for line in [
        "decode vault file -o out",
        "status vault",
        "verify vault",
        "repair vault",
    ] {
        let (code, said) = with_open_files(&site, 20, line);
        assert!(
            code == Some(0) || said.contains("Too many open files"),
            "{line}\n{said}"
        );
        assert!(!said.contains("damaged"), "{line}\n{said}");
    }
    site.run("verify vault", 0);
}
