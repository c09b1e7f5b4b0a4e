//! Two writers on the same buckets.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use lrrc::node::{WriteHint, node_for_tests};
use lrrc::{Condition, Error, PutOptions, RepairOptions, Source, Store};
use lrrc_interop::server::{Action, Seen, one_write_a_second};

use crate::{MIB, Vault, impatient};

/// More than a writer gathers in memory before it makes its claim.
const LARGE: usize = 6 * MIB;

fn assert_one_writer_at_a_time(vault: &Vault) {
    let store = vault.open(impatient().lock_wait(Duration::ZERO));
    let lock = vault.bare_node(1).lock().unwrap();
    assert!(matches!(store.put("a", "no"), Err(Error::Locked { .. })));
    drop(lock);
    store.put("a", "yes").unwrap();
    assert_eq!(vault.store.get("a").unwrap(), b"yes");
    assert_eq!(
        [1, 2].map(|number| vault.lock_files(number)).concat(),
        [""; 0]
    );
}

#[test]
fn a_write_is_made_while_a_large_one_is_under_way() {
    let vault = Vault::new("rs:1+1", "bb");
    let mut writer = vault.store.writer("large", &PutOptions::new()).unwrap();
    writer.write_all(&vec![1; LARGE]).unwrap();
    assert_eq!(vault.bare_node(1).claims().unwrap().len(), 1);
    let second = vault.open(impatient().lock_wait(Duration::ZERO));
    second.put("small", "second").unwrap();
    assert!(writer.finish().unwrap().missed.is_empty());
    assert!(second.get("large").unwrap() == vec![1; LARGE]);
    assert_eq!(vault.store.get("small").unwrap(), b"second");
    assert!(vault.bare_node(1).claims().unwrap().is_empty());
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
    let holder = vault.bare_node(1);
    let (_lock, claim) = (holder.lock().unwrap(), holder.claim("a").unwrap());
    let second = vault.open(impatient().lock_wait(Duration::from_secs(5)));
    assert!(matches!(second.put("a", "no"), Err(Error::Locked { .. })));
    assert_eq!(vault.bare_node(1).claims().unwrap(), ["a"]);
    holder.sync().unwrap();
    claim.sync().unwrap();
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
    let (first, second) = (vault.bare_node(1), vault.open(impatient()));
    let _lock = first.lock().unwrap();
    let writer = first.create("ab", WriteHint::default()).unwrap();
    let bids = vault.lock_files(1);
    let renewals = Vec::from_iter(bids.iter().map(|name| name.replace(".claim", ".renewal")));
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
    let message = writer.finish(0).unwrap_err().to_string();
    assert!(message.contains("went to another writer"), "{message}");
    assert_eq!(vault.files(1), files);
    assert_eq!(second.get("a").unwrap(), b"second");
}

#[test]
fn a_run_after_a_killed_writer_gets_through() {
    const STORE: &str = "LRRC_TEST_STORE_TO_HOLD";
    const NODE: &str = "LRRC_TEST_NODE_TO_LOCK";
    // This test is also the process that is killed.
    if let Some(directory) = std::env::var_os(STORE) {
        let store = impatient().open(directory).unwrap();
        let mut writer = store.writer("a", &PutOptions::new()).unwrap();
        writer.write_all(&vec![1; LARGE]).unwrap();
        let node = node_for_tests(&std::env::var(NODE).unwrap(), Duration::from_secs(5));
        let _lock = node.unwrap().lock().unwrap();
        println!("holding");
        return drop(std::io::stdin().read(&mut [0]));
    }
    let vault = Vault::new("exact", "bbbbbb");
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["a_run_after_a_killed_writer", "--nocapture"])
        .env(STORE, vault.directory.path())
        .env(NODE, vault.server.location("bucket-6"))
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
    for number in 1..=6 {
        let node = vault.bare_node(number);
        crate::eventually(|| node.claims().unwrap().is_empty());
    }
    assert!(
        vault
            .store
            .repair(&RepairOptions::new())
            .unwrap()
            .is_complete()
    );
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
    // These are held for long enough to be renewed.
    let node = vault.bare_node(1);
    let held = (node.lock().unwrap(), node.claim("a").unwrap());
    std::thread::sleep(Duration::from_millis(1600));
    drop(held);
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
    let node = vault.bare_node(1);
    let held = node.lock().unwrap();
    let record = std::fs::read_to_string(&lock).unwrap();
    assert!(
        record.starts_with("lease ") && record.ends_with(" 3000\n"),
        "{record}"
    );
    drop(held);
    assert!(vault.store.put("a", "new").unwrap().missed.is_empty());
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
