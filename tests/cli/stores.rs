//! `init`, `ls`, `rm` and `copy`.

use std::fs;

use lrrc::{PutOptions, Source, Store};
use serde_json::json;

use crate::support::{Sandbox, random};

#[test]
fn init_takes_over_existing_nodes_in_any_order() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "content");
    let made = sandbox.ok("init v --layout rs:2+2 --node a --node b --node c --node d --json");
    sandbox.ok("encode v file");
    assert_eq!(
        sandbox.run("init v --json").exits(4).json()["kind"],
        "exists"
    );
    let taken = sandbox.ok("init w --node d --node b --node a --node c --json");
    assert_eq!(taken.json(), made.json());
    assert_eq!(sandbox.ok("decode w file -o -").text(), "content");
    sandbox
        .run("init partial --node c --node a")
        .exits(1)
        .says("node 2");
}

#[test]
fn init_and_layout_say_how_many_nodes_a_write_may_miss() {
    let sandbox = Sandbox::new();
    for (store, layout, rule) in [
        ("a", "rs:4+1", "a write needs every node"),
        ("b", "exact", "a write may miss 1 node"),
    ] {
        let made = sandbox.ok(&format!("init {store} --layout {layout}"));
        made.says(rule);
        sandbox.ok(&format!("layout {layout}")).prints(rule);
    }
    assert_eq!(sandbox.ok("init c --json").json()["max_away"], 1);
}

#[test]
fn a_location_that_is_listed_beyond_the_layouts_nodes_is_named_and_left_empty() {
    let sandbox = Sandbox::with_file("exact", 10);
    let add = r#"mkdir v/seventh; sed -i 's|"node-6"|&, "seventh"|' v/lrrc.toml"#;
    sandbox.shell(add).exits(0);
    sandbox.ok("repair v");
    let status = sandbox.ok("status v --json").json();
    let note = status["notes"][0].as_str().unwrap();
    assert!(note.contains("seventh is listed and is no node"), "{note}");
    assert!(note.contains("lrrc node add"), "{note}");
    sandbox.shell("rmdir v/seventh").exits(0);
}

#[test]
fn ls_gives_names_and_sizes_by_prefix_and_shows_only_empty_directories() {
    let sandbox = Sandbox::with_file("exact", 1234);
    sandbox
        .shell("mkdir -p t/empty t/full; echo hi > t/full/f; lrrc encode v t")
        .exits(0);
    assert_eq!(
        sandbox.ok("ls v").text(),
        "1234  file\n   0  t/empty/\n   3  t/full/f\n"
    );
    let listing = sandbox.ok("ls v t/f --json").json();
    assert_eq!(listing.as_array().unwrap().len(), 1);
    assert_eq!(
        (&listing[0]["name"], &listing[0]["size"]),
        (&json!("t/full/f"), &json!(3))
    );
    assert_eq!(sandbox.ok("ls v none --json").json(), json!([]));
}

#[test]
fn a_listing_that_may_be_incomplete_is_printed_and_exits_3() {
    let sandbox = Sandbox::with_file("exact", 10);
    sandbox.lose(1..=5);
    let ran = sandbox
        .run("ls v --json")
        .exits(3)
        .says("may be incomplete");
    assert_eq!(ran.json()[0]["name"], "file");
}

#[test]
fn rm_goes_on_past_a_missing_name_and_takes_a_tree_only_with_r() {
    let sandbox = Sandbox::with_file("exact", 10);
    (0..12).for_each(|number| sandbox.write(format!("tree/sub/{number}"), "x"));
    sandbox.write("tree2", "x");
    sandbox.ok("encode v tree tree2");
    for line in ["rm v file tree", "rm v tree/", "rm v tree/sub/"] {
        sandbox
            .unchanged("v", || sandbox.run(line))
            .exits(2)
            .says("lrrc rm -r v tree");
    }
    sandbox
        .unchanged("v", || sandbox.run_with("rm -r v", &[b""]))
        .exits(2);
    assert_eq!(
        sandbox.run("rm v absent --json").exits(4).json()["kind"],
        "not_found"
    );
    let partly = sandbox.run("rm v absent file file --json").exits(4).json();
    assert_eq!(
        (&partly["deleted"], &partly["failed"][0]["name"]),
        (&json!(1), &json!("absent"))
    );
    assert_eq!(sandbox.ok("rm -r v tree --json").json()["deleted"], 14);
    assert_eq!(sandbox.names("v"), ["tree2"]);
}

