//! Stores that grow, shrink, get zones and change their layout.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use lrrc::{NodeState, StoreOptions};
use serde_json::{Value, json};

use crate::support::{Sandbox, random};

/// Files of `data` that have extents of their own. The rest share a pack.
const LARGE_FILES: usize = 8;

/// With a store `v` on `v/node-1` and so on, that holds the directory `data`.
fn pool(layout: &str, nodes: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    let locations = String::from_iter((1..=nodes).map(|node| format!(" --node v/node-{node}")));
    sandbox.ok(&format!("init v --layout {layout}{locations}"));
    fill(&sandbox);
    sandbox
}

fn fill(sandbox: &Sandbox) {
    for index in 0..12 {
        sandbox.write(format!("data/small-{index}"), random(index * 3001));
    }
    sandbox.ok("encode v data");
    for index in 0..LARGE_FILES {
        put(sandbox, &format!("large-{index}"), 600_000 + index);
    }
}

#[track_caller]
fn put(sandbox: &Sandbox, name: &str, size: usize) {
    sandbox.write(format!("data/{name}"), random(size));
    sandbox.ok(&format!("encode v data/{name} --name data/{name}"));
}

/// The files below `root` and their contents.
fn files(sandbox: &Sandbox, root: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    let root = sandbox.path(root);
    let paths = sandbox.tree(&root).into_keys();
    let read = |path: PathBuf| Some((path.clone(), fs::read(root.join(path)).ok()?));
    paths.filter_map(read).collect()
}

fn shards(sandbox: &Sandbox, root: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = files(sandbox, root);
    found.retain(|path, _| path.extension().is_some_and(|ending| ending == "shard"));
    found
}

#[track_caller]
fn assert_reads(sandbox: &Sandbox, options: &str) {
    sandbox.ok(&format!("decode v data -o out {options}"));
    assert!(
        files(sandbox, "out") == files(sandbox, "data"),
        "wrong bytes"
    );
    fs::remove_dir_all(sandbox.path("out")).unwrap();
}

/// Every byte is sound and right, no file is left over, and any `losses` nodes can go.
#[track_caller]
fn assert_whole(sandbox: &Sandbox, losses: usize) -> Value {
    let health = sandbox.ok("verify v --json").json();
    assert_eq!(health["bearable_losses"], losses, "{health:#}");
    assert_eq!(health["leftover_files"], 0, "{health:#}");
    assert_eq!(health["notes"], json!([]));
    assert_reads(sandbox, "");
    health
}

