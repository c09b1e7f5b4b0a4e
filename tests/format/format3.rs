//! The plain decoder reads a pool, and a store has format 3 only when the manual says so.

use std::time::{Duration, UNIX_EPOCH};

use lrrc::{MoveOptions, NodeOptions, TreeOptions};

use crate::common::{Vault, node};
use crate::decoder::read_store;
use crate::frozen::Objects;
use crate::support::{assert_both_read, content, repair};
use crate::written::{LAYOUTS, PACKET_BYTES, history_objects, write_history};

#[test]
fn a_pool_that_has_grown_been_converted_and_shrunk() {
    for (layout, next) in LAYOUTS.into_iter().zip(LAYOUTS.into_iter().cycle().skip(1)) {
        let vault = Vault::with_packets(layout, PACKET_BYTES);
        let (store, mut objects) = (&vault.store, history_objects());
        write_history(store);
        repair(&vault);
        let roster = assert_both_read(&vault, &objects).roster;
        // Of these, only `regen` begins with a higher w than format 2 gives it.
        assert_eq!(roster.is_some(), layout.starts_with("regen"));

        let n = store.layout().n();
        let added = [n + 1, n + 2].map(|number| vault.node_dir(number));
        let added = added.each_ref().map(|path| path.to_str().unwrap());
        let options = NodeOptions::new().zone("attic").capacity(1 << 30);
        store.add_nodes(&added, &options).unwrap();
        objects.insert(b"in parts".to_vec(), content(3, 150_000));
        store.put("in parts", content(3, 150_000)).unwrap();
        store.rebalance(&MoveOptions::new()).unwrap();
        assert!(assert_both_read(&vault, &objects).parts > 1);

        let one_extent = MoveOptions::new().time_limit(Duration::ZERO);
        store.convert(next.parse().unwrap(), &one_extent).unwrap();
        assert_both_read(&vault, &objects);
        store
            .convert(next.parse().unwrap(), &MoveOptions::new())
            .unwrap();
        store.remove_nodes(&[node(2)], &MoveOptions::new()).unwrap();
        vault.lose(1);
        vault.lose(n + 2);
        let roster = assert_both_read(&vault, &objects).roster.unwrap();
        assert!(roster.first_layout.starts_with(layout) && roster.layout.starts_with(next));
        assert_eq!(roster.w, store.settings().unwrap().max_away);
        assert!(roster.nodes.len() == n + 1 && !roster.nodes.contains_key(&2));
        let last = &roster.nodes[&(n as u64 + 2)];
        assert_eq!(
            (&*last.zone, last.capacity, last.tenure),
            ("attic", 1 << 30, 0)
        );
        assert!(last.token != 0 && roster.nodes[&1].token == 0);
    }
}

#[test]
fn a_new_store_has_a_roster_only_if_that_gives_it_a_higher_w() {
    for (layout, w) in [("exact", None), ("rs:4+2", None), ("msr:10+4", Some(3))] {
        let vault = Vault::new(layout);
        vault.store.put("name", "content").unwrap();
        let roster = read_store(vault.dir.path()).unwrap().roster;
        assert_eq!(roster.map(|roster| roster.w), w, "{layout}");
    }
}

#[test]
fn kept_versions_and_an_object_that_was_brought_back() {
    let vault = Vault::with_packets("rs:4+2", PACKET_BYTES);
    let store = &vault.store;
    store.set_keep(Duration::from_secs(86_400)).unwrap();
    let name = b"with\0a zero";
    let versions = [content(1, 100), content(2, 150_000), Vec::new()];
    for version in &versions {
        store.put(name, version).unwrap();
    }
    let listed = || Vec::from_iter(store.snapshot().unwrap().versions("").map(Result::unwrap));
    store
        .undo(name, listed()[1].since.unwrap(), &TreeOptions::new())
        .unwrap();
    store
        .convert("exact".parse().unwrap(), &MoveOptions::new())
        .unwrap();
    vault.lose(1);

    let decoded = assert_both_read(
        &vault,
        &Objects::from([(name.to_vec(), versions[1].clone())]),
    );
    assert_eq!(decoded.roster.unwrap().keep_seconds, 86_400);
    assert!(
        decoded
            .kept
            .iter()
            .map(|(_, _, object)| &object.content)
            .eq(&versions)
    );
    for ((name, time, _), info) in decoded.kept.iter().zip(listed()) {
        let times =
            [time.start, time.end].map(|nanos| Some(UNIX_EPOCH + Duration::from_nanos(nanos)));
        assert_eq!(
            (&name[..], times),
            (info.name.as_bytes(), [info.since, info.until])
        );
    }
}
