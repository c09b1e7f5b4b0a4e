//! `repair`, `verify` and `status`.

use std::fs;

use serde_json::json;

use crate::support::{LAYOUTS, Sandbox, random};

#[test]
fn every_node_is_rebuilt_from_each_pair_of_helpers_by_moving_what_it_held() {
    let sandbox = Sandbox::with_file("exact", 3_000_000);
    for lost in 1..=6 {
        let family = if lost <= 3 { [4, 5, 6] } else { [1, 2, 3] };
        let shard = fs::read(sandbox.shard(lost)).unwrap();
        for away in family {
            sandbox.lose([lost]);
            let ran = sandbox.ok(&format!("repair v --node {lost} --without {away} --json"));
            let helpers = Vec::from_iter(family.into_iter().filter(|&node| node != away));
            let report = ran.says(&format!("helper node {} sent", helpers[0])).json();
            assert_eq!(report["helpers"], json!(helpers));
            let figure = |key: &str| report[key].as_f64().unwrap() / shard.len() as f64;
            assert!(
                (0.98..=1.01).contains(&figure("bytes_transferred")),
                "{report}"
            );
            assert!((0.98..=1.01).contains(&figure("bytes_written")), "{report}");
            assert!((figure("bytes_transferred")..2.05).contains(&figure("bytes_read")));
            assert!(fs::read(sandbox.shard(lost)).unwrap() == shard);
        }
    }
}

#[test]
fn verify_finds_the_rot_that_status_says_it_did_not_look_for() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 2_000_000);
        assert_eq!(sandbox.ok("verify v --json").json()["healthy"], true);
        assert!(sandbox.ok("verify v --quiet").stdout.is_empty());
        sandbox.rot(5);
        sandbox.unchanged("v", || {
            sandbox.ok("status v").prints("packets were not read");
            sandbox
                .ok("verify v --quick")
                .prints("packets were not read");
            let ran = sandbox.run("verify v --quiet").exits(1);
            ran.prints("\"file\": damaged on node 5")
                .prints("lrrc repair v");
            let health = sandbox.run("verify v file --json").exits(1).json();
            assert_eq!(health["nodes"][4]["damaged"], 1);
            assert_eq!(health["objects"][0]["problems"][0]["node"], 5);
            sandbox.ok("repair v --quick").says("nothing to repair");
        });
        sandbox.ok("repair v").says("node 5: ");
        sandbox.ok("verify v").prints("healthy");
    }
}

#[test]
fn status_counts_down_the_losses_that_can_be_borne() {
    let sandbox = Sandbox::with_file("rs:4+2", 1000);
    for (node, exit, bearable) in [(1, 1, json!(1)), (2, 1, json!(0)), (3, 3, json!(null))] {
        sandbox.lose([node]);
        let health = sandbox.run("status v --json").exits(exit).json();
        assert_eq!(health["bearable_losses"], bearable);
        assert_eq!(health["nodes"][node - 1]["state"], "missing");
    }
    let ran = sandbox
        .run("status v")
        .exits(3)
        .prints("bytes 0-999 cannot be recovered");
    assert!(ran.text().lines().all(|line| line.len() <= 80));
}

#[test]
fn a_dry_run_writes_nothing_and_foretells_the_traffic() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 2_000_000);
        sandbox.lose([4]);
        let planned = sandbox.unchanged("v", || {
            sandbox
                .ok("repair v --dry-run")
                .prints("would rebuild 1 shard");
            sandbox.ok("repair v --dry-run --json").json()
        });
        let done = sandbox.ok("repair v --json").json();
        for key in ["helpers", "bytes_transferred", "bytes_written"] {
            assert_eq!(planned[key], done[key], "{layout}: {key}");
        }
    }
}

#[test]
fn a_repair_that_needs_a_fallback_says_so() {
    let sandbox = Sandbox::with_file("exact", 100_000);
    sandbox.lose([4]);
    let ran = sandbox.ok("repair v --node 4 --without 1,2 --json");
    let report = ran.says("fallback: full decode").json();
    assert_eq!(report["nodes"][0]["fallback"], "full_decode");
}

#[test]
fn a_lost_object_is_named_and_the_rest_repaired() {
    let sandbox = Sandbox::with_file("exact", 2_000_000);
    sandbox.write("small", random(10));
    sandbox.ok("encode v small");
    (1..=6).for_each(|node| sandbox.rot(node));
    sandbox.lose([6]);
    let report = sandbox
        .run("repair v --json")
        .exits(3)
        .says("\"file\": bytes 0-")
        .json();
    assert_eq!(report["lost"][0]["name"], "file");
    assert_eq!(report["lost"][0]["lost"][0]["offset"], 0);
    sandbox.ok("verify v small");
    sandbox.run("verify v").exits(3);
}

#[test]
fn a_node_left_unrepaired_exits_1_unless_it_was_asked_for() {
    let sandbox = Sandbox::new();
    sandbox.ok("init v --layout rs:1+2 --node a --node b --node c");
    sandbox
        .shell("echo x > f; lrrc encode v f; rm -r c; lrrc init w; mv w/node-3 c")
        .exits(0);
    let report = sandbox
        .run("repair v --json")
        .exits(1)
        .says("warning: node 3")
        .json();
    assert_eq!(report["unfinished"][0]["state"], "foreign");
    sandbox
        .run("repair v --node 3")
        .exits(4)
        .says("error: node 3");
    sandbox
        .run("repair v --node 4")
        .exits(2)
        .says("nodes 1 to 3");
    sandbox
        .run("repair v --node 0")
        .exits(2)
        .says("counted from 1");
    sandbox.run("repair v --node 1 --without 1").exits(2);
}

#[test]
fn verify_takes_a_directory_of_any_size() {
    let sandbox = Sandbox::with_file("exact", 2_000_000);
    (0..70).for_each(|number| sandbox.write(format!("tree/{number}"), "x"));
    sandbox.ok("encode v tree");
    sandbox.rot(1);
    assert_eq!(
        sandbox.ok("verify v tree --json").json()["objects_checked"],
        71
    );
    sandbox.lose([2]);
    assert_eq!(
        sandbox.run("verify v tree/ --json").exits(1).json()["nodes"][1]["missing"],
        71
    );
    sandbox.run("verify v tre").exits(4).says("lrrc ls v");
}