/// One key of every node.
fn column(report: &Value, key: &str) -> Value {
    let nodes = report["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node[key].clone()).collect()
}

fn status(sandbox: &Sandbox) -> Value {
    sandbox.ok("status v --json").json()
}

fn bytes(figure: &Value) -> u64 {
    figure.as_u64().unwrap()
}

#[test]
fn a_store_of_format_2_grows_with_no_content_copied_until_a_rebalance() {
    for (layout, losses) in [("exact", 3), ("rs:4+2", 2), ("msr:4+2", 2)] {
        let sandbox = pool(layout, 6);
        assert_eq!(sandbox.ok("config v --json").json()["format"], 2);
        let before = shards(&sandbox, "v");
        let added = sandbox.ok("node add v v/node-7 v/node-8 --json");
        let added = added.says("format 3").says("added node 8").json();
        assert_eq!(column(&added, "node"), json!([7, 8]));
        assert_eq!(added["spares"], false);
        assert!(shards(&sandbox, "v") == before);
        assert_whole(&sandbox, losses);

        let plan = sandbox.unchanged("v", || sandbox.ok("rebalance v --dry-run --json").json());
        let done = sandbox.ok("rebalance v --json").json();
        assert!(bytes(&plan["extents"]) > 0 && done["finished"] == true);
        assert_eq!(shards(&sandbox, "v").len(), before.len());
        assert!(!shards(&sandbox, "v/node-7").is_empty());
        assert!(!shards(&sandbox, "v/node-8").is_empty());
        assert_whole(&sandbox, losses);
        assert_reads(&sandbox, "--without 1,8");
        sandbox.ok("rebalance v").says("nothing to move");
    }
}

#[test]
fn an_added_node_is_a_spare_where_matrices_are_drawn_and_replaces_a_live_or_dead_one() {
    for layout in ["mbr", "regen:6,4,5,2"] {
        let sandbox = pool(layout, 6);
        let refusal = sandbox.unchanged("v", || sandbox.run("node remove v --node 2").exits(2));
        refusal.says("lrrc node add");
        let added = sandbox.ok("node add v v/node-7 v/node-8 --json");
        assert_eq!(added.says("is a spare").json()["spares"], true);
        put(&sandbox, "later", 700_000);
        sandbox.ok("rebalance v").says("spares");
        assert!(shards(&sandbox, "v/node-7").is_empty());
        assert!(shards(&sandbox, "v/node-8").is_empty());

        sandbox.ok("node remove v --node 2");
        assert_whole(&sandbox, 2);
        sandbox.lose([5]);
        sandbox.ok("node remove v --node 5");
        let health = assert_whole(&sandbox, 2);
        assert_eq!(column(&health, "node"), json!([1, 3, 4, 6, 7, 8]));
        put(&sandbox, "last", 700_001);
        assert_reads(&sandbox, "--without 1,3");
        sandbox.lose([8]);
        sandbox.ok("repair v --node 8");
        assert_whole(&sandbox, 2);
    }
}

#[test]
fn a_live_node_is_emptied_by_copying_and_its_number_is_not_used_again() {
    let sandbox = pool("rs:4+2", 7);
    let held: usize = shards(&sandbox, "v/node-3").values().map(Vec::len).sum();
    let plan = sandbox.unchanged("v", || sandbox.ok("node remove v --node 3 --dry-run"));
    plan.prints("would move");
    let done = sandbox.ok("node remove v --node 3 --json");
    let done = done.says("removed node 3").json();
    assert!(bytes(&done["bytes_read"]) < 2 * held as u64, "{done:#}");
    assert!(shards(&sandbox, "v/node-3").is_empty());
    assert!(!String::from_utf8_lossy(&sandbox.read("v/lrrc.toml")).contains("node-3"));
    assert_whole(&sandbox, 2);
    assert_reads(&sandbox, "--without 4,7");

    for line in [
        "repair v --node 3",
        "node set v --node 3 --zone a",
        "node remove v --node 9",
    ] {
        sandbox.run(line).exits(2).says("no node");
    }
    sandbox.ok("node add v v/node-3").says("added node 8");
    assert_eq!(
        column(&status(&sandbox), "node"),
        json!([1, 2, 4, 5, 6, 7, 8])
    );
}

#[test]
fn a_dead_node_is_rebuilt_into_the_others_and_has_no_say_if_it_returns() {
    for layout in ["rs:4+2", "msr:4+2"] {
        let sandbox = pool(layout, 8);
        sandbox.shell("mv v/node-2 shelf").exits(0);
        sandbox.run("status v").exits(1);
        sandbox.run("node remove v --node 2 --for 0").exits(1);
        let shown = sandbox.run("status v").exits(1).prints("retired");
        shown.prints("lrrc node remove v --node 2");
        sandbox.ok("node remove v --node 2");
        assert_whole(&sandbox, 2);
        put(&sandbox, "large-0", 500_000);
        sandbox.shell("mv shelf v/node-2").exits(0);
        sandbox.unchanged("v/node-2", || {
            assert_reads(&sandbox, "--without 1,8");
            sandbox.ok("repair v");
            sandbox.run("node add v v/node-2").exits(2).says("empty it");
        });
    }
}

#[test]
fn a_removal_that_runs_out_of_time_shows_in_status_and_can_be_called_off() {
    let sandbox = pool("rs:2+1", 4);
    let first = sandbox
        .run("node remove v --node 4 --for 0 --json")
        .exits(1);
    let first = first.says("lrrc node remove v --node 4").json();
    assert!(first["finished"] == false && bytes(&first["bytes_left"]) > 0);
    sandbox
        .ok("status v")
        .prints("leaving")
        .prints("unfinished");
    assert_eq!(
        column(&status(&sandbox), "leaving"),
        json!([false, false, false, true])
    );
    sandbox.unchanged("v/node-4/objects", || assert_reads(&sandbox, ""));
    let held = shards(&sandbox, "v/node-4").len();
    put(&sandbox, "later", 700_000);
    assert_eq!(shards(&sandbox, "v/node-4").len(), held);

    sandbox.ok("node add v v/node-4").says("node 4 already");
    assert_eq!(column(&status(&sandbox), "leaving")[3], false);
    sandbox.ok("node remove v --node 4 --for 1h");
    assert_whole(&sandbox, 1);
}

#[test]
fn a_dead_node_whose_line_has_gone_does_not_take_that_of_one_that_is_away() {
    let sandbox = pool("rs:4+2", 8);
    sandbox.lose([2]);
    sandbox.run("node remove v --node 2 --for 0").exits(1);
    let script = "sed -i /node-2/d v/lrrc.toml; mv v/node-5 shelf";
    sandbox.shell(script).exits(0);
    let locations = column(&sandbox.run("status v --json").exits(1).json(), "location");
    assert!(
        locations[1] == "" && locations[4] == "v/node-5",
        "{locations}"
    );
    sandbox.shell("mv shelf v/node-5").exits(0);
    sandbox.ok("node remove v --node 2");
    assert_whole(&sandbox, 2);
}

#[test]
fn what_lacks_room_or_nodes_is_refused_before_a_byte_moves() {
    let sandbox = pool("rs:4+2", 6);
    sandbox.unchanged("v", || {
        sandbox
            .run("node remove v --node 1")
            .exits(2)
            .says("needs 6 nodes");
        sandbox
            .run("convert v --layout rs:6+2")
            .exits(2)
            .says("needs 8 nodes");
    });
    sandbox.ok("node add v v/node-7 --capacity 500K");
    sandbox.ok("node set v --node 1,2,3,4,5,6 --capacity 2M");
    sandbox.unchanged("v", || {
        for line in ["node remove v --node 1", "convert v --layout exact"] {
            for options in ["", "--dry-run"] {
                let refusal = sandbox.run(&format!("{line} {options}")).exits(4);
                refusal.says("iB of room").says("lrrc node add");
            }
        }
    });
    sandbox.ok("node set v --node 7 --capacity 0");
    sandbox.ok("node remove v --node 1");
    assert_whole(&sandbox, 2);
}

#[test]
fn status_gives_the_room_and_says_what_a_rebalance_would_add() {
    let sandbox = pool("rs:4+2", 6);
    sandbox.ok("node set v --node 1,2,3,4,5,6 --capacity 2M");
    sandbox.ok("node add v v/node-7 v/node-8 --capacity 2M");
    let before = status(&sandbox);
    assert_eq!(column(&before, "capacity"), json!(vec![2 << 20; 8]));
    let shown = sandbox
        .ok("status v")
        .prints("room for about")
        .prints("lrrc rebalance v");
    assert!(shown.text().lines().all(|line| line.len() <= 80));
    sandbox.ok("rebalance v");
    let after = status(&sandbox);
    let gained = bytes(&after["usable_free_bytes"]) - bytes(&before["usable_free_bytes"]);
    let foretold = bytes(&before["rebalance_gain_bytes"]);
    assert!(
        gained <= foretold && gained > foretold / 2,
        "{gained} of {foretold}"
    );
    assert_whole(&sandbox, 2);
}

#[test]
fn zones_that_are_too_few_are_refused_and_enough_survive_the_loss_of_one() {
    let sandbox = pool("rs:4+2", 9);
    let refusal = sandbox.unchanged("v", || {
        sandbox
            .run("node set v --node 1,2,3,4,5,6 --zone attic")
            .exits(2)
    });
    refusal.says("at least 3 zones");
    let zones = [("1,2,3", "attic"), ("4,5,6", "barn"), ("7,8,9", "cellar")];
    for (nodes, zone) in zones {
        sandbox.ok(&format!("node set v --node {nodes} --zone {zone}"));
    }
    sandbox.ok("rebalance v");
    put(&sandbox, "later", 700_000);
    let health = assert_whole(&sandbox, 2);
    assert_eq!(health["bearable_zones"], 1);
    assert_eq!(column(&health, "zone")[4], "barn");
    sandbox
        .ok("status v")
        .prints("cellar")
        .prints("any 1 zone can be lost");
    for (nodes, _) in zones {
        assert_reads(&sandbox, &format!("--without {nodes}"));
    }
    sandbox
        .run("node remove v --node 1 2")
        .exits(2)
        .says("zones");
    sandbox
        .run_with("node set v --node 1 --zone", &[b""])
        .exits(0);
    assert_eq!(column(&status(&sandbox), "zone")[0], Value::Null);
}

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
fn a_new_store_of_a_wide_layout_takes_writes_with_three_nodes_away() {
    let sandbox = Sandbox::new();
    sandbox
        .ok("init v --layout msr:10+4")
        .says("a write may miss 3 nodes");
    sandbox
        .ok("layout msr:10+4")
        .prints("a write may miss 3 nodes");
    fill(&sandbox);
    sandbox.lose([1, 7, 14]);
    sandbox.write("data/later", random(5_000_000));
    sandbox.run("encode v data").exits(1);
    assert_reads(&sandbox, "--without 2");
    sandbox.shell("mv v/node-2 shelf").exits(0);
    sandbox.run("rm v data/later").exits(4).says("all but 3");
    sandbox.shell("mv shelf v/node-2").exits(0);
    sandbox.ok("repair v");
    assert_whole(&sandbox, 4);
}

#[test]
fn config_shows_and_changes_how_many_nodes_a_write_may_miss() {
    let sandbox = pool("rs:4+2", 6);
    sandbox.unchanged("v", || {
        sandbox.ok("config v").prints("a write may miss 1 node");
        sandbox
            .run("config v --max-away 2")
            .exits(2)
            .says("at most 1");
    });
    sandbox.ok("node add v v/node-7 v/node-8");
    let settings = sandbox.ok("config v --json").json();
    assert!(settings["max_away"] == 1 && settings["most_max_away"] == 2);
    assert_eq!(
        sandbox.ok("config v --max-away 2 --json").json()["max_away"],
        2
    );
    sandbox
        .shell("mkdir shelf; mv v/node-1 v/node-2 shelf")
        .exits(0);
    sandbox.write("data/later", random(700_000));
    sandbox
        .run("encode v data/later --name data/later")
        .exits(1);
    sandbox.shell("mv shelf/* v").exits(0);
    sandbox.ok("repair v");

    sandbox
        .ok("node remove v --node 7,8")
        .says("from now on a write may miss 1 node");
    assert_eq!(assert_whole(&sandbox, 2)["max_away"], 1);
    sandbox.ok("config v --max-away 0").says("every node");
    sandbox.lose([1]);
    sandbox.run("rm v data/later").exits(4);
    sandbox.ok("repair v");
    assert_whole(&sandbox, 2);
}

#[test]
fn a_pool_of_exact_with_three_dead_disks_gets_its_full_margin_back() {
    let sandbox = pool("exact", 12);
    sandbox.lose([2, 5, 11]);
    sandbox.run("node remove v --node 2").exits(4);
    sandbox.ok("node remove v --node 2 5 11");
    let health = assert_whole(&sandbox, 3);
    assert_eq!(
        column(&health, "node"),
        json!([1, 3, 4, 6, 7, 8, 9, 10, 12])
    );
    put(&sandbox, "later", 700_000);
    assert_reads(&sandbox, "--without 1,3,12");
}

#[test]
fn a_catalog_that_is_rebuilt_after_a_rebalance_and_a_conversion_has_the_current_bytes() {
    let sandbox = pool("exact", 6);
    sandbox.ok("node add v v/node-7 v/node-8 --capacity 32M");
    put(&sandbox, "in-parts", 5_000_000);
    put(&sandbox, "small-1", 77);
    put(&sandbox, "large-1", 400_000);
    sandbox.ok("rebalance v");
    sandbox.ok("convert v --layout rs:4+2");
    put(&sandbox, "large-2", 400_001);
    put(&sandbox, "large-3", 3_000_000);
    put(&sandbox, "large-4", 78);
    sandbox.shell("rm -r v/node-*/objects/00").exits(0);
    sandbox.run("ls v").exits(3).says("--rebuild-catalog");
    sandbox.ok("repair v --rebuild-catalog");
    let health = assert_whole(&sandbox, 2);
    assert_eq!(column(&health, "capacity")[7], 32 << 20);
    assert_reads(&sandbox, "--without 2,7");
}

#[test]
fn a_pool_is_rescued_from_its_folders_in_any_order() {
    let sandbox = pool("rs:4+2", 6);
    sandbox.ok("node add v v/node-7 v/node-8 v/node-9");
    sandbox.ok("node remove v --node 2");
    sandbox.ok("convert v --layout msr:4+2");
    sandbox.shell("mv v old").exits(0);
    let nodes = [9, 1, 7, 4, 8, 3, 6].map(|node| format!(" --node old/node-{node}"));
    let made = sandbox
        .run(&format!("init v --json{}", nodes.concat()))
        .exits(1);
    assert_eq!(
        column(&made.json(), "node"),
        json!([1, 3, 4, 5, 6, 7, 8, 9])
    );
    assert_reads(&sandbox, "--without 9");
    sandbox.ok("repair v --node 5");
    assert_eq!(assert_whole(&sandbox, 2)["layout"], "msr:4+2");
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

#[test]
fn slips_with_nodes_are_named_and_change_nothing() {
    let sandbox = pool("rs:2+1", 3);
    sandbox.ok("init other --layout rs:2+1");
    sandbox.write("plain", "a file");
    sandbox.unchanged("", || {
        for (line, exit, cause) in [
            ("node add v new new", 2, "twice"),
            ("node add v other/node-1", 2, "another store"),
            ("node add v ftp://host/path", 2, "ftp"),
            ("node add v plain", 4, "plain"),
            ("node add new v", 2, "the store comes first"),
            ("node set v --node 1", 2, "--zone or --capacity"),
            ("node set v --node 1,4 --capacity 1G", 2, "no node 4"),
            ("node remove v", 2, "--node"),
            ("convert v", 2, "--layout"),
            ("rebalance nowhere", 4, "nowhere"),
            ("encode v plain --layout exact", 2, "lrrc convert v"),
        ] {
            sandbox.run(line).exits(exit).says(cause);
        }
        let long = format!("node add v new --zone {}", "z".repeat(65));
        sandbox.run(&long).exits(2).says("64 bytes");
    });
}
