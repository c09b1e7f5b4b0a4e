//! Changes of a pool.

use crate::pool::Outcome;
use crate::pool::history::{Event, History, Op, Pace, Setting, Traits};
use crate::simulator::history::{Fault, Mishap};

/// On disks, with two sites to spare. The store has a packed object and a large one.
fn play(layout: &'static str, founders: usize, seed: u64, events: &[Event]) -> Outcome {
    history(layout, founders, seed, events).run()
}

fn setting(layout: &'static str, founders: usize, seed: u64) -> Setting {
    Setting {
        layout,
        founders,
        sites: founders + 2,
        buckets: 0,
        without_claims: 0,
        packet_bytes: 8,
        lists_every_site: false,
        waits_for_lock: true,
        keeps: false,
        seed,
    }
}

fn history(layout: &'static str, founders: usize, seed: u64, events: &[Event]) -> History {
    let setting = setting(layout, founders, seed);
    let first = run(Op::Batch(vec![(0, 300), (1, 5000)]));
    let events = [&[first], events].concat();
    History { setting, events }
}

fn run(op: Op) -> Event {
    Event::Do(0, op, Vec::new())
}

fn add(sites: u32) -> Op {
    Op::Add(sites, Traits::default())
}

/// Cuts `op` off at steps all along it, by a kill and a power loss in turn. Returns how often.
fn cut_off_all_along(founders: usize, before: &[Event], op: &Op, after: &[Event]) -> usize {
    let is_cut_off = |&turn: &usize| {
        let fault = [Fault::Kill, Fault::PowerCut][turn % 2](turn * (founders - 1));
        let events = [before, &[Event::Do(0, op.clone(), vec![fault])], after].concat();
        play("rs:2+2", founders, turn as u64, &events).cut_off > 0
    };
    (0..).take_while(is_cut_off).count()
}

#[test]
fn an_adding_that_was_cut_off_ends_in_a_process_that_was_not_given_the_nodes() {
    let again = Event::Do(1, add(0b110000), Vec::new());
    let opens_early = Event::Do(1, Op::Read, Vec::new());
    assert!(cut_off_all_along(4, &[opens_early], &add(0b110000), &[again]) > 10);
}

#[test]
fn one_write_after_a_removal_that_was_cut_off_lets_the_next_miss_a_node() {
    let after = [run(Op::Put(2, 50)), Event::Leave(0), run(Op::Put(2, 60))];
    assert!(cut_off_all_along(5, &[], &Op::Remove(1 << 4, Pace::ToTheEnd), &after) > 10);
}

#[test]
fn a_removal_of_more_than_w_dead_nodes_that_is_cut_off_loses_nothing_when_they_come_back() {
    let remove = Op::Remove(0b11, Pace::ToTheEnd);
    let before = [Event::Leave(0), Event::Leave(1)];
    assert!(cut_off_all_along(6, &before, &remove, &[Event::Return(0), Event::Return(1)]) > 10);
}

#[test]
fn a_rebalance_that_is_cut_off_lowers_no_margin() {
    let before = [run(add(0b110000)), run(Op::Put(2, 9000))];
    assert!(cut_off_all_along(4, &before, &Op::Rebalance(Pace::ToTheEnd), &[]) > 5);
}

#[test]
fn a_conversion_that_is_cut_off_keeps_the_lower_margin() {
    assert!(cut_off_all_along(5, &[], &Op::Convert("rs:3+2", Pace::ToTheEnd), &[]) > 10);
}

#[test]
fn shards_that_a_delete_missed_are_freed_after_w_is_lowered() {
    let events = [
        Event::Leave(1),
        run(Op::Batch(vec![(0, 10), (1, 10)])),
        Event::Return(1),
        run(Op::SetMaxAway(0)),
    ];
    assert_eq!(play("rs:1+2", 3, 0, &events).changes_of_w, 1);
}

#[test]
fn a_repair_leaves_the_matrix_of_a_node_that_a_spare_has_yet_to_take_over_from() {
    let notice = Event::Do(
        0,
        Op::Remove(1, Pace::ToTheEnd),
        vec![Fault::KillInCommit(6)],
    );
    for step in (0..120).step_by(15) {
        let repair = Event::Do(0, Op::Repair, vec![Fault::Kill(step)]);
        let outcome = play("regen:5,3,3,2", 6, 0, &[notice.clone(), repair]);
        assert_eq!((outcome.cut_off, outcome.removed_live), (1, 1));
    }
}

#[test]
fn an_intent_on_a_node_that_takes_no_writes_does_not_keep_the_former_members_in_force() {
    for step in 1..12 {
        let events = [
            Event::Do(0, Op::Put(2, 50), vec![Fault::KillInCommit(step)]),
            Event::RotMarker(0),
            run(add(0b110000)),
            Event::Leave(0),
            Event::Leave(2),
            run(Op::Remove(0b101, Pace::ToTheEnd)),
        ];
        assert_eq!(play("rs:2+2", 4, 0, &events).removed_dead, 2, "step {step}");
    }
}

#[test]
fn an_empty_store_that_loses_its_catalog_does_not_say_that_it_was_always_empty() {
    let mut history = history(
        "rs:2+2",
        4,
        0,
        &[
            Event::ExpireAll,
            Event::LoseCatalog(Vec::new()),
            Event::Wait(1),
        ],
    );
    history.setting.keeps = true;
    assert_eq!(history.run().rebuilt_catalogs, 1);
}

