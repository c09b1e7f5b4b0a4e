//! Real threads put, delete, scan, read and repair at once, through two handles that share no
//! memory, as two processes would.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use lrrc::{Condition, Error, PutOptions, RepairOptions, Source, Store};

use crate::common::bytes;
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each, long_name};

const ROUNDS: u64 = 9;
const WRITERS: usize = 3;
const BATCH: u64 = 12;

/// Content that says which round wrote it. Every third is large.
fn content(round: u64) -> Vec<u8> {
    let size = if round % 3 == 2 { LARGE } else { SMALL };
    [&round.to_le_bytes()[..], &bytes(round, size)].concat()
}

#[track_caller]
fn round_of(bytes: &[u8]) -> u64 {
    let round = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    assert!(bytes == content(round));
    round
}

fn own_name(writer: usize) -> String {
    format!("own/{writer}")
}

fn batch_name(round: u64, index: u64) -> String {
    format!("batch/{round:02}/{}", long_name(index as usize))
}

/// Replaces a name of its own, makes and deletes another, and adds one to a shared count.
fn put_and_delete(store: &Store, writer: usize, acknowledged: &AtomicU64) {
    let brief = format!("brief/{writer}");
    for round in 1..=ROUNDS {
        store.put(own_name(writer), content(round)).unwrap();
        acknowledged.store(round, SeqCst);
        store.put(&brief, content(round + 1)).unwrap();
        assert_eq!(round_of(&store.get(&brief).unwrap()), round + 1);
        store.delete(&brief).unwrap();
        assert!(matches!(store.get(&brief), Err(Error::NotFound { .. })));
        while !try_to_count(store) {}
    }
}

fn try_to_count(store: &Store) -> bool {
    let old = store.object("count").unwrap();
    let next = content(round_of(&old.read_range(..).unwrap()) + 1);
    let options = PutOptions::new().condition(Condition::Version(old.info().version.clone()));
    match store.put_with("count", Source::Bytes(&next), &options) {
        Err(Error::ConditionFailed { .. }) => false,
        outcome => outcome.map(|_| true).unwrap(),
    }
}

/// Each batch deletes all but the first of the one before, so that its pack is rewritten.
fn write_batches(store: &Store) {
    for round in 0..ROUNDS {
        let batch = store.batch().unwrap();
        for index in 0..BATCH {
            let (name, source) = (batch_name(round, index), Source::Bytes(&content(index)));
            batch.put(name, source, &PutOptions::new()).unwrap();
            if round > 0 && index > 0 {
                batch.delete(batch_name(round - 1, index)).unwrap();
            }
        }
        batch.finish().unwrap();
    }
}

/// Nothing that stays is ever left out, and nothing is older than its last acknowledged write.
fn read_all(rig: &Rig, store: &Store, acknowledged: &[AtomicU64]) {
    for (writer, acknowledged) in acknowledged.iter().enumerate() {
        let due = acknowledged.load(SeqCst);
        assert!(round_of(&store.get(own_name(writer)).unwrap()) >= due);
    }
    let snapshot = store.snapshot().unwrap();
    let names = snapshot.scan("").map(|info| info.unwrap().name);
    let names = Vec::from_iter(names.map(|name| name.as_bytes().to_vec()));
    assert!(names.is_sorted_by(|a, b| a < b));
    assert!(rig.model.keys().all(|name| names.contains(name)));
    for name in &names {
        let outcome = snapshot.object(name).and_then(|o| o.read_range(..));
        match (outcome, rig.model.get(name)) {
            (outcome, Some(due)) => assert!(outcome.unwrap() == *due),
            (Err(Error::NotFound { .. }), _) if name.starts_with(b"b") => {}
            (outcome, None) => _ = round_of(&outcome.unwrap()),
        }
    }
}

/// Each time, node 2 has lost a shard of `large`.
fn harm_and_repair(store: &Store, shard: &Path, quick: bool) {
    fs::remove_file(shard).unwrap();
    let report = store.repair(&RepairOptions::new().quick(quick)).unwrap();
    assert!(report.is_complete() && shard.exists(), "{report:?}");
}

#[test]
fn puts_batches_deletes_scans_reads_and_repairs_race() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::new(layout);
        rig.put("large", LARGE);
        let shard = &rig.files_of(2, "shard")[0];
        rig.put_all((0..8).map(long_name), SMALL);
        let patient = rig.options.clone().lock_wait(Duration::from_secs(600));
        let [one, other] = &[(); 2].map(|()| patient.open(&rig.dir).unwrap());
        for name in (0..WRITERS).map(own_name).chain(["count".into()]) {
            one.put(name, content(0)).unwrap();
        }

        let acknowledged = &[const { AtomicU64::new(0) }; WRITERS];
        thread::scope(|scope| {
            let mut writers = vec![scope.spawn(|| write_batches(one))];
            for (writer, store) in [one, one, other].into_iter().enumerate() {
                let acknowledged = &acknowledged[writer];
                writers.push(scope.spawn(move || put_and_delete(store, writer, acknowledged)));
            }
            let until_written = |work: &(dyn Fn(usize) + Sync)| {
                for turn in 0.. {
                    work(turn);
                    if writers.iter().all(|writer| writer.is_finished()) {
                        break;
                    }
                    thread::sleep(Duration::from_millis(10));
                }
            };
            thread::scope(|scope| {
                scope.spawn(|| until_written(&|_| read_all(&rig, one, acknowledged)));
                scope.spawn(|| until_written(&|_| read_all(&rig, other, acknowledged)));
                until_written(&|turn| harm_and_repair(one, shard, turn % 2 == 0));
            });
        });

        let mut batches = BTreeSet::from_iter((0..ROUNDS).map(|round| (round, 0)));
        batches.extend((0..BATCH).map(|index| (ROUNDS - 1, index)));
        let batches = batches
            .iter()
            .map(|&(r, index)| (batch_name(r, index), index));
        let own = (0..WRITERS).map(|writer| (own_name(writer), ROUNDS));
        let count = ("count".to_owned(), WRITERS as u64 * ROUNDS);
        for (name, round) in batches.chain(own).chain([count]) {
            rig.model.insert(name.into(), content(round));
        }
        rig.assert_holds();
        rig.assert_mends();
        rig.assert_healthy();
    });
}
