//! Two writers on the same buckets.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use lrrc::{Condition, Error, PutOptions, Source, Store};
use lrrc_interop::server::{Action, Seen, one_write_a_second};

use crate::{Vault, impatient};

fn assert_one_writer_at_a_time(vault: &Vault) {
    let first = vault.open(impatient());
    let second = vault.open(impatient().lock_wait(Duration::ZERO));
    let mut writer = first.writer("a", &PutOptions::new()).unwrap();
    writer.write_all(b"first").unwrap();
    assert!(matches!(second.put("a", "no"), Err(Error::Locked { .. })));
    writer.finish().unwrap();
    assert_eq!(second.get("a").unwrap(), b"first");
    assert_eq!(vault.lock_files(1), [""; 0]);
    second.put("a", "second").unwrap();
    assert_eq!(first.get("a").unwrap(), b"second");
}

#[test]
fn a_second_writer_is_kept_out_until_the_first_is_done() {
    assert_one_writer_at_a_time(&Vault::new("rs:1+1", "bb"));
}

#[test]
fn so_it_is_on_a_server_that_ignores_conditions() {
    let vault = Vault::new("rs:1+1", "bb");
    vault.server.set_rule(|_| Action::IgnoreCondition);
    assert_one_writer_at_a_time(&vault);
}

#[test]
fn so_it_is_on_a_server_that_refuses_conditions() {
    let vault = Vault::new("rs:1+1", "bb");
    vault.server.set_rule(|seen| match seen.conditional {
        true => Action::Refuse(501, "NotImplemented"),
        false => Action::Serve,
    });
    assert_one_writer_at_a_time(&vault);
}

#[test]
fn a_living_writer_keeps_its_lease_past_the_term() {
    let vault = Vault::new("rs:1+1", "bb");
    let writer = vault.open(impatient()).writer("a", &PutOptions::new());
    let second = vault.open(impatient().lock_wait(Duration::from_secs(5)));
    assert!(matches!(second.put("a", "no"), Err(Error::Locked { .. })));
    assert!(writer.unwrap().finish().unwrap().missed.is_empty());
}

#[test]
fn racing_writers_lose_no_update() {
    let vault = Vault::new("rs:1+1", "bb");
    vault.store.put("count", [0]).unwrap();
    let increment = |store: &Store| {
        let Ok(object) = store.object("count") else {
            return false;
        };
        let Ok(count) = object.read_range(..) else {
            return false;
        };
        let unchanged = Condition::Version(object.info().version.clone());
        let options = PutOptions::new().condition(unchanged);
        match store.put_with("count", Source::Bytes(&[count[0] + 1]), &options) {
            Err(Error::ConditionFailed { .. } | Error::Locked { .. }) => false,
            written => written.unwrap().missed.is_empty(),
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            let store = vault.open(crate::options());
            scope.spawn(move || (0..5).for_each(|_| crate::eventually(|| increment(&store))));
        }
    });
    assert_eq!(vault.store.get("count").unwrap(), [15]);
    vault.assert_healthy();
}

#[test]
fn a_writer_that_lost_its_lease_changes_nothing() {
    let vault = Vault::new("rs:1+1", "bb");
    let (first, second) = (vault.open(impatient()), vault.open(impatient()));
    let mut writer = first.writer("a", &PutOptions::new()).unwrap();
    // Too large for a pack, which would be written under a lease of its own.
    writer.write_all(&[1; 300_000]).unwrap();
    let claims = [1, 2].map(|number| vault.lock_files(number)).concat();
    let renewals = Vec::from_iter(claims.iter().map(|name| name.replace(".claim", ".renewal")));
    vault.server.set_rule(move |seen| {
        let is_renewal = renewals.iter().any(|name| seen.line.ends_with(name));
        match is_renewal && seen.line.starts_with("PUT") {
            true => Action::Refuse(400, "HeldUp"),
            false => Action::Serve,
        }
    });
    crate::eventually(|| second.put("a", "second").is_ok());
    vault.server.set_rule(|_| Action::Serve);

    let files = vault.files(1);
    let message = writer.finish().unwrap_err().to_string();
    assert!(message.contains("went to another writer"), "{message}");
    assert_eq!(vault.files(1), files);
    assert_eq!(second.get("a").unwrap(), b"second");
}

