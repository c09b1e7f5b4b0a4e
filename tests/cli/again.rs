//! Encoding or copying again: what is skipped, replaced, deleted and left out.

use std::fs;

use lrrc::node::{DirectoryNode, Node};
use serde_json::json;

use crate::support::{Sandbox, random};

/// With a store `v` that holds the directory `t`, in which each of `files` holds its own name.
fn with_files(files: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    (files.iter()).for_each(|file| sandbox.write(format!("t/{file}"), file));
    sandbox.ok("encode v t");
    sandbox
}

#[test]
fn a_file_rewritten_with_its_old_size_and_time_is_stored_again() {
    let sandbox = with_files(&["kept", "edited", "swapped"]);
    let script = "set -e; ln -s kept t/link; lrrc encode v t; cp -a t old; cd t
        printf EDITED > edited; rm swapped; printf SWAPPED > swapped; ln -sf KEPT link
        for f in edited swapped link .; do touch -h -r ../old/$f $f; done";
    sandbox.shell(script).exits(0);
    let report = sandbox.ok("encode v t --json").json();
    assert_eq!([&report["replaced"], &report["unchanged"]], [3, 2]);
    sandbox.ok("decode v t -o out");
    assert_eq!(sandbox.tree("out"), sandbox.tree("t"));
}

#[test]
fn a_file_with_no_record_of_its_inode_is_judged_by_its_checksum() {
    let sandbox = with_files(&["edited"]);
    sandbox.write("t/large", random(700_000));
    let script = "set -e; lrrc encode v t; lrrc copy v w; cp -p t/edited old
        printf EDITED > t/edited; touch -r old t/edited";
    sandbox.shell(script).exits(0);
    let report = sandbox.ok("encode w t --json").json();
    assert_eq!([&report["bytes"], &report["unchanged"]], [6, 2]);
    assert_eq!(sandbox.ok("decode w t/edited -o -").text(), "EDITED");
    let again = sandbox.unchanged("w", || sandbox.ok("encode w t --json"));
    assert_eq!(again.json()["unchanged"], 3);
}

#[test]
fn a_renamed_folder_leaves_its_old_name_only_with_delete() {
    let sandbox = with_files(&["a.txt", "a/1", "a/deep/2", "z"]);
    sandbox.write("t2", "beside it");
    sandbox
        .shell("mv t/a t/b; rm t/z; lrrc encode v t t2")
        .exits(0);
    assert_eq!(sandbox.names("v").len(), 7);
    let ran = sandbox.ok("encode v t --delete --json");
    assert_eq!(ran.says("deleted 5 objects").json()["deleted"], 5);
    assert_eq!(sandbox.names("v"), ["t/a.txt", "t/b/1", "t/b/deep/2", "t2"]);
    sandbox.ok("decode v t -o out");
    assert_eq!(sandbox.tree("out"), sandbox.tree("t"));
}

#[test]
fn what_is_excluded_is_neither_stored_nor_deleted() {
    let sandbox = with_files(&["old.tmp", "gone.tmp", "cache/old", "gone"]);
    sandbox.shell("rm t/gone t/gone.tmp t/cache/old").exits(0);
    for file in [
        "new.tmp",
        "keep.tmp",
        "#x#",
        "top",
        "sub/top",
        "sub/cache",
        "cache/keep.tmp",
    ] {
        sandbox.write(format!("t/{file}"), "new");
    }
    let patterns = ["*.tmp", "!keep.tmp", "cache/", "/top", "#*#"];
    let flags = patterns
        .map(|pattern| format!("--exclude {pattern}"))
        .join(" ");
    let report = sandbox
        .ok(&format!("encode v t --delete {flags} --json"))
        .json();
    assert_eq!([&report["excluded"], &report["deleted"]], [5, 1]);
    let kept = "t/cache/old t/gone.tmp t/keep.tmp t/old.tmp t/sub/cache t/sub/top";
    assert_eq!(sandbox.names("v").join(" "), kept);
    let refused = sandbox.unchanged("", || sandbox.run("encode w t --exclude [z-a]"));
    refused.exits(2).says("[z-a]");
}

