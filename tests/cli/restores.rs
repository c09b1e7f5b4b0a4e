//! Restores that meet trouble: lost bytes, little room, and an earlier restore that was cut off.

use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt};

use lrrc::{Error, Store, TreeOptions};
use serde_json::{Value, json};

use crate::support::{Sandbox, random};

/// `content` with zeros in the ranges that `salvaged` lists, of which there must be one or two.
fn with_zeros(mut content: Vec<u8>, salvaged: &Value) -> Vec<u8> {
    let lost = salvaged["lost"].as_array().unwrap();
    assert!(matches!(lost.len(), 1 | 2), "{salvaged}");
    for range in lost {
        let [offset, length] =
            ["offset", "length"].map(|key| range[key].as_u64().unwrap() as usize);
        assert!(length <= 256 << 10, "{salvaged}");
        content[offset..][..length].fill(0);
    }
    content
}

#[test]
fn salvage_writes_zeros_for_lost_stripes_and_lists_them() {
    const SIZE: usize = 9_000_000;
    let sandbox = Sandbox::new();
    sandbox.write("t/file", random(SIZE));
    sandbox.write("t/small", "whole");
    sandbox.ok("encode v t --layout rs:4+2");
    let whole = sandbox.ok("decode v t/file -o - --salvage");
    assert!(whole.stdout == random(SIZE));
    for node in 1..=3 {
        let shard = std::fs::File::options()
            .write(true)
            .open(sandbox.shard(node));
        for offset in [300_000, 1_900_000] {
            shard
                .as_ref()
                .unwrap()
                .write_all_at(b"bad", offset)
                .unwrap();
        }
    }
    for line in ["decode v t/file", "decode v t -o plain"] {
        sandbox.run(line).exits(3).says("--salvage");
    }
    assert!(!sandbox.has("file") && !sandbox.has("plain/file"));

    let alone = sandbox
        .run("decode v t/file --salvage --json --quiet")
        .exits(3);
    let report = alone.says("written as zeros").json();
    assert_eq!(
        (&report["complete"], &report["bytes"]),
        (&json!(false), &json!(SIZE))
    );
    let expected = with_zeros(random(SIZE), &report["salvaged"][0]);
    assert!(sandbox.read("file") == expected);
    let part = sandbox.run("decode v t/file --salvage -o - --offset 1100000 --length 7M");
    assert!(part.exits(3).stdout == expected[1_100_000..][..7 << 20]);
    let tree = sandbox
        .run("decode v t -o out --salvage --json")
        .exits(3)
        .json();
    assert_eq!(tree["salvaged"], report["salvaged"]);
    assert!(sandbox.read("out/file") == expected && sandbox.read("out/small") == b"whole");
    sandbox
        .run("decode v t/file --salvage -o - --offset 1G")
        .exits(2);
}

#[test]
fn a_node_that_decode_goes_without_is_not_read_and_not_blamed() {
    let sandbox = Sandbox::with_file("rs:4+2", 2_000_000);
    sandbox.rot(1);
    let ran = sandbox.ok("decode v file -o - --without 1 --without 2 --quiet");
    assert!(ran.stdout == random(2_000_000));
    assert_eq!(ran.stderr, "");
    sandbox.run("decode v file -o - --without 1,2,3").exits(3);
    sandbox.run("decode v file -o - --without 7").exits(2);
}

#[test]
fn runs_of_zeros_become_holes() {
    let sandbox = Sandbox::new();
    for (name, size) in [("t/large", 16 << 20), ("t/small", 200 << 10)] {
        let mut content = vec![0; size];
        content[size / 2 + 1..][..4096].copy_from_slice(&random(4096));
        sandbox.write(name, content);
    }
    sandbox.ok("encode v t --layout rs:2+1");
    sandbox.ok("decode v t -o out");
    sandbox.ok("decode v t/large");
    assert!(sandbox.tree("out") == sandbox.tree("t"));
    for path in ["out/large", "out/small", "large"] {
        let used = sandbox.path(path).metadata().unwrap().blocks() * 512;
        assert!(used <= 128 << 10, "{path} takes {used} bytes");
    }
}

#[test]
fn a_restore_that_was_cut_off_goes_on_when_it_is_run_again() {
    let sandbox = Sandbox::new();
    (0..40).for_each(|number| sandbox.write(format!("t/{}/{number}", number % 4), "content"));
    let script = "ln -s 0 t/-link; chmod 555 t/0 t/3; chmod 750 t; lrrc encode v t";
    sandbox.shell(script).exits(0);
    let landmark = sandbox.path("out/1/1");
    let store = Store::open(sandbox.path("v")).unwrap();
    let cut_off = store.with_progress(move |_| match landmark.exists() {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    });
    let outcome = cut_off.get_tree("t", sandbox.path("out"), &TreeOptions::new());
    assert!(matches!(outcome, Err(Error::Cancelled)));

    let report = sandbox.ok("decode v t -o out --json").json();
    assert!(report["unchanged"].as_u64().unwrap() > 0, "{report}");
    assert_eq!(sandbox.tree("out"), sandbox.tree("t"));
    assert_eq!(
        sandbox.ok("decode v t -o out --json").json()["unchanged"],
        41
    );
    assert_eq!(sandbox.tree("out"), sandbox.tree("t"));

    let script = "printf CONTENT > out/1/1; touch -r t/1/1 out/1/1; lrrc decode v t -o out";
    sandbox.shell(script).exits(4).says("out/1/1: it exists");
    assert_eq!(sandbox.read("out/1/1"), b"CONTENT");
}

#[test]
fn a_tree_of_more_than_one_window_is_stored_copied_restored_and_deleted() {
    let sandbox = Sandbox::new();
    for number in 0..4200 {
        sandbox.write(
            format!("t/{}/{}/{number}", number % 3, number % 7),
            number.to_string(),
        );
    }
    sandbox.shell("chmod 555 t/* t/*/*").exits(0);
    sandbox.ok("encode v t --layout rs:1+1");
    assert_eq!(sandbox.ok("encode v t --json").json()["unchanged"], 4225);
    sandbox.ok("copy v w");
    sandbox.ok("decode w t -o out");
    assert!(sandbox.tree("out") == sandbox.tree("t"));
    assert_eq!(
        sandbox.ok("rm -r w t t/1 t/0/0/0 --json").json()["deleted"],
        4225
    );
    assert_eq!(sandbox.ok("ls v").text().lines().count(), 4200);
}
