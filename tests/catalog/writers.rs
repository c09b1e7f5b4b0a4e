//! Two actors at once, each with a handle of its own, as two processes would have.

use std::fs;
use std::io::Write;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use lrrc::{Condition, Error, PutOptions, RepairOptions, Source, Store, VerifyOptions, Writer};

use crate::common::{bytes, node};
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each, long_name};

/// More than a group of stripes, so that a stream has shards on the nodes before it ends.
const STREAMED: usize = 300_000;

/// A handle that fails at once if it meets the lock.
fn impatient(rig: &Rig) -> Store {
    let options = rig.options.clone().lock_wait(Duration::ZERO);
    options.open(&rig.dir).unwrap()
}

fn begin_stream(store: &Store, name: &str) -> Writer {
    let mut writer = store.writer(name, &PutOptions::new()).unwrap();
    writer.write_all(&bytes(77, STREAMED)).unwrap();
    writer
}

fn expect_stream(rig: &mut Rig, name: &str) {
    rig.model.insert(name.into(), bytes(77, STREAMED));
}

/// A handle that calls `meanwhile` when its work has reported some progress.
fn interrupted(store: &Store, meanwhile: impl Fn() + Send + Sync + 'static) -> Store {
    let is_done = AtomicBool::new(false);
    store.with_progress(move |progress| {
        if progress.done > 0 && !is_done.swap(true, SeqCst) {
            meanwhile();
        }
        ControlFlow::Continue(())
    })
}

#[test]
fn an_open_stream_keeps_out_no_writer_and_no_repair_and_is_no_leftover() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        let (writer, other) = (begin_stream(&rig.store, "slow"), impatient(&rig));
        other
            .put("small", rig.model[&b"small"[..]].clone())
            .unwrap();
        other
            .put("large", rig.model[&b"large"[..]].clone())
            .unwrap();
        let health = other.verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy() && health.notes.is_empty(), "{health:?}");
        assert_eq!(health.leftover_files, 0);
        assert_eq!(
            other.repair(&RepairOptions::new()).unwrap().files_removed,
            0
        );

        assert!(writer.finish().unwrap().missed.is_empty());
        expect_stream(&mut rig, "slow");
        rig.assert_mends();
    });
}

#[test]
fn a_slow_put_wins_by_committing_last_also_in_a_rebuilt_catalog() {
    for_each([true, false], |&is_same_process| {
        let mut rig = Rig::filled("rs:4+2");
        let other = if is_same_process {
            rig.store.clone()
        } else {
            impatient(&rig)
        };
        let writer = begin_stream(&rig.store, "small");
        // It shares its pack with an object that stays, so a rebuilt catalog meets it again.
        let batch = impatient(&rig).batch().unwrap();
        for name in ["small", "stays"] {
            batch
                .put(name, Source::Bytes(b"between"), &PutOptions::new())
                .unwrap();
        }
        batch.finish().unwrap();
        rig.model.insert(b"stays".into(), b"between".into());
        let seen = Condition::Version(other.stat("small").unwrap().version);
        let conditional = PutOptions::new().condition(seen);
        other
            .put_with("small", Source::Bytes(b"quick"), &conditional)
            .unwrap();

        assert_eq!(writer.finish().unwrap().replaced.unwrap().size, 5);
        expect_stream(&mut rig, "small");
        rig.assert_holds();
        for number in rig.numbers() {
            fs::remove_dir_all(rig.objects_dir(number).join("00")).unwrap();
        }
        rig.reopened()
            .repair(&RepairOptions::new().rebuild_catalog(true))
            .unwrap();
        assert!(rig.reopened().get("small").unwrap() == bytes(77, STREAMED));
    });
}

#[test]
fn of_two_plain_puts_of_one_process_the_one_begun_later_wins() {
    let mut rig = Rig::filled("exact");
    let writer = begin_stream(&rig.store, "small");
    rig.put("small", SMALL);
    writer.finish().unwrap();
    rig.assert_mends();
}

#[test]
fn a_shard_that_goes_during_a_write_counts_as_missed_and_two_fail_the_write() {
    for_each([1, 2], |&lost| {
        let mut rig = Rig::new("rs:4+2");
        let writer = begin_stream(&rig.store, "slow");
        for number in 1..=lost {
            fs::remove_file(&rig.files_of(number, "shard")[0]).unwrap();
        }
        match writer.finish() {
            Ok(written) if lost == 1 => {
                assert_eq!(
                    Vec::from_iter(written.missed.iter().map(|s| s.node)),
                    [node(1)]
                );
                expect_stream(&mut rig, "slow");
            }
            Err(Error::NodesUnavailable {
                undecided: false, ..
            }) if lost == 2 => {}
            other => panic!("{other:?}"),
        }
        rig.assert_mends();
    });
}

#[test]
fn a_node_that_is_rebuilt_during_a_write_is_missed_by_it_and_by_no_later_one() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        let writer = begin_stream(&rig.store, "slow");
        rig.lose(2);
        assert!(
            impatient(&rig)
                .repair(&RepairOptions::new())
                .unwrap()
                .is_complete()
        );
        assert!(
            rig.store
                .put("later", bytes(5, LARGE))
                .unwrap()
                .missed
                .is_empty()
        );
        rig.model.insert(b"later".into(), bytes(5, LARGE));

        let missed = writer.finish().unwrap().missed;
        assert_eq!(
            Vec::from_iter(missed.iter().map(|status| status.node)),
            [node(2)]
        );
        expect_stream(&mut rig, "slow");
        rig.assert_mends();
    });
}

