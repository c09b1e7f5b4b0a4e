//! `repair`, `verify` and `status`.

use std::fs;

use serde_json::json;

use crate::support::{LAYOUTS, LRRC, Ran, Sandbox, random};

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
        .prints("bytes 0-806 cannot be recovered");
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

#[test]
fn a_repair_of_one_node_names_the_others_that_are_away() {
    let sandbox = Sandbox::with_file("exact", 1000);
    sandbox.lose([2]);
    let ran = sandbox.ok("repair v --node 1 --json");
    let report = ran
        .says("nothing to repair on node 1")
        .says("warning: node 2")
        .json();
    assert_eq!(report["others"][0]["state"], "missing");
}

#[test]
fn a_repair_takes_an_object_or_a_directory() {
    let sandbox = Sandbox::with_file("exact", 2_000_000);
    sandbox.write("t/smaller", random(400_000));
    sandbox.ok("encode v t");
    sandbox.rot(1);
    sandbox.ok("repair v t").says("nothing to repair");
    sandbox.run("verify v file").exits(1);
    assert_eq!(
        sandbox.ok("repair v file --json").json()["objects_checked"],
        1
    );
    sandbox.ok("verify v");
    sandbox.run("repair v flie").exits(4).says("lrrc ls v");
}

#[test]
fn status_keeps_count_of_what_a_quiet_scrub_has_healed() {
    let sandbox = Sandbox::with_file("exact", 2_000_000);
    let node = |number: usize| sandbox.ok("status v --json").json()["nodes"][number - 1].clone();
    sandbox.ok("status v").prints("never");
    assert!(node(5)["last_scrub"].is_null());
    let mut healed = 0;
    for _ in 0..2 {
        sandbox.rot(5);
        let ran = sandbox.ok("repair v --for 2h --quiet --json");
        assert_eq!(
            (&*ran.stderr, &ran.json()["scrub_finished"]),
            ("", &json!(true))
        );
        let so_far = node(5)["packets_healed"].as_u64().unwrap();
        assert!(so_far > healed);
        healed = so_far;
    }
    let sound = node(1);
    assert!(sound["packets_healed"] == 0 && sound["last_scrub"].as_f64() > Some(1e9));
    assert!((1_000_000..1_100_000).contains(&sound["used_bytes"].as_u64().unwrap()));
    assert!(sound["free_bytes"].as_u64() > Some(0));
    let shown = sandbox.ok("status v").prints("healed  scrubbed");
    assert!(!shown.text().contains("never") && shown.text().lines().all(|line| line.len() <= 80));
}

#[test]
fn a_repair_with_no_time_to_scrub_still_rebuilds_and_says_that_it_stopped() {
    let sandbox = Sandbox::new();
    for number in 0..4 {
        sandbox.write(number.to_string(), random(300_000 + number));
        sandbox.ok(&format!("encode v {number}"));
    }
    sandbox.lose([3]);
    let ran = sandbox
        .ok("repair v --for 0 --json")
        .says("goes on where it stopped");
    assert_eq!(ran.json()["scrub_finished"], false);
    sandbox.ok("verify v");
}

#[test]
fn a_first_store_gets_one_line_on_its_one_file_system() {
    let sandbox = Sandbox::new();
    let made = sandbox.ok("init v --json");
    let status = sandbox.ok("status v");
    for said in [&*made.stderr, status.text()] {
        let lines = said.lines().filter(|line| line.contains("share"));
        let lines = Vec::from_iter(lines);
        assert!(
            matches!(lines[..], [one] if one.contains("one file system")),
            "{said}"
        );
        assert!(!said.contains("warning"), "{said}");
    }
    for report in [made.json(), sandbox.ok("status v --json").json()] {
        assert_eq!(report["shared_file_systems"], json!([[1, 2, 3, 4, 5, 6]]));
        assert_eq!(
            [&report["bearable_file_systems"], &report["bearable_hosts"]],
            [0, 0]
        );
    }
}

#[test]
fn advice_never_says_to_bring_back_a_node_that_is_online() {
    let sandbox = Sandbox::with_file("rs:4+2", 2_000_000);
    (1..=2).for_each(|node| sandbox.rot(node));
    fs::remove_file(sandbox.shard(3)).unwrap();
    let said = |line: &str| {
        let ran = sandbox.run(line).exits(3);
        [ran.text(), &ran.stderr].concat().replace("\n  ", " ")
    };
    let lines = ["decode v file -o out", "verify v", "repair v --dry-run"];
    for said in lines.map(said) {
        assert!(
            !said.contains("bring back") && said.contains("--salvage"),
            "{said}"
        );
    }
    sandbox.lose([6]);
    for said in lines[..2].iter().copied().map(said) {
        assert!(said.contains("bring back node 6"), "{said}");
    }
}

#[test]
fn a_host_without_lrrc_is_named_as_the_cause_by_every_command() {
    let sandbox = Sandbox::new();
    sandbox.write("t/file", "content");
    sandbox.write("ssh", "shift; exec sh -c \"$*\"");
    let run = |remote: &str, line: &str| {
        let mut command = sandbox.command(line);
        Ran::of(
            command
                .env("LRRC_SSH", "sh ssh")
                .env("LRRC_REMOTE_COMMAND", remote),
        )
    };
    let far = |node| format!("--node ssh://localhost{}", sandbox.path(node).display());
    let init = format!("init v --layout rs:2+1 --node a {} {}", far("b"), far("c"));
    run(LRRC, &init).exits(0);
    run(LRRC, "encode v t").exits(0);
    let lines = "decode v t/file,decode v t -o out,copy v w,ls v,status v,verify v,repair v,\
                 encode v t,rm v t/file";
    for line in lines.split(',') {
        let ran = run("absent-lrrc", line);
        let said = [ran.text(), &ran.stderr].concat();
        assert!(said.contains("absent-lrrc"), "{line}: {said}");
        assert!(
            !said.contains("damaged") && !said.contains("unrecoverable"),
            "{line}: {said}"
        );
    }
}

#[test]
fn a_lost_catalog_is_rebuilt_on_request() {
    let sandbox = Sandbox::with_file("exact", 1000);
    let script = "for f in v/node-*/objects/00/00-*; do echo rot > $f; done";
    sandbox.shell(script).exits(0);
    for line in ["ls v", "decode v file -o out", "repair v"] {
        let ran = sandbox.run(&format!("{line} --json")).exits(3);
        assert_eq!(
            ran.says("--rebuild-catalog").json()["kind"],
            "unrecoverable"
        );
    }
    sandbox.ok("repair v --rebuild-catalog").says("deleted");
    assert_eq!(sandbox.ok("decode v file -o -").stdout, random(1000));
    sandbox.ok("verify v");
}
