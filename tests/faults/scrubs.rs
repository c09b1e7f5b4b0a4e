//! Scrubs that take hours must share the store, stop in time, and do the urgent work first.

use std::fs;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::Duration;

use lrrc::{RepairOptions, RepairReport, VerifyOptions};

use crate::common::{Site, bytes, spoil};

const LIMIT: Duration = Duration::from_millis(30);

/// A store of `count` objects, each `size` bytes long.
fn site_with(count: u64, size: usize) -> Site {
    let site = Site::new("exact");
    (0..count).for_each(|seed| site.put(&format!("f{seed}"), &bytes(seed, size), 0));
    site
}

/// A repair for [`LIMIT`], on disks so slow that it cannot get far in that time.
fn short_repair(site: &Site) -> RepairReport {
    let store = site.store().with_progress(|_| {
        sleep(LIMIT / 6);
        ControlFlow::Continue(())
    });
    store
        .repair(&RepairOptions::new().time_limit(LIMIT))
        .unwrap()
}

#[test]
fn an_encode_gets_the_lock_in_the_middle_of_a_scrub() {
    let site = site_with(8, 300_000);
    spoil(&site.shards(1)[0], 70_000, 1);
    fs::write(site.path("nightly"), "backup").unwrap();
    let encode = Mutex::new(site.command("encode vault nightly --wait 0"));
    let counts = Arc::new([0, 0].map(AtomicU64::new));
    let counted = Arc::clone(&counts);
    let store = site.store().with_progress(move |_| {
        let status = encode.lock().unwrap().output().unwrap().status;
        counted[usize::from(status.success())].fetch_add(1, Relaxed);
        ControlFlow::Continue(())
    });
    let report = store.repair(&RepairOptions::new()).unwrap();
    assert!(report.is_complete() && report.objects_repaired == 1);
    // It may have the lock while it heals the one object of the eight.
    let [refused, stored] = counts.each_ref().map(|count| count.load(Relaxed));
    assert!(stored > 2 * refused, "{stored} stored, {refused} refused");
    site.assert_reads("nightly", b"backup");
    site.run("verify vault", 0);
}

/// Each short repair is by a new handle, as it would be by a new process.
#[test]
fn a_scrub_with_a_time_limit_goes_on_where_it_stopped() {
    let site = &site_with(12, 300_000);
    let whole = site
        .store()
        .verify(&VerifyOptions::new())
        .unwrap()
        .bytes_read;
    for shard in site.shards(3) {
        spoil(&shard, shard.metadata().unwrap().len() - 20_000, 1);
    }
    let (mut runs, mut healed, mut read) = (0, 0, 0);
    while healed < site.shards(3).len() as u64 {
        let report = short_repair(site);
        assert!(report.is_complete() && (runs > 0 || !report.scrub_finished));
        healed += report
            .nodes
            .values()
            .map(|node| node.packets_healed)
            .sum::<u64>();
        (runs, read) = (runs + 1, read + report.bytes_read);
        assert!(runs < 500 && read < 3 * whole, "it begins again");
    }
    site.run("verify vault", 0);
}

#[test]
fn so_it_does_within_one_object_of_over_256_mebibytes() {
    let site = Site::new("rs:8+1");
    let file = fs::File::create(site.path("file")).unwrap();
    file.set_len(270 << 20).unwrap();
    site.run("encode vault file --layout rs:8+1", 0);
    site.spoil(1, 33 << 20, 1);
    let briefly = RepairOptions::new().time_limit(Duration::ZERO);
    let [first, second] = [(); 2].map(|()| site.store().repair(&briefly).unwrap());
    assert!(!first.scrub_finished && first.objects_repaired == 0);
    assert_eq!(second.objects_repaired, 1);
}

#[test]
fn the_command_line_takes_the_limit() {
    let site = site_with(2, 300_000);
    spoil(&site.shards(1)[0], 70_000, 1);
    site.run("repair vault --for 2h", 0);
    site.run("verify vault", 0);
}

#[test]
fn missing_shards_are_rebuilt_before_anything_is_scrubbed() {
    let site = site_with(12, 300_000);
    let whole = site
        .store()
        .verify(&VerifyOptions::new())
        .unwrap()
        .bytes_read;
    site.lose([4]);
    // Stopped as soon as a scrub could have read half, which is more than the rebuild needs.
    let store = site
        .store()
        .with_progress(move |progress| match progress.done > whole / 2 {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        });
    let outcome = store.repair(&RepairOptions::new());
    assert!(
        matches!(outcome, Err(lrrc::Error::Cancelled)),
        "{outcome:?}"
    );
    site.run("verify vault", 0);

    site.lose([5]);
    assert!(!short_repair(&site).scrub_finished);
    site.run("verify vault", 0);
}
