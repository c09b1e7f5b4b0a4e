//! A gateway goes on while commands change its store's nodes and layout.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::client::Request;
use crate::files::{bytes, shards_in};
use crate::rig::{PATIENT, Rig, said};

#[test]
fn a_gateway_serves_through_a_change_of_nodes_and_layout_and_uses_an_added_node() {
    let rig = Rig::new("rs:2+1");
    let gateway = rig.gateway();
    let content = |round: u64| {
        bytes(
            round,
            if round.is_multiple_of(2) {
                400_000
            } else {
                900
            },
        )
    };
    let put = |key: &str, round| gateway.ok(Request::put(&format!("bucket/{key}"), content(round)));
    let get = |key: &str| {
        gateway
            .ok(Request::new("GET", &format!("bucket/{key}")))
            .body
    };
    (0..6).for_each(|round| drop(put(&round.to_string(), round)));
    let is_done = AtomicBool::new(false);
    let outputs = thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !is_done.load(SeqCst)) {
                put("busy", round);
                assert!(get("busy") == content(round));
                assert!(get(&(round % 6).to_string()) == content(round % 6));
            }
        });
        let run = |line| rig.command(&format!("{line} {PATIENT}")).output().unwrap();
        let lines = [
            "node add vault four five",
            "rebalance vault",
            "convert vault --layout rs:2+2",
            "node remove vault --node 1",
        ];
        let outputs = lines.map(run);
        is_done.store(true, SeqCst);
        outputs
    });
    for output in outputs {
        assert_eq!(output.status.code(), Some(0), "{}", said(&output));
    }
    let held = shards_in(&rig.path("five")).len();
    put("last", 100);
    assert!(shards_in(&rig.path("five")).len() > held);
    assert!(shards_in(&rig.path("vault/node-1")).is_empty());
    rig.run("verify vault", 0);
    rig.lose(2);
    rig.lose(3);
    assert!(get("last") == content(100));
    (0..6).for_each(|round| assert!(get(&round.to_string()) == content(round)));
}
