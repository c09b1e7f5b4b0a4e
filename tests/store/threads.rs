//! One store used by many threads.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use lrrc::{Error, RepairOptions};

use crate::common::{Vault, bytes};

/// Content that names its own seed, so that a reader can tell whether it is whole.
fn version(seed: u64) -> Vec<u8> {
    [
        &seed.to_le_bytes()[..],
        &bytes(seed, 3000 + seed as usize % 5000),
    ]
    .concat()
}

#[test]
fn eight_threads_putting_reading_and_deleting_during_repairs_see_only_whole_versions() {
    for layout in ["exact", "mbr", "rs:4+2"] {
        let vault = Vault::with_packets(layout, 256);
        let (store, done) = (&vault.store, AtomicBool::new(false));
        for index in 0..100 {
            store.put(format!("still-{index}"), version(index)).unwrap();
        }
        vault.lose(2);
        let work = |thread: u64| {
            for step in 0..150 {
                let name = format!("busy-{}", (thread + step) % 3);
                let outcome = match (thread + step / 3) % 4 {
                    0 | 1 => store.put(&name, version(thread * 1000 + step)).map(drop),
                    2 => store.delete(&name).map(drop),
                    _ => store.get(&name).map(|found| {
                        assert!(
                            found == version(u64::from_le_bytes(*found.first_chunk().unwrap()))
                        );
                    }),
                };
                assert!(
                    matches!(outcome, Ok(()) | Err(Error::NotFound { .. })),
                    "{outcome:?}"
                );
            }
        };
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..8).map(|thread| scope.spawn(move || work(thread))));
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    let report = store.repair(&RepairOptions::new()).unwrap();
                    assert!(report.is_complete(), "{report:#?}");
                }
            });
            let outcomes = Vec::from_iter(workers.into_iter().map(|worker| worker.join()));
            done.store(true, Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        assert!(store.repair(&RepairOptions::new()).unwrap().is_complete());
        vault.assert_healthy();
    }
}
