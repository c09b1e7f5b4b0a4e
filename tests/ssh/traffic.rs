//! Bytes on the connections, counted by `tee`.

use crate::rig::{Ran, Rig, size};

/// Runs a command, and returns the bytes that it sent and received.
fn counted(rig: &Rig, hosts: usize, arguments: &str) -> (Ran, u64, u64) {
    for number in 1..=hosts {
        rig.hook(
            number,
            r#"tee "$RIG/$host.up" | far "$@" | tee "$RIG/$host.down""#,
        );
    }
    let ran = rig.run(0, arguments);
    let total = |way| {
        (1..=hosts)
            .map(|h| size(rig.at(&format!("h{h}.{way}"))))
            .sum()
    };
    (ran, total("up"), total("down"))
}

#[test]
fn a_rebuild_receives_one_shard_where_reed_solomon_receives_k() {
    for (layout, shards) in [
        ("exact", 1.0),
        ("mbr", 1.0),
        ("rs:2+4", 2.0),
        ("rs:4+2", 4.0),
    ] {
        let rig = Rig::new(layout, &[4]);
        rig.encode(12 << 20);
        let lost = size(rig.shard(4)) as f64;
        rig.lose(4);
        let (ran, _, received) = counted(&rig, 6, "repair vault --node 4 --json --no-sync");
        let ratio = received as f64 / lost / shards;
        assert!((0.99..=1.02).contains(&ratio), "{layout}: {ratio}");
        let reported = ran.json()["bytes_transferred"].as_f64().unwrap();
        assert!((0.98..=1.0).contains(&(reported / received as f64)));
        rig.run(0, "verify vault");
    }
}

#[test]
fn a_rebuild_of_msr_or_regen_receives_what_the_layout_promises() {
    for (layout, nodes, expected) in [
        ("msr:4+2", 6, 2.5),
        ("msr:6+3", 9, 2.667),
        ("regen:6,4,5,3", 6, 1.667),
    ] {
        let rig = Rig::with_nodes(nodes, layout, &[1]);
        rig.encode(nodes * (3 << 20));
        let lost = size(rig.shard(1)) as f64;
        rig.lose(1);
        let (_, _, received) = counted(&rig, nodes, "repair vault --node 1 --no-sync");
        let measured = received as f64 / lost;
        println!("{layout}: {measured:.3}");
        assert!(
            (measured / expected - 1.0).abs() < 0.02,
            "{layout}: {measured}"
        );
        rig.run(0, "verify vault");
    }
}

#[test]
fn verify_moves_under_a_thousandth_of_what_it_checks() {
    let rig = Rig::new("exact", &[]);
    rig.encode(32 << 20);
    let stored: u64 = (1..=6).map(|number| size(rig.shard(number))).sum();
    let (_, sent, received) = counted(&rig, 6, "verify vault");
    let moved = sent + received;
    assert!(0 < moved && moved < stored / 1000, "{moved} of {stored}");
}

#[test]
fn a_decode_asks_hosts_only_for_what_local_nodes_lack() {
    let rig = Rig::new("exact", &[4, 5, 6]);
    rig.encode(8 << 20);
    let (_, _, received) = counted(&rig, 3, "decode vault file -o out");
    assert!(std::fs::read(rig.at("out")).unwrap() == std::fs::read(rig.at("file")).unwrap());
    assert!(received < 100_000, "{received}");
}

#[test]
fn a_long_decode_does_without_the_hosts_behind_a_slow_link() {
    let rig = Rig::new("rs:2+4", &[]);
    rig.encode(16 << 20);
    // 128 KiB a second, at which a shard would take a minute.
    let slow = r#"far "$@" |
        while [ "$(dd bs=32k count=1 2>/dev/null | tee /dev/fd/3 | wc -c)" -gt 0 ]; do
            sleep 0.25
        done 3>&1 | tee "$RIG/$host.down""#;
    rig.hook(1, slow);
    rig.decode("");
    assert!(size(rig.at("h1.down")) < 1 << 20);
}
