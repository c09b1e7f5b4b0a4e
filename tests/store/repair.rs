//! What a repair moves, and what it leaves on the nodes.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use lrrc::{Error, RepairOptions, VerifyOptions};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::common::{Vault, bytes, image, node, restore, subsets};

#[test]
fn every_node_is_rebuilt_byte_for_byte_from_each_pair_of_its_helpers() {
    let vault = Vault::new("exact");
    vault.store.put("a", bytes(1, 5_000_000)).unwrap();
    for lost in 1..=6 {
        let other_family = if lost <= 3 { 4..=6 } else { 1..=3 };
        for away in other_family.clone() {
            let before = vault.contents(lost);
            vault.lose(lost);
            let options = RepairOptions::new().nodes([node(lost)]);
            let report = vault.without([away]).repair(&options).unwrap();
            let expected = other_family
                .clone()
                .filter(|&helper| helper != away)
                .map(node);
            assert!(report.is_complete() && report.helpers.keys().copied().eq(expected));
            assert!(report.bytes_transferred <= before[0].1.len() as u64);
            assert!(vault.contents(lost) == before);
        }
    }
}

#[test]
fn any_three_lost_nodes_cost_one_decode_between_them_as_the_dry_run_foretells() {
    let vault = Vault::with_packets("exact", 1000);
    vault.store.put("a", bytes(2, 400_000)).unwrap();
    let before = Vec::from_iter((1..=6).map(|number| vault.contents(number)));
    for lost in subsets(6, 3) {
        lost.iter().for_each(|&number| vault.lose(number));
        let forecast = vault
            .store
            .repair(&RepairOptions::new().dry_run(true))
            .unwrap();
        assert!(!vault.node_dir(lost[0]).exists());
        let report = vault.store.repair(&RepairOptions::new()).unwrap();
        assert_eq!(report.bytes_transferred, 4 * 100 * 1008, "{lost:?}");
        assert_eq!(
            (&forecast.helpers, &forecast.nodes),
            (&report.helpers, &report.nodes)
        );
        assert!((1..=6).all(|number| vault.contents(number) == before[number - 1]));
    }
}

#[test]
fn three_hundred_functional_repairs_with_new_objects_between_keep_any_k() {
    let (vault, mut random) = (Vault::with_packets("mbr", 64), ChaCha8Rng::seed_from_u64(3));
    let content = |index: usize| bytes(index as u64, 1 + 997 * index);
    let (mut objects, mut moved, mut written) = (0, 0, 0);
    for round in 0..300 {
        if round % 25 == 0 {
            vault
                .store
                .put(objects.to_string(), content(objects))
                .unwrap();
            objects += 1;
        }
        let lost = random.next_u32() as usize % 6;
        let away = (lost + 1 + random.next_u32() as usize % 5) % 6;
        vault.lose(lost + 1);
        let report = vault
            .without([away + 1])
            .repair(&RepairOptions::new().quick(true))
            .unwrap();
        assert!(report.is_complete());
        let shards = vault.contents(lost + 1).into_iter();
        written += shards.map(|(_, shard)| shard.len() as u64).sum::<u64>();
        moved += report.bytes_transferred;
    }
    assert!(moved <= written, "{moved} {written}");
    vault.assert_healthy();
    for store in subsets(6, 4).map(|kept| vault.only(&kept)) {
        assert!((0..objects).all(|index| store.get(index.to_string()).unwrap() == content(index)));
    }
}

#[test]
fn a_thousand_objects_share_one_plan() {
    let vault = Vault::new("mbr");
    let batch = vault.store.batch().unwrap();
    for index in 0..1000 {
        let source = lrrc::Source::Bytes(b"small");
        batch
            .put(index.to_string(), source, &Default::default())
            .unwrap();
    }
    batch.finish().unwrap();
    vault.lose(2);
    let report = vault.store.repair(&RepairOptions::new()).unwrap();
    assert_eq!(
        (report.plans, report.objects_repaired, report.helpers.len()),
        (1, 1000, 3)
    );
}

