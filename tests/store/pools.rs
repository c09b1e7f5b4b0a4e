//! Growing, shrinking and converting a store.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use lrrc::{
    Error, MoveOptions, NodeOptions, PutOptions, RepairOptions, Store, StoreOptions, VerifyOptions,
};

use crate::common::{Vault, bytes, image, node};

type Objects = BTreeMap<String, Vec<u8>>;

/// With small objects in packs, and large ones that a pool cuts into many extents.
fn filled(layout: &str, added: usize) -> (Vault, Objects) {
    let vault = Vault::with_packets(layout, 64);
    add(&vault, added);
    let sizes = [0, 1, 900, 5000, 70_000, 400_000, 1_000_001];
    let objects =
        Objects::from_iter(sizes.map(|size| (format!("of {size}"), bytes(size as u64, size))));
    for (name, content) in &objects {
        vault.store.put(name, content).unwrap();
    }
    (vault, objects)
}

fn add(vault: &Vault, count: usize) {
    let last = vault.store.nodes().unwrap().last().unwrap().node.number();
    for number in last + 1..=last + count {
        let location = vault.node_dir(number);
        let added = vault
            .store
            .add_nodes(&[location.to_str().unwrap()], &NodeOptions::new());
        assert_eq!(added.unwrap().nodes[0].node, node(number));
    }
}

#[track_caller]
fn assert_holds(store: &Store, objects: &Objects) {
    assert_eq!(store.list("").unwrap().objects.len(), objects.len());
    for (name, content) in objects {
        assert!(store.get(name).unwrap() == *content, "{name}");
    }
}

#[track_caller]
fn assert_whole(vault: &Vault, objects: &Objects) {
    vault.assert_healthy();
    let layout = vault.store.layout();
    let health = vault.store.verify(&VerifyOptions::new()).unwrap();
    assert_eq!(health.bearable_losses, Some(layout.n() - layout.k()));
    assert_holds(&vault.options.open(&vault.dir).unwrap(), objects);
}

fn to_the_end() -> MoveOptions {
    MoveOptions::new()
}

#[test]
fn a_node_that_is_alive_is_emptied_by_copying_and_a_dead_one_by_the_cheap_repair() {
    for (layout, packets_sent) in [
        ("exact", 1.0),
        ("mbr", 1.0),
        ("rs:4+2", 4.0),
        ("msr:4+2", 2.5),
    ] {
        let (vault, objects) = filled(layout, 3);
        let live = vault.store.remove_nodes(&[node(2)], &to_the_end()).unwrap();
        assert!(
            live.is_finished && live.bytes_written > 0,
            "{layout}: {live:#?}"
        );
        assert!(
            live.bytes_transferred <= live.bytes_written,
            "{layout}: {live:#?}"
        );
        assert!(vault.files(2).is_empty());

        vault.lose(3);
        let dead = vault.store.remove_nodes(&[node(3)], &to_the_end()).unwrap();
        assert!(
            dead.is_finished && dead.has_full_redundancy,
            "{layout}: {dead:#?}"
        );
        // Short shards have much metadata, which is written and not sent.
        let ratio = dead.bytes_transferred as f64 / dead.bytes_written as f64;
        assert!(
            (0.6..=1.0).contains(&(ratio / packets_sent)),
            "{layout}: {ratio}"
        );
        assert_eq!(vault.store.nodes().unwrap().len(), 7);
        assert_whole(&vault, &objects);
    }
}

#[test]
fn a_conversion_keeps_every_version_and_goes_on_where_it_was_stopped() {
    let (vault, objects) = filled("exact", 2);
    let before = vault.store.list("").unwrap().objects;
    for layout in ["rs:4+2", "mbr", "msr:4+2", "rs:5+3", "exact"] {
        let layout = layout.parse().unwrap();
        let briefly = MoveOptions::new().time_limit(Duration::ZERO);
        let first = vault.store.convert(layout, &briefly).unwrap();
        assert!(
            !first.is_finished && first.bytes_written > 0 && first.bytes_left > 0,
            "{first:#?}"
        );
        assert_holds(&vault.store, &objects);
        assert!(
            vault
                .store
                .verify(&VerifyOptions::new())
                .unwrap()
                .unconverted_bytes
                > 0
        );

        assert!(
            vault
                .store
                .convert(layout, &to_the_end())
                .unwrap()
                .is_finished
        );
        assert_eq!(vault.store.layout(), layout);
        assert_eq!(vault.store.list("").unwrap().objects, before);
        assert_whole(&vault, &objects);
    }
}