#[test]
fn a_run_after_a_killed_writer_gets_through() {
    const STORE: &str = "LRRC_TEST_STORE_TO_HOLD";
    // This test is also the process that is killed.
    if let Some(directory) = std::env::var_os(STORE) {
        let store = impatient().open(directory).unwrap();
        let _writer = store.writer("a", &PutOptions::new()).unwrap();
        println!("holding");
        return drop(std::io::stdin().read(&mut [0]));
    }
    let vault = Vault::new("exact", "bbbbbb");
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["a_run_after_a_killed_writer", "--nocapture"])
        .env(STORE, vault.directory.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("holding")));
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(
        vault
            .lock_files(6)
            .iter()
            .any(|name| name.ends_with(".claim"))
    );

    assert!(vault.store.put("a", "next").unwrap().missed.is_empty());
    assert_eq!(vault.lock_files(6), [""; 0]);
    vault.assert_healthy();
}

#[test]
fn no_key_is_rewritten_within_a_second() {
    let vault = Vault::new("rs:1+1", "bb");
    let (sender, refused) = mpsc::channel();
    let rule = one_write_a_second(move |seen| sender.send(seen.line.clone()).unwrap());
    vault.server.set_rule(rule);
    for content in ["one", "two"] {
        let written = vault.open(impatient()).put("a", content).unwrap();
        assert!(written.missed.is_empty());
    }
    // This one is held for long enough to be renewed.
    let writer = vault.open(impatient()).writer("a", &PutOptions::new());
    std::thread::sleep(Duration::from_millis(1600));
    assert!(writer.unwrap().finish().unwrap().missed.is_empty());
    let rewrites = Vec::from_iter(refused.try_iter().filter(|line| line.starts_with("PUT")));
    assert_eq!(rewrites, [""; 0]);
    assert_eq!(vault.lock_files(1), [""; 0]);
}

/// Ceph 16 matches a tag only without its quotes.
fn refuse_quoted_tags(seen: &Seen) -> Action {
    match &seen.if_match {
        Some(tag) if tag.starts_with('"') => Action::Refuse(412, "PreconditionFailed"),
        _ => Action::Serve,
    }
}

#[test]
fn the_lock_of_the_first_release_is_waited_out_held_and_then_deleted() {
    let vault = Vault::new("rs:1+1", "bd");
    let lock = vault.server.node_directory("bucket-1").join("lrrc-lock");
    std::fs::write(&lock, "lease 00000000000000aa 1 500\n").unwrap();
    vault.server.set_rule(refuse_quoted_tags);
    let mut writer = vault.store.writer("a", &PutOptions::new()).unwrap();
    let record = std::fs::read_to_string(&lock).unwrap();
    assert!(
        record.starts_with("lease ") && record.ends_with(" 15000\n"),
        "{record}"
    );
    writer.write_all(b"new").unwrap();
    assert!(writer.finish().unwrap().missed.is_empty());
    assert_eq!(vault.lock_files(1), [""; 0]);
}

#[test]
fn a_living_writer_of_the_first_release_is_not_disturbed() {
    let vault = Vault::new("rs:1+1", "bd");
    let lock = vault.server.node_directory("bucket-1").join("lrrc-lock");
    let mut count = 0;
    // It renews between any two requests.
    vault.server.set_rule(move |seen| {
        count += 1;
        let draft = lock.with_file_name("draft");
        std::fs::write(&draft, format!("lease 00000000000000aa {count} 15000\n")).unwrap();
        std::fs::rename(draft, &lock).unwrap();
        match seen.line.ends_with("lrrc-lock") && !seen.line.starts_with("GET") {
            true => Action::Refuse(400, "MustNotBeTouched"),
            false => Action::Serve,
        }
    });
    let store = vault.open(impatient().lock_wait(Duration::ZERO));
    assert!(matches!(store.put("a", "no"), Err(Error::Locked { .. })));
    assert_eq!(vault.lock_files(1), ["lrrc-lock"]);
}