#[test]
fn nothing_is_deleted_under_a_directory_that_cannot_be_read() {
    let sandbox = Sandbox::new();
    // A path past the system's limit cannot be listed by any user, not even by root.
    let deep = vec!["d".repeat(200); 18].join("/");
    sandbox.write("t/gone", "x");
    sandbox
        .shell(&format!("mkdir -p t/{deep} && echo x > t/{deep}/f"))
        .exits(0);
    sandbox.ok("encode v t");
    fs::remove_file(sandbox.path("t/gone")).unwrap();
    let roundabout = format!("{}t", "./".repeat(400));
    let report = sandbox
        .run(&format!("encode v {roundabout} --delete --json"))
        .exits(4)
        .json();
    assert_eq!(report["deleted"], 1);
    assert_eq!(sandbox.names("v"), [format!("t/{deep}/f")]);
}

#[test]
fn a_dry_run_lists_the_changes_and_makes_none() {
    let sandbox = with_files(&["edited", "gone", "kept"]);
    sandbox
        .shell("rm t/gone; echo x > t/edited; echo x > t/new; echo x > f")
        .exits(0);
    let planned = sandbox.unchanged("", || {
        let fresh = sandbox.ok("encode w t --dry-run --layout rs:4+2");
        fresh
            .says("would make the store w")
            .prints("add      t/kept\n");
        let listed = sandbox.ok("encode v t f --delete --dry-run");
        let changes =
            "replace  t/\nreplace  t/edited\ndelete   t/gone\nadd      t/new\nadd      f\n";
        assert_eq!(listed.says("nothing was written").text(), changes);
        sandbox.ok("encode v t f --delete --dry-run --json").json()
    });
    assert_eq!(
        planned["planned"][2],
        json!({"name": "t/gone", "action": "delete"})
    );
    let done = sandbox.ok("encode v t f --delete --json").json();
    for key in [
        "files",
        "directories",
        "bytes",
        "unchanged",
        "replaced",
        "deleted",
    ] {
        assert_eq!(planned[key], done[key], "{key}");
    }
}

#[test]
fn the_newer_kind_gets_a_path_each_time_that_it_changes_and_in_a_copy() {
    let sandbox = with_files(&["a", "a.txt", "b/inner", "b.c/inner"]);
    // The same files and directories go back and forth, so their times cannot tell which is newer.
    let script = "mkdir -p other/a; echo x > other/a/inner; echo y > other/b; echo z > other/b.c";
    sandbox.shell(script).exits(0);
    for round in 0..3 {
        let swap = "for p in a b b.c; do mv t/$p held; mv other/$p t; mv held other/$p; done";
        sandbox.shell(swap).exits(0);
        sandbox.ok("encode v t");
        sandbox.ok("copy v w");
        for store in ["v", "w"] {
            let out = format!("{store}-{round}");
            sandbox
                .ok(&format!("decode {store} t -o {out}"))
                .says("encode --delete");
            assert_eq!(sandbox.tree(out), sandbox.tree("t"), "{store}, {round}");
        }
    }
    let older = sandbox.ok("decode v t/a -o -").says("`lrrc decode v t/a/`");
    assert_eq!(older.text(), "a");
    sandbox.ok("encode v t --delete");
    assert_eq!(sandbox.names("v"), ["t/a.txt", "t/a/inner", "t/b", "t/b.c"]);
}

