//! `encode` and `decode` of directory trees.

use std::fs;

use serde_json::json;

use crate::support::{LAYOUTS, Sandbox, random};

fn with_tree() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("t/sub/deep/large", random(1_000_000));
    let script = "set -e; cd t; mkdir empty fixed; : > nothing; echo run > tool; echo x > fixed/f
        ln -s sub/deep near; ln -s /nowhere/at/all dangling; ln -s . loop
        chmod 755 tool; chmod 400 fixed/f; chmod 555 fixed; chmod 1770 empty; chmod 750 .
        touch -t 200102030405 tool empty sub .";
    sandbox.shell(script).exits(0);
    sandbox
}

#[test]
fn a_tree_comes_back_with_its_links_modes_and_times_after_losses() {
    for layout in LAYOUTS {
        let sandbox = with_tree();
        let stored = sandbox.shell(&format!("lrrc encode v t/ --layout {layout} --json"));
        sandbox.lose(if layout == "exact" { 1..=3 } else { 1..=2 });
        let restored = sandbox.shell("lrrc decode v t -o out --json");
        for report in [stored.exits(0).json(), restored.exits(0).json()] {
            let counts = ["files", "directories", "symlinks"].map(|key| &report[key]);
            assert_eq!(counts, [4, 5, 3]);
        }
        assert!(sandbox.tree("out") == sandbox.tree("t"));
        sandbox.ok("decode v t/sub/");
        assert!(sandbox.tree("sub") == sandbox.tree("t/sub"));
        sandbox.ok("decode v t/dangling");
        assert_eq!(sandbox.tree("dangling"), sandbox.tree("t/dangling"));
    }
}

#[test]
fn encoding_again_skips_what_is_unchanged_and_says_so() {
    let sandbox = with_tree();
    sandbox.ok("encode v t");
    let again = sandbox.unchanged("v", || sandbox.ok("encode v t"));
    again.says("skipped 12 unchanged");
    let script = "echo nur > t/tool; chmod 600 t/nothing; touch -r t/sub/deep/large time
        echo more >> t/sub/deep/large; touch -r time t/sub/deep/large";
    sandbox.shell(script).exits(0);
    let report = sandbox.ok("encode v t --json").json();
    assert_eq!([&report["files"], &report["unchanged"]], [3, 9]);
    sandbox.ok("decode v t -o out");
    assert!(sandbox.tree("out") == sandbox.tree("t"));
    assert_eq!(
        sandbox.ok("encode v t --force --json").json()["unchanged"],
        0
    );
}

#[test]
fn a_directory_is_named_by_its_real_name_or_by_name() {
    let sandbox = Sandbox::new();
    sandbox.write("photos/cat", "meow");
    let script = "set -e; ln -s photos link; lrrc encode v link; cd photos; lrrc encode ../v .
        lrrc encode ../v . --name old/pictures/";
    sandbox.shell(script).exits(0);
    assert_eq!(
        sandbox.names("v"),
        ["link/cat", "old/pictures/cat", "photos/cat"]
    );
    sandbox.run_with("decode v -o all", &[b""]).exits(0);
    assert_eq!(sandbox.read("all/old/pictures/cat"), b"meow");
}

#[test]
fn what_cannot_be_stored_is_reported_and_the_rest_goes_on() {
    let sandbox = Sandbox::new();
    sandbox.write("t/a", "kept");
    sandbox.shell("mkfifo t/pipe").exits(0);
    let ran = sandbox.ok("encode v t --json").says("t/pipe is a pipe");
    assert_eq!(ran.json()["ignored"][0]["name"], "t/pipe");

    // A name past the limit fails for every user, where a file without permissions would not.
    sandbox.write(format!("t/{}", "b".repeat(200)), "too long");
    let name = "n".repeat(4000);
    let report = sandbox
        .run(&format!("encode v t --name {name} --json"))
        .exits(4)
        .json();
    assert_eq!(
        (&report["files"], &report["complete"]),
        (&json!(1), &json!(false))
    );
    assert!(
        report["failed"][0]["name"]
            .as_str()
            .unwrap()
            .ends_with("bbb")
    );
    assert_eq!(
        sandbox.ok(&format!("decode v {name}/a -o -")).text(),
        "kept"
    );
}

#[test]
fn a_lost_file_is_left_out_and_the_rest_restored() {
    let sandbox = with_tree();
    // Alone, so that it shares its shards with no other file.
    sandbox.ok("encode v t/sub/deep/large --name t/sub/deep/large");
    sandbox.ok("encode v t");
    (1..=6).for_each(|node| sandbox.rot(node));
    let report = sandbox.run("decode v t -o out --json").exits(3).json();
    assert_eq!(report["failed"][0]["name"], "t/sub/deep/large");
    let mut expected = sandbox.tree("t");
    expected.retain(|path, _| !path.ends_with("large"));
    assert_eq!(sandbox.tree("out"), expected);
}

#[test]
fn restoring_into_a_directory_replaces_files_only_when_forced() {
    let sandbox = with_tree();
    sandbox.ok("encode v t");
    sandbox.write("out/tool", "mine");
    sandbox.write("out/other", "mine");
    let own = || fs::metadata(sandbox.path("out")).unwrap().permissions();
    let before = own();
    sandbox
        .run("decode v t -o out")
        .exits(4)
        .says("out/tool: it exists; add --force");
    assert_eq!(sandbox.read("out/tool"), b"mine");
    assert!(sandbox.tree("out/sub") == sandbox.tree("t/sub"));
    sandbox.ok("decode v t -o out --force");
    assert_eq!(sandbox.read("out/tool"), b"run\n");
    assert_eq!(sandbox.read("out/other"), b"mine");
    assert_eq!(sandbox.tree("out/fixed"), sandbox.tree("t/fixed"));
    assert_eq!(own(), before);
}

#[test]
fn a_tree_is_no_stream_and_has_no_offsets() {
    let sandbox = with_tree();
    sandbox.ok("encode v t");
    for flags in ["-o -", "-o out --offset 1"] {
        let run = |name| sandbox.unchanged("", || sandbox.run(&format!("decode v {name} {flags}")));
        run("t").exits(2).says("lrrc ls v t");
        run("absent").exits(4).says("no object named \"absent\"");
    }
}

#[test]
fn a_tree_is_restored_from_the_last_of_three_copies_with_a_doubt() {
    let sandbox = with_tree();
    sandbox.ok("encode v t --layout rs:1+2");
    sandbox.lose([1, 2]);
    sandbox
        .run("decode v t -o out")
        .exits(3)
        .says("may hold more");
    assert!(sandbox.tree("out") == sandbox.tree("t"));
}
