//! One lost stripe, one lost object or one stray file costs nothing else.

use std::fs;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use lrrc::RepairOptions;

use crate::common::{Site, bytes, for_each_layout, image};

#[test]
fn a_rebuilt_shard_is_kept_although_one_of_its_stripes_is_lost() {
    let content = bytes(1, 4_000_000);
    Site::each_with(&content, |site| {
        let stripe = site.spoil_second_stripe(content.len(), 2..=6);
        site.lose([1]);
        site.run("repair vault --node 1", 3);
        // Now the rest can be read only with that shard.
        site.lose((1..=6).rev().take(site.bearable()));
        site.run(
            &format!("decode vault file -o out --offset {}", 2 * stripe),
            0,
        );
        assert!(fs::read(site.path("out")).unwrap() == content[2 * stripe..]);
        site.run("decode vault file -o all", 3);
    });
}

#[test]
fn an_object_with_no_metadata_left_spares_the_others_and_can_be_deleted() {
    Site::each_with(&bytes(2, 600_000), |site| {
        let doomed = Vec::from_iter((1..=6).map(|node| site.shards(node).remove(0)));
        fs::create_dir(site.path("tree")).unwrap();
        fs::write(site.path("tree/leaf"), "leaf").unwrap();
        site.run("encode vault tree", 0);
        for shard in doomed {
            fs::write(&shard, bytes(3, shard.metadata().unwrap().len() as usize)).unwrap();
        }
        assert!(site.run("ls vault", 0).contains("file"));
        site.run("decode vault tree -o out", 0);
        assert!(image(&site.path("out")) == image(&site.path("tree")));
        assert!(site.run("verify vault", 3).contains("file"));
        site.run("rm vault file", 0);
        site.run("verify vault", 0);
    });
}

#[test]
fn stray_files_and_folders_cost_nothing() {
    let content = bytes(4, 600_000);
    Site::each_with(&content, |site| {
        for node in 1..=6 {
            let shard = site.shards(node).remove(0);
            let objects = site.node(node).join("objects");
            for folder in ["ee", "00/00-folder.commit", "ee/ee-folder.shard", "@eaDir"] {
                fs::create_dir_all(objects.join(folder)).unwrap();
            }
            let unknown = format!("ee/{}", "e".repeat(32));
            let strays = [
                objects.join(".DS_Store"),
                objects.join("00/00-junk.commit"),
                objects.join("00/00-junk.run"),
                objects.join("00/00 (conflicted copy).commit"),
                objects.join(unknown + "-1-0123456789abcdef.shard"),
                shard.with_extension("deleted"),
                shard.with_extension("shard~"),
            ];
            strays
                .iter()
                .for_each(|path| fs::write(path, "junk").unwrap());
        }
        for _ in 0..2 {
            assert_eq!(site.json("ls vault", 0).as_array().unwrap().len(), 1);
            site.assert_reads("file", &content);
            site.run("repair vault", 0);
        }
        site.put("more", b"more", 0);
        site.run("verify vault", 0);
    });
}

/// Repairs a rotten shard and a missing one again and again, running `line` in another process at
/// each report of progress in turn. `check` hears whether that got the lock.
fn race_with_repair(site: &Site, content: &[u8], line: &str, check: impl Fn(bool)) {
    let mut wins = 0;
    for moment in 0.. {
        site.put("file", content, 0);
        site.spoil(1, 70_000, 10);
        fs::remove_file(&site.shards(2)[0]).unwrap();
        let (reports, code) = (AtomicUsize::new(0), Arc::new(Mutex::new(None)));
        let rival = Mutex::new(site.command(&format!("{line} --wait 0")));
        let outcome = Arc::clone(&code);
        let store = site.store().with_progress(move |_| {
            if reports.fetch_add(1, Relaxed) == moment {
                let status = rival.lock().unwrap().output().unwrap().status;
                *outcome.lock().unwrap() = status.code();
            }
            ControlFlow::Continue(())
        });
        let report = store.repair(&RepairOptions::new()).unwrap();
        assert!(report.is_complete(), "at {moment}: {report:?}");
        let Some(code) = *code.lock().unwrap() else {
            break;
        };
        assert!(code == 0 || code == 4);
        wins += usize::from(code == 0);
        check(code == 0);
        site.run("verify vault", 0);
    }
    assert!(wins > 0, "the repair never let go of the lock");
}

#[test]
fn a_put_that_replaces_what_a_repair_is_about_to_heal_fails_no_node() {
    let (old, new) = (bytes(5, 300_000), bytes(6, 300_000));
    for_each_layout(|site| {
        fs::write(site.path("new"), &new).unwrap();
        race_with_repair(&site, &old, "encode vault new --name file", |replaced| {
            site.assert_reads("file", if replaced { &new } else { &old });
            assert!((1..=6).all(|node| site.shards(node).len() == 1));
        });
    });
}

#[test]
fn a_repair_brings_back_nothing_that_is_deleted_under_it() {
    for_each_layout(|site| {
        race_with_repair(&site, &bytes(7, 300_000), "rm vault file", |deleted| {
            let left = usize::from(!deleted);
            assert_eq!(site.json("ls vault", 0).as_array().unwrap().len(), left);
            assert!((1..=6).all(|node| site.shards(node).len() == left));
        });
    });
}