#[test]
fn the_summary_says_what_was_not_kept() {
    let sandbox = Sandbox::new();
    sandbox.write("t/one", "x");
    assert!(!sandbox.ok("encode v t").stderr.contains("not kept"));
    fs::hard_link(sandbox.path("t/one"), sandbox.path("t/two")).unwrap();
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(sandbox.path("t"), "user.colour", b"red", flags).unwrap();
    let ran = sandbox.ok("encode w t --json");
    let ran = ran
        .says("not kept: the hard links of 2 files")
        .says("attributes of 1 entry");
    let not_kept = &ran.json()["not_kept"];
    assert_eq!(
        [&not_kept["hard_links"], &not_kept["extended_attributes"]],
        [2, 1]
    );

    // Root can give a file away, and any other user finds one of root's in /etc.
    let given = std::os::unix::fs::chown(sandbox.path("t/one"), Some(12345), None);
    let foreign = if given.is_ok() {
        "t"
    } else {
        "/etc --exclude /* --exclude !passwd"
    };
    let ran = sandbox.ok(&format!("encode x {foreign}"));
    ran.says("the owners of 2 entries");
}

#[test]
fn replacements_are_counted_and_an_empty_one_is_a_warning() {
    let sandbox = Sandbox::with_file("exact", 5000);
    let emptied = sandbox.shell("false | lrrc encode v - --name file --quiet --json");
    let emptied = emptied.exits(0).says("warning: the input was empty");
    assert_eq!(emptied.says("4.9 KiB").json()["replaced"], 1);
    assert_eq!(sandbox.ok("encode v - --name file --quiet").stderr, "");

    for file in ["a/photos/cat", "b/photos/cat", "b/photos/dog", "new"] {
        sandbox.write(file, file);
    }
    assert_eq!(sandbox.ok("encode v a/photos --json").json()["replaced"], 0);
    sandbox
        .ok("encode v b/photos")
        .says("replaced 1 stored object");
    assert_eq!(sandbox.ok("encode v file new --json").json()["replaced"], 1);
}

#[test]
fn a_forced_copy_skips_nothing() {
    let sandbox = with_files(&["a", "b"]);
    sandbox.ok("copy v w");
    let report = sandbox.ok("copy v w --force --json").json();
    let counts = ["files", "replaced", "unchanged"].map(|key| &report[key]);
    assert_eq!(counts, [2, 2, 0]);
}

#[test]
fn a_write_waits_for_the_lock_as_long_as_it_is_told() {
    let sandbox = Sandbox::with_file("exact", 10);
    let lock = DirectoryNode::new(sandbox.path("v/node-1")).lock().unwrap();
    let refused = sandbox
        .run("rm v file --wait 0 --json")
        .exits(4)
        .says("--wait");
    assert_eq!(refused.json()["kind"], "locked");
    let mut waiting = sandbox
        .command("rm v file --wait 2h --quiet")
        .spawn()
        .unwrap();
    // Longer than a write waits by default.
    std::thread::sleep(std::time::Duration::from_secs(6));
    assert!(waiting.try_wait().unwrap().is_none());
    drop(lock);
    assert!(waiting.wait().unwrap().success());
    assert!(sandbox.names("v").is_empty());
    sandbox.run("ls v --wait soon").exits(2).says("30m");
}

#[test]
fn a_file_whose_shards_are_lost_is_stored_again_by_encode_and_by_copy() {
    for (size, rots) in [(1000, false), (2_000_000, false), (2_000_000, true)] {
        let sandbox = Sandbox::new();
        sandbox.write("t/file", random(size));
        sandbox.ok("encode source t");
        sandbox.ok("encode v t");
        for line in ["encode v t", "copy source v"] {
            if rots {
                (1..=6).for_each(|node| sandbox.rot(node));
                sandbox.run("repair v").exits(3);
            } else {
                let cut = "for f in v/node-[1-5]/objects/*/*.shard; do truncate -s 100 $f; done";
                sandbox.shell(cut).exits(0);
            }
            let report = sandbox.ok(&format!("{line} --json")).json();
            assert_eq!(report["files"], 1, "{line}, {size}, {rots}");
            assert!(sandbox.ok("decode v t/file -o -").stdout == random(size));
        }
    }
}