#[test]
fn an_open_object_and_an_open_store_follow_the_shards_to_new_nodes() {
    let (vault, objects) = filled("rs:2+1", 1);
    let other = vault.options.open(&vault.dir).unwrap();
    let open = other.object("of 1000001").unwrap();
    add(&vault, 3);
    for number in 1..=4 {
        assert!(
            vault
                .store
                .remove_nodes(&[node(number)], &to_the_end())
                .unwrap()
                .is_finished
        );
    }
    assert!(open.read_range(..).unwrap() == objects["of 1000001"]);
    assert!(
        other
            .put("later", bytes(1, 50_000))
            .unwrap()
            .missed
            .is_empty()
    );
    assert_eq!(other.nodes().unwrap()[0].node, node(5));
}

#[test]
fn a_node_is_not_dropped_under_a_write_that_has_placed_shards_on_it() {
    let (vault, mut objects) = filled("rs:4+2", 1);
    let content = bytes(9, 2_000_000);
    let mut writer = vault.store.writer("slow", &PutOptions::new()).unwrap();
    writer.write_all(&content).unwrap();
    let impatient = vault
        .options
        .clone()
        .lock_wait(Duration::ZERO)
        .open(&vault.dir)
        .unwrap();
    let early = impatient.remove_nodes(&[node(1)], &to_the_end()).unwrap();
    assert!(
        !early.is_finished && early.notes[0].contains("under way"),
        "{early:#?}"
    );

    writer.finish().unwrap();
    objects.insert("slow".into(), content);
    assert!(
        impatient
            .remove_nodes(&[node(1)], &to_the_end())
            .unwrap()
            .is_finished
    );
    assert_whole(&vault, &objects);
}

