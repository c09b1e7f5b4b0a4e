//! The files of one node are renamed, added to, or taken from another store. No object suffers.

use std::fs;
use std::path::{Path, PathBuf};

use crc_fast::crc64_nvme;
use lrrc::NodeState;
use sha2::{Digest, Sha256};

use crate::common::{bytes, image};
use crate::frozen::files;
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each};

const ID: &str = "0123456789abcdef";

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

/// The key, counter and id in a file's name.
fn parts(path: &Path) -> (&str, u64, &str) {
    let parts = Vec::from_iter(name_of(path).split(['-', '.']));
    (parts[0], parts[1].parse().unwrap(), parts[2])
}

fn with_digit(path: &Path, at: usize, digit: char) -> PathBuf {
    let mut name = name_of(path).to_owned();
    name.replace_range(at..=at, &digit.to_string());
    path.with_file_name(name)
}

/// Names that differ from a file's in one digit: at the ends of its key and its id, and in each
/// place of its counter, both up and down.
fn misspellings(path: &Path) -> Vec<PathBuf> {
    let (name, (key, ..)) = (name_of(path), parts(path));
    let (id, end) = (name.rfind('-').unwrap() + 1, name.find('.').unwrap());
    let other = |at: usize| (at, if &name[at..=at] == "f" { '0' } else { 'f' });
    let counter = key.len() + 1..id - 1;
    let digits = [0, key.len() - 1, id, end - 1].map(other).into_iter();
    let digits = digits.chain(counter.flat_map(|at| [(at, '1'), (at, '9')]));
    let paths = digits.map(|(at, digit)| with_digit(path, at, digit));
    paths.filter(|other| !other.exists()).collect()
}

/// Each misspelling of each of `paths` is read through. One in seven is also repaired, every other
/// of those after a write.
fn misspell(rig: &Rig, paths: &[PathBuf]) {
    let renames = paths.iter().flat_map(|path| {
        let wrong = misspellings(path).into_iter();
        wrong.map(move |wrong| (path, wrong))
    });
    for_each(renames.enumerate(), |(index, (path, wrong))| {
        fs::rename(path, wrong).unwrap();
        rig.assert_holds();
        if index % 7 == 0 {
            let mut harmed = rig.copy();
            if index % 2 == 0 {
                harmed.put("later", SMALL);
            }
            harmed.assert_mends();
        }
        fs::rename(wrong, path).unwrap();
    });
}

#[test]
fn a_digit_changes_in_each_kind_of_name() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::filled(layout).cut_off();
        let of_role = |role| rig.files_of(1, role);
        let mut files = ["commit", "run", "intent"].map(of_role).concat();
        // The two oldest are a pack and the object `large`.
        let mut shards = of_role("shard");
        shards.sort_by_key(|path| parts(path).1);
        files.extend(shards.into_iter().take(2));
        misspell(&rig, &files);
    });
}

#[test]
fn a_digit_changes_in_each_kind_of_name_of_format_1() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::format_1(layout);
        let has_key = |path: &PathBuf| parts(path).0 == format_1_key("groups");
        let mut files = Vec::from_iter(rig.files_of(3, "shard").into_iter().filter(has_key));
        assert_eq!(files.len(), 1);
        files.extend(
            ["staged", "commit", "deleted"]
                .map(|role| rig.files_of(3, role))
                .concat(),
        );
        misspell(&rig, &files);
    });
}

#[test]
fn every_name_changes_at_once() {
    for_each(LAYOUTS, |layout| {
        for rig in [Rig::filled(layout), Rig::format_1(layout)] {
            for path in files(&rig.objects_dir(2)) {
                let (key, counter, _) = parts(&path);
                let role = path.extension().unwrap().display();
                let name = format!("{key}-{}-{ID}.{role}", counter + 1000);
                fs::rename(&path, path.with_file_name(name)).unwrap();
            }
            rig.assert_holds();
            rig.assert_mends();
        }
    });
}

fn format_1_key(name: &str) -> String {
    hex::encode(&Sha256::digest(name)[..16])
}

fn add(rig: &Rig, name: &str, bytes: &[u8]) {
    let folder = rig.objects_dir(1).join(&name[..2]);
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join(name), bytes).unwrap();
}

/// The store is read, written and repaired, and repaired and written, with the strays in place.
fn assert_unmoved(mut rig: Rig) {
    rig.assert_holds();
    let mut repaired_first = rig.copy();
    repaired_first.assert_mends();
    repaired_first.put("small", SMALL);
    repaired_first.assert_holds();

    rig.put("small", SMALL);
    rig.put("later", LARGE);
    rig.assert_holds();
    rig.assert_mends();
}