#[test]
fn a_conversion_does_not_call_an_extent_lost_that_a_rebalance_moves_while_it_is_read() {
    let setting = Setting {
        packet_bytes: 5,
        keeps: true,
        ..setting("rs:2+1", 3, 11592)
    };
    let events = vec![
        Event::Do(1, Op::Batch(vec![(0, 320)]), Vec::new()),
        run(Op::Put(1, 196)),
        Event::Leave(0),
        Event::Do(1, Op::Undo(2, 1), Vec::new()),
        Event::Return(0),
        Event::Do(1, add(0b1000), Vec::new()),
        Event::Do(
            1,
            Op::Remove(4, Pace::ToTheEnd),
            vec![Fault::At(1, 35, Mishap::ReadOnly)],
        ),
        Event::Do(1, Op::Undo(0, 4), Vec::new()),
        run(Op::Put(2, 1308)),
        Event::Wait(10000),
        Event::Do(1, Op::Undo(2, 1), Vec::new()),
        Event::Do(0, add(0b10100), vec![Fault::PowerCut(78)]),
        Event::Do(0, Op::Undo(1, 1), vec![Fault::Kill(80)]),
        Event::Both(
            [
                Op::Rebalance(Pace::ToTheEnd),
                Op::Convert("rs:2+2", Pace::ToTheEnd),
            ],
            Vec::new(),
            None,
        ),
    ];
    let outcome = History { setting, events }.run();
    assert_eq!(outcome.overlapping, 1);
}

#[test]
fn a_new_node_is_no_witness_under_the_former_rule_that_a_lost_commit_keeps_in_force() {
    let setting = Setting {
        sites: 5,
        packet_bytes: 5,
        lists_every_site: true,
        waits_for_lock: false,
        keeps: true,
        ..setting("rs:1+2", 4, 27303)
    };
    let events = vec![
        Event::Do(0, Op::Remove(4, Pace::ToTheEnd), vec![Fault::Kill(138)]),
        Event::PutBack(2),
        run(add(0b10000)),
        Event::Do(0, Op::Undo(2, 2), vec![Fault::At(1, 28, Mishap::Torn)]),
        Event::Do(0, Op::Remove(1, Pace::ToTheEnd), vec![Fault::PowerCut(85)]),
        run(add(0b101)),
        run(Op::Delete(0)),
        run(Op::Remove(12, Pace::ToTheEnd)),
        Event::Do(1, Op::Undo(2, 2), vec![Fault::PowerCut(41)]),
        Event::Do(0, add(0b100), vec![Fault::At(0, 9, Mishap::Lost)]),
    ];
    assert_eq!(History { setting, events }.run().added, 3);
}

#[test]
fn a_conversion_does_not_call_a_pack_lost_whose_object_becomes_a_kept_version_meanwhile() {
    let setting = Setting {
        sites: 7,
        buckets: 55,
        packet_bytes: 24,
        keeps: true,
        ..setting("exact", 6, 9226)
    };
    let convert = Op::Convert("rs:2+1", Pace::ToTheEnd);
    let events = vec![
        run(Op::Batch(vec![(0, 1315), (1, 511)])),
        Event::Do(0, Op::Purge(1), vec![Fault::At(1, 5, Mishap::Error)]),
        run(Op::Put(2, 682)),
        Event::Both([convert, Op::Stream(0, 2006)], Vec::new(), None),
    ];
    assert_eq!(History { setting, events }.run().overlapping, 1);
}

#[test]
fn a_new_node_whose_marker_was_torn_can_be_removed_once_its_site_is_added_again() {
    let setting = Setting {
        packet_bytes: 5,
        keeps: true,
        ..setting("rs:4+2", 7, 36728)
    };
    let faults = vec![Fault::KillInCommit(20), Fault::At(8, 1, Mishap::Torn)];
    let events = vec![
        Event::Do(1, Op::Batch(vec![(0, 45), (1, 440)]), Vec::new()),
        run(Op::Remove(0b10000, Pace::OneExtent)),
        Event::Do(0, add(0b110000000), faults),
        Event::Do(1, add(0b110000000), Vec::new()),
    ];
    assert!(History { setting, events }.run().added >= 2);
}

#[test]
fn the_place_of_a_node_is_not_used_again_before_its_removal_is_durable() {
    let setting = Setting {
        packet_bytes: 1,
        ..setting("rs:2+3", 7, 37106)
    };
    let events = vec![
        Event::Do(1, Op::Batch(vec![(0, 39), (1, 67)]), Vec::new()),
        Event::Do(
            0,
            Op::Remove(0b1000000, Pace::ToTheEnd),
            vec![Fault::KillInCommit(24)],
        ),
        Event::Do(
            1,
            Op::Rebalance(Pace::Cancelled(0)),
            vec![Fault::At(1, 28, Mishap::Error)],
        ),
        Event::Do(
            0,
            add(0b11000000),
            vec![Fault::Kill(125), Fault::PowerCut(9)],
        ),
    ];
    assert_eq!(History { setting, events }.run().cut_off, 2);
}

#[test]
fn an_empty_object_that_a_rebuilt_catalog_brings_back_can_be_converted() {
    let setting = Setting {
        sites: 6,
        packet_bytes: 5,
        lists_every_site: true,
        waits_for_lock: false,
        ..setting("msr:2+2", 5, 49249)
    };
    let events = vec![
        Event::Do(1, Op::Stream(2, 0), vec![Fault::Kill(16)]),
        Event::Do(1, Op::Convert("mbr:5,2,2,1", Pace::ToTheEnd), Vec::new()),
        Event::LoseCatalog(Vec::new()),
    ];
    assert_eq!(History { setting, events }.run().converted, 1);
}
