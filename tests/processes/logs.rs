//! `LRRC_LOG`.

use std::fs;

use crate::client::{ACCESS_KEY, Request, SECRET_KEY};
use crate::files::bytes;
use crate::rig::{Gateway, MIB, Rig, finish, said};

/// What a command writes to standard error.
#[track_caller]
fn log(rig: &Rig, level: &str, line: &str, code: i32) -> String {
    let output = finish(
        rig.command(line).arg("--quiet").env("LRRC_LOG", level),
        code,
    );
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
fn assert_has_event(log: &str, words: &[&str]) {
    let has_all =
        |line: &str| line.contains(" lrrc::") && words.iter().all(|word| line.contains(word));
    assert!(
        log.lines().any(has_all),
        "no event with {words:?} in:\n{log}"
    );
}

#[test]
fn commits_deletions_votes_and_nodes_left_out_are_logged_when_asked_for() {
    let rig = Rig::new("exact");
    fs::write(rig.path("file"), bytes(1, MIB)).unwrap();
    for level in ["", "off", "error"] {
        assert_eq!(log(&rig, level, "encode vault file", 0), "");
    }
    let put = log(&rig, "info", "encode vault file", 0);
    assert_has_event(&put, &["INFO", "commit"]);
    assert!(!put.contains("DEBUG"), "{put}");
    assert_has_event(&log(&rig, "debug", "ls vault", 0), &["DEBUG", "vote"]);
    assert_has_event(
        &log(&rig, "info", "rm vault file", 0),
        &["INFO", "delet", ".shard"],
    );
    rig.lose(4);
    assert_has_event(
        &log(&rig, "info", "encode vault file", 1),
        &["left out", "node=4"],
    );
}

#[test]
fn a_value_that_is_no_level_of_lrrc_is_a_usage_error() {
    let rig = Rig::new("exact");
    for value in ["verbose", "s3s=debug"] {
        let error = log(&rig, value, "ls vault", 2);
        assert!(
            error.contains("LRRC_LOG") && error.contains(value),
            "{error}"
        );
    }
}

#[test]
fn no_key_or_signature_of_a_gateway_or_a_bucket_is_logged() {
    let rig = Rig::new("exact");
    fs::write(rig.path("file"), bytes(1, MIB)).unwrap();
    let gateway = Gateway::start(rig.command(Gateway::LINE).env("LRRC_LOG", "trace")).unwrap();
    gateway.ok(Request::put("bucket/a", "content"));
    let mut client = String::new();
    for line in [
        &gateway.init_store_on_it("far"),
        "encode far file",
        "rm far file",
    ] {
        client += &log(&rig, "trace", line, 0);
    }
    // The gateway refuses this key, and the client leaves the nodes out.
    let mut refused = rig.command("encode far file");
    refused
        .env("LRRC_LOG", "trace")
        .env("LOOPBACK_SECRET_ACCESS_KEY", "wrong-secret");
    client += &said(&finish(&mut refused, 4));

    for log in [gateway.log(), client] {
        assert_has_event(&log, &["commit"]);
        for secret in [SECRET_KEY, ACCESS_KEY, "wrong-secret", "Signature=", "AWS4"] {
            assert!(!log.contains(secret), "{secret} in:\n{log}");
        }
        let is_event = |line: &&str| {
            [" TRACE ", " DEBUG ", " INFO "]
                .iter()
                .any(|level| line.contains(level))
        };
        let foreign = log
            .lines()
            .filter(is_event)
            .find(|line| !line.contains(" lrrc"));
        assert_eq!(foreign, None);
    }
}
