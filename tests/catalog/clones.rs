//! A disk from a copy of the store takes the place of one of its own.

use lrrc::{NodeState, VerifyOptions};

use crate::common::{image, node};
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each, long_name};

/// More commits than a commit lists of those before it.
const MANY: usize = 70;

/// Deletes and replaces what the other side still has. `variant` picks which objects.
fn go_on(rig: &mut Rig, writes: usize, variant: usize) {
    for step in 0..writes {
        match step {
            0 => rig.delete(["large", "small"][variant]),
            1 => rig.put(["small", "large"][variant], LARGE),
            2 => rig.delete_all((4..11).skip(variant).map(long_name)),
            _ => rig.put(&format!("new/{}", step % 3), SMALL),
        }
    }
}

/// The store after its writes, with a node of a clone after its own.
fn with_node_of_clone(layout: &str, [ours, theirs]: [usize; 2], number: usize) -> Rig {
    let mut rig = Rig::filled(layout);
    let mut clone = rig.copy();
    go_on(&mut rig, ours, 1);
    go_on(&mut clone, theirs, 0);
    rig.swap_in(&clone, number);
    rig
}

#[test]
fn a_clone_that_is_level_or_behind_is_taken_in() {
    for_each(LAYOUTS, |layout| {
        for_each([0, 4], |&ours| {
            let mut rig = with_node_of_clone(layout, [ours, 0], 1);
            assert_eq!(rig.state(1), NodeState::Online);
            let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
            assert_eq!(health.is_healthy(), ours == 0);
            rig.assert_holds();
            rig.copy().assert_mends();
            rig.put("later", SMALL);
            rig.assert_mends();
        });
    });
}

#[test]
fn a_clone_that_is_ahead_or_forked_is_named_and_left_until_a_repair_names_it() {
    for_each(LAYOUTS, |layout| {
        let histories = [[0, 1], [1, 1], [4, 2], [2, 6]];
        for_each(histories, |&writes| {
            let number = 1 + writes[1] % 3;
            let mut rig = with_node_of_clone(layout, writes, number);
            let (theirs, shards) = (image(&rig.objects_dir(number)), rig.shards());
            let health = rig.reopened().verify(&VerifyOptions::new()).unwrap();
            assert_eq!(health.nodes[number - 1].status.state, NodeState::Diverged);
            rig.assert_holds();

            let unfinished = rig.repair().unfinished;
            assert!(matches!(&unfinished[..], [status] if status.node == node(number)));
            rig.put("later", LARGE);
            rig.assert_keeps(&shards);
            assert!(image(&rig.objects_dir(number)) == theirs);
            assert_eq!(rig.state(number), NodeState::Diverged);
            rig.assert_holds();

            assert!(rig.repair_node(number).is_complete());
            assert_eq!(rig.state(number), NodeState::Online);
            rig.assert_mends();
        });
    });
}

#[test]
fn a_node_stays_diverged_however_many_commits_follow() {
    let mut rig = with_node_of_clone("rs:1+2", [0, 2], 1);
    let theirs = image(&rig.objects_dir(1));
    go_on(&mut rig, MANY, 1);
    assert_eq!(rig.state(1), NodeState::Diverged);
    assert!(image(&rig.objects_dir(1)) == theirs);
    rig.assert_holds();
}

#[test]
fn a_clone_from_long_ago_or_far_ahead_changes_nothing() {
    let long = [[MANY, 0], [MANY, 3], [0, MANY]].map(|writes| ("rs:1+2", writes));
    for_each(
        long.into_iter().chain([("exact", [MANY, 3])]),
        |&(layout, writes)| {
            let rig = with_node_of_clone(layout, writes, 1);
            rig.assert_holds();
            rig.repair();
            rig.assert_holds();
            rig.repair_node(1);
            rig.assert_mends();
        },
    );
}

#[test]
fn a_clone_is_void_with_another_node_away() {
    // `rs:1+2` cannot tell, as docs/reliability.md says.
    for_each(&LAYOUTS[..3], |layout| {
        let rig = with_node_of_clone(layout, [0, 4], 1);
        let (shards, rest) = (rig.shards(), rig.without([2]));
        rig.assert_read_by(&rest);
        assert!(!rest.repair(&Default::default()).unwrap().is_complete());
        rig.assert_keeps(&shards);
        rig.assert_holds();
    });
}

#[test]
fn where_one_node_holds_everything_the_clones_extents_are_kept() {
    let rig = with_node_of_clone("rs:1+2", [0, 2], 1);
    let shards = rig.shards();
    assert!(rig.repair_node(1).is_complete());
    rig.assert_mends();
    rig.assert_keeps(&shards);
}

#[test]
fn a_clone_that_has_migrated_does_not_lead_a_store_of_format_1() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::format_1(layout);
        let mut clone = rig.copy();
        clone.delete("groups");
        clone.put("small", SMALL);
        rig.swap_in(&clone, 1);
        rig.assert_holds();
        rig.repair();
        rig.put("later", SMALL);
        rig.assert_holds();
        rig.repair_node(1);
        rig.assert_mends();
    });
}
