//! Readers need only k node directories: no `lrrc.toml`, no lock, and no right to write.

use std::fs;
use std::time::Duration;

use lrrc::node::{DirectoryNode, Node};
use lrrc::{Error, RepairOptions, Store, VerifyOptions};
use tempfile::TempDir;

use crate::common::{image, subsets};
use crate::rig::{LAYOUTS, Rig, SMALL, for_each};

#[test]
fn any_k_directories_under_any_names_are_enough() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::filled(layout);
        let (n, k) = (rig.store.layout().n(), rig.store.layout().k());
        for kept in subsets(n, k) {
            let found = TempDir::new().unwrap();
            let place = |number: usize| found.path().join(format!("disk {}", n - number));
            for &number in &kept {
                fs::rename(rig.node_dir(number), place(number)).unwrap();
            }
            rig.assert_read_by(&Store::open(&found).unwrap());
            for &number in &kept {
                fs::rename(place(number), rig.node_dir(number)).unwrap();
            }
        }
    });
}

#[test]
fn reading_and_checking_write_nothing_even_where_there_is_work() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        let behind = rig.take_away(1);
        rig.put("small", SMALL);
        rig.bring_back(1, &behind);
        let rig = rig.cut_off();
        let (before, store) = (image(rig.dir.path()), rig.reopened());
        rig.assert_holds();
        store.verify(&VerifyOptions::new()).unwrap();
        store.repair(&RepairOptions::new().dry_run(true)).unwrap();
        assert!(image(rig.dir.path()) == before);
    });
}

#[test]
fn the_lock_keeps_out_commits_only() {
    for_each(LAYOUTS, |layout| {
        let rig = Rig::filled(layout);
        let _lock = DirectoryNode::new(rig.dir.path().join("node-2"))
            .lock()
            .unwrap();
        let impatient = rig.options.clone().lock_wait(Duration::ZERO);
        let other = impatient.open(&rig.dir).unwrap();
        assert!(matches!(other.put("a", "b"), Err(Error::Locked { .. })));
        rig.assert_read_by(&other);
        assert!(other.verify(&VerifyOptions::new()).unwrap().is_healthy());
    });
}
