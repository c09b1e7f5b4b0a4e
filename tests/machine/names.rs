//! On ext4 and XFS a new file's sync stands in for that of its folder. These cut the power to see.

use std::fs;

use lrrc::node::{DirectoryNode, Node, WriteHint};

use crate::disk::{Disk, Format};
use crate::rig::Rig;

fn write(node: &DirectoryNode, name: &str, content: &[u8]) {
    let writer = node.create(name, WriteHint::default()).unwrap();
    writer.write_at(0, content).unwrap();
    writer.finish(content.len() as u64).unwrap();
}

/// `recover` is what a machine would do with `copy.img` as it starts.
fn assert_synced_names_survive(rig: &Rig, disk: &Disk, recover: &str) {
    let node = DirectoryNode::new(rig.path("a/1"));
    let another_process = DirectoryNode::new(rig.path("a/1"));
    let sync_and_cut_the_power = || {
        node.sync().unwrap();
        rig.sh(&format!("cp {} copy.img; {recover}", disk.image));
        let copy = Disk::existing(rig, "copy.img", "copy");
        rig.sh("diff -r a/1/objects copy/1/objects");
        copy.unmount();
        fs::remove_file(rig.path("copy.img")).unwrap();
    };
    let lock = node.lock().unwrap();
    write(&node, "lrrc-node", b"marker");
    write(&node, "00-0.commit", b"commit");
    sync_and_cut_the_power();
    drop(lock);

    for round in 1..=4 {
        let _lock = node.lock().unwrap();
        write(&node, &format!("00-{round}.intent"), b"");
        write(&node, &format!("a{}-{round}.shard", round % 2), b"shard");
        sync_and_cut_the_power();
        write(&node, &format!("00-{round}.commit"), b"commit");
        sync_and_cut_the_power();
        node.remove(&format!("00-{round}.intent")).unwrap();
        let old_commit = format!("00-{}.commit", round - 1);
        another_process.remove(&old_commit).unwrap();
    }

    // A removal that falls between a file's creation and its end.
    let _lock = node.lock().unwrap();
    let writer = node.create("00-5.intent", WriteHint::default()).unwrap();
    rig.sh("sync -f a");
    node.remove("00-4.commit").unwrap();
    writer.finish(0).unwrap();
    sync_and_cut_the_power();
}

#[test]
#[ignore = "needs root"]
fn names_survive_a_power_cut_on_ext4() {
    let rig = Rig::new();
    let disk = Disk::new(&rig, "a", Format::Ext4(16));
    rig.sh("mount -o remount,commit=600 a");
    assert_synced_names_survive(&rig, &disk, "true");
}

#[test]
#[ignore = "needs root"]
fn names_survive_a_power_cut_on_ext4_without_a_journal() {
    let rig = Rig::new();
    rig.sh("truncate -s 16M a.img; mkfs.ext4 -q -b 4096 -I 256 -O ^has_journal a.img");
    let disk = Disk::existing(&rig, "a.img", "a");
    // An exit code of 1 says that it has mended something.
    assert_synced_names_survive(&rig, &disk, "e2fsck -fy copy.img || [ $? = 1 ]");
}

#[test]
#[ignore = "needs root"]
fn names_survive_a_power_cut_on_xfs() {
    let rig = Rig::new();
    let disk = Disk::new(&rig, "a", Format::Xfs);
    // Otherwise XFS refuses to mount a copy beside it.
    disk.unmount();
    rig.sh("mount -o loop,nouuid a.img a");
    assert_synced_names_survive(&rig, &disk, "true");
}
