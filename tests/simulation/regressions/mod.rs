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

/// Plays `events` with enough seeds that their rot meets each file, also in format 1 and on buckets.
fn holds_in(layout: &'static str, format_1: bool, events: &[Event]) {
    for (buckets, seed) in [0, !0].into_iter().cycle().zip(0..40) {
        run_named(&History {
            buckets,
            seed,
            format_1,
            within_budget: false,
            ..History::of(layout, events.to_vec())
        });
    }
}

#[test]
fn one_false_name_is_outvoted_also_where_a_write_needs_every_node() {
    for harm in [Forge, Rename] {
        holds_in("rs:2+1", true, &[Rot(0, harm)]);
        holds_in("rs:2+1", false, &[Rot(0, Truncate), Rot(0, harm)]);
    }
}

#[test]
fn one_false_name_in_format_1_hides_nothing_while_a_node_is_away() {
    holds_in("rs:1+2", true, &[Leave(0), Rot(2, Forge), Do(Put(0, 9))]);
}

#[test]
fn a_catalog_is_not_rebuilt_without_witnesses_while_a_node_is_away() {
    let events = [Do(Put(0, 9)), Wipe(1), Leave(2), Do(RebuildCatalog)];
    holds_in("rs:1+2", false, &events);
}

#[test]
fn a_rebuilt_catalog_does_not_keep_what_the_old_one_showed_dead() {
    let missed = [Do(Put(0, 16)), Leave(0), Do(Delete(0)), Return(0)];
    holds(&[&missed[..], &[Do(RebuildCatalog)]].concat());
}

#[test]
fn a_shard_under_a_wrong_name_in_a_bucket_is_moved_back() {
    let events = [Do(Put(0, 805)), Rot(2, Flip), Rot(0, Rename), Wipe(1)];
    holds_in("rs:1+2", false, &events);
}

#[test]
fn a_commit_that_a_clones_has_overwritten_is_damage_and_no_vote() {
    let cloned = SaveFromClone(1, vec![(0, Some(76)), (0, Some(82))]);
    let events = [Do(Put(0, 374)), cloned, PutBack(1), Rot(0, Swap)];
    for seed in 0..60 {
        run_named(&History {
            seed,
            ..History::of("exact", [&events[..], &[Do(Delete(0))]].concat())
        });
    }
}

#[test]
fn a_write_on_a_migration_that_only_a_rebuilt_node_has_can_be_cut_off() {
    for step in 0..60 {
        let rebuilt = Try(Rebuild, vec![KillInCommit(1)]);
        let events = vec![Wipe(0), rebuilt, Try(Delete(0), vec![Kill(step)])];
        run_named(&History {
            format_1: true,
            ..History::of("rs:4+2", events)
        });
    }
}

#[test]
fn an_unconfirmed_node_that_loses_its_marker_does_not_become_a_witness() {
    let rebuilt = [Do(Put(0, 119)), Leave(0), Wipe(2), Do(Rebuild)];
    let events = [&rebuilt[..], &[RotMarker(2), Do(Repair)]].concat();
    holds_in("rs:1+2", false, &events);
}

#[test]
fn a_migration_waits_for_a_node_that_may_have_an_objects_name() {
    let events = [Leave(2), Rot(0, BadSector), Rot(1, BadSector), Do(Repair)];
    holds_in("rs:1+2", true, &events);
}

#[test]
fn a_catalog_that_is_rebuilt_after_a_killed_write_names_only_what_is_durable() {
    for (killed, cut) in (0..60).step_by(5).flat_map(|k| [(k, 40), (k, 70)]) {
        let write = Try(Put(0, 43), vec![Kill(killed)]);
        let events = vec![
            Do(Put(0, 81)),
            write,
            Try(RebuildCatalog, vec![PowerCut(cut)]),
        ];
        run_named(&History::of("rs:4+2", events));
    }
}

#[test]
fn an_object_that_is_migrated_without_its_name_gets_it_back_from_a_misnamed_shard() {
    let events = [Rot(1, Swap), Rot(2, Rename), Wipe(0)];
    holds_in("rs:1+2", true, &events);
}

#[test]
fn a_run_whose_only_copy_has_a_bad_label_can_be_copied() {
    for seed in 0..40 {
        let events = vec![Do(Put(0, 9)), Wipe(0), Wipe(1), Rot(2, Flip)];
        run_named(&History {
            seed,
            padding: 4200,
            within_budget: false,
            ..History::of("rs:1+2", events)
        });
    }
}

#[test]
fn a_repair_does_not_spread_the_name_of_a_clones_damaged_commit() {
    let cloned = [
        Do(Put(0, 983)),
        SaveFromClone(0, vec![(0, None)]),
        PutBack(0),
    ];
    let repaired = [Wipe(4), Wipe(5), Rot(0, Grow), Do(Repair), PutBack(0)];
    holds_in("exact", false, &[&cloned[..], &repaired].concat());
}

#[test]
fn a_repair_does_not_make_final_a_commit_that_the_nodes_away_would_outvote() {
    let cloned = SaveFromClone(0, vec![(0, Some(99))]);
    let short = [Wipe(3), Leave(4), Wipe(5), Leave(1), Do(Rebuild)];
    let events = [&[Do(Put(0, 700)), cloned, PutBack(0)], &short[..]].concat();
    holds_in("exact", false, &events);
}

#[test]
fn a_node_that_is_rebuilt_in_format_1_is_no_witness_of_deletes() {
    let rebuilt = |node| [Wipe(node), Do(RepairNode(node))];
    let events = [
        &[Leave(0), Leave(5)],
        &rebuilt(2)[..],
        &rebuilt(3),
        &[Wipe(4)],
    ];
    holds_in("exact", true, &events.concat());
}

#[test]
fn a_batch_finishes_a_migration_before_it_calls_an_object_settled() {
    for step in 40..90 {
        let killed = Try(Put(0, 700), vec![Kill(step)]);
        run_named(&History {
            format_1: true,
            ..History::of("mbr", vec![killed, Do(Resume(0, 1)), Leave(0)])
        });
    }
}

#[test]
fn the_margin_of_a_format_1_store_counts_the_shards_of_an_empty_object() {
    run_named(&History {
        format_1: true,
        packet_bytes: 5,
        seed: 36621,
        ..History::of("rs:1+2", vec![Audit])
    });
}

#[test]
fn the_loss_of_a_commit_that_was_never_acknowledged_loses_no_catalog() {
    let killed = [
        Do(Put(0, 65)),
        Leave(0),
        Try(Delete(0), vec![KillInCommit(1)]),
    ];
    let rebuilt = [Wipe(2), Do(RepairNode(2)), Wipe(3), Do(RepairNode(3))];
    let harmed = [Leave(1), Rot(2, Truncate), Rot(3, Flip)];
    holds_in("rs:4+2", false, &[&killed[..], &rebuilt, &harmed].concat());
}

#[test]
fn a_renamed_commit_counts_beside_an_earlier_one_that_a_power_loss_brought_back() {
    let harms = [Rot(0, Truncate), Rot(0, Rename), Rot(2, Rename)];
    run_named(&History {
        packet_bytes: 24,
        padding: 2100,
        within_budget: false,
        seed: 3983,
        ..History::of(
            "exact",
            [&[Do(Put(0, 1920)), PowerLoss], &harms[..]].concat(),
        )
    });
}
