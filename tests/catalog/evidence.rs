//! An extent goes only when a commit shows that it is dead. Not being mentioned is no evidence.

use std::fs;

use lrrc::{Error, RepairOptions, Store, VerifyOptions};

use crate::common::bytes;
use crate::frozen::everything;
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each, long_name};

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    Removed,
    Emptied,
    Garbled,
}

impl Harm {
    pub fn to(self, rig: &Rig, numbers: impl IntoIterator<Item = usize>, roles: &[&str]) {
        for number in numbers {
            for path in roles.iter().flat_map(|role| rig.files_of(number, role)) {
                let size = fs::metadata(&path).unwrap().len() as usize;
                match self {
                    Self::Removed => fs::remove_file(path).unwrap(),
                    Self::Emptied => fs::write(path, []).unwrap(),
                    Self::Garbled => fs::write(path, bytes(1, size)).unwrap(),
                }
            }
        }
    }
}

pub const CATALOG: &[&str] = &["commit", "run"];

/// Gives these nodes the catalog that they have in `old`, and leaves their shards.
fn roll_back(rig: &Rig, old: &Rig, numbers: impl IntoIterator<Item = usize>) {
    for number in numbers {
        Harm::Removed.to(rig, [number], CATALOG);
        for path in CATALOG.iter().flat_map(|role| old.files_of(number, role)) {
            let place = path.strip_prefix(old.dir.path()).unwrap();
            fs::copy(&path, rig.dir.path().join(place)).unwrap();
        }
    }
}

fn add_objects(rig: &mut Rig) {
    rig.put("new/large", LARGE);
    rig.put("new/small", SMALL);
    rig.put_all((20..24).map(long_name), SMALL);
}

#[track_caller]
fn assert_catalog_is_lost(store: &Store) {
    let outcomes = [
        store.list("").map(drop),
        store.get(long_name(5)).map(drop),
        store.delete(long_name(5)).map(drop),
        store.verify(&VerifyOptions::new()).map(drop),
        store.repair(&RepairOptions::new().quick(true)).map(drop),
        store.repair(&RepairOptions::new()).map(drop),
    ];
    let is_lost = |outcome: &_| matches!(outcome, Err(Error::CatalogLost { .. }));
    assert!(outcomes.iter().all(is_lost), "{outcomes:?}");
}

/// Whatever else has come back with them.
#[track_caller]
fn assert_rebuilding_finds_all(rig: &Rig) {
    let options = RepairOptions::new().rebuild_catalog(true);
    rig.reopened().repair(&options).unwrap();
    let found = everything(&rig.reopened());
    for (name, content) in &rig.model {
        assert!(found.get(name) == Some(content), "{}", name.escape_ascii());
    }
}

#[test]
fn a_catalog_that_is_missing_or_unreadable_everywhere_deletes_nothing() {
    for_each(LAYOUTS, |layout| {
        let original = Rig::filled(layout);
        let harms = [Harm::Removed, Harm::Emptied, Harm::Garbled];
        let parts = [CATALOG, &["commit"], &["run"]];
        let cases = harms
            .into_iter()
            .flat_map(|h| parts.map(|roles| (h, roles)));
        for_each(cases, |&(harm, roles)| {
            let rig = original.copy();
            let shards = rig.shards();
            harm.to(&rig, rig.numbers(), roles);
            assert_catalog_is_lost(&rig.reopened());
            assert!(rig.reopened().put(long_name(5), "replaced").is_err());
            assert!(rig.shards() == shards);
            assert_rebuilding_finds_all(&rig);
        });
    });
}

#[test]
fn a_migrated_store_does_not_go_back_to_its_names() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::format_1(layout);
        rig.delete("small");
        let shards = rig.shards();
        Harm::Removed.to(&rig, rig.numbers(), CATALOG);
        assert_catalog_is_lost(&rig.reopened());
        assert!(rig.shards() == shards);
        assert_rebuilding_finds_all(&rig);
    });
}

#[test]
fn a_catalog_that_is_rolled_back_everywhere_deletes_nothing_and_is_reported() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        let old = rig.copy();
        add_objects(&mut rig);
        let shards = rig.shards();
        roll_back(&rig, &old, rig.numbers());

        let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
        assert!(!health.notes.is_empty(), "{health:?}");
        assert!(!rig.repair().notes.is_empty());
        rig.put("later", SMALL);
        rig.repair();
        rig.assert_keeps(&shards);
        assert_rebuilding_finds_all(&rig);
    });
}

#[test]
fn writes_after_a_rollback_are_no_evidence_against_the_extents_that_it_hid() {
    for_each(LAYOUTS, |layout| {
        for_each([(SMALL, 1), (SMALL, 8), (LARGE, 4)], |&(size, writes)| {
            let mut rig = Rig::filled(layout);
            let old = rig.copy();
            add_objects(&mut rig);
            let shards = rig.shards();
            roll_back(&rig, &old, rig.numbers());

            // A new process, which has not seen the counters that were used.
            let mut rig = rig.copy();
            for number in 0..writes {
                rig.put(&format!("later/{number}"), size);
            }
            rig.repair();
            rig.repair();
            let kept = rig.shards();
            let is_kept = |bytes| kept.values().any(|other| other == bytes);
            assert!(shards.values().all(is_kept));
            assert_rebuilding_finds_all(&rig);
        });
    });
}

#[test]
fn the_older_catalog_of_a_node_that_was_away_is_not_taken_in_silence() {
    for_each(LAYOUTS, |layout| {
        for_each([Harm::Garbled, Harm::Removed], |&harm| {
            let mut rig = Rig::filled(layout);
            let behind = rig.take_away(1);
            add_objects(&mut rig);
            rig.bring_back(1, &behind);
            let shards = rig.shards();
            harm.to(&rig, rig.numbers().skip(1), CATALOG);

            let store = rig.reopened();
            match harm {
                Harm::Garbled => assert_catalog_is_lost(&store),
                _ => {
                    let outcome = store.get("new/small");
                    assert!(matches!(outcome, Err(Error::Unrecoverable { .. })));
                    assert!(!store.list("").unwrap().complete);
                    assert!(!rig.repair().notes.is_empty());
                    rig.repair();
                }
            }
            rig.assert_keeps(&shards);
            assert_rebuilding_finds_all(&rig);
        });
    });
}

#[test]
fn one_nodes_catalog_is_harmed_or_rolled_back() {
    for_each(LAYOUTS, |layout| {
        let mut original = Rig::filled(layout);
        let old = original.copy();
        add_objects(&mut original);
        for_each([Some(Harm::Removed), Some(Harm::Garbled), None], |harm| {
            let rig = original.copy();
            match harm {
                Some(harm) => harm.to(&rig, [1], CATALOG),
                None => roll_back(&rig, &old, [1]),
            }
            let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
            assert!(!health.nodes[0].is_healthy() && health.nodes[1].is_healthy());
            rig.assert_holds();
            rig.assert_mends();
        });
    });
}

#[test]
fn an_abandoned_write_is_removed_by_its_intent() {
    for_each(LAYOUTS, |layout| {
        let original = Rig::filled(layout);
        let rig = original.cut_off();
        assert!(rig.shards().len() > original.shards().len());
        rig.assert_holds();
        rig.assert_mends();
        rig.assert_healthy();
        assert!(
            rig.shards()
                .into_values()
                .eq(original.shards().into_values())
        );
    });
}
