//! A node that is rebuilt from one that had missed writes must not vouch for the store.

use lrrc::{Error, NodeState, RepairOptions};

use crate::common::{Image, node};
use crate::rig::{LARGE, LAYOUTS, Rig, SMALL, for_each};

/// Node 1 has missed two writes, node 2 is blank, and the rest are away. Returns those.
fn left_with_a_node_that_is_behind(rig: &mut Rig, size: usize) -> Vec<(usize, Image)> {
    rig.put("name", size);
    let first = rig.take_away(1);
    rig.put("name", size);
    rig.put("name", size);
    rig.bring_back(1, &first);
    rig.lose(2);
    let rest = rig.numbers().skip(2);
    rest.map(|number| (number, rig.take_away(number))).collect()
}

#[track_caller]
fn assert_takes_no_write(rig: &Rig) {
    for outcome in [
        rig.reopened().put("name", "newest").map(drop),
        rig.reopened().delete("name").map(drop),
    ] {
        let is_refused = matches!(
            outcome,
            Err(Error::NodesUnavailable {
                undecided: false,
                ..
            })
        );
        assert!(is_refused, "{outcome:?}");
    }
}

#[test]
fn a_node_rebuilt_from_too_few_takes_no_write_until_the_rest_return() {
    for_each(LAYOUTS, |layout| {
        for_each([SMALL, LARGE], |&size| {
            let mut rig = Rig::new(layout);
            let rest = left_with_a_node_that_is_behind(&mut rig, size);
            let report = rig.repair_node(2);
            assert_eq!(rig.state(2), NodeState::Unconfirmed);
            if *layout == "rs:1+2" {
                assert_eq!(report.nodes[&node(2)].shards_rebuilt, 1);
                assert_eq!(rig.only(&[2]).get("name").unwrap().len(), size);
            }
            assert!(!rig.reopened().list("").unwrap().complete);
            assert_takes_no_write(&rig);

            for (number, files) in &rest {
                rig.bring_back(*number, files);
            }
            rig.assert_holds();
            rig.assert_mends();
            rig.put("name", size);
            rig.assert_mends();
        });
    });
}

#[test]
fn once_the_rest_are_rebuilt_by_name_a_write_stands_even_if_they_turn_up() {
    for_each([SMALL, LARGE], |&size| {
        let mut rig = Rig::new("rs:1+2");
        let rest = left_with_a_node_that_is_behind(&mut rig, size);
        rig.repair_node(2);
        assert_takes_no_write(&rig);
        rig.repair_node(3);
        rig.put("name", size);
        rig.assert_mends();

        rig.bring_back(3, &rest[0].1);
        rig.assert_holds();
        rig.repair_node(3);
        rig.assert_mends();
    });
}

#[test]
fn a_node_rebuilt_from_enough_witnesses_counts_at_once() {
    for_each(&LAYOUTS[..3], |layout| {
        let mut rig = Rig::filled(layout);
        rig.lose(2);
        let last = rig.take_away(6);
        let options = RepairOptions::new().nodes([node(2)]);
        assert!(rig.store.repair(&options).unwrap().is_complete());
        assert_eq!(rig.state(2), NodeState::Online);
        rig.put("small", SMALL);
        rig.bring_back(6, &last);
        rig.assert_mends();
    });
}

#[test]
fn each_node_in_turn_misses_a_write_and_a_delete() {
    for_each(LAYOUTS, |layout| {
        let mut rig = Rig::filled(layout);
        for number in rig.numbers() {
            let files = rig.take_away(number);
            rig.put("small", SMALL);
            rig.delete(&crate::rig::long_name(3 + number));
            rig.bring_back(number, &files);
            rig.assert_holds();
        }
        rig.assert_mends();
    });
}
