//! Zones, and how many nodes a write may miss.

use serde_json::Value;

use super::{assert_reads, assert_whole, column, fill, pool, put, status};
use crate::support::{Sandbox, random};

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
