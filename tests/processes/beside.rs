//! Long jobs keep no other process out.

use std::fs;
use std::io::{Read, Write};
use std::ops::ControlFlow;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use lrrc::RepairOptions;

use crate::client::Request;
use crate::files::{bytes, shards_in};
use crate::rig::{MIB, PATIENT, Rig, said};

#[test]
fn repair_and_encode_get_their_turn_beside_clients_that_never_pause() {
    let rig = Rig::new("msr:4+2");
    fs::write(rig.path("file"), "content").unwrap();
    let gateway = rig.gateway();
    let body = bytes(1, MIB);
    let is_done = AtomicBool::new(false);
    let all_busy = Barrier::new(5);
    let outputs = thread::scope(|scope| {
        for client in 0..4 {
            let request = Request::put(&format!("bucket/{client}"), body.clone());
            let (gateway, is_done, all_busy) = (&gateway, &is_done, &all_busy);
            scope.spawn(move || {
                all_busy.wait();
                while !is_done.load(SeqCst) {
                    gateway.ok(request.clone());
                }
            });
        }
        gateway.ok(Request::put("bucket/first", body.clone()));
        all_busy.wait();
        gateway.ok(Request::put("bucket/second", body.clone()));
        fs::rename(rig.path("vault/node-3"), rig.path("lost")).unwrap();
        let run = |line| rig.command(&format!("{line} {PATIENT}")).output().unwrap();
        let outputs = [
            "repair vault --quick",
            "encode vault file",
            "repair vault --quick",
        ]
        .map(run);
        is_done.store(true, SeqCst);
        outputs
    });
    for output in outputs {
        assert!(
            matches!(output.status.code(), Some(0 | 1)),
            "{}",
            said(&output)
        );
    }
    rig.run("repair vault", 0);
    rig.run("verify vault", 0);
}

#[test]
fn an_upload_that_stalls_keeps_nobody_out_and_is_not_harmed() {
    let rig = Rig::new("rs:4+2");
    fs::write(rig.path("file"), bytes(1, MIB)).unwrap();
    let gateway = rig.gateway();
    let body = bytes(2, 64 * MIB);
    let stalled = Request::put("bucket/slow", body.clone())
        .begin(gateway.address)
        .unwrap();
    // The gateway has taken more than its buffers hold, so it has begun the shards.
    let largest = shards_in(&rig.path("vault/node-1")).remove(0);
    assert!(largest.metadata().unwrap().len() > MIB as u64);

    for line in [
        "encode vault file",
        "repair vault",
        "verify vault",
        "rm vault file",
    ] {
        rig.run(line, 0);
    }
    assert!(stalled.finish().unwrap().is_ok());
    assert!(rig.store().get("bucket/slow").unwrap() == body);
    rig.run("verify vault", 0);
}

#[test]
fn puts_go_on_in_the_middle_of_a_rebuild_and_reach_the_new_node() {
    let rig = Rig::new("msr:4+2");
    let store = rig.store();
    for seed in 0..4 {
        store.put(format!("old/{seed}"), bytes(seed, MIB)).unwrap();
    }
    rig.lose(3);
    let gateway = rig.gateway();
    let puts = Arc::new(AtomicUsize::new(0));
    let node = rig.path("vault/node-3");
    let counted = Arc::clone(&puts);
    // The rebuild stands still for as long as this takes.
    let watched = store.with_progress(move |progress| {
        if progress.done > 0 && node.exists() && counted.fetch_add(1, SeqCst) == 0 {
            gateway.ok(Request::put("bucket/small", "content"));
            gateway.ok(Request::put("bucket/large", bytes(9, MIB)));
        }
        ControlFlow::Continue(())
    });
    let report = watched.repair(&RepairOptions::new().quick(true)).unwrap();
    assert!(report.is_complete() && puts.load(SeqCst) > 0);
    rig.run("verify vault", 0);
    assert!(store.get("bucket/large").unwrap() == bytes(9, MIB));
}

#[test]
fn two_encodes_of_large_streams_run_at_once() {
    let rig = Rig::new("exact");
    let contents = [1, 2].map(|seed| bytes(seed, 24 * MIB));
    let mut children = ["one", "two"].map(|name| {
        let mut command = rig.command(&format!("encode vault - --name {name} {PATIENT}"));
        command.stdin(Stdio::piped()).spawn().unwrap()
    });
    // Neither input ends before both have been taken in.
    for (child, content) in children.iter_mut().zip(&contents) {
        child.stdin.as_mut().unwrap().write_all(content).unwrap();
    }
    for child in children.into_iter().rev() {
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{}", said(&output));
    }
    assert!(["one", "two"].map(|name| rig.store().get(name).unwrap()) == contents);
}

#[test]
fn a_decode_of_parts_that_are_replaced_meanwhile_says_so_and_exits_4() {
    let rig = Rig::new("exact");
    let gateway = rig.gateway();
    let parts = Vec::from_iter((0..6).map(|seed| bytes(seed, 2 * MIB)));
    gateway.ok(gateway.upload("bucket/a", &parts));

    let mut child = rig
        .command("decode vault bucket/a -o - --threads 1")
        .spawn()
        .unwrap();
    let mut first = [0];
    child
        .stdout
        .as_mut()
        .unwrap()
        .read_exact(&mut first)
        .unwrap();
    gateway.ok(Request::put("bucket/a", "new"));
    let output = child.wait_with_output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(4), "{errors}");
    assert!(
        errors.contains("was replaced") && !errors.contains("damaged"),
        "{errors}"
    );
    assert!(
        parts
            .concat()
            .starts_with(&[&first[..], &output.stdout].concat())
    );
}
