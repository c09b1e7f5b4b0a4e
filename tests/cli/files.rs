//! `encode` and `decode` of single files and streams.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use serde_json::json;

use crate::support::{LAYOUTS, PACKET, Ran, Sandbox, random};

#[test]
fn edge_sizes_come_back_exactly() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::new();
        let stripe = PACKET * layout.parse::<lrrc::Layout>().unwrap().file_packets();
        for size in [
            0,
            1,
            PACKET - 1,
            PACKET,
            PACKET + 1,
            stripe - 1,
            stripe,
            stripe + 1,
        ] {
            sandbox.write("file", random(size));
            let encoded = sandbox.ok(&format!("encode v file --layout {layout} --json"));
            assert_eq!(encoded.says("B/s, kernel ").json()["bytes"], size);
            sandbox.ok("decode v file -o out --force");
            assert!(
                sandbox.read("out") == random(size),
                "{layout}, {size} bytes"
            );
        }
    }
}

#[test]
fn all_triples_and_the_pairs_within_a_family_decode_and_other_pairs_say_what_would_help() {
    let sandbox = Sandbox::with_file("exact", 600_000);
    let (mut decoded, mut refused) = (0, 0);
    for set in (0..64u32).filter(|set| matches!(set.count_ones(), 2 | 3)) {
        let kept = Vec::from_iter((1..=6).filter(|node| set >> (node - 1) & 1 == 1));
        let nodes = Vec::from_iter(kept.iter().map(|node| format!("v/node-{node}")));
        let script = format!(
            "rm -rf w out; mkdir w; cp -r v/lrrc.toml {} w",
            nodes.join(" ")
        );
        sandbox.shell(&script).exits(0);
        if kept.len() == 3 || (kept[0] <= 3) == (kept[1] <= 3) {
            sandbox
                .ok("decode w file -o out")
                .says("redundancy is reduced");
            assert!(sandbox.read("out") == random(600_000), "nodes {kept:?}");
            decoded += 1;
        } else {
            let others = (1..=6).filter(|node| !kept.contains(node));
            let others = Vec::from_iter(others.map(|node| node.to_string())).join(", ");
            let ran = sandbox.unchanged("", || sandbox.run("decode w file -o out --json"));
            let failure = ran
                .exits(3)
                .says(&format!("any one of nodes {others}"))
                .json();
            assert_eq!(failure["kind"], "unrecoverable");
            refused += 1;
        }
    }
    assert_eq!((decoded, refused), (26, 9));
}

#[test]
fn shards_take_little_more_than_the_layout_says() {
    let size = |sandbox: &Sandbox, node| fs::metadata(sandbox.shard(node)).unwrap().len();
    let tiny = Sandbox::with_file("exact", 1);
    assert!((1..=6).all(|node| size(&tiny, node) <= 4096));
    let large = Sandbox::with_file("exact", 10_000_000);
    assert!((1..=6).map(|node| size(&large, node)).sum::<u64>() <= 30_100_000);
}

#[test]
fn decode_replaces_a_file_only_when_forced_and_only_with_a_whole_one() {
    let sandbox = Sandbox::with_file("exact", 2_000_000);
    sandbox.write("file", "mine");
    let refused = sandbox.unchanged("", || sandbox.run("decode v file --json"));
    assert_eq!(refused.exits(4).says("--force").json()["kind"], "exists");
    sandbox.ok("decode v file --force");
    assert!(sandbox.read("file") == random(2_000_000));

    sandbox.write("file", "mine");
    (1..=6).for_each(|node| sandbox.rot(node));
    let failed = sandbox.unchanged("", || sandbox.run("decode v file --force"));
    failed.exits(3).says("bytes 0-");
}

#[test]
fn decode_restores_mode_and_time_but_not_setuid() {
    let sandbox = Sandbox::new();
    let script = "echo x > f; chmod 6751 f; touch -t 196902030405 f; lrrc encode v f \
                  && lrrc decode v f -o whole && lrrc decode v f -o part --length 1";
    sandbox.shell(script).exits(0);
    let [source, whole, part] = ["f", "whole", "part"].map(|f| sandbox.path(f).metadata().unwrap());
    assert_eq!(
        (whole.mode() & 0o7777, whole.mtime()),
        (0o751, source.mtime())
    );
    assert!(part.mode() & 0o7137 == 0 && part.mtime() > 0);
}