#[test]
fn an_interrupted_functional_repair_resumes_to_the_same_matrix_without_redoing_work() {
    let vault = Vault::with_packets("mbr", 100);
    for index in 0..20 {
        vault
            .store
            .put(index.to_string(), bytes(index, 7000))
            .unwrap();
    }
    vault.lose(3);
    let impatient = vault.store.with_progress(|progress| match progress.done {
        ..20_000 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    });
    let quick = RepairOptions::new().quick(true);
    assert!(matches!(impatient.repair(&quick), Err(Error::Cancelled)));
    let finished = vault.contents(3);
    assert!((1..20).contains(&finished.len()));
    let report = vault.store.repair(&quick).unwrap();
    assert_eq!(report.nodes[&node(3)].shards_rebuilt, 20 - finished.len());
    assert_eq!(
        report.bytes_transferred,
        report.objects_repaired as u64 * 3 * 1080
    );
    assert!(finished.iter().all(|file| vault.contents(3).contains(file)));
    vault.assert_healthy();
}

#[test]
fn a_disk_from_before_its_node_was_redrawn_is_stale_yet_still_decodes() {
    let (vault, content) = (Vault::new("mbr"), bytes(4, 50_000));
    vault.store.put("a", &content).unwrap();
    let shelf = tempfile::tempdir().unwrap();
    fs::rename(vault.node_dir(1), shelf.path().join("old")).unwrap();
    vault.store.repair(&RepairOptions::new()).unwrap();
    let redrawn = vault.contents(1);
    vault.lose(1);
    fs::rename(shelf.path().join("old"), vault.node_dir(1)).unwrap();
    assert!(vault.contents(1) != redrawn);
    assert!(vault.only(&[1, 2, 3, 4]).get("a").unwrap() == content);
    assert_eq!(
        vault.store.verify(&VerifyOptions::new()).unwrap().nodes[0].stale,
        1
    );
    vault.store.repair(&RepairOptions::new()).unwrap();
    assert!(vault.contents(1) == redrawn);
}

#[test]
fn a_bad_packet_is_healed_where_it_lies() {
    for layout in ["exact", "mbr", "rs:4+2"] {
        let vault = Vault::new(layout);
        vault.store.put("a", bytes(5, 6_000_000)).unwrap();
        let before = vault.contents(2);
        let shard = fs::File::options().write(true).open(&before[0].0).unwrap();
        shard.write_all_at(&[0; 100], 1_000_000).unwrap();
        let report = vault.store.repair(&RepairOptions::new()).unwrap();
        assert_eq!(report.nodes[&node(2)].packets_healed, 1);
        assert!(report.bytes_written < 80_000 && vault.contents(2) == before);
    }
}

#[test]
fn a_copy_of_a_node_from_before_a_delete_brings_nothing_back() {
    let vault = Vault::new("exact");
    for (name, content) in [("gone", "1"), ("again", "1"), ("again", "2")] {
        vault.store.put(name, content).unwrap();
    }
    let backup = image(&vault.node_dir(1));
    vault.store.delete("gone").unwrap();
    vault.store.delete("again").unwrap();
    vault.without([]).put("again", "3").unwrap();
    restore(&backup, &vault.node_dir(1));

    assert!(matches!(
        vault.store.get("gone"),
        Err(Error::NotFound { .. })
    ));
    assert_eq!(vault.store.get("again").unwrap(), b"3");
    assert_eq!(
        vault.store.verify(&VerifyOptions::new()).unwrap().nodes[0].stale,
        2
    );
    assert!(
        vault
            .store
            .repair(&RepairOptions::new())
            .unwrap()
            .is_complete()
    );
    assert_eq!(vault.files(1).len(), 1);
    vault.assert_healthy();
}
