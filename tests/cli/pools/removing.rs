//! Removing nodes, live or dead.

use serde_json::json;

use super::{assert_reads, assert_whole, bytes, column, pool, put, shards, status};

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
fn a_disk_that_cannot_be_added_while_another_is_dead_can_take_its_place() {
    let sandbox = pool("rs:4+1", 5);
    sandbox.lose([3]);
    sandbox.run("node remove v --node 3").exits(2);
    sandbox
        .run("node add v new")
        .exits(4)
        .says("to replace a dead disk");
    sandbox.ok("repair v --node 3");
    assert_whole(&sandbox, 1);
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