#[test]
fn offset_and_length_give_just_those_bytes() {
    let (sandbox, content) = (Sandbox::with_file("exact", 3_000_000), random(3_000_000));
    let cases = [
        ("--offset 1M --length 4K", 1 << 20..(1 << 20) + 4096),
        ("--offset 2999990", 2_999_990..3_000_000),
        ("--length 1KB", 0..1000),
        ("--offset 5 --length 18446744073709551615", 5..3_000_000),
        ("--offset 3000000", 0..0),
        ("--length 0", 0..0),
    ];
    for (flags, range) in cases {
        assert!(
            sandbox.ok(&format!("decode v file -o - {flags}")).stdout == content[range.clone()]
        );
        sandbox.ok(&format!("decode v file -o out -f {flags}"));
        assert!(sandbox.read("out") == content[range], "{flags}");
    }
    let small = sandbox.ok("decode v file -o out -f --offset 1M --length 4K --json");
    assert!(small.json()["bytes_read"].as_u64().unwrap() <= 256 << 10);
    let past = sandbox.run("decode v file -o past --offset 3000001");
    past.exits(2).says("has 3000000 bytes");
    assert!(!sandbox.has("past"));
}

#[test]
fn pipes_carry_data_and_nothing_else() {
    let sandbox = Sandbox::new();
    sandbox.write("file", random(9_000_000));
    sandbox
        .shell("cat file | lrrc encode v - --name piped")
        .exits(0);
    sandbox
        .shell("cat file | lrrc encode v /dev/stdin --name named")
        .exits(0);
    for name in ["piped", "named"] {
        assert!(sandbox.ok(&format!("decode v {name} -o - --json")).stdout == random(9_000_000));
    }
    assert!(
        sandbox
            .run("decode v absent -o - --json")
            .exits(4)
            .stdout
            .is_empty()
    );

    let early = sandbox.shell("{ lrrc decode v piped -o -; echo $? > code; } | head -c 10");
    assert_eq!((early.stdout.len(), &*early.stderr), (10, ""));
    assert_eq!(sandbox.read("code"), b"0\n");
}

#[test]
fn devices_and_pipes_are_written_to_and_directories_written_in() {
    let sandbox = Sandbox::with_file("exact", 300_000);
    let script = "set -e; mkfifo pipe; mkdir dir; cat pipe > piped & \
                  lrrc decode v file -o pipe --force; wait; lrrc decode v file -o dir; \
                  lrrc decode v file -o /dev/fd/1 --json > redirected; \
                  lrrc decode v file -o /dev/fd/3 3> third; lrrc decode v file -o /dev/null";
    sandbox.shell(script).exits(0);
    assert!(
        sandbox
            .path("pipe")
            .metadata()
            .unwrap()
            .file_type()
            .is_fifo()
    );
    for output in ["piped", "dir/file", "redirected", "third"] {
        assert!(sandbox.read(output) == random(300_000), "{output}");
    }
    sandbox
        .run("decode v file -o absent/")
        .exits(4)
        .says("names a directory");
}

#[test]
fn a_file_size_limit_is_an_error_that_leaves_no_output() {
    let sandbox = Sandbox::with_file("exact", 2_000_000);
    let ran = sandbox.unchanged("", || {
        sandbox.shell("ulimit -f 100; lrrc decode v file -o out")
    });
    ran.exits(4).says("cannot write out: File too large");
}

#[test]
fn damage_met_by_a_decode_is_a_warning_that_names_the_node() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 2_000_000);
        sandbox.rot(1);
        let ran = sandbox
            .ok("decode v file -o out --json --quiet")
            .says("warning: node 1");
        assert_eq!(ran.json()["problems"][0]["kind"], "damaged");
        assert!(sandbox.read("out") == random(2_000_000));
    }
}

#[test]
fn a_write_with_a_node_away_exits_1_and_with_more_away_changes_nothing() {
    let sandbox = Sandbox::with_file("exact", 100);
    sandbox.lose([2]);
    let ran = sandbox.run("encode v file --name second --json").exits(1);
    assert_eq!(ran.says("lrrc repair v").json()["missed"][0]["node"], 2);
    sandbox.run("rm v second").exits(1).says("node 2");
    sandbox.lose([3]);
    let refused = sandbox.unchanged("v", || sandbox.run("encode v file --json"));
    assert_eq!(refused.exits(4).json()["kind"], "nodes_unavailable");
}

#[test]
fn many_files_go_in_one_command() {
    let sandbox = Sandbox::new();
    let names = Vec::from_iter((10..30).map(|number| format!("f{number}")));
    names.iter().for_each(|name| sandbox.write(name, name));
    let ran = sandbox.ok(&format!("encode v {} --json", names.join(" ")));
    assert_eq!(ran.json()["files"], 20);
    assert_eq!(sandbox.names("v"), names);
    assert_eq!(sandbox.ok("decode v f29 -o -").text(), "f29");
}

#[test]
fn the_options_for_every_command_change_no_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("file", random(5_000_000));
    let mut encode = sandbox.command("encode v file --threads 1 --no-mmap --timeout 0.5 --json");
    let ran = Ran::of(encode.env("LRRC_KERNEL", "table")).exits(0);
    assert_eq!(ran.json()["kernel"], json!("table"));
    sandbox.lose([1, 2, 6]);
    sandbox.ok("repair v --threads 3");
    let quiet = sandbox.ok("--quiet decode v file -o -");
    assert!(quiet.stdout == random(5_000_000) && quiet.stderr.is_empty());
}
