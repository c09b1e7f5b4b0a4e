//! What is durable when a command returns.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use lrrc::node::{DirectoryNode, Node, WriteHint};

use crate::disk::{Disk, Format, Fuse, Tmpfs};
use crate::files::{bytes, files_below, shards_in, spoil};
use crate::rig::Rig;

/// Copies the device as it is now, without what is only in memory, and runs `line` on that copy
/// with the store at `copy/s`.
fn after_a_power_cut(rig: &Rig, disk: &Disk, line: &str, codes: &[i32]) {
    rig.sh(&format!("cp {} copy.img", disk.image));
    let copy = Disk::existing(rig, "copy.img", "copy");
    rig.run(line, codes);
    copy.unmount();
    rig.sh("rm copy.img");
}

#[test]
#[ignore = "needs root"]
fn what_was_acknowledged_survives_a_power_cut() {
    let rig = Rig::new();
    let disk = Disk::new(&rig, "a", Format::Ext4(64));
    rig.sh("mount -o remount,commit=600,noauto_da_alloc a; echo small >small; mkdir tree");
    rig.write("large", &bytes(1, 600_000));
    (0..12).for_each(|seed| rig.write(&format!("tree/{seed}"), &bytes(seed, 300_000)));
    let survives = |line: &str| {
        after_a_power_cut(&rig, &disk, &format!("lrrc verify copy/s; {line}"), &[0]);
    };
    for name in ["small", "large", "tree"] {
        rig.sh(&format!("lrrc encode a/s {name} --layout rs:2+1"));
        survives(&format!(
            "lrrc decode copy/s {name} -o out; diff -r {name} out; rm -r out"
        ));
    }

    spoil(&shards_in(&rig.path("a/s/node-1"))[0], 70_000, 1);
    rig.sh("sync -f a; lrrc repair a/s");
    survives("true");
    rig.sh("rm -r a/s/node-2; sync -f a; lrrc repair a/s");
    survives("true");
    rig.sh("lrrc rm a/s large");
    survives("! lrrc decode copy/s large -o out");

    // The cut is real: it takes what was not synced.
    rig.sh("lrrc encode a/s small --name unsynced --no-sync");
    after_a_power_cut(&rig, &disk, "lrrc decode copy/s unsynced -o -", &[3, 4]);
}

/// Runs `line`, and returns the paths on which it called `fsync`.
fn synced_by(rig: &Rig, line: &str) -> BTreeSet<PathBuf> {
    rig.sh(&format!("strace -f -y -e trace=fsync -o trace {line}"));
    let trace = fs::read_to_string(rig.path("trace")).unwrap();
    let path = |line: &str| {
        let (_, call) = line.split_once("fsync(")?;
        let path = PathBuf::from(call.split(['<', '>']).nth(1)?);
        // A rebuilt shard is synced under another name.
        Some(path.with_extension(""))
    };
    trace.lines().filter_map(path).collect()
}

#[test]
#[ignore = "needs root"]
fn on_fuse_every_file_and_folder_is_synced() {
    let rig = Rig::new();
    let _fuse = Fuse::mirror(&rig, "fuse");
    // With a disk this small, each file gets a shard of its own.
    let _small = Tmpfs::new(&rig, "small", 32);
    rig.init("rs:2+1", "fuse/1 small/2 3");
    rig.sh("mkdir tree");
    (0..101).for_each(|seed| rig.write(&format!("tree/{seed}"), &bytes(seed, 270_000)));
    for line in ["lrrc encode s tree", "lrrc repair s --node 1"] {
        let synced = synced_by(&rig, line);
        let files = files_below(&rig.path("fuse/1/objects"));
        assert!(files.len() > 101);
        for path in files.iter().flat_map(|file| file.ancestors().take(3)) {
            let path = path.with_extension("");
            assert!(synced.contains(&path), "{line} left {path:?} unsynced");
        }
        rig.sh("rm -r fuse/1");
    }
}

/// Runs `line` with `error` as the outcome of each sync of `paths`.
fn with_failing_syncs(paths: &str, error: &str, line: &str) -> String {
    format!(
        "strace -f -o trace -e trace=fsync,fdatasync -e inject=fsync,fdatasync:error={error} \
         $(for path in {paths}; do echo -P $PWD/$path; done) {line}"
    )
}

#[test]
#[ignore = "needs root"]
fn a_folder_that_cannot_be_synced_is_no_failure_but_one_that_fails_is() {
    let rig = Rig::new();
    rig.init("rs:2+2", "1 2 3 4");
    rig.sh("echo content >file; lrrc encode s file");
    let folders = "1 1/objects 1/objects/*";
    for refusal in ["EINVAL", "EOPNOTSUPP"] {
        rig.sh(&with_failing_syncs(folders, refusal, "lrrc encode s file"));
        rig.sh("grep -q INJECTED trace; lrrc verify s");
    }
    let failing = with_failing_syncs(folders, "EIO", "lrrc encode s file");
    rig.run(&failing, &[1]).says("Input/output error");
    rig.assert_reads("file");
}

/// The failed sync here is that of a folder that has gone. A disk's error takes the same path.
#[test]
#[ignore = "needs root"]
fn after_a_failed_sync_nothing_is_read_from_the_cache() {
    let rig = Rig::new();
    let _disk = Disk::new(&rig, "a", Format::Ext4(16));
    let node = DirectoryNode::new(rig.path("a/1"));
    let _lock = node.lock().unwrap();
    let write = |name: &str| {
        let writer = node.create(name, WriteHint::default()).unwrap();
        writer.write_at(0, &[7; 4096]).unwrap();
        writer.finish(4096).unwrap();
    };
    write("lrrc-node");
    write("ab-kept");
    node.sync().unwrap();
    let kept = rig.path("a/1/objects/ab/ab-kept");
    assert_eq!(rig.cached_bytes(&kept), 4096);

    write("cd-gone");
    rig.sh("rm -r a/1/objects/cd");
    node.sync().unwrap_err();
    assert_eq!(rig.cached_bytes(&kept), 0);
}
