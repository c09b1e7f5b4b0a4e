//! Kept versions, `undo`, and the guards and warnings of a nightly mirror.

use std::fs;
use std::time::SystemTime;

use serde_json::{Value, json};

use crate::support::{Sandbox, random};

fn now() -> String {
    jiff::Timestamp::try_from(SystemTime::now())
        .unwrap()
        .to_string()
}

/// A store `v` that keeps versions, and has the tree `t`.
fn with_history() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("t/a/small", "first");
    sandbox.write("t/a/large", random(600_000));
    sandbox.write("t/b", "other");
    sandbox.ok("init v");
    sandbox.ok("config v --keep 30d").says("kept for 30 days");
    sandbox.ok("encode v t");
    sandbox
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| item[key].clone())
        .collect()
}

#[test]
fn an_undo_brings_a_tree_back_and_can_be_undone() {
    let sandbox = with_history();
    let (first, then) = (sandbox.tree("t"), now());
    sandbox
        .shell("rm t/a/large; echo second > t/a/small; echo new > t/c")
        .exits(0);
    sandbox.ok("encode v t --delete");
    let versions = sandbox.ok("ls v t/a/ --versions --json").json();
    assert_eq!(column(&versions, "size"), json!([600_000, 5, 7]));
    assert_eq!(column(&versions, "current"), json!([false, false, true]));
    sandbox
        .ok(&format!("ls v --as-of {then}"))
        .prints("t/a/large");
    sandbox.ok("status v").prints("history: 4 kept versions");
    sandbox.run("decode v t/a/large").exits(4).says("--as-of");

    let dry = sandbox.unchanged("v", || {
        sandbox.ok(&format!("undo v t --to {then} --dry-run"))
    });
    dry.prints("add      t/a/large").prints("delete   t/c");
    let undone = sandbox.ok(&format!("undo v t --to {then} --json"));
    let undone = undone.says("only the store has changed").json();
    sandbox.ok("decode v t -o first");
    assert!(sandbox.tree("first") == first);
    sandbox.ok(&format!(
        "undo v t --to {} --json",
        undone["before"].as_str().unwrap()
    ));
    sandbox.ok("decode v t -o second");
    assert!(sandbox.tree("second") == sandbox.tree("t"));
}

#[test]
fn a_time_that_the_history_does_not_reach_is_refused_and_changes_nothing() {
    let sandbox = with_history();
    sandbox.unchanged("v", || {
        for command in [
            "undo v t --to 3d",
            "ls v --as-of 3d",
            "decode v t --as-of 3d -o out",
        ] {
            sandbox.run(command).exits(4).says("does not reach back");
        }
        sandbox
            .run("undo v t --to 1/2/2026")
            .exits(2)
            .says("2026-02-01");
        sandbox.run("config v --keep 30").exits(2).says("30d");
    });
    sandbox.ok("config v --keep 0");
    sandbox
        .run("undo v t --to 1s")
        .exits(4)
        .says("lrrc config v --keep 30d");
}

#[test]
fn a_purge_or_a_shorter_history_frees_the_room() {
    for command in ["rm v -r t --purge", "config v --keep 0"] {
        let sandbox = with_history();
        let has_shards = || {
            sandbox
                .tree("v")
                .keys()
                .any(|path| path.extension() == Some("shard".as_ref()))
        };
        sandbox.unchanged("v", || {
            sandbox.ok("rm v -r t --dry-run").prints("delete  t/b")
        });
        sandbox.ok("rm v -r t").says("lrrc undo");
        assert!(has_shards());
        sandbox.ok(command);
        assert_eq!(sandbox.ok("ls v --versions --json").json(), json!([]));
        assert!(!has_shards(), "{command}");
    }
}

#[test]
fn the_guards_change_nothing_and_an_emptied_folder_is_told_of() {
    let sandbox = with_history();
    sandbox.shell("rm t/a/*; : > t/b").exits(0);
    let refused = sandbox.unchanged("v", || {
        sandbox.run("encode v t --delete --max-delete 1 --json")
    });
    let refused = refused.exits(4).says("a higher limit");
    assert_eq!(refused.json()["kind"], "too_many_deletes");
    let ran = sandbox.ok("encode v t --delete --max-delete 2 --quiet");
    ran.says("\"t/a/\" is empty now")
        .says("\"t/b\" is empty now");
    assert_eq!(sandbox.names("v"), ["t/a/", "t/b"]);
    assert_eq!(sandbox.ok("encode v t --delete --quiet").stderr, "");

    sandbox
        .run("encode w t --no-create")
        .exits(4)
        .says("mounted");
    assert!(!sandbox.has("w"));
    sandbox.ok("encode w t --quiet").says("new store");
}

#[test]
fn a_moved_file_is_not_written_again_and_outlives_its_old_name() {
    let sandbox = with_history();
    sandbox.ok("config v --keep 0");
    for (from, to, top, moved) in [("t/a", "t/z", "t", 2), ("t", "u", "u", 3)] {
        fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
        let report = sandbox
            .ok(&format!("encode v {top} --delete --json"))
            .json();
        assert_eq!([&report["moved"], &report["bytes"]], [moved, 0]);
    }
    sandbox.ok("rm v -r t");
    sandbox.ok("convert v --layout rs:4+2");
    sandbox.shell("rm -r v/node-*/objects/00").exits(0);
    sandbox.ok("repair v --rebuild-catalog");
    sandbox.ok("decode v u -o out");
    assert!(sandbox.tree("out") == sandbox.tree("u"));
}

#[test]
fn a_strict_status_fails_until_a_scrub_finds_nothing() {
    let sandbox = with_history();
    assert_eq!(sandbox.ok("status v --json").json()["kept_versions"], 0);
    let kinds = || column(&sandbox.ok("status v --json").json()["warnings"], "kind");
    // The disk that the tests run on may be nearly full.
    let usual = kinds();
    sandbox.rot(2);
    sandbox.ok("repair v");
    sandbox.ok("status v").prints("healed: ").fits_80_columns();
    sandbox
        .run("status v --strict --quiet")
        .exits(1)
        .says("node 2");
    sandbox.ok("repair v");
    assert_eq!(kinds(), usual);
}

#[test]
fn folders_are_listed_with_their_totals() {
    let sandbox = with_history();
    let lines = sandbox.ok("ls v t --depth 1 --json").json();
    assert_eq!(column(&lines, "name"), json!(["t/a/", "t/b"]));
    assert_eq!([&lines[0]["size"], &lines[0]["files"]], [600_005, 2]);
    sandbox
        .ok("ls v --depth 1 --long")
        .prints("KiB")
        .prints("t/ (3 files)");
}