#[test]
fn a_cancelled_rebalance_keeps_what_it_has_finished() {
    let (vault, objects) = filled("rs:4+2", 1);
    add(&vault, 3);
    let dry = MoveOptions::new().dry_run(true);
    let before = image(vault.dir.path());
    let all = vault.store.rebalance(&dry).unwrap().bytes_left;
    assert!(image(vault.dir.path()) == before);

    let stop = |progress: lrrc::Progress| match progress.done > progress.total / 3 {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    let stopped = vault.store.with_progress(stop).rebalance(&to_the_end());
    assert!(matches!(stopped, Err(Error::Cancelled)), "{stopped:?}");
    assert!(vault.store.rebalance(&dry).unwrap().bytes_left < all);
    assert_whole(&vault, &objects);

    assert!(vault.store.rebalance(&to_the_end()).unwrap().is_finished);
    assert!((8..=10).all(|number| !vault.files(number).is_empty()));
    assert_whole(&vault, &objects);
}

#[test]
fn a_rebalance_finishes_though_each_of_its_passes_is_followed_by_more_to_move() {
    let (vault, objects) = filled("rs:4+2", 0);
    add(&vault, 3);
    // These go to the emptiest nodes, and each delete then leaves those too empty.
    let writer = vault.store.clone();
    let round = AtomicU64::new(0);
    let churn = move |_| {
        let round = round.fetch_add(1, Relaxed);
        if round.is_multiple_of(8) {
            let size = if round.is_multiple_of(16) {
                600_000
            } else {
                900
            };
            writer.put("busy", bytes(round, size)).unwrap();
        }
        ControlFlow::Continue(())
    };
    let report = vault
        .store
        .with_progress(churn)
        .rebalance(&to_the_end())
        .unwrap();
    assert!(report.is_finished && report.extents > 0, "{report:#?}");
    vault.store.delete("busy").unwrap();
    assert_whole(&vault, &objects);
}

#[test]
fn a_rebalance_moves_shards_out_of_a_zone_that_has_too_many() {
    let (vault, objects) = filled("rs:4+2", 3);
    for number in 1..=4 {
        vault
            .store
            .set_node(node(number), &NodeOptions::new().zone("attic"))
            .unwrap();
    }
    let zones = || {
        vault
            .store
            .verify(&VerifyOptions::new())
            .unwrap()
            .bearable_zones
    };
    assert_eq!(zones(), Some(0));
    assert!(vault.store.rebalance(&to_the_end()).unwrap().is_finished);
    assert_eq!(zones(), Some(1));
    assert_holds(&vault.without(1..=4), &objects);
}

#[test]
fn an_extent_that_cannot_be_read_keeps_its_dead_nodes_in_the_store_until_they_return() {
    let (vault, objects) = filled("rs:4+2", 3);
    let dead = [1, 2, 3].map(node);
    let aside = |number: usize| vault.dir.path().join("aside").join(number.to_string());
    fs::create_dir(vault.dir.path().join("aside")).unwrap();
    (1..=3).for_each(|number| fs::rename(vault.node_dir(number), aside(number)).unwrap());
    let first = vault.store.remove_nodes(&dead, &to_the_end()).unwrap();
    assert!(
        !first.is_finished && first.unreadable_extents > 0 && first.extents > 0,
        "{first:#?}"
    );

    fs::rename(aside(1), vault.node_dir(1)).unwrap();
    assert_holds(&vault.store, &objects);
    assert!(
        vault
            .store
            .remove_nodes(&dead, &to_the_end())
            .unwrap()
            .is_finished
    );
    assert_whole(&vault, &objects);
}

#[test]
fn a_lost_node_of_a_pool_is_also_rebuilt_where_it_was() {
    for layout in ["exact", "mbr", "msr:4+2"] {
        let (vault, objects) = filled(layout, 2);
        let held = vault.files(4);
        vault.lose(4);
        assert!(
            vault
                .store
                .repair(&RepairOptions::new())
                .unwrap()
                .is_complete()
        );
        assert_eq!(vault.files(4), held);
        assert_whole(&vault, &objects);
    }
}

#[test]
fn a_write_may_miss_as_many_nodes_as_is_set_and_no_more_than_is_safe() {
    let (vault, _) = filled("rs:4+2", 2);
    let settings = vault.store.settings().unwrap();
    assert_eq!(
        (settings.format, settings.max_away, settings.most_max_away),
        (3, 1, 2)
    );
    assert!(matches!(
        vault.without([1, 2]).put("a", "a"),
        Err(Error::NodesUnavailable { .. })
    ));
    assert!(
        vault
            .store
            .set_max_away(3)
            .unwrap_err()
            .to_string()
            .contains("at most 2")
    );

    vault.store.set_max_away(2).unwrap();
    vault.without([1, 2]).put("a", bytes(1, 100_000)).unwrap();
    // All six shards went to the nodes at hand.
    assert!(vault.without([1, 2, 3, 4]).get("a").unwrap() == bytes(1, 100_000));

    vault
        .store
        .remove_nodes(&[node(7), node(8)], &to_the_end())
        .unwrap();
    assert_eq!(vault.store.settings().unwrap().max_away, 1);
}

#[test]
fn what_cannot_be_done_is_refused_with_its_cause_and_changes_nothing() {
    let (vault, _) = filled("rs:4+2", 0);
    let foreign = Vault::new("exact");
    let before = image(vault.dir.path());
    let (store, plain) = (&vault.store, NodeOptions::new());
    let taken = foreign.node_dir(1);
    let refusals = [
        (
            store
                .add_nodes(&[taken.to_str().unwrap()], &plain)
                .map(drop),
            "another store",
        ),
        (store.add_nodes(&[], &plain).map(drop), "no location"),
        (
            store.add_own_nodes(Vec::new(), &plain).map(drop),
            "add_nodes",
        ),
        (store.set_node(node(7), &plain).map(drop), "7"),
        (
            store
                .set_node(node(1), &NodeOptions::new().zone("a\nb"))
                .map(drop),
            "cannot name a zone",
        ),
        (
            store.remove_nodes(&[node(1)], &to_the_end()).map(drop),
            "needs 6 nodes",
        ),
        (
            store
                .convert("rs:6+2".parse().unwrap(), &to_the_end())
                .map(drop),
            "needs 8 nodes",
        ),
    ];
    for (outcome, cause) in refusals {
        let said = outcome.unwrap_err().to_string();
        assert!(said.contains(cause), "{said}");
    }
    assert!(image(vault.dir.path()) == before);
    assert_eq!(
        StoreOptions::new()
            .open(&vault.dir)
            .unwrap()
            .settings()
            .unwrap()
            .format,
        2
    );
}

#[test]
fn a_conversion_counts_the_packs_and_large_extents_that_it_cannot_read_and_keeps_them() {
    let vault = Vault::with_packets("rs:4+2", 64);
    let objects = Objects::from([
        ("large".into(), bytes(1, 400_000)),
        ("small".into(), bytes(2, 900)),
    ]);
    for (name, content) in &objects {
        vault.store.put(name.as_str(), content).unwrap();
    }
    let shards = Vec::from_iter((1..=3).flat_map(|number| vault.contents(number)));
    for (path, _) in &shards {
        fs::remove_file(path).unwrap();
    }
    let convert = || {
        vault
            .store
            .convert("rs:3+3".parse().unwrap(), &to_the_end())
            .unwrap()
    };
    let first = convert();
    assert_eq!((first.is_finished, first.unreadable_extents), (false, 2));

    for (path, content) in &shards {
        fs::write(path, content).unwrap();
    }
    assert!(convert().is_finished);
    assert_holds(&vault.store, &objects);
}