#[test]
fn copy_changes_the_layout_keeps_all_metadata_and_resumes() {
    let sandbox = Sandbox::with_file("exact", 9_000_000);
    sandbox
        .shell("mkdir -p t/d; ln -s d t/l; chmod 700 t/d; lrrc encode v t")
        .exits(0);
    let source = Store::open(sandbox.path("v")).unwrap();
    let about = PutOptions::new().attribute("colour", "red");
    source
        .put_with("note", Source::Bytes(b"one"), &about)
        .unwrap();
    sandbox.lose([1, 2, 6]);

    let copied = sandbox
        .unchanged("v", || sandbox.ok("copy v w --layout rs:3+2 --json"))
        .json();
    assert_eq!(
        (&copied["files"], &copied["layout"]),
        (&json!(2), &json!("rs:3+2"))
    );
    assert_eq!(
        sandbox.ok("ls w --json").json(),
        sandbox.ok("ls v --json").json()
    );
    assert!(sandbox.ok("decode w file -o -").stdout == random(9_000_000));
    let other = Store::open(sandbox.path("w")).unwrap();
    let note = other.stat("note").unwrap();
    assert_eq!(note.attributes["colour"], "red");

    other.delete("t/l").unwrap();
    other
        .put_with("note", Source::Bytes(b"two"), &PutOptions::like(&note))
        .unwrap();
    assert_eq!(sandbox.ok("copy v w --json").json()["unchanged"], 3);
    assert_eq!(other.get("note").unwrap(), b"one");
    sandbox.ok("decode w t -o out");
    assert_eq!(sandbox.tree("out"), sandbox.tree("t"));
}

#[test]
fn copy_goes_on_past_a_lost_object() {
    let sandbox = Sandbox::with_file("mbr", 2_000_000);
    sandbox.write("small", "x");
    sandbox.ok("encode v small");
    (1..=6).for_each(|node| sandbox.rot(node));
    let report = sandbox.run("copy v w --json").exits(3).json();
    assert_eq!(
        (&report["failed"][0]["name"], &report["layout"]),
        (&json!("file"), &json!("mbr:6,4,3,1"))
    );
    assert_eq!(sandbox.names("w"), ["small"]);
}

#[test]
fn copy_refuses_to_write_to_its_source() {
    let sandbox = Sandbox::with_file("exact", 10);
    let nodes: String = (1..=6)
        .map(|node| format!(" --node v/node-{node}"))
        .collect();
    sandbox.ok(&format!("init alias{nodes}"));
    for (other, why) in [
        ("./v/", "same store"),
        ("alias", "same store"),
        ("v/new", "inside v"),
    ] {
        sandbox
            .unchanged("", || sandbox.run(&format!("copy v {other}")))
            .exits(2)
            .says(why);
    }
}

#[test]
fn a_store_without_its_list_of_nodes_works_with_a_warning() {
    let sandbox = Sandbox::with_file("exact", 10);
    fs::remove_file(sandbox.path("v/lrrc.toml")).unwrap();
    sandbox
        .ok("ls v")
        .prints("file")
        .says("warning: v/lrrc.toml is missing");
    sandbox.ok("repair v");
    assert_eq!(sandbox.ok("ls v").stderr, "");
}

#[test]
fn a_store_that_is_made_on_the_way_is_announced_with_its_parents() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "x");
    let made = sandbox.ok("encode usb/backups/vault file --quiet");
    made.says("new store").says("usb/backups");
    let again = sandbox.ok("encode usb/backups/vault file");
    assert!(!again.stderr.contains("new store"));
    sandbox.ok("encode plain file --quiet").says("new store");
    sandbox.ok("copy usb/backups/vault other").says("new store");
}

#[test]
fn a_store_of_format_1_is_read_as_it_is_and_migrated_once_by_a_write() {
    let sandbox = Sandbox::new();
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format/v1/mbr-7");
    let script = format!("cp -R '{frozen}' v && chmod -R u+w v && echo x > new");
    sandbox.shell(&script).exits(0);
    let mut names = sandbox.unchanged("v", || {
        sandbox.run("status v").exits(1).prints("1 stale");
        sandbox.ok("encode v new --dry-run");
        sandbox.names("v")
    });
    sandbox.ok("encode v new").says("format 2");
    assert!(!sandbox.ok("encode v new").stderr.contains("format"));
    names.push("new".into());
    names.sort();
    assert_eq!(sandbox.names("v"), names);
}

#[test]
fn upgrade_migrates_an_old_store_and_leaves_a_new_one_as_it_is() {
    let sandbox = Sandbox::new();
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format/v1/exact");
    sandbox.shell(&format!("cp -r '{frozen}' v")).exits(0);
    let names = sandbox.names("v");
    let first = sandbox.ok("upgrade v --json").json();
    assert_eq!([&first["from"], &first["to"]], [1, 3]);
    assert_eq!(sandbox.names("v"), names);
    sandbox.ok("verify v");

    let second = sandbox.unchanged("v/node-1/objects", || sandbox.ok("upgrade v --json").json());
    assert_eq!(second["from"], first["to"]);
    assert_eq!(second["to"], first["to"]);
}
