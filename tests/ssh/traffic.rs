//! Bytes on the connections, counted by `tee`.

use crate::rig::{Ran, Rig, size};

/// Runs a command, and returns the bytes that it sent and received.
fn counted(rig: &Rig, arguments: &str) -> (Ran, u64, u64) {
    for number in 1..=6 {
        rig.hook(
            number,
            r#"tee "$RIG/$host.up" | far "$@" | tee "$RIG/$host.down""#,
        );
    }
    let ran = rig.run(0, arguments);
    let total = |way| (1..=6).map(|h| size(rig.at(&format!("h{h}.{way}")))).sum();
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
        let (ran, _, received) = counted(&rig, "repair vault --node 4 --json --no-sync");
        let ratio = received as f64 / lost / shards;
        assert!((0.99..=1.02).contains(&ratio), "{layout}: {ratio}");
        let reported = ran.json()["bytes_transferred"].as_f64().unwrap();
        assert!((0.98..=1.0).contains(&(reported / received as f64)));
        rig.run(0, "verify vault");
    }
}

#[test]
fn verify_moves_under_a_thousandth_of_what_it_checks() {
    let rig = Rig::new("exact", &[]);
    rig.encode(32 << 20);
    let stored: u64 = (1..=6).map(|number| size(rig.shard(number))).sum();
    let (_, sent, received) = counted(&rig, "verify vault");
    let moved = sent + received;
    assert!(0 < moved && moved < stored / 1000, "{moved} of {stored}");
}
