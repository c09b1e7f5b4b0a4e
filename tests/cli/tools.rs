//! `layout`, `serve`, help, completions and the manual page.

use serde_json::json;

use crate::support::{LRRC, REFERENCE, Ran, Sandbox, random};

#[test]
fn layout_json_lists_exactly_the_layouts_asked_for() {
    let asked: [&[u8]; 3] = [b"exact", b"MBR: (6, 4, 3, 1)", b"rs:4+2"];
    let layouts = Sandbox::new()
        .run_with("layout --json", &asked)
        .exits(0)
        .json();
    let column = |key: &str| {
        let layouts = layouts.as_array().unwrap().iter();
        json!(Vec::from_iter(layouts.map(|layout| &layout[key])))
    };
    assert_eq!(
        column("layout"),
        json!(["exact:6,3,2,1", "mbr:6,4,3,1", "rs:4+2"])
    );
    assert_eq!(
        ["n", "k", "d", "r"].map(column),
        [[6, 6, 6], [3, 4, 4], [2, 3, 4], [1, 1, 1]].map(|c| json!(c))
    );
    assert_eq!(column("file_packets"), json!([4, 7, 4]));
    assert_eq!(column("node_packets"), json!([2, 3, 1]));
    assert_eq!(column("repair_packets"), json!([2, 3, 4]));
    assert_eq!(column("invariant_terms"), json!([null, 384, null]));
    assert_eq!([&column("overhead")[0], &column("overhead")[2]], [3.0, 1.5]);
}

#[test]
fn one_layout_is_drawn_beside_copies_and_reed_solomon() {
    let sandbox = Sandbox::new();
    let drawn = sandbox
        .ok("layout exact")
        .prints("[ 1 2 3 ]  <-- any 2 of 4 5 6");
    drawn.prints("3 copies").prints("rs:3+3").prints("rs:2+4");
    for layout in [
        "",
        "mbr:12,8,9,1",
        "exact:16,13,7,1",
        "mbr:2,1,1,0",
        "rs:1+255",
        "rs:255+1",
        "msr:16+4",
        "regen:14,10,13,13",
        "--nodes 14 --losses 4",
        "--nodes 256",
        "--losses 255",
    ] {
        let ran = sandbox.ok(&format!("layout {layout}"));
        assert!(
            ran.text().lines().all(|line| line.len() <= 80),
            "{}",
            ran.text()
        );
    }
}

#[test]
fn the_best_layouts_for_some_nodes_say_what_they_suit() {
    let sandbox = Sandbox::new();
    let listed = sandbox.ok("layout --nodes 14 --losses 4 --json").json();
    let find = |name: &str| {
        listed
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["layout"] == name)
    };
    assert_eq!(
        find("msr:10+4").unwrap()["suits"],
        json!(["disks", "buckets"])
    );
    let regen = find("regen:14,10,13,4").unwrap();
    assert_eq!(regen["suits"], json!(["ssh"]));
    assert_eq!(
        [&regen["read_per_byte"], &regen["transferred_per_byte"]],
        [13.0, 3.25]
    );
    assert_eq!(find("rs:10+4"), None);
    for flags in ["--nodes 6", "--losses 2"] {
        let ran = sandbox.ok(&format!("layout {flags}"));
        ran.prints("6 nodes of which any 2")
            .prints("msr:4+2")
            .prints("disks, ssh, buckets");
    }
}

#[test]
fn a_layout_out_of_range_exits_2_with_one_that_works() {
    let sandbox = Sandbox::new();
    for (arguments, advice) in [
        ("msr:20+4", "msr:16+4"),
        ("regen:9,6,8,2", "regen:9,6,8,3"),
        ("--nodes 4 --losses 4", "--losses 3"),
        ("--nodes 257", "256"),
        ("--losses 0", "255"),
        ("exact --nodes 6", "--nodes"),
    ] {
        sandbox
            .run(&format!("layout {arguments}"))
            .exits(2)
            .says(advice);
    }
}

#[test]
fn serve_is_the_far_end_of_ssh_nodes_and_keeps_to_its_root() {
    let sandbox = Sandbox::new();
    sandbox.write("file", random(500_000));
    // As sshd does with a forced command, this ignores what the client asks to run.
    sandbox.write(
        "ssh",
        format!("#!/bin/sh\nexec '{LRRC}' serve --root far\n"),
    );
    sandbox.shell("mkdir far").exits(0);
    let run = |line: &str| Ran::of(sandbox.command(line).env("LRRC_SSH", "sh ssh"));
    let init = |store: &str, directory: &str| {
        let node = sandbox.path(directory);
        run(&format!(
            "init {store} --layout rs:1+1 --node {store}/a --node ssh://localhost{}",
            node.display()
        ))
    };
    init("v", "far/node").exits(0);
    run("encode v file").exits(0);
    sandbox.shell("rm -r v/a").exits(0);
    assert!(run("decode v file -o -").exits(0).stdout == random(500_000));
    init("w", "elsewhere").exits(4);
    assert!(!sandbox.has("elsewhere"));
}

#[test]
fn every_help_fits_80_columns_ends_with_an_example_and_is_in_the_reference() {
    let sandbox = Sandbox::new();
    let (overview, page) = (sandbox.ok("--help"), sandbox.ok("man").prints(".TH lrrc 1"));
    let listed = overview
        .text()
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1);
    let commands = listed
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.split(' ').nth(2));
    let commands = Vec::from_iter(commands.filter(|command| !["", "help"].contains(command)));
    assert!(commands.len() >= 14, "{commands:?}");
    for command in commands
        .into_iter()
        .chain(["node add", "node set", "node remove"])
    {
        let help = sandbox.ok(&format!("{command} --help"));
        let last = help.text().rsplit("\n\n").next().unwrap();
        assert!(last.starts_with("Example") && last.contains(&format!("lrrc {command}")));
        assert!(
            help.text().lines().all(|line| line.len() <= 80),
            "{command}"
        );
        let flags = help
            .text()
            .split([' ', '\n'])
            .filter(|word| word.starts_with("--"));
        for documented in flags.chain([&*format!("lrrc {command}")]) {
            assert!(
                REFERENCE.contains(documented),
                "docs/cli.md lacks {documented}"
            );
        }
        assert!(page.text().contains(&format!(".SS lrrc {command}")));
    }
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        Sandbox::new()
            .ok(&format!("completions {shell}"))
            .prints("dry-run");
    }
}
