//! What a rebuilt catalog keeps, and what doubt about lost commits holds back.

use std::fs;

use lrrc::{NodeState, RepairOptions, VerifyOptions};

use crate::rig::{LARGE, Rig, SMALL};

fn rebuild_catalog() -> RepairOptions {
    RepairOptions::new().rebuild_catalog(true)
}

#[test]
fn an_object_that_cannot_be_decoded_until_a_node_returns_is_kept() {
    let mut rig = Rig::new("rs:4+2");
    rig.put("large", LARGE);
    for number in [1, 2] {
        fs::remove_file(&rig.files_of(number, "shard")[0]).unwrap();
    }
    rig.put("small", SMALL);
    let shards = rig.shards();
    for number in rig.numbers() {
        fs::remove_dir_all(rig.objects_dir(number).join("00")).unwrap();
    }
    let report = rig.without([6]).repair(&rebuild_catalog()).unwrap();
    assert!(
        report
            .notes
            .iter()
            .any(|note| note.contains("bring them back")),
        "{report:?}"
    );
    rig.repair();
    rig.assert_keeps(&shards);
    rig.reopened().repair(&rebuild_catalog()).unwrap();
    rig.assert_mends();
}

#[test]
fn a_rebuilt_catalog_still_knows_a_node_that_is_only_behind_from_a_clone() {
    let mut rig = Rig::filled("exact");
    let mut clone = rig.copy();
    clone.put("of the clone", SMALL);
    (0..3).for_each(|round| rig.put(&format!("ours/{round}"), SMALL));
    rig.reopened().repair(&rebuild_catalog()).unwrap();
    rig.swap_in(&clone, 6);
    assert_eq!(rig.state(6), NodeState::Diverged);
}

/// Leaves the shards of an object on every node, with no commit that accounts for them.
fn leave_unexplained(rig: &mut Rig, name: &str) {
    let before = rig.shards();
    rig.put(name, LARGE);
    let mut added = rig.shards();
    added.retain(|path, _| !before.contains_key(path));
    rig.delete(name);
    for (path, bytes) in added {
        fs::write(path, bytes).unwrap();
    }
    rig.repair();
}

#[test]
fn leftovers_from_between_two_incidents_are_still_removed() {
    let mut rig = Rig::new("rs:4+2");
    leave_unexplained(&mut rig, "first");
    rig.put("between", LARGE);
    leave_unexplained(&mut rig, "second");
    let away = rig.take_away(6);
    rig.delete("between");
    rig.bring_back(6, &away);
    assert_eq!(rig.files_of(6, "shard").len(), 3);
    rig.repair();
    assert_eq!(rig.files_of(6, "shard").len(), 2);
    let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
    assert!(health.notes[0].starts_with("12 files"), "{health:?}");
}
