//! A full disk always has a way out, `rm` and then `repair`, and it holds up no other disk.

use std::fs;
use std::io::Write;

use lrrc::Store;

use crate::disk::Tmpfs;
use crate::files::{bytes, shards_in, spoil};
use crate::rig::Rig;

const MIB: usize = 1 << 20;
/// With these, the catalog is larger than a node's reserve.
const SMALL_FILES: usize = 12_000;

fn small_name(number: usize) -> String {
    format!("tree/a-file-with-a-name-of-an-ordinary-length-{number:06}.txt")
}

fn make_tree(rig: &Rig, size: usize) {
    fs::create_dir(rig.path("tree")).unwrap();
    for number in 0..SMALL_FILES {
        rig.write(&small_name(number), &bytes(number as u64, size));
    }
}

#[test]
#[ignore = "needs root"]
fn deletes_that_free_nothing_leave_room_for_one_that_does() {
    let rig = Rig::new();
    let _disks = ["a", "b", "c", "d", "e", "f"].map(|point| Tmpfs::new(&rig, point, 8));
    rig.init("exact", "a/n b/n c/n d/n e/n f/n");
    make_tree(&rig, 100);
    rig.write("big", &bytes(1, 4 * MIB));
    rig.sh("lrrc encode s tree big");
    let store = Store::open(rig.path("s")).unwrap();
    for kib in [1024, 256, 64, 16, 4] {
        let content = bytes(2, kib << 10);
        let is_full = |number| {
            let written = store.put(format!("fill-{kib}-{number}"), &content);
            !written.is_ok_and(|written| written.missed.is_empty())
        };
        assert!((0..10_000).any(is_full));
    }

    // Each of these may be refused, but none may use up what the large delete needs.
    let mut names = (0..SMALL_FILES).rev().map(small_name);
    for count in [100, 10, 1] {
        for _ in 0..25 {
            let some = Vec::from_iter(names.by_ref().take(count)).join(" ");
            rig.run(&format!("lrrc rm s {some}"), &[0, 1, 4]);
        }
    }
    rig.run("lrrc repair s", &[0, 1, 4]);
    rig.sh("lrrc rm s big; lrrc rm s -r tree; lrrc repair s; lrrc verify s");
    rig.sh("lrrc encode s big");
    rig.assert_reads("big");
}

#[test]
#[ignore = "needs root"]
fn a_photo_in_a_long_pack_gives_its_space_back_on_full_disks() {
    let rig = Rig::new();
    let disks = ["a", "b", "c", "d", "e", "f"].map(|point| Tmpfs::new(&rig, point, 200));
    rig.init("rs:4+2", "a/n b/n c/n d/n e/n f/n");
    fs::create_dir(rig.path("photos")).unwrap();
    for number in 0..10 {
        rig.write(&format!("photos/{number}"), &bytes(number, 3 * MIB));
    }
    rig.sh("lrrc encode s photos");
    assert_eq!(shards_in(&rig.path("a/n")).len(), 2);
    disks.iter().for_each(Tmpfs::fill);
    rig.write("new", &bytes(10, 2 * MIB));
    rig.run("lrrc encode s new", &[4]).says("No space");

    rig.sh("lrrc rm s photos/3; rm photos/3; lrrc repair s; lrrc encode s new; lrrc verify s");
    rig.assert_reads("photos");
    rig.assert_reads("new");
}

#[test]
#[ignore = "needs root"]
fn a_full_node_that_is_behind_gets_its_space_back_and_catches_up() {
    let rig = Rig::new();
    let _small = Tmpfs::new(&rig, "small", 6);
    rig.init("exact", "small/n b c d e f");
    rig.write("big", &bytes(1, 9 * MIB));
    make_tree(&rig, 300);
    rig.sh("lrrc encode s big");
    rig.run("lrrc encode s tree", &[1]).says("No space");
    rig.run("lrrc rm s big", &[0, 1]);

    rig.sh("lrrc repair s; lrrc verify s");
    rig.assert_reads("tree");
}

#[test]
#[ignore = "needs root"]
fn short_scrubs_get_round_the_store_though_one_node_cannot_note_them() {
    let rig = Rig::new();
    let small = Tmpfs::new(&rig, "small", 4);
    rig.init("exact", "small/n b c d e f");
    for number in 1..=6 {
        rig.write(&format!("file{number}"), &bytes(number, 300 << 10));
    }
    rig.sh("lrrc encode s file?; lrrc repair s");
    small.fill();
    let last = shards_in(&rig.path("b")).into_iter().max().unwrap();
    spoil(&last, 50_000, 3);
    rig.run("lrrc verify s", &[1]);

    for _ in 0..20 {
        rig.run("lrrc repair s --for 0s --threads 1", &[0, 1]);
    }
    rig.sh("lrrc verify s");
}

#[test]
#[ignore = "needs root"]
fn a_full_store_of_format_1_can_be_deleted_from() {
    let rig = Rig::new();
    let disk = Tmpfs::new(&rig, "disk", 2);
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format/v1/exact");
    rig.sh(&format!("cp -r '{frozen}' disk/s; ln -s disk/s s"));
    let objects = || {
        Store::open(rig.path("s"))
            .unwrap()
            .list("")
            .unwrap()
            .objects
    };
    let mut expected = objects();
    let largest = expected
        .iter()
        .max_by_key(|info| info.size)
        .unwrap()
        .name
        .clone();
    expected.retain(|info| info.name != largest);

    disk.fill();
    rig.sh(&format!("lrrc rm s '{}'", largest.to_str().unwrap()));
    let names =
        |objects: Vec<lrrc::ObjectInfo>| Vec::from_iter(objects.into_iter().map(|info| info.name));
    assert_eq!(names(objects()), names(expected));
    rig.run("lrrc verify s", &[0, 1]);
    disk.make_room();
    rig.sh("lrrc repair s; lrrc verify s");
}

#[test]
#[ignore = "needs root"]
fn a_node_that_was_full_for_one_put_gets_the_next_though_a_long_write_is_under_way() {
    let rig = Rig::new();
    let disks = ["a", "b"].map(|point| Tmpfs::new(&rig, point, 64));
    rig.init("msr:4+2", "a/n b/n c d e f");
    let store = Store::open(rig.path("s")).unwrap();
    let content = bytes(1, 35 * MIB);
    let (most, rest) = content.split_at(34 * MIB);
    let mut long = store.writer("long", &lrrc::PutOptions::new()).unwrap();
    long.write_all(most).unwrap();

    for (number, disk) in (1..).zip(&disks) {
        disk.fill();
        let missed = store.put("large", bytes(2, 4 * MIB)).unwrap().missed;
        assert_eq!(
            Vec::from_iter(missed.iter().map(|status| status.node.number())),
            [number]
        );
        disk.make_room();
        assert_eq!(
            store
                .put(format!("small-{number}"), "content")
                .unwrap()
                .missed,
            []
        );
    }
    long.write_all(rest).unwrap();
    assert_eq!(long.finish().unwrap().missed, []);
    assert!(store.get("long").unwrap() == content);
    rig.sh("lrrc repair s; lrrc verify s");
}
