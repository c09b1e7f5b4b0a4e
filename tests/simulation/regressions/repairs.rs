//! What a repair must do, and must leave alone.

use super::*;

#[test]
fn a_repair_syncs_what_a_killed_writer_left_before_it_calls_that_whole() {
    holds(&[
        Try(Put(0, 700), vec![KillInCommit(6)]),
        Do(Repair),
        PowerLoss,
    ]);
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
fn one_failed_read_of_a_marker_does_not_make_a_node_pass_for_another() {
    let repair = Try(QuickRepair, vec![At(0, 3, Mishap::Error)]);
    run_named(&History {
        layout: "exact",
        buckets: 0,
        without_claims: 0,
        packet_bytes: 24,
        padding: 0,
        format_1: false,
        within_budget: false,
        seed: 0,
        events: vec![Do(Put(0, 51)), Leave(2), Rot(0, Swap), repair],
    });
}

#[test]
fn a_quick_repair_keeps_the_bytes_that_can_still_be_read() {
    run_named(&History {
        layout: "rs:1+2",
        buckets: 0,
        without_claims: 0,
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
        without_claims: 0,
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
fn an_unconfirmed_node_that_loses_its_marker_does_not_become_a_witness() {
    let rebuilt = [Do(Put(0, 119)), Leave(0), Wipe(2), Do(Rebuild)];
    let events = [&rebuilt[..], &[RotMarker(2), Do(Repair)]].concat();
    holds_in("rs:1+2", false, &events);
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
fn a_bad_sector_among_a_shards_packets_does_not_hide_its_metadata() {
    let short = [Rot(0, BadSector), Wipe(1), Leave(2), Rot(0, Truncate)];
    let events = [&short[..], &[Rot(2, BadSector), Do(QuickRepair)]].concat();
    run_named(&History {
        packet_bytes: 24,
        format_1: true,
        within_budget: false,
        seed: 12272,
        ..History::of("rs:1+2", events)
    });
}

#[test]
fn a_read_past_the_longest_shard_names_the_bytes_that_are_lost_before_its_end_too() {
    let events = vec![
        RotMarker(2),
        Do(Batch(vec![(1, Some(1536)), (2, Some(26))])),
        Rot(4, Rename),
        Rot(5, Swap),
        Rot(0, Zero),
        Rot(1, BadSector),
        Leave(2),
        Rot(3, Flip),
        Do(Stream(1, 43177, Some(Box::new(RepairNode(2))))),
        RotMarker(5),
        RotMarker(0),
        Rot(3, Remove),
        Rot(4, Remove),
        Wipe(0),
        Rot(1, Truncate),
        Rot(3, Rename),
    ];
    run_named(&History {
        buckets: u32::MAX,
        packet_bytes: 24,
        padding: 4200,
        within_budget: false,
        seed: 0,
        ..History::of("mbr", events)
    });
}

#[test]
fn a_run_is_still_copied_after_the_damaged_copies_that_it_came_from_are_replaced() {
    let events = vec![
        Do(Put(0, 561)),
        Wipe(4),
        Try(Put(1, 160), vec![At(1, 18, Mishap::Misplaced)]),
        Try(Rebuild, vec![PowerCut(5)]),
        Rot(2, Flip),
        Wipe(3),
        Wipe(0),
        Rot(1, BadSector),
    ];
    run_named(&History {
        buckets: 51,
        packet_bytes: 8,
        padding: 4200,
        within_budget: false,
        seed: 0,
        ..History::of("regen:5,3,3,2", events)
    });
}

#[test]
fn a_clone_does_not_win_when_a_repair_takes_the_votes_of_nodes_without_markers() {
    let events = vec![
        Do(Put(0, 4481)),
        SaveFromClone(2, vec![(0, None), (0, Some(2900)), (1, Some(1121))]),
        PutBack(2),
        Leave(2),
        Do(RebuildCatalog),
        Wipe(4),
        RotMarker(0),
        RotMarker(1),
    ];
    run_named(&History {
        buckets: u32::MAX,
        packet_bytes: 56,
        seed: 2985,
        ..History::of("regen:5,3,3,2", events)
    });
}

#[test]
fn a_batch_with_nothing_to_write_still_names_an_unconfirmed_node() {
    let events = vec![
        Do(Put(0, 4)),
        Wipe(1),
        Leave(0),
        Do(RepairNode(1)),
        Return(0),
        Do(Resume(0, 3)),
    ];
    run_named(&History {
        without_claims: 4,
        packet_bytes: 1,
        within_budget: false,
        seed: 40130,
        ..History::of("rs:1+2", events)
    });
}

#[test]
fn a_repair_that_takes_a_vote_from_the_current_commit_does_not_go_back_to_an_earlier_one() {
    let events = vec![
        Do(Put(0, 0)),
        Try(Put(0, 361), vec![KillInCommit(1)]),
        Leave(0),
        Do(Repair),
        RotMarker(4),
        Rot(0, Rename),
        Rot(1, Truncate),
        Rot(0, Flip),
        Rot(1, Rename),
        Wipe(2),
    ];
    run_named(&History {
        buckets: u32::MAX,
        packet_bytes: 24,
        within_budget: false,
        seed: 10023,
        ..History::of("regen:5,3,3,2", events)
    });
}

#[test]
fn a_repair_that_finds_the_catalog_lost_has_changed_no_vote() {
    let events = vec![
        Do(Put(0, 681)),
        SaveFromClone(0, vec![(1, Some(2017))]),
        PutBack(0),
        RotMarker(0),
        Do(Batch(vec![(2, Some(1536)), (0, Some(152))])),
        Try(Delete(2), vec![At(4, 5, Mishap::Misplaced)]),
        Audit,
        Rot(0, Flip),
        Rot(1, Rename),
        Wipe(2),
        Wipe(3),
        Rot(4, Flip),
        Try(Repair, vec![Kill(6)]),
        Do(Put(0, 301)),
        Rot(1, Truncate),
        Rot(2, Grow),
        Rot(3, Grow),
        Try(Repair, vec![At(1, 0, Mishap::Vanish)]),
        Rot(2, BadSector),
        Rot(4, Rename),
        Wipe(5),
        Rot(0, Zero),
        Rot(1, Flip),
        Do(Repair),
        Try(Delete(2), vec![PowerCut(40)]),
        Rot(1, Grow),
    ];
    run_named(&History {
        without_claims: u32::MAX,
        packet_bytes: 24,
        padding: 4200,
        within_budget: false,
        seed: 16490,
        ..History::of("mbr", events)
    });
}

#[test]
fn a_listing_that_fails_beside_a_clones_disk_is_not_taken_for_another_process() {
    for call in 10..30 {
        let events = vec![
            SaveFromClone(1, vec![(1, Some(73)), (0, Some(1728))]),
            PutBack(1),
            Try(Repair, vec![At(4, call, Mishap::Error)]),
        ];
        run_named(&History {
            within_budget: false,
            ..History::of("mbr:5,2,2,1", events)
        });
    }
}

#[test]
fn a_write_goes_on_when_the_only_node_that_knew_of_a_new_matrix_leaves() {
    let first = vec![
        (0, Some(1176)),
        (1, Some(4705)),
        (0, Some(100_607)),
        (1, None),
    ];
    let second = vec![(1, Some(3920)), (1, Some(1139)), (0, Some(3920))];
    let events = vec![
        Try(Batch(first), vec![At(4, 9, Mishap::Error)]),
        Try(Rebuild, vec![Kill(6)]),
        Try(Batch(second), vec![At(0, 15, Mishap::Vanish)]),
    ];
    run_named(&History {
        buckets: u32::MAX,
        packet_bytes: 56,
        padding: 2100,
        within_budget: false,
        seed: 38630,
        ..History::of("mbr", events)
    });
}
