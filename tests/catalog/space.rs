//! Space comes back, at no cost in redundancy, and without objects or their readers noticing.
//! `tests/machine` deletes on disks that are full.

use std::io::Read;

use lrrc::{ObjectInfo, RepairOptions};

use crate::common::image;
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each};

const OBJECTS: usize = 100;
const SIZE: usize = 2000;

fn name(number: usize) -> String {
    format!("{number:03}")
}

fn nine_in_ten() -> impl Iterator<Item = String> {
    (0..OBJECTS).filter(|number| number % 10 != 0).map(name)
}

fn with_one_pack(layout: &str) -> Rig {
    let mut rig = Rig::new(layout);
    rig.put_all((0..OBJECTS).map(name), SIZE);
    assert_eq!(rig.files_of(1, "shard").len(), 1);
    rig
}

fn used(rig: &Rig) -> usize {
    rig.shards().values().map(Vec::len).sum()
}

#[track_caller]
fn assert_unchanged(rig: &Rig, before: &[ObjectInfo]) {
    let now = rig.reopened().list("").unwrap().objects;
    assert!(now.iter().all(|info| before.contains(info)));
    rig.assert_holds();
}

#[test]
fn a_large_object_goes_when_it_is_replaced_or_deleted() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::new(layout);
        rig.put("large", LARGE);
        let once = used(&rig);
        rig.put("large", LARGE);
        assert_eq!(used(&rig), once);
        rig.delete("large");
        assert_eq!(used(&rig), 0);
        rig.assert_healthy();
    });
}

#[test]
fn a_pack_is_rewritten_once_it_is_over_half_dead_and_goes_with_its_last_object() {
    for_each(LAYOUTS, |layout| {
        let mut rig = with_one_pack(layout);
        let (shards, full) = (rig.shards(), used(&rig));
        let infos = rig.store.list("").unwrap().objects;
        rig.delete_all(nine_in_ten().take(4));
        rig.repair();
        rig.delete_all(nine_in_ten().take(40).skip(4));
        assert!(rig.shards() == shards);

        rig.delete_all(nine_in_ten().skip(40));
        assert!(used(&rig) < full / 4);
        assert_unchanged(&rig, &infos);
        rig.assert_healthy();
        rig.assert_mends();

        rig.delete_all((0..OBJECTS).step_by(10).map(name));
        assert_eq!(used(&rig), 0);
    });
}

#[test]
fn no_pack_is_rewritten_with_a_node_away() {
    for_each(LAYOUTS, |layout| {
        let mut rig = with_one_pack(layout);
        let (shards, full) = (rig.shards(), used(&rig));
        let infos = rig.store.list("").unwrap().objects;
        let files = rig.take_away(1);
        rig.delete_all(nine_in_ten());
        rig.bring_back(1, &files);
        rig.without([1]).repair(&RepairOptions::new()).unwrap();
        assert!(rig.shards() == shards);

        rig.assert_mends();
        assert!(used(&rig) < full / 4);
        assert_unchanged(&rig, &infos);
    });
}

#[test]
fn small_packs_are_merged_by_writes_and_by_a_repair() {
    for_each(LAYOUTS, |layout| {
        let (mut rig, mut infos) = (Rig::new(layout), Vec::new());
        for name in (0..55).map(name) {
            rig.put(&name, SMALL);
            infos.push(rig.store.stat(name).unwrap());
            assert!(rig.files_of(1, "shard").len() <= 32);
        }
        rig.assert_mends();
        assert_eq!(rig.files_of(1, "shard").len(), 1);
        assert_unchanged(&rig, &infos);
    });
}

#[test]
fn readers_go_on_across_a_rewrite_by_this_process_or_another() {
    for_each(LAYOUTS, |layout| {
        for_each([false, true], |&is_apart| {
            let mut rig = with_one_pack(layout);
            let store = match is_apart {
                true => rig.reopened(),
                false => rig.store.clone(),
            };
            let (snapshot, old_pack) = (store.snapshot().unwrap(), rig.files_of(1, "shard"));
            let mut scan = store.snapshot().unwrap().scan("");
            assert_eq!(scan.next().unwrap().unwrap().name.as_bytes(), b"000");
            let object = store.object("010").unwrap();
            let (mut reader, mut begun) = (store.object("020").unwrap().reader(), vec![0; 10]);
            reader.read_exact(&mut begun).unwrap();

            rig.delete_all(nine_in_ten());
            assert!(!old_pack[0].exists());

            assert!(object.read_range(..).unwrap() == rig.model[&b"010"[..]]);
            reader.read_to_end(&mut begun).unwrap();
            assert!(begun == rig.model[&b"020"[..]]);
            let late = snapshot.object("030").unwrap();
            assert!(late.read_range(..).unwrap() == rig.model[&b"030"[..]]);
            let listed = scan.map(|info| info.unwrap().name.as_bytes().to_vec());
            let kept = listed.filter(|name| rig.model.contains_key(name));
            assert!(kept.eq(rig.model.keys().skip(1).cloned()));
        });
    });
}

#[test]
fn every_node_keeps_a_reserve_and_a_rebuilt_one_gets_it_back() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        rig.lose(2);
        rig.assert_mends();
        rig.delete("small");
        for number in rig.numbers() {
            let mut files = image(&rig.node_dir(number));
            files.retain(|path, _| path.to_string_lossy().starts_with("lrrc-reserve-"));
            assert_eq!(files.values().map(Vec::len).sum::<usize>(), 512 << 10);
        }
    });
}
