//! Histories that once broke a promise, or that chance would take too long to draw.

use crate::search::run_named;
use crate::simulator::History;
use crate::simulator::history::{Event, Event::*, Fault::*, Harm::*, Mishap, Op::*};

/// Plays `events` on six disks and on six buckets, in each kind of layout, with a few seeds.
fn holds(events: &[Event]) {
    for layout in ["exact", "mbr", "rs:4+2"] {
        for (buckets, seed) in [0, 0, 0, !0].into_iter().cycle().zip(0..16) {
            run_named(&History {
                layout,
                buckets,
                packet_bytes: 24,
                within_budget: true,
                seed,
                events: events.to_vec(),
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
        within_budget: false,
        seed: 1,
        events: [&writes[..], &rot].concat(),
    });
}
