//! Servers that answer in their own way, or say 200 to what they have not done.

use lrrc::{Error, NodeState, VerifyOptions};
use lrrc_interop::noise;
use lrrc_interop::server::{Action, Seen};

use crate::{MIB, Vault, hasty, impatient, options};

const LOGIN_PAGE: &str = "<html><body>Please log in</body></html>";

fn is_listing(seen: &Seen) -> bool {
    seen.line.contains("list-type")
}

/// Does `action` with the requests to the first bucket that `is_chosen`.
fn misbehave(vault: &Vault, is_chosen: fn(&Seen) -> bool, action: Action) {
    vault.server.set_rule(
        move |seen| match seen.line.contains("/bucket-1") && is_chosen(seen) {
            true => action,
            false => Action::Serve,
        },
    );
}

#[test]
fn a_range_with_the_status_of_a_whole_file_is_taken() {
    let vault = Vault::new("exact", "bbbbbb");
    vault.server.set_rule(|_| Action::RangeAs200);
    let content = noise(1, MIB);
    vault.store.put("a", &content).unwrap();
    assert!(vault.store.get("a").unwrap() == content);
    vault.assert_healthy();
}

#[test]
fn an_answer_that_is_not_the_file_is_never_damage() {
    let vault = Vault::new("rs:1+1", "bd");
    let content = noise(2, MIB);
    vault.store.put("a", &content).unwrap();
    let any_file = |seen: &Seen| !is_listing(seen);
    let a_shard = |seen: &Seen| seen.line.ends_with(".shard");
    for (is_chosen, action) in [
        (any_file as fn(&Seen) -> bool, Action::Pretend(LOGIN_PAGE)),
        (any_file, Action::Pretend("")),
        (a_shard, Action::Pretend(LOGIN_PAGE)),
        (a_shard, Action::IgnoreRange),
        (a_shard, Action::Refuse(403, "QuotaExceeded")),
        (a_shard, Action::Refuse(403, "InvalidObjectState")),
    ] {
        misbehave(&vault, is_chosen, action);
        let health = vault.open(hasty()).verify(&VerifyOptions::new()).unwrap();
        let node = &health.nodes[0];
        assert_eq!(node.status.state, NodeState::Unreachable, "{action:?}");
        assert_eq!(node.damaged, 0, "{action:?}");
    }
}

#[test]
fn a_listing_that_cannot_be_believed_is_never_a_short_one() {
    let vault = Vault::new("rs:1+1", "bd");
    vault.store.put("a", "hello").unwrap();
    std::fs::remove_dir_all(vault.directory.path().join("node-2")).unwrap();
    const CUT_OFF: &str = "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>";
    const ENDLESS: &str = "<ListBucketResult><IsTruncated>true</IsTruncated>\
                           <NextContinuationToken>again</NextContinuationToken></ListBucketResult>";
    for action in [
        Action::Pretend(CUT_OFF),
        Action::Pretend(ENDLESS),
        Action::Pretend(LOGIN_PAGE),
        Action::Pretend("<ListAllMyBucketsResult/>"),
        Action::Pretend("<Error><Code>InternalError</Code></Error>"),
        Action::Pretend(""),
        Action::LeaveOut("Contents"),
    ] {
        misbehave(&vault, is_listing, action);
        let store = vault.open(hasty());
        let error = store.get("a").unwrap_err();
        assert!(!matches!(error, Error::NotFound { .. }), "{action:?}");
        let listed = store.list("");
        assert!(listed.is_err(), "{action:?}: {listed:?}");
    }
}

#[test]
fn a_write_that_is_only_said_to_be_done_is_missed() {
    let is_put = |seen: &Seen| seen.line.starts_with("PUT") && seen.line.contains("/objects/");
    let completes = |seen: &Seen| seen.line.starts_with("POST") && seen.line.contains("uploadId");
    const FULL: &str = "<Error><Code>QuotaExceeded</Code></Error>";
    for (is_chosen, action, size, cause) in [
        (
            is_put as fn(&Seen) -> bool,
            Action::Pretend(""),
            10,
            "makes no sense",
        ),
        (is_put, Action::Refuse(403, "QuotaExceeded"), 10, "is full"),
        (completes, Action::Pretend(FULL), 11 * MIB, "is full"),
    ] {
        let vault = Vault::new("rs:1+2", "bdd");
        misbehave(&vault, is_chosen, action);
        let missed = vault.open(impatient()).put("a", noise(3, size));
        let missed = missed.unwrap().missed;
        assert!(missed[0].detail.contains(cause), "{missed:?}");
    }
}

#[test]
fn a_bucket_can_be_named_in_the_host() {
    let vault = Vault::new("rs:1+1", "bd");
    let config = vault.directory.path().join("lrrc.toml");
    let text = std::fs::read_to_string(&config).unwrap();
    let text = text
        .replace("127.0.0.1", "localhost")
        .replace("LOOPBACK", "HOSTED");
    std::fs::write(config, text).unwrap();
    vault.server.take_requests();
    assert!(
        vault
            .open(options())
            .put("a", "hello")
            .unwrap()
            .missed
            .is_empty()
    );
    let requests = vault.server.take_requests();
    assert!(
        !requests.iter().any(|line| line.contains("bucket-1")),
        "{requests:?}"
    );
    assert_eq!(vault.shards(1).len(), 1);
}

#[test]
fn files_are_deleted_singly_where_a_batch_fails_or_is_not_confirmed() {
    for action in [
        Action::Refuse(501, "NotImplemented"),
        Action::Pretend("<DeleteResult/>"),
        Action::Pretend(LOGIN_PAGE),
    ] {
        let vault = Vault::new("rs:1+1", "bd");
        vault.store.put("a", noise(4, MIB)).unwrap();
        misbehave(&vault, |seen| seen.line.contains("?delete"), action);
        assert!(vault.store.delete("a").unwrap().missed.is_empty());
        assert_eq!(vault.files(1).len(), 1, "only the commit");
        assert!(
            vault
                .server
                .take_requests()
                .iter()
                .any(|line| line.contains("?delete"))
        );
    }
}