/// Gives each of `shards`, and the name `small`, a later version with this role on node 1.
fn add_successors(rig: &Rig, shards: &[PathBuf], role: &str, lead: u64) {
    for path in shards {
        let (key, counter, _) = parts(path);
        let counter = counter.saturating_add(lead);
        add(rig, &format!("{key}-{counter}-{ID}.{role}"), &[]);
    }
    let key = format_1_key("small");
    add(
        rig,
        &format!("{key}-{}-{ID}.{role}", lead.saturating_add(20)),
        &[],
    );
}

#[test]
fn empty_files_claim_later_versions() {
    let several = [
        ("shard", 1),
        ("commit", 2),
        ("staged", 3),
        ("deleted", u64::MAX),
    ];
    for_each(LAYOUTS, |layout| {
        for_each([&[("deleted", 1)][..], &several], |&successors| {
            for rig in [Rig::filled(layout), Rig::format_1(layout)] {
                let shards = rig.files_of(1, "shard");
                for &(role, lead) in successors {
                    add_successors(&rig, &shards, role, lead);
                }
                assert_unmoved(rig);
            }
        });
    });
}

#[test]
fn a_shard_is_renamed_to_a_delete() {
    for_each(LAYOUTS, |layout| {
        for rig in [Rig::filled(layout), Rig::format_1(layout)] {
            for path in rig.files_of(1, "shard") {
                fs::rename(&path, path.with_extension("deleted")).unwrap();
            }
            assert_unmoved(rig);
        }
    });
}

#[test]
fn strays_claim_to_be_a_later_catalog() {
    for_each(LAYOUTS, |layout| {
        let mut original = Rig::filled(layout);
        let old_commit = fs::read(&original.files_of(1, "commit")[0]).unwrap();
        original.put("small", SMALL);
        let next = parts(&original.files_of(1, "commit")[0]).1 + 1;
        for_each([next, u64::MAX], |&counter| {
            for rig in [original.copy(), Rig::format_1(layout)] {
                let contents = [&[][..], &bytes(1, 500), &old_commit];
                for (id, content) in contents.into_iter().enumerate() {
                    for role in ["commit", "run", "intent", "staged"] {
                        add(&rig, &format!("00-{counter}-{id:016x}.{role}"), content);
                    }
                }
                assert_unmoved(rig);
            }
        });
    });
}

#[test]
fn a_sound_commit_on_one_node_says_that_the_store_is_empty() {
    for_each(LAYOUTS, |layout| {
        for mut rig in [Rig::filled(layout), Rig::format_1(layout)] {
            let mut commit = b"LRRCCMIT\x02\0\0\0".to_vec();
            commit.extend(hex::decode(rig.store.id()).unwrap());
            // The counter 2³⁵ and the id 1. It is synced, and all its counts and lists are empty.
            commit.extend([0x80, 0x80, 0x80, 0x80, 0x80, 1]);
            commit.extend(1u64.to_le_bytes());
            commit.extend([1, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
            commit.extend(crc64_nvme(&commit).to_le_bytes());
            let name = format!("00-{}-{:016x}.commit", 1u64 << 35, 1);
            add(&rig, &name, &commit);
            if !rig.files_of(1, "run").is_empty() {
                assert_eq!(rig.state(1), NodeState::Diverged);
            }
            rig.assert_holds();
            rig.repair();
            rig.put("later", SMALL);
            rig.assert_holds();
            rig.repair_node(1);
            rig.assert_mends();
        }
    });
}

fn stranger(layout: &str) -> Rig {
    let mut other = Rig::filled(layout);
    other.put("groups", LARGE);
    other.delete("small");
    other
}

#[test]
fn the_files_of_another_store_are_mixed_in() {
    for_each(LAYOUTS, |layout| {
        let files = image(&stranger(layout).objects_dir(1));
        for rig in [Rig::filled(layout), Rig::format_1(layout)] {
            for (path, bytes) in &files {
                add(&rig, name_of(path), bytes);
            }
            assert_unmoved(rig);
        }
    });
}

#[test]
fn a_node_of_another_store_is_never_followed_or_written() {
    for_each(LAYOUTS, |layout| {
        let other = stranger(layout);
        for mut rig in [Rig::filled(layout), Rig::format_1(layout)] {
            rig.swap_in(&other, 1);
            assert_eq!(rig.state(1), NodeState::Foreign);
            rig.assert_holds();
            rig.put("later", LARGE);
            assert!(!rig.repair().is_complete() && !rig.repair_node(1).is_complete());
            assert!(image(&rig.node_dir(1)) == image(&other.node_dir(1)));
            rig.lose(1);
            rig.assert_mends();
        }
    });
}
