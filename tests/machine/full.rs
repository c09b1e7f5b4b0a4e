//! Disks with no free block, or no free inode.

use std::fs;

use crate::disk::{Disk, Format, Tmpfs};
use crate::files::{bytes, shards_in, spoil};
use crate::rig::Rig;

const EXT4: Format = Format::Ext4(48);

fn no_blocks(disk: &Disk) {
    disk.use_up_blocks(0);
}

fn no_inodes(disk: &Disk) {
    disk.use_up_inodes();
}

/// The whole store is on the one disk, and that is filled again before each step.
fn a_full_disk_loses_nothing_and_can_be_emptied(format: Format, fill: fn(&Disk)) {
    let rig = Rig::new();
    let disk = Disk::new(&rig, "disk", format);
    rig.sh("ln -s disk/s s; mkdir disk/s tree; for i in $(seq 30); do seq $i 900 >tree/$i; done");
    for (seed, name) in [(1, "kept"), (2, "gone"), (3, "late")] {
        rig.write(
            name,
            &bytes(seed, 1_500_000 + 300_000 * (name == "kept") as usize),
        );
    }
    rig.sh("lrrc encode s kept gone tree");
    let kept = |node: usize| shards_in(&rig.path(format!("s/node-{node}"))).remove(0);
    let rotten = kept(1);
    spoil(&rotten, 70_000, 100);
    fs::remove_file(kept(2)).unwrap();
    fs::remove_file(rig.path("s/node-3/lrrc-lock")).unwrap();

    fill(&disk);
    rig.run("lrrc encode s late", &[4]).says("No space");

    fill(&disk);
    let report = rig.run("lrrc repair s --json", &[0, 1, 4]).json();
    let health = rig.run("lrrc verify s --json", &[0, 1]).json();
    assert_eq!(health["nodes"][0]["damaged"], 0, "{report}");
    assert_eq!(report["complete"], health["healthy"], "{report}\n{health}");

    // One that frees nothing, again and again, and then a large one.
    for name in [
        "tree/1", "tree/2", "tree/3", "tree/4", "tree/5", "tree/6", "gone",
    ] {
        fill(&disk);
        rig.sh(&format!("lrrc rm s {name}; rm {name}"));
    }
    assert_eq!(rig.sh("lrrc ls s").out.lines().count(), 25);
    rig.assert_reads("kept");
    rig.assert_reads("tree");

    disk.make_room();
    rig.sh("lrrc repair s; lrrc encode s late; lrrc verify s");
}

#[test]
#[ignore = "needs root"]
fn ext4_with_no_free_block() {
    a_full_disk_loses_nothing_and_can_be_emptied(EXT4, no_blocks);
}

#[test]
#[ignore = "needs root"]
fn ext4_with_no_free_inode() {
    a_full_disk_loses_nothing_and_can_be_emptied(EXT4, no_inodes);
}

#[test]
#[ignore = "needs root"]
fn xfs_with_no_free_block() {
    a_full_disk_loses_nothing_and_can_be_emptied(Format::Xfs, no_blocks);
}

#[test]
#[ignore = "needs root"]
fn xfs_with_no_free_inode() {
    a_full_disk_loses_nothing_and_can_be_emptied(Format::Xfs, no_inodes);
}

#[test]
#[ignore = "needs root"]
fn rm_works_with_each_node_on_a_full_disk_of_its_own() {
    for (format, fill) in [EXT4, Format::Xfs]
        .into_iter()
        .flat_map(|format| [no_blocks, no_inodes].map(|fill: fn(&Disk)| (format, fill)))
    {
        println!("{format:?}");
        let rig = Rig::new();
        let disks = ["a", "b"].map(|point| Disk::new(&rig, point, format));
        rig.init("rs:1+1", "a/1 b/2");
        rig.write("gone", &bytes(4, 600_000));
        rig.sh("echo kept >kept; lrrc encode s kept gone");
        disks.iter().for_each(fill);
        rig.sh("lrrc rm s gone; lrrc verify s");
        rig.assert_reads("kept");
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_too_full_for_a_lock_file_still_keeps_a_second_writer_out() {
    use lrrc::node::{DirectoryNode, Node};

    let rig = Rig::new();
    let disk = Disk::new(&rig, "a", EXT4);
    rig.sh("mkdir a/1");
    disk.use_up_inodes();
    let lock = || DirectoryNode::new(rig.path("a/1")).lock();
    let refusal = || lock().err().map(|error| error.kind());
    let held = lock().unwrap();
    assert_eq!(refusal(), Some(std::io::ErrorKind::WouldBlock));
    rig.sh("rm -r a/ballast");
    assert_eq!(refusal(), Some(std::io::ErrorKind::WouldBlock));
    drop(held);
    assert_eq!(refusal(), None);
}

#[test]
#[ignore = "needs root"]
fn one_shard_that_does_not_fit_costs_the_other_forty_nothing() {
    let rig = Rig::new();
    // With a disk this small, each file gets a shard of its own.
    let _small = Tmpfs::new(&rig, "small", 32);
    rig.init("rs:2+1", "a/1 small/2 3");
    rig.sh("mkdir tree");
    for number in 0..41 {
        let size = if number == 13 { 30_000_000 } else { 300_000 };
        rig.write(&format!("tree/{number}"), &bytes(number, size));
    }
    rig.sh("lrrc encode s tree/* --no-sync; rm -r a/1");
    let disk = Disk::new(&rig, "a", Format::Ext4(20));

    let report = rig.run("lrrc repair s --node 1 --json", &[4]);
    report.says("No space");
    assert_eq!(report.json()["objects_repaired"], 40);
    assert_eq!(report.json()["nodes"][0]["shards_rebuilt"], 40);
    disk.remount();
    let health = rig.run("lrrc verify s --json", &[1]).json();
    assert_eq!(health["objects"].as_array().unwrap().len(), 1);
    assert_eq!(health["objects"][0]["name"], "13");
}

#[test]
#[ignore = "needs root"]
fn a_shard_that_is_mostly_bad_is_healed_in_place_when_there_is_no_room() {
    for format in [EXT4, Format::Xfs] {
        let rig = Rig::new();
        let disk = Disk::new(&rig, "a", format);
        rig.init("rs:2+1", "a/1 2 3");
        rig.write("file", &bytes(5, 8_000_000));
        rig.sh("lrrc encode s file");
        spoil(&shards_in(&rig.path("a/1"))[0], 100_000, 3_000_000);
        disk.use_up_blocks(1 << 20);
        rig.sh("lrrc repair s; lrrc verify s; rm -r 2");
        rig.assert_reads("file");
    }
}
