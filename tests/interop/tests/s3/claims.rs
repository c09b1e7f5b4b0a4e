//! Writing to one bucket without its lock.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use lrrc::node::{WriteHint, node_for_tests};
use lrrc_interop::server::Action;

use crate::{Bucket, MIB, eventually};

fn refusal<T>(outcome: std::io::Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

fn files_named(bucket: &Bucket, start: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(bucket.directory()).unwrap().flatten();
    let chosen = files.filter(|file| file.file_name().to_string_lossy().starts_with(start));
    chosen.map(|file| file.path()).collect()
}

fn take_away(bucket: &Bucket, start: &str) {
    for path in files_named(bucket, start) {
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn a_claim_excludes_only_its_own_name_and_leaves_nothing() {
    let bucket = Bucket::new();
    let other = bucket.another_process();
    let claim = bucket.node.claim("write-1").unwrap();
    assert_eq!(other.claims().unwrap(), ["write-1"]);
    for node in [&bucket.node, &other] {
        assert_eq!(refusal(node.claim("write-1")), Some(ErrorKind::WouldBlock));
    }
    // Release 0.2 takes any such file for the lock.
    assert!(files_named(&bucket, "lrrc-lock").is_empty() && !other.is_locked().unwrap());
    let held = (other.claim("write").unwrap(), other.lock().unwrap());
    assert!(bucket.node.is_locked().unwrap());
    assert_eq!(bucket.node.claims().unwrap(), ["write", "write-1"]);
    bucket.write("ab", b"content").unwrap();
    bucket.node.remove("ab").unwrap();
    claim.sync().unwrap();

    drop((claim, held));
    assert!(files_named(&bucket, "lrrc-").is_empty());
    assert!(bucket.write("ab", b"content").is_err());
}

#[test]
fn a_claim_costs_three_requests_and_the_list_of_them_one() {
    let bucket = Bucket::new();
    // A busy machine adds a renewal.
    eventually(|| {
        bucket.server.take_requests();
        bucket.node.claim("a").unwrap().sync().unwrap();
        bucket.server.take_requests().len() == 3
    });
    assert!(bucket.node.claims().unwrap().is_empty());
    assert_eq!(bucket.server.take_requests().len(), 1);
}

#[test]
fn a_dead_claim_is_not_listed_and_the_next_claim_deletes_it() {
    let bucket = Bucket::new();
    fs::create_dir_all(bucket.directory()).unwrap();
    let leave = |name: &str, seconds: u64| {
        let file = fs::File::create(bucket.directory().join(name)).unwrap();
        let written = SystemTime::now() - Duration::from_secs(seconds);
        file.set_modified(written).unwrap();
    };
    leave("lrrc-claim-dead-00000000000000aa-60000.claim", 500);
    leave("lrrc-claim-dead-00000000000000aa-60000.renewal", 400);
    leave("lrrc-claim-dead-00000000000000bb-60000.renewal", 400);
    leave("lrrc-claim-renewed-00000000000000cc-60000.claim", 500);
    leave("lrrc-claim-renewed-00000000000000cc-60000.renewal", 0);
    leave("lrrc-lock-00000000000000dd-60000.claim", 500);
    assert_eq!(bucket.node.claims().unwrap(), ["renewed"]);
    assert!(!bucket.node.is_locked().unwrap());
    assert_eq!(files_named(&bucket, "lrrc-claim-").len(), 5);

    drop(bucket.node.claim("next").unwrap());
    assert!(files_named(&bucket, "lrrc-claim-dead").is_empty());
    assert_eq!(files_named(&bucket, "lrrc-claim-").len(), 2);
}

#[test]
fn an_upload_under_a_claim_outlasts_the_lock() {
    let bucket = Bucket::new();
    let claim = bucket.node.claim("a").unwrap();
    let lock = bucket.node.lock().unwrap();
    let writer = bucket.node.create("ab", WriteHint::default()).unwrap();
    drop(lock);
    writer.write_at(0, &vec![1; 11 * MIB]).unwrap();
    drop(bucket.node.lock().unwrap());
    writer.finish(11 * MIB as u64).unwrap();
    claim.sync().unwrap();
    assert_eq!(bucket.node.open("ab").unwrap().size(), 11 * MIB as u64);
}

#[test]
fn no_claim_stands_in_for_a_lost_lock_or_for_another_claim() {
    let bucket = Bucket::new();
    let [first, second] = ["first", "second"].map(|name| bucket.node.claim(name).unwrap());
    let lock = bucket.node.lock().unwrap();
    let commit = bucket.node.create("00", WriteHint::default()).unwrap();
    take_away(&bucket, "lrrc-lock");
    eventually(|| bucket.node.sync().is_err());
    assert!(commit.finish(0).is_err() && bucket.write("00", b"commit").is_err());
    drop(lock);

    take_away(&bucket, "lrrc-claim-first");
    eventually(|| first.sync().is_err());
    bucket.write("ab", b"content").unwrap();
    second.sync().unwrap();
    assert_eq!(bucket.node.list("").unwrap(), ["ab"]);
}

#[test]
fn a_full_bucket_is_written_under_the_lock() {
    let bucket = Bucket::new();
    bucket
        .server
        .set_rule(|_| Action::Refuse(403, "QuotaExceeded"));
    assert_eq!(
        refusal(bucket.node.claim("a")),
        Some(ErrorKind::Unsupported)
    );
}

#[test]
fn a_claim_that_is_a_term_late_goes_on_only_if_nobody_can_be_deleting_it() {
    for has_rival in [false, true] {
        let bucket = Bucket::new();
        bucket.server.set_rule(|seen| {
            if seen.line.contains("claim-late") && seen.line.ends_with(".renewal") {
                return Action::Refuse(400, "HeldUp");
            }
            Action::Serve
        });
        let two_terms = Duration::from_secs(6);
        let node = node_for_tests(&bucket.server.location("bucket"), two_terms).unwrap();
        let late = node.claim("late").unwrap();
        let _rival = has_rival.then(|| bucket.node.claim("rival").unwrap());
        std::thread::sleep(two_terms / 2);
        bucket.server.set_rule(|_| Action::Serve);
        assert_eq!(late.sync().is_err(), has_rival);
    }
}
