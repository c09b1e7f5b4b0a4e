//! Connections that die, freeze or garble while they carry data.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use lrrc::node::{DirectoryNode, Node};

use crate::rig::{LAYOUTS, Rig};

/// Lets the first 100 blocks of a host's answers through, which ends within its first packets,
/// and then does `act`.
fn midway(act: &str) -> String {
    format!(r#"far "$@" | {{ dd bs=4096 count=100 2>/dev/null; touch "$RIG/struck"; {act}; }}"#)
}

const KILL: &str = "kill -KILL $$";
const FREEZE: &str = "kill -STOP $$";

#[test]
fn a_repair_finishes_when_a_helper_is_killed() {
    for layout in LAYOUTS {
        let rig = Rig::new(layout, &[4]);
        rig.encode(8 << 20);
        let before = fs::read(rig.shard(4)).unwrap();
        rig.lose(4);
        let helper = rig
            .run(0, "repair vault --node 4 --dry-run --json")
            .helpers()[0];
        rig.hook(helper, &midway(KILL));
        rig.run(0, "repair vault --node 4 --no-sync");
        assert!(rig.at("struck").exists());

        rig.unhook(helper);
        rig.run(0, "verify vault");
        // Only `mbr` may give the node a new matrix.
        assert!(layout == "mbr" || fs::read(rig.shard(4)).unwrap() == before);
        rig.lose(1);
        rig.lose(2);
        rig.decode("");
    }
}

#[test]
fn a_read_finishes_when_a_node_freezes_and_does_not_wait_for_it_twice() {
    for layout in LAYOUTS {
        let rig = Rig::new(layout, &[6]);
        rig.encode(8 << 20);
        rig.hook(1, &midway(FREEZE));
        let ran = rig.decode(timeout());
        assert!(rig.at("struck").exists());
        assert_eq!(ran.says("h1 has been silent").connections.len(), 5);
    }
}

/// Logins through the real ssh take seconds on a busy machine.
fn timeout() -> &'static str {
    match std::env::var_os("LRRC_TEST_SSHD") {
        Some(_) => "--timeout 10",
        None => "--timeout 2",
    }
}

#[test]
fn bytes_garbled_on_the_way_never_reach_the_output() {
    let rig = Rig::new("exact", &[]);
    rig.encode(8 << 20);
    rig.hook(1, &midway("tr a b"));
    rig.decode("").says("node 1");
}

#[test]
fn a_write_goes_on_without_a_node_that_stops_listening() {
    let rig = Rig::new("exact", &[]);
    rig.encode(8 << 20);
    let old = fs::read(rig.shard(3)).unwrap();
    fs::write(rig.at("file"), vec![7; 8 << 20]).unwrap();
    let deaf = r#"{ dd bs=4096 count=100 2>/dev/null; cat >/dev/null; true; } | far "$@""#;
    rig.hook(3, deaf);
    let encode = format!("encode vault file --no-sync {}", timeout());
    rig.run(1, &encode).says("timed out");
    rig.unhook(3);
    rig.decode("");
    rig.run(0, "repair vault --no-sync");
    rig.run(0, "verify vault");
    assert!(fs::read(rig.shard(3)).unwrap() != old);
}

#[test]
fn a_claim_on_a_host_dies_with_the_writer() {
    let rig = Rig::new("exact", &[]);
    let mut writer = rig.command("encode vault - --name pipe");
    let mut writer = writer.stdin(Stdio::piped()).spawn().unwrap();
    // More than a pipe holds, so the writer has begun.
    let input = writer.stdin.as_mut().unwrap();
    input.write_all(&vec![0; 6 << 20]).unwrap();
    let node = DirectoryNode::new(rig.node(1));
    assert_eq!(node.claims().unwrap().len(), 1);
    writer.kill().unwrap();
    writer.wait().unwrap();
    let has_ended = (0..6000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        node.claims().unwrap().is_empty()
    });
    assert!(has_ended);
    rig.encode(1000);
    rig.decode("");
}
