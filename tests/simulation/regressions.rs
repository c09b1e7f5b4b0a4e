//! Histories that once broke a promise, or that chance would take too long to draw.

use crate::search::run_named;
use crate::simulator::History;
use crate::simulator::history::{Event, Event::*, Fault::*, Harm::*, Mishap, Op::*};

/// Plays `events` on six disks and on six buckets, in each kind of layout, with a few seeds.
fn holds(events: &[Event]) {
    for layout in ["exact", "mbr", "rs:4+2"] {
        for (buckets, seed) in [0, 0, 0, !0].into_iter().cycle().zip(0..8) {
            run_named(&History {
                buckets,
                seed,
                ..History::of(layout, events.to_vec())
            });
        }
    }
}

/// Harms nodes 1 to 5 in turn, each put right by `repairs` before the next.
fn wear_out(harm: fn(usize) -> Event, repairs: fn(usize) -> Vec<Event>) -> Vec<Event> {
    let turn = |node| [vec![harm(node)], repairs(node)].concat();
    (1..6).flat_map(turn).collect()
}

#[test]
fn a_repair_syncs_what_a_killed_writer_left_before_it_calls_that_whole() {
    holds(&[
        Try(Put(0, 700), vec![KillInCommit(6)]),
        Do(Repair),
        PowerLoss,
    ]);
}

#[test]
fn a_batch_syncs_what_it_skips_as_settled() {
    let killed = Try(Put(0, 700), vec![KillInCommit(6)]);
    holds(&[killed, Do(Resume(0, 700)), PowerLoss]);
}

#[test]
fn a_repair_sees_the_files_of_a_node_that_passed_for_blank() {
    holds(&[
        Do(Put(0, 50)),
        RotMarker(0),
        Rot(0, Truncate),
        Rot(0, Zero),
        Do(Delete(0)),
    ]);
}

#[test]
fn a_repair_removes_the_draft_of_a_marker() {
    holds(&[
        Do(Put(0, 455)),
        Try(Delete(0), vec![Kill(46)]),
        Do(Put(0, 9)),
    ]);
}

#[test]
fn a_commit_known_only_to_an_absent_node_outlasts_rot_on_the_others() {
    let start = [Try(Put(0, 50), vec![KillInCommit(1)]), Leave(0)];
    let wear = wear_out(|node| Rot(node, Truncate), |_| vec![Do(Repair)]);
    holds(&[&start, &wear[..], &[Return(0)]].concat());
}

#[test]
fn a_commit_known_only_to_an_absent_node_outlasts_interrupted_rebuilds() {
    let start = [Try(Put(0, 700), vec![KillInCommit(1)]), Leave(0)];
    // Killed with the marker written and the shard begun.
    let twice = |node| vec![Try(RepairNode(node), vec![Kill(7)]), Do(RepairNode(node))];
    holds(&[&start, &wear_out(Wipe, twice)[..], &[Return(0)]].concat());
}

#[test]
fn a_commit_known_only_to_an_old_copy_outlasts_the_rebuilding_of_every_node() {
    let killed = Try(Put(0, 700), vec![KillInCommit(1)]);
    let start = [Do(Put(0, 700)), killed, Save(0), Wipe(0), Do(RepairNode(0))];
    let wear = wear_out(Wipe, |node| vec![Do(RepairNode(node))]);
    holds(&[&start, &wear[..], &[PutBack(0)]].concat());
}

#[test]
fn one_failed_read_of_a_marker_does_not_make_a_node_pass_for_another() {
    let repair = Try(QuickRepair, vec![At(0, 3, Mishap::Error)]);
    run_named(&History {
        layout: "exact",
        buckets: 0,
        packet_bytes: 24,
        padding: 0,
        format_1: false,
        within_budget: false,
        seed: 0,
        events: vec![Do(Put(0, 51)), Leave(2), Rot(0, Swap), repair],
    });
}

#[test]
fn a_lost_newer_version_on_a_node_that_passed_for_blank_comes_to_light() {
    let writes = [Do(Put(0, 13)), RotMarker(2), Do(Put(0, 17))];
    let rot = [
        Rot(0, Flip),
        Rot(1, Flip),
        Rot(2, Flip),
        Wipe(0),
        Rot(1, Zero),
        RotMarker(1),
    ];
    run_named(&History {
        layout: "rs:1+2",
        buckets: !0,
        packet_bytes: 8,
        padding: 0,
        format_1: false,
        within_budget: false,
        seed: 1,
        events: [&writes[..], &rot].concat(),
    });
}