#[test]
fn writes_and_deletes_go_on_during_a_rebuild_and_reach_its_node() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        rig.lose(2);
        let other = impatient(&rig);
        let repairing = interrupted(&rig.store, move || {
            assert!(other.put("new", bytes(5, LARGE)).unwrap().missed.is_empty());
            other.delete("large").unwrap();
            assert!(matches!(
                other.repair(&RepairOptions::new()),
                Err(Error::Locked { .. })
            ));
        });
        let report = repairing.repair(&RepairOptions::new().quick(true)).unwrap();
        assert!(report.is_complete(), "{report:?}");
        rig.model.insert(b"new".into(), bytes(5, LARGE));
        rig.model.remove(&b"large"[..]);
        let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
        assert!(
            health.is_healthy() && health.leftover_files == 0,
            "{health:?}"
        );
        rig.assert_holds();
    });
}

#[test]
fn what_is_written_and_deleted_during_a_check_is_no_finding() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::filled(layout);
        let other = impatient(&rig);
        let checking = interrupted(&rig.reopened(), move || {
            for round in 0..2 {
                let batch = other.batch().unwrap();
                for name in (0..12).map(long_name).chain(["large".into(), "new".into()]) {
                    batch
                        .put(
                            name,
                            Source::Bytes(&bytes(round, LARGE)),
                            &PutOptions::new(),
                        )
                        .unwrap();
                }
                batch.finish().unwrap();
            }
        });
        let health = checking.verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy() && health.notes.is_empty(), "{health:?}");
        assert_eq!(health.leftover_files, 0);
    });
}

#[test]
fn removing_the_lock_files_loses_neither_of_two_writes() {
    let mut rig = Rig::filled("exact");
    let writer = begin_stream(&rig.store, "slow");
    for number in rig.numbers() {
        fs::remove_file(rig.node_dir(number).join("lrrc-lock")).unwrap();
    }
    impatient(&rig).put("quick", bytes(5, LARGE)).unwrap();
    rig.model.insert(b"quick".into(), bytes(5, LARGE));
    writer.finish().unwrap();
    expect_stream(&mut rig, "slow");
    rig.assert_mends();
}

/// The store as a kill leaves it when only node 1 has the commit that deletes `small`.
fn with_delete_on_one_node() -> Rig {
    let mut rig = Rig::filled("exact");
    let before = rig.copy();
    rig.delete("small");
    let commit = &rig.files_of(1, "commit")[0];
    for number in 2..=6 {
        rig.swap_in(&before, number);
        let intent = commit.with_extension("intent");
        fs::write(
            rig.objects_dir(number)
                .join("00")
                .join(intent.file_name().unwrap()),
            "",
        )
        .unwrap();
    }
    rig
}

#[test]
fn an_answer_that_finds_its_work_done_survives_the_loss_of_a_node() {
    type Retry = fn(&Store) -> lrrc::Result<()>;
    let retries: [Retry; 4] = [
        |store| store.delete("small").map(drop),
        |store| store.batch()?.delete("small"),
        |store| {
            let options = PutOptions::new().condition(Condition::Version("1-0".into()));
            store
                .put_with("small", Source::Bytes(b""), &options)
                .map(drop)
        },
        |store| {
            let options = PutOptions::new().condition(Condition::Version("1-0".into()));
            store.writer("small", &options).map(drop)
        },
    ];
    assert!(with_delete_on_one_node().without([1]).get("small").is_ok());
    for_each(retries, |retry| {
        let rig = with_delete_on_one_node();
        let answer = retry(&rig.reopened());
        assert!(matches!(
            answer,
            Err(Error::NotFound { .. } | Error::ConditionFailed { exists: false, .. })
        ));
        rig.lose(1);
        rig.assert_mends();
    });
}

#[test]
fn small_packs_are_merged_while_a_node_is_away_but_none_that_it_has() {
    let mut rig = Rig::new("rs:4+2");
    (0..20).for_each(|number| rig.put(&format!("before/{number}"), SMALL));
    let before = rig.files_of(1, "shard");
    let away = rig.take_away(6);
    (0..150).for_each(|number| rig.put(&format!("after/{number}"), SMALL));
    assert!(rig.files_of(1, "shard").len() < 50);
    assert!(before.iter().all(|shard| shard.exists()));
    rig.bring_back(6, &away);
    rig.assert_mends();
    assert!(!rig.node_dir(1).join("lrrc-away").exists());
}

/// Whoever has taken it for dead may be about to delete its shards.
#[test]
fn a_write_that_another_process_has_called_abandoned_fails_though_its_shards_are_there() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::filled(layout);
        let mut writer = rig.store.writer("large", &PutOptions::new()).unwrap();
        writer.write_all(&bytes(1, 300_000)).unwrap();
        for number in rig.numbers() {
            std::fs::remove_dir_all(rig.node_dir(number).join("lrrc-claims")).unwrap();
        }
        let other = rig.reopened();
        other.put("brief", "content").unwrap();
        other.delete("brief").unwrap();

        let refusal = writer.finish().unwrap_err();
        assert!(refusal.to_string().contains("abandoned"), "{refusal}");
        rig.assert_holds();
    });
}
