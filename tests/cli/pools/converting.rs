//! Changing the layout in place.

use lrrc::{NodeState, StoreOptions};

use super::{LARGE_FILES, assert_whole, bytes, pool, put, shards, status};
use crate::support::random;

#[test]
fn a_conversion_stops_in_time_goes_on_and_keeps_every_object_as_it_was() {
    let sandbox = pool("exact", 6);
    let listing = sandbox.ok("ls v --json").json();
    let size = || shards(&sandbox, "v").values().map(Vec::len).sum::<usize>();
    let before = size();
    let plan = sandbox.unchanged("v", || {
        sandbox.ok("convert v --layout rs:4+2 --dry-run --json")
    });
    assert_eq!(plan.json()["extents"], LARGE_FILES + 1);

    let first = sandbox.ok("convert v --layout rs:4+2 --for 0 --json");
    let first = first.says("out of time").json();
    assert!(
        first["finished"] == false && first["extents"] == 1,
        "{first:#}"
    );
    assert!(bytes(&status(&sandbox)["unconverted_bytes"]) > 0);
    sandbox
        .ok("status v")
        .prints("lrrc convert v --layout rs:4+2");
    assert_whole(&sandbox, 2);

    assert_eq!(
        sandbox.ok("convert v --layout rs:4+2 --json").json()["finished"],
        true
    );
    let health = assert_whole(&sandbox, 2);
    assert!(health["layout"] == "rs:4+2" && health["unconverted_bytes"] == 0);
    assert!(size() < before * 6 / 10);
    assert_eq!(sandbox.ok("ls v --json").json(), listing);
    assert_eq!(
        sandbox.ok("convert v --layout rs:4+2 --json").json()["extents"],
        0
    );
}

#[test]
fn a_pool_is_converted_through_every_family_of_layouts_and_repaired_in_each() {
    let sandbox = pool("rs:4+2", 8);
    let layouts = [
        ("mbr", 2),
        ("msr:6+2", 2),
        ("regen:6,4,5,2", 2),
        ("exact", 3),
        ("rs:1+2", 2),
    ];
    for (round, (layout, losses)) in layouts.into_iter().enumerate() {
        println!("to {layout}");
        sandbox.ok(&format!("convert v --layout {layout}"));
        put(&sandbox, "later", 700_000 + round);
        assert_whole(&sandbox, losses);
        sandbox.lose([round + 1]);
        sandbox.ok(&format!("repair v --node {}", round + 1));
        assert_whole(&sandbox, losses);
    }
}

#[test]
fn a_store_that_is_open_follows_what_other_processes_add_remove_and_convert() {
    let sandbox = pool("rs:2+1", 3);
    let store = StoreOptions::new()
        .sync(false)
        .open(sandbox.path("v"))
        .unwrap();
    assert_eq!(store.nodes().unwrap().len(), 3);
    sandbox.ok("node add v elsewhere");
    sandbox.ok("node remove v --node 1");
    let content = random(700_000);
    assert!(store.get("data/large-0").unwrap() == sandbox.read("data/large-0"));
    let held = shards(&sandbox, "elsewhere").len();
    assert!(store.put("new", &content).unwrap().missed.is_empty());
    assert_eq!(shards(&sandbox, "elsewhere").len(), held + 1);
    let nodes = store.nodes().unwrap().into_iter();
    let nodes = Vec::from_iter(nodes.map(|status| (status.node.number(), status.state)));
    assert_eq!(nodes, [2, 3, 4].map(|number| (number, NodeState::Online)));

    sandbox.ok("convert v --layout rs:1+2");
    assert!(store.get("new").unwrap() == content);
    store.put("newer", &content).unwrap();
    assert_eq!(assert_whole(&sandbox, 2)["unconverted_bytes"], 0);
}
