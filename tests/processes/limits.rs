//! A gateway, and a command on bucket nodes, under a limit on threads.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::Command;
use std::thread;

use crate::client::Request;
use crate::files::bytes;
use crate::rig::{Gateway, LRRC, MIB, Rig, finish, said};

/// `ulimit -u` does not bind root, and counts all of a user's processes. So each thread gets a
/// stack of 1 GiB, in an address space with room for `count` of them.
fn with_threads(rig: &Rig, count: usize, line: &str) -> Command {
    let kib = (count << 20) + (900 << 10);
    let mut command = rig.program("sh");
    command.args([
        "-c",
        &format!("ulimit -v {kib} && exec \"$0\" {line}"),
        LRRC,
    ]);
    command.env("RUST_MIN_STACK", (1 << 30).to_string());
    command
        .env("MALLOC_ARENA_MAX", "1")
        .env("RAYON_NUM_THREADS", "2");
    command
}

#[test]
fn a_gateway_with_few_threads_exits_4_or_answers_every_request() {
    let rig = Rig::new("exact");
    let large = bytes(1, 3 * MIB);
    rig.store().put("bucket/large", &large).unwrap();
    let (mut refused, mut served) = (0, 0);
    for threads in [0, 1, 2, 4, 5, 6, 8, 12, 24] {
        let gateway = match Gateway::start(&mut with_threads(&rig, threads, Gateway::LINE)) {
            Ok(gateway) => gateway,
            Err(refusal) => {
                assert!(
                    refusal.code == Some(4) && !refusal.log.contains("panicked"),
                    "{refusal:?}"
                );
                refused += 1;
                continue;
            }
        };
        let client = || {
            gateway.ok(Request::put("bucket/small", "content"));
            assert!(gateway.ok(Request::new("GET", "bucket/large")).body == large);
            let copy =
                Request::new("PUT", "bucket/copy").header("x-amz-copy-source", "bucket/large");
            for request in [Request::put("bucket/other", large.clone()), copy] {
                let response = request.send(gateway.address).unwrap();
                assert!([200, 503].contains(&response.status), "{}", response.text());
            }
        };
        thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(client)));
        assert!(!gateway.log().contains("panicked"), "{}", gateway.log());
        served += 1;
    }
    assert!(refused > 0 && served > 0);
    rig.run("verify vault", 0);
}

#[test]
fn a_command_on_buckets_with_few_threads_works_or_exits_4() {
    let rig = Rig::new("exact");
    let gateway = rig.gateway();
    finish(&mut rig.command(&gateway.init_store_on_it("far")), 0);
    fs::write(rig.path("file"), bytes(1, MIB)).unwrap();
    let mut codes = Vec::new();
    for threads in [1, 3, 5, 8] {
        let output = with_threads(&rig, threads, "encode far file")
            .output()
            .unwrap();
        assert!(!said(&output).contains("panicked"), "{}", said(&output));
        codes.push(output.status.code());
    }
    codes.dedup();
    assert_eq!(codes, [Some(4), Some(0)]);
}
