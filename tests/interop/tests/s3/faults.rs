//! Servers that are absent, refuse, fail or hang, and locations that are wrong.

use lrrc::{Error, NodeState, Store};
use lrrc_interop::noise;
use lrrc_interop::server::{Action, Server};

use crate::{MIB, Vault, eventually, impatient, options, rebuild};

/// Why no store can be made with a node at `location`.
fn refusal(location: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let (vault, other) = (directory.path().join("a"), directory.path().join("b"));
    let locations = [location, other.to_str().unwrap()];
    let made = options().create(&vault, "rs:1+1".parse().ok(), &locations);
    assert!(!vault.exists());
    made.unwrap_err().to_string()
}

fn state(store: &Store, number: usize) -> NodeState {
    store.nodes().unwrap()[number - 1].state
}

#[test]
fn the_message_says_what_is_wrong_and_holds_no_secret() {
    let server = Server::start();
    let good = server.bucket("bucket");
    for (location, cause) in [
        (server.location("absent"), "the bucket does not exist"),
        (good.replace("LOOPBACK", "WRONG"), "refuses the credentials"),
        (
            good.replace("s3://", "s3://id:wrong-secret@"),
            "user or password",
        ),
        (format!("{good}&token=wrong-token"), "only the options"),
    ] {
        let message = refusal(&location);
        assert!(message.contains(cause), "{message}");
        assert!(!message.contains("wrong-") && !message.contains("loopback-"));
    }
    let message = refusal(&good.replace("http://", "https://"));
    assert!(
        message.contains("cannot connect") || message.contains("TLS"),
        "{message}"
    );
}

#[test]
fn no_secret_is_stored() {
    let vault = Vault::new("rs:1+1", "bb");
    vault.store.put("a", "hello").unwrap();
    let marker = vault.server.node_directory("bucket-1").join("lrrc-node");
    for file in [
        vault.directory.path().join("lrrc.toml"),
        marker,
        vault.shard(1),
    ] {
        let bytes = std::fs::read(file).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("loopback-"));
    }
}

#[test]
fn a_server_that_is_gone_is_unreachable_and_not_blank() {
    let vault = Vault::new("exact", "bddddd");
    vault.store.put("a", "hello").unwrap();
    drop(vault.server);
    assert_eq!(vault.store.get("a").unwrap(), b"hello");
    let missed = vault.store.put("b", "world").unwrap().missed;
    assert_eq!(missed[0].state, NodeState::Unreachable);
    assert!(missed[0].detail.contains("cannot connect"), "{missed:?}");
}

#[test]
fn a_bucket_that_hangs_is_waited_for_once_and_used_again_when_it_returns() {
    let vault = Vault::new("exact", "bbbbbb");
    let content = noise(1, 2 * MIB);
    vault.store.put("a", &content).unwrap();
    let store = vault.open(impatient());
    let object = store.object("a").unwrap();
    vault
        .server
        .set_rule(|seen| match seen.line.contains("/bucket-1") {
            true => Action::Hang,
            false => Action::Serve,
        });
    assert!(object.read_range(..).unwrap() == content);

    vault.server.take_requests();
    assert!(store.get("a").unwrap() == content);
    let missed = store.put("b", "hello").unwrap().missed;
    assert!(missed[0].detail.contains("did not answer"), "{missed:?}");
    let mut asked = vault.server.take_requests();
    asked.retain(|line| line.contains("/bucket-1") && !line.ends_with("lrrc-node"));
    assert!(asked.is_empty(), "{asked:?}");

    vault.server.set_rule(|_| Action::Serve);
    eventually(|| state(&store, 1) == NodeState::Online);
}

#[test]
fn a_repair_goes_on_when_a_helper_hangs() {
    let vault = Vault::new("exact", "bbbbbb");
    vault.store.put("a", noise(2, 4 * MIB)).unwrap();
    let before = std::fs::read(vault.shard(4)).unwrap();
    vault.server.empty("bucket-4");
    // The first bucket to be asked for more than its shard's two ends is a helper.
    let (mut reads, mut frozen) = (Vec::new(), None);
    vault.server.set_rule(move |seen| {
        if seen.line.starts_with("GET") && seen.line.ends_with(".shard") {
            reads.push(seen.line.clone());
            if reads.iter().filter(|line| **line == seen.line).count() > 3 {
                frozen.get_or_insert_with(|| seen.line.clone());
            }
        }
        match frozen.as_ref() == Some(&seen.line) {
            true => Action::Hang,
            false => Action::Serve,
        }
    });
    let report = vault.open(impatient()).repair(&rebuild(&[4])).unwrap();
    assert!(report.is_complete() && report.plans == 2, "{report:#?}");
    assert!(std::fs::read(vault.shard(4)).unwrap() == before);
}

#[test]
fn passing_failures_are_retried() {
    let vault = Vault::new("rs:1+1", "bb");
    // Every kind of request fails the first time, some of them after they have taken effect.
    let mut failed = std::collections::HashSet::new();
    vault
        .server
        .set_rule(move |seen| match seen.line.split(' ').next() {
            _ if !failed.insert(seen.line.clone()) => Action::Serve,
            Some("PUT" | "DELETE") => Action::LoseAnswer,
            _ => Action::Refuse(503, "SlowDown"),
        });
    for content in [noise(3, 11 * MIB), noise(4, 100)] {
        let missed = vault.store.put("a", &content).unwrap().missed;
        assert!(missed.is_empty(), "{missed:?}");
        assert!(vault.store.get("a").unwrap() == content);
    }
    vault.assert_healthy();
}

#[test]
fn an_upload_that_keeps_failing_is_given_up_and_aborted() {
    let vault = Vault::new("rs:1+1", "bd");
    vault.store.put("a", "old").unwrap();
    vault
        .server
        .set_rule(|seen| match seen.line.contains("partNumber=2") {
            true => Action::Refuse(500, "InternalError"),
            false => Action::Serve,
        });
    let error = vault.open(impatient()).put("a", noise(5, 11 * MIB));
    assert!(matches!(
        error,
        Err(Error::NodesUnavailable {
            undecided: false,
            ..
        })
    ));
    let mut tries = vault.server.take_requests();
    tries.retain(|line| line.contains("partNumber=2"));
    assert!((2..=9).contains(&tries.len()), "{tries:?}");
    assert_eq!(vault.server.open_uploads(), 0);
    assert_eq!(vault.store.get("a").unwrap(), b"old");
}

#[test]
fn the_time_limit_is_for_silence_and_not_for_a_whole_job() {
    let vault = Vault::new("rs:1+1", "bd");
    vault.server.set_rule(|seen| {
        match seen.line.starts_with("PUT") && seen.line.contains("/objects/") {
            true => Action::Delay(3000),
            false => Action::Serve,
        }
    });
    let written = vault.open(impatient()).put("a", "hello").unwrap();
    assert!(written.missed.is_empty());
}

/// To the client, a slow link looks like a server that takes an upload at once and answers late.
#[test]
fn an_upload_is_given_time_to_leave_the_buffers_but_not_for_ever() {
    let vault = Vault::new("rs:1+2", "bdd");
    for (size, action, misses) in [
        (2 * MIB, Action::Delay(6500), 0),
        (300_000, Action::Hang, 1),
    ] {
        vault.server.set_rule(move |seen| {
            match seen.line.starts_with("PUT") && seen.line.ends_with(".shard") {
                true => action,
                false => Action::Serve,
            }
        });
        let store = vault.open(impatient());
        let missed = store.put("a", noise(6, size)).unwrap().missed;
        assert_eq!(missed.len(), misses, "{missed:?}");
    }
}
