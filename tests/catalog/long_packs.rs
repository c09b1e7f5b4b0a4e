//! A batch puts objects of up to a few MiB in long packs, and each still reads and goes alone.
//! `tests/machine` deletes one on disks that are full.

use std::fs;

use lrrc::RepairOptions;

use crate::common::{Vault, bytes};
use crate::rig::{LARGE, LAYOUTS, Rig, for_each};

const PHOTOS: usize = 12;

fn name(number: usize) -> String {
    format!("photo-{number:02}")
}

fn with_photos(layout: &str) -> Rig {
    let mut rig = Rig::new(layout);
    rig.put_all((0..PHOTOS).map(name), LARGE);
    rig
}

fn used(rig: &Rig) -> usize {
    rig.shards().values().map(Vec::len).sum()
}

fn pack_reserve(rig: &Rig, number: usize) -> u64 {
    let file = rig.node_dir(number).join("lrrc-reserve-pack");
    fs::metadata(file).map_or(0, |metadata| metadata.len())
}

#[test]
fn large_objects_of_a_batch_share_their_shards_and_survive_the_loss_of_the_catalog() {
    for_each(LAYOUTS, |layout| {
        let rig = with_photos(layout);
        assert_eq!(rig.files_of(1, "shard").len(), 2);
        rig.assert_holds();
        for number in rig.numbers() {
            fs::remove_dir_all(rig.node_dir(number).join("objects/00")).unwrap();
        }
        let rebuild = RepairOptions::new().rebuild_catalog(true);
        rig.reopened().repair(&rebuild).unwrap();
        rig.assert_holds();
    });
}

#[test]
fn one_deleted_photo_gives_its_space_back_by_the_next_repair() {
    for_each(LAYOUTS, |layout| {
        let mut rig = with_photos(layout);
        let full = used(&rig);
        rig.delete(&name(3));
        rig.assert_mends();
        let freed = full - used(&rig);
        // Short packets have padding and checksums of their own, which the new pack has too.
        assert!(freed > full / PHOTOS * 3 / 4, "{freed} of {full}");
        rig.assert_holds();
    });
}

#[test]
fn the_reserve_for_packs_comes_with_a_rebuilt_node_and_goes_with_the_last_long_pack() {
    for_each(LAYOUTS, |layout| {
        let mut rig = with_photos(layout);
        let shard = fs::metadata(&rig.files_of(1, "shard")[0]).unwrap().len();
        rig.lose(2);
        rig.assert_mends();
        assert!(rig.numbers().all(|node| pack_reserve(&rig, node) >= shard));

        rig.delete_all((0..PHOTOS).map(name));
        rig.assert_mends();
        assert!(rig.numbers().all(|node| pack_reserve(&rig, node) == 0));
    });
}

#[test]
fn reading_one_photo_reads_little_more_than_the_photo() {
    const PHOTO: usize = 3_000_000;
    for_each(["exact", "rs:4+2", "msr:4+2"], |layout| {
        let vault = Vault::new(layout);
        let batch = vault.store.batch().unwrap();
        for number in 0..4 {
            let content = bytes(number as u64, PHOTO);
            let source = lrrc::Source::Bytes(&content);
            batch
                .put(name(number), source, &Default::default())
                .unwrap();
        }
        batch.finish().unwrap();
        assert_eq!(vault.files(1).len(), 1);

        let object = vault.store.object(name(2)).unwrap();
        assert!(object.read_range(..).unwrap() == bytes(2, PHOTO));
        let read = object.bytes_read();
        assert!(read < PHOTO as u64 * 21 / 20, "{read}");
    });
}