#[test]
fn an_old_copy_of_a_node_after_a_delete_loses_nothing() {
    run_named(&History {
        layout: "rs:2+3",
        buckets: 0,
        packet_bytes: 24,
        padding: 0,
        format_1: false,
        within_budget: true,
        seed: 61888,
        events: vec![
            Do(Put(0, 461)),
            Try(Put(2, 168), vec![At(4, 6, Mishap::Torn)]),
            Scatter(1),
            Try(Put(0, 96), vec![PowerCut(29)]),
            Try(Repair, vec![Kill(17)]),
            Rot(1, Truncate),
            Try(Put(0, 147), vec![At(1, 16, Mishap::Full)]),
            Scatter(2),
            Save(0),
            Try(Stream(1, 111, Some(Put(2, 223).into())), vec![PowerCut(13)]),
            Try(
                Batch(vec![(0, Some(134)), (1, Some(48))]),
                vec![Kill(15), Kill(5), At(2, 6, Mishap::Error)],
            ),
            Try(Delete(2), vec![At(3, 33, Mishap::Full)]),
            Try(
                Delete(0),
                vec![
                    Kill(54),
                    At(4, 12, Mishap::Misplaced),
                    At(0, 4, Mishap::Error),
                ],
            ),
            Try(
                Delete(2),
                vec![At(4, 32, Mishap::Misplaced), At(1, 20, Mishap::Torn)],
            ),
            PutBack(0),
        ],
    });
}

#[test]
fn a_quick_repair_keeps_the_bytes_that_can_still_be_read() {
    run_named(&History {
        layout: "rs:1+2",
        buckets: 0,
        packet_bytes: 100,
        padding: 0,
        format_1: false,
        within_budget: false,
        seed: 2149,
        events: vec![
            Do(Put(0, 300)),
            Do(Resume(0, 185)),
            RotMarker(0),
            Return(0),
            Rot(2, Swap),
            Rot(0, BadSector),
            Rot(1, Flip),
            Rot(2, Flip),
            Rot(0, Flip),
            Rot(1, Flip),
            Rot(2, Flip),
            Rot(0, Zero),
            Try(Repair, vec![At(1, 9, Mishap::Lost)]),
            Rot(2, Flip),
            Rot(0, Zero),
            Wipe(1),
            Rot(2, Zero),
            Rot(0, Truncate),
            Do(QuickRepair),
            Scatter(0),
            Scatter(0),
        ],
    });
}

#[test]
fn a_repair_of_buckets_leaves_no_work_undone() {
    run_named(&History {
        layout: "rs:1+2",
        buckets: 101,
        packet_bytes: 5,
        padding: 0,
        format_1: false,
        within_budget: false,
        seed: 23846,
        events: vec![
            Do(Put(0, 16)),
            Try(Delete(0), vec![At(1, 26, Mishap::Torn)]),
            Try(
                Put(0, 0),
                vec![
                    PowerCut(20),
                    At(2, 14, Mishap::Error),
                    At(1, 20, Mishap::Misplaced),
                ],
            ),
            Return(2),
            Do(Resume(0, 10)),
            Rot(0, Swap),
            Rot(1, Flip),
            Rot(2, Grow),
            Rot(0, Flip),
            Try(Repair, vec![At(1, 30, Mishap::Error), Kill(47)]),
            Rot(1, BadSector),
            RotMarker(1),
            Do(Rebuild),
            Rot(0, Flip),
            Save(0),
            Save(0),
            RotMarker(2),
            Rot(0, Remove),
            RotMarker(0),
        ],
    });
}

#[test]
fn a_node_rebuilt_from_one_stale_witness_takes_no_write() {
    let missed = [
        Do(Put(0, 9)),
        Leave(0),
        Do(Put(0, 9)),
        Do(Put(1, 9)),
        Return(0),
    ];
    let rebuilt = [
        Wipe(1),
        Leave(2),
        Do(RepairNode(1)),
        Do(Put(0, 9)),
        Return(2),
        Do(Repair),
    ];
    run_named(&History {
        within_budget: false,
        ..History::of("rs:1+2", [&missed[..], &rebuilt].concat())
    });
}

#[test]
fn a_write_that_was_cut_off_does_not_replace_what_was_called_settled_after_it() {
    let killed = Try(Put(0, 90), vec![KillInCommit(1)]);
    holds(&[
        Do(Put(0, 20)),
        killed,
        Leave(0),
        Do(Resume(0, 9)),
        Return(0),
    ]);
}

#[test]
fn the_margin_of_a_format_1_store_allows_for_a_clone_among_its_nodes() {
    let events = vec![
        SaveFromClone(0, vec![(1, Some(4))]),
        PutBack(0),
        RotMarker(0),
        Audit,
    ];
    run_named(&History {
        format_1: true,
        packet_bytes: 1,
        buckets: 74,
        seed: 56713,
        ..History::of("rs:1+2", events)
    });
}
