//! Adding nodes, rebalancing, and the room that they give.

use serde_json::json;

use super::{assert_reads, assert_whole, bytes, column, pool, put, shards, status};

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

#[test]
fn a_node_whose_parent_had_to_be_made_gets_a_warning() {
    let sandbox = pool("rs:2+1", 3);
    let added = sandbox.ok("node add v disk/node-4");
    added.says("disk did not exist and was made");
    assert!(
        !sandbox
            .ok("node add v disk/node-5")
            .stderr
            .contains("did not exist")
    );
}
