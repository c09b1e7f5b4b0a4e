//! The stores in `v3/`, one for each thing that release 0.3 added to what is stored:
//!
//! - `pool` has three zones. It has gained four nodes, been rebalanced, and lost node 2.
//! - `converting` was stopped on its way from `exact` to `msr:4+2`.
//! - `long` has a long pack of large objects, and an object in parts.
//! - `history` keeps three earlier versions of one name and a deleted object, and has had an undo.

use std::time::Duration;

use lrrc::{MoveOptions, NodeOptions, PutOptions, Source, TreeOptions};

use crate::common::{Vault, image, node};
use crate::frozen::Objects;
use crate::support::{assert_both_read, content, freeze, repair, thawed};
use crate::written::{PACKET_BYTES, history_objects, write_history};

const CENTURY: Duration = Duration::from_secs(36_500 * 86_400);

fn long_objects() -> Objects {
    let photos = (0..4).map(|number| {
        (
            format!("photo-{number}").into(),
            content(number, 5000 + number),
        )
    });
    photos
        .chain([(b"in parts".to_vec(), content(3, 150_000))])
        .collect()
}

fn versions() -> [Vec<u8>; 3] {
    [content(1, 100), content(2, 6000), Vec::new()]
}

fn expected(store: &str) -> Objects {
    match store {
        "long" => long_objects(),
        "history" => Objects::from([(b"edited".to_vec(), versions()[1].clone())]),
        _ => history_objects(),
    }
}

/// A copy of a frozen store, which both readers have read with nothing written.
fn read(store: &str) -> (Vault, crate::decoder::Decoded) {
    let vault = thawed(&format!("v3/{store}"));
    let before = image(vault.dir.path());
    let decoded = assert_both_read(&vault, &expected(store));
    vault.assert_healthy();
    assert!(image(vault.dir.path()) == before);
    (vault, decoded)
}

#[test]
fn the_pool_bears_the_loss_of_a_zone() {
    let (vault, decoded) = read("pool");
    let nodes = decoded.roster.unwrap().nodes;
    let zones = Vec::from_iter(nodes.iter().map(|(&number, node)| (number, &*node.zone)));
    assert_eq!(
        zones,
        [(1, "a"), (3, "c"), (4, "a"), (5, "b"), (6, "c"), (7, "b")]
    );
    vault.lose(5);
    vault.lose(7);
    let decoded = crate::decoder::read_store(vault.dir.path()).unwrap();
    let contents = decoded
        .objects
        .iter()
        .map(|(name, object)| (name, &object.content));
    assert!(contents.eq(&expected("pool")));
    for (name, content) in expected("pool") {
        assert!(vault.store.get(name).unwrap() == content);
    }
}

#[test]
fn the_stopped_conversion_has_both_layouts_and_goes_on() {
    let (vault, decoded) = read("converting");
    assert_eq!(decoded.layouts.len(), 2);
    let report = vault
        .store
        .convert("msr:4+2".parse().unwrap(), &MoveOptions::new());
    assert!(report.unwrap().is_finished);
    assert_eq!(
        assert_both_read(&vault, &expected("converting"))
            .layouts
            .len(),
        1
    );
}

#[test]
fn long_packs_have_large_objects_and_a_long_object_has_parts() {
    let (_, decoded) = read("long");
    assert_eq!(
        (decoded.longest_packed, decoded.packs, decoded.parts),
        (5003, 2, 5)
    );
}

#[test]
fn the_history_has_every_version() {
    let (vault, decoded) = read("history");
    assert_eq!(decoded.roster.unwrap().keep_seconds, CENTURY.as_secs());
    let kept = [&[content(4, 300)][..], &versions()].concat();
    assert!(
        decoded
            .kept
            .iter()
            .map(|(_, _, object)| &object.content)
            .eq(&kept)
    );

    let snapshot = vault.store.snapshot().unwrap();
    let first = snapshot.versions("edited").next().unwrap().unwrap();
    vault
        .store
        .undo("edited", first.since.unwrap(), &TreeOptions::new())
        .unwrap();
    assert_eq!(vault.store.get("edited").unwrap(), versions()[0]);
}

#[test]
fn each_is_rebuilt_and_takes_writes() {
    for store in ["pool", "converting", "long", "history"] {
        let vault = thawed(&format!("v3/{store}"));
        vault.lose(1);
        repair(&vault);
        vault.store.put("new", content(1, 900)).unwrap();
        vault.lose(3);
        let mut objects = expected(store);
        objects.insert(b"new".to_vec(), content(1, 900));
        assert_both_read(&vault, &objects);
    }
}

fn add_node(vault: &Vault, number: usize, options: &NodeOptions) {
    let location = vault.node_dir(number);
    vault
        .store
        .add_nodes(&[location.to_str().unwrap()], options)
        .unwrap();
}

fn make_pool() -> Vault {
    let vault = Vault::with_packets("rs:2+1", PACKET_BYTES);
    write_history(&vault.store);
    let in_zone = |zone| NodeOptions::new().zone(zone).capacity(1 << 30);
    for (number, zone) in [(1, "a"), (2, "b"), (3, "c")] {
        vault.store.set_node(node(number), &in_zone(zone)).unwrap();
    }
    for (number, zone) in [(4, "a"), (5, "b"), (6, "c"), (7, "b")] {
        add_node(&vault, number, &in_zone(zone));
    }
    vault.store.rebalance(&MoveOptions::new()).unwrap();
    vault
        .store
        .remove_nodes(&[node(2)], &MoveOptions::new())
        .unwrap();
    vault
}

fn make_converting() -> Vault {
    let vault = Vault::with_packets("exact", PACKET_BYTES);
    write_history(&vault.store);
    let one_extent = MoveOptions::new().time_limit(Duration::ZERO);
    vault
        .store
        .convert("msr:4+2".parse().unwrap(), &one_extent)
        .unwrap();
    vault
}

fn make_long() -> Vault {
    let vault = Vault::with_packets("rs:4+2", PACKET_BYTES);
    add_node(&vault, 7, &NodeOptions::new());
    let batch = vault.store.batch().unwrap();
    for (name, content) in long_objects() {
        batch
            .put(name, Source::Bytes(&content), &PutOptions::new())
            .unwrap();
    }
    batch.finish().unwrap();
    vault
}

fn make_history() -> Vault {
    let vault = Vault::with_packets("rs:4+2", PACKET_BYTES);
    let store = &vault.store;
    store.set_keep(CENTURY).unwrap();
    for version in versions() {
        store.put("edited", version).unwrap();
    }
    store.put("deleted", content(4, 300)).unwrap();
    store.delete("deleted").unwrap();
    let second = store
        .snapshot()
        .unwrap()
        .versions("edited")
        .nth(1)
        .unwrap()
        .unwrap();
    store
        .undo("edited", second.since.unwrap(), &TreeOptions::new())
        .unwrap();
    vault
}

/// How they were made. It leaves those that exist.
#[test]
#[ignore = "writes to the source tree"]
fn freeze_those_that_are_missing() {
    freeze(&make_pool(), "v3/pool");
    freeze(&make_converting(), "v3/converting");
    freeze(&make_long(), "v3/long");
    freeze(&make_history(), "v3/history");
}
