//! Disks that are shared, unmounted, or rotten under the cache.

use std::fs;

use crate::disk::{Disk, Format};
use crate::files::{bytes, image, shards_in, spoil};
use crate::rig::Rig;

const SMALL: Format = Format::Ext4(16);

#[test]
#[ignore = "needs root"]
fn nodes_that_share_a_disk_are_named_with_the_margin_in_disks() {
    let rig = Rig::new();
    let _disks = ["a", "b", "c"].map(|point| Disk::new(&rig, point, SMALL));
    let made = rig.init("rs:5+1", "a/1 a/2 b/3 b/4 c/5 c/6");
    rig.sh("echo content >file; lrrc encode s file");
    for output in [made, rig.sh("lrrc status s")] {
        output.says("the loss of one file system is not covered");
    }
    let health = rig.sh("lrrc status s --json").json();
    assert_eq!(
        health["shared_file_systems"],
        serde_json::json!([[1, 2], [3, 4], [5, 6]])
    );
    assert_eq!(health["bearable_losses"], 1);
    assert_eq!(health["bearable_file_systems"], 0);
}

#[test]
#[ignore = "needs root"]
fn a_store_that_appears_in_place_of_an_unmounted_one_is_announced() {
    let rig = Rig::new();
    let usb = Disk::new(&rig, "usb", SMALL);
    let line = "lrrc encode usb/backups/vault file";
    rig.sh(&format!("echo content >file; {line}"));
    rig.sh(line).omits("new store");
    usb.unmount();
    rig.sh(line).says("new store").says("usb/backups");
}

#[test]
#[ignore = "needs root"]
fn an_unmounted_disk_in_the_stores_directory_is_not_rebuilt_underneath() {
    for names in [["d1", "d2", "d3"], ["node-1", "node-2", "node-3"]] {
        let rig = Rig::new();
        let points = names.map(|name| format!("s/{name}"));
        let disks = points.each_ref().map(|point| Disk::new(&rig, point, SMALL));
        rig.init("rs:2+1", &points.join(" "));
        rig.write("file", &bytes(1, 600_000));
        rig.sh("lrrc encode s file");

        disks[1].unmount();
        rig.run("lrrc repair s", &[1]).says("--node 2");
        rig.run("lrrc encode s file", &[4]).says("mount its disk");
        assert_eq!(fs::read_dir(rig.path(&points[1])).unwrap().count(), 0);
        disks[1].mount();
        rig.sh("lrrc repair s; lrrc verify s");

        // A new disk in its place needs no such care.
        disks[1].unmount();
        let _new = Disk::with_image(&rig, "new.img", &points[1], SMALL);
        rig.sh("lrrc repair s; lrrc verify s");
    }
}

#[test]
#[ignore = "needs root"]
fn nor_is_one_that_only_fstab_knows_of() {
    let rig = Rig::new();
    rig.sh("echo content >file; lrrc encode s file; rm -r s/node-2/*");
    let point = rig.path("s/node-2");
    let fstab = format!("LABEL=two {} ext4 nofail 0 2\n", point.display());
    rig.write("fstab", fstab.as_bytes());
    let repair = "unshare --mount sh -ec 'mount --bind fstab /etc/fstab; lrrc repair s'";
    rig.run(repair, &[1]).says("--node 2");
    assert_eq!(fs::read_dir(point).unwrap().count(), 0);
    rig.sh("lrrc repair s; lrrc verify s");
}

#[test]
#[ignore = "needs root"]
fn a_scrub_finds_rot_under_a_cached_shard() {
    let rig = Rig::new();
    let disk = Disk::new(&rig, "a", SMALL);
    rig.init("rs:2+1", "a/1 2 3");
    rig.write("file", &bytes(2, 4_000_000));
    rig.sh("lrrc encode s file");
    let before = image(&rig.path("a/1/objects"));
    let shard = &shards_in(&rig.path("a/1"))[0];
    let sound = fs::read(shard).unwrap();

    let device = rig.path(&disk.image);
    let is_wanted = |block: &[u8]| *block == sound[1 << 20..][..4096];
    let block = fs::read(&device).unwrap().chunks(4096).position(is_wanted);
    spoil(&device, block.unwrap() as u64 * 4096 + 100, 10);
    assert!(image(&rig.path("a/1/objects")) == before, "not cached");

    let health = rig.run("lrrc verify s --json", &[1]).json();
    assert_eq!(health["nodes"][0]["damaged"], 1);
    rig.sh("lrrc repair s");
    disk.remount();
    assert!(fs::read(shard).unwrap() == sound);
}

#[test]
#[ignore = "needs root"]
fn a_scrub_leaves_the_cache_as_it_was() {
    for format in [Format::Ext4(32), Format::Xfs] {
        let rig = Rig::new();
        let disk = Disk::new(&rig, "a", format);
        rig.init("rs:2+1", "a/1 a/2 a/3");
        rig.write("file", &bytes(3, 8_000_000));
        rig.sh("lrrc encode s file");
        disk.remount();
        let [warm, cold] = ["a/1", "a/2"].map(|node| shards_in(&rig.path(node)).remove(0));
        let size = fs::read(&warm).unwrap().len() as u64;
        rig.sh("lrrc verify s; lrrc repair s");
        assert!(rig.cached_bytes(&warm) >= size, "{format:?}");
        assert!(rig.cached_bytes(&cold) < size / 20, "{format:?}");
    }
}
