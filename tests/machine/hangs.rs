//! Disks that stop answering.

use std::fs;

use crate::disk::{Disk, Format, Fuse};
use crate::files::{bytes, shards_in};
use crate::rig::{Rig, wait_until};

/// Long enough for the healthy disks of a busy machine.
const TIMEOUT: &str = "--timeout 3";

fn store_with_first_node_at(rig: &Rig, node: &str) {
    rig.init("rs:2+2", &format!("{node} s/2 s/3 s/4"));
    rig.write("file", &bytes(1, 4_000_000));
    rig.write("more", &bytes(2, 600_000));
    rig.sh("lrrc encode s file");
}

#[test]
#[ignore = "needs root"]
fn every_command_goes_on_without_a_disk_that_hangs() {
    let rig = Rig::new();
    let fuse = Fuse::mirror(&rig, "fuse");
    // In the store's own directory, where listing that meets it too.
    rig.sh("mkdir s fuse/1; ln -s ../fuse/1 s/1");
    store_with_first_node_at(&rig, "s/1");
    let hang = fuse.hang();
    let lines = [
        ("decode s file -o out", 0),
        ("status s", 1),
        ("verify s", 1),
        ("encode s more", 1),
        ("repair s", 1),
    ];
    let start = |(line, code)| (rig.start(&format!("lrrc {line} {TIMEOUT} --wait 60")), code);
    for (running, code) in lines.map(start) {
        running.finish(&[code]).says("did not answer");
    }
    rig.sh("cmp file out; rm out");
    drop(hang);
    rig.sh("lrrc repair s; lrrc verify s");
    rig.assert_reads("more");
}

/// The device under ext4 is a file on FUSE, so the file system answers only from its cache.
#[test]
#[ignore = "needs root"]
fn a_decode_goes_on_when_a_device_hangs_under_an_open_shard() {
    let rig = Rig::new();
    let fuse = Fuse::mirror(&rig, "fuse");
    let _disk = Disk::with_image(&rig, "fuse/a.img", "a", Format::Ext4(16));
    store_with_first_node_at(&rig, "a/1");
    let shard = shards_in(&rig.path("a/1")).remove(0);
    // Folders stay in memory: a wait for one cannot be interrupted, and would keep the process.
    rig.sh("mount -o remount,ro a; lrrc status s; ls -lR a");
    let evict = "iflag=nocache count=0 status=none";
    rig.sh(&format!("dd if={} {evict}", shard.display()));
    rig.sh(&format!("dd if=fuse/a.img {evict}"));
    let _hang = fuse.hang();
    let decoded = rig.sh(&format!(
        "lrrc decode s file -o out {TIMEOUT}; cmp file out"
    ));
    decoded.says("node 1");
}

/// The kernel keeps a process whose call waits for a thaw, so only its work can end before that.
#[test]
#[ignore = "needs root"]
fn an_encode_commits_without_a_frozen_disk() {
    let rig = Rig::new();
    let _disk = Disk::new(&rig, "a", Format::Ext4(16));
    store_with_first_node_at(&rig, "a/1");
    rig.sh("fsfreeze -f a");
    let encode = rig.start(&format!("exec lrrc encode s more {TIMEOUT}"));
    let state = || fs::read_to_string(format!("/proc/{}/status", encode.id())).unwrap();
    wait_until("the encode exited", || state().contains("zombie"));
    encode.output().says("did not answer");
    rig.assert_reads("more");
    rig.sh("fsfreeze -u a");
    encode.finish(&[1]);
    rig.sh("lrrc repair s; lrrc verify s");
}
