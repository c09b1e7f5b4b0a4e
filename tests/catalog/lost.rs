//! The catalog is read block by block from whichever node has each, and can be rebuilt from nothing.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use lrrc::{Error, PutOptions, RepairOptions, Source, VerifyOptions};

use crate::evidence::{CATALOG, Harm};
use crate::frozen::everything;
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each, long_name};

const OBJECTS: usize = 200;

/// With one run of many blocks.
fn with_long_run(layout: &str) -> Rig {
    let mut rig = Rig::new(layout);
    rig.put_all((0..OBJECTS).map(long_name), 10);
    rig
}

fn run(rig: &Rig, number: usize) -> PathBuf {
    let [run] = rig.files_of(number, "run").try_into().unwrap();
    run
}

fn blocks(run: &[u8]) -> Vec<Range<usize>> {
    let block_at = |start: usize| {
        let size = u32::from_le_bytes(*run[start..].first_chunk()?);
        Some(start..start + size as usize)
    };
    std::iter::successors(block_at(0), |block| block_at(block.end)).collect()
}

/// Damages each block of each node's run of which `is_hit` says so, by node and index.
fn damage(rig: &Rig, is_hit: impl Fn(usize, usize) -> bool) {
    for number in rig.numbers() {
        let mut bytes = fs::read(run(rig, number)).unwrap();
        let blocks = blocks(&bytes);
        assert!(blocks.len() > 6);
        for (index, block) in blocks.into_iter().enumerate() {
            // The size, the level, a record and the checksum in turn.
            let places = [
                block.start,
                block.start + 4,
                block.start + 20,
                block.end - 1,
            ];
            bytes[places[(number + index) % 4]] ^= u8::from(is_hit(number, index));
        }
        fs::write(run(rig, number), bytes).unwrap();
    }
}

#[test]
fn each_block_is_sound_on_one_node_only() {
    for_each(LAYOUTS, |layout| {
        let rig = with_long_run(layout);
        let (sound, n) = (fs::read(run(&rig, 1)).unwrap(), rig.store.layout().n());
        damage(&rig, |number, index| index % n != number - 1);
        rig.assert_holds();
        let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
        assert!(health.nodes.iter().all(|node| node.damaged > 0));
        assert_eq!(health.bearable_losses, Some(0));

        let mut merged = rig.copy();
        merged.put_all((OBJECTS..2 * OBJECTS).map(long_name), 10);
        merged.assert_holds();

        rig.assert_mends();
        for number in rig.numbers() {
            assert!(fs::read(run(&rig, number)).unwrap() == sound);
        }
    });
}

#[test]
fn the_commit_is_sound_on_one_node_only() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::filled(layout);
        Harm::Garbled.to(&rig, rig.numbers().filter(|&n| n != 2), &["commit"]);
        rig.assert_holds();
        let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
        assert_eq!(health.bearable_losses, Some(0));
        rig.assert_mends();
    });
}

#[test]
fn a_block_that_no_node_has_costs_only_its_names_and_none_is_called_absent() {
    for_each(LAYOUTS, |layout| {
        let rig = with_long_run(layout);
        damage(&rig, |_, index| index == 3);
        let (snapshot, mut lost) = (rig.reopened().snapshot().unwrap(), 0);
        for (name, content) in &rig.model {
            match snapshot.object(name).and_then(|o| o.read_range(..)) {
                Err(Error::CatalogLost { .. }) => lost += 1,
                outcome => assert!(outcome.unwrap() == *content),
            }
        }
        assert!((1..OBJECTS / 4).contains(&lost), "{lost}");
        assert!(snapshot.scan("").last().unwrap().is_err());

        let options = RepairOptions::new().rebuild_catalog(true);
        assert!(rig.reopened().repair(&options).unwrap().is_complete());
        rig.assert_mends();
    });
}

#[test]
fn a_rebuilt_catalog_has_every_object_as_it_was_and_says_that_deleted_ones_may_return() {
    for_each(LAYOUTS, |layout| {
        for_each([false, true], |&from_k_nodes| {
            let mut rig = Rig::filled(layout);
            let options = PutOptions::new().attribute("k", "v").mode(0o600);
            for (name, size) in [("empty", 0), ("small", SMALL), ("large", LARGE)] {
                let content = vec![7; size];
                (rig.store.put_with(name, Source::Bytes(&content), &options)).unwrap();
                rig.model.insert(name.into(), content);
            }
            // Its first version stays in the pack of the batch.
            rig.put(&long_name(5), SMALL);
            let infos = rig.store.list("").unwrap().objects;
            Harm::Removed.to(&rig, rig.numbers(), CATALOG);
            if from_k_nodes {
                let lost = rig.numbers().skip(rig.store.layout().k());
                lost.for_each(|number| rig.lose(number));
            }

            let (store, options) = (rig.reopened(), RepairOptions::new().rebuild_catalog(true));
            let report = store.repair(&options).unwrap();
            let warns = report.notes.iter().any(|note| note.contains("deleted"));
            assert!(report.is_complete() && warns, "{report:?}");
            for info in infos {
                assert_eq!(store.stat(&info.name).unwrap(), info);
            }
            let found = everything(&store);
            for name in rig.deleted.clone() {
                if found.contains_key(name.as_bytes()) {
                    store.delete(name).unwrap();
                }
            }
            rig.assert_holds();
            rig.put("small", SMALL);
            rig.assert_mends();
        });
    });
}

#[test]
fn rebuilding_a_sound_catalog_loses_nothing_and_a_dry_run_writes_nothing() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::new(layout);
        rig.put_all((0..20).map(long_name), SMALL);
        rig.put(&long_name(1), LARGE);
        let before = crate::common::image(rig.dir.path());
        let options = RepairOptions::new().rebuild_catalog(true);
        let _forecast = rig.store.repair(&options.clone().dry_run(true));
        assert!(crate::common::image(rig.dir.path()) == before);
        assert!(rig.store.repair(&options).unwrap().is_complete());
        rig.assert_mends();
    });
}
