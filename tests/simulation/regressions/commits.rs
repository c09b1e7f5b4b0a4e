//! Which commit is current, and which writes it must keep.

use super::*;

/// Harms nodes 1 to 5 in turn, each put right by `repairs` before the next.
fn wear_out(harm: fn(usize) -> Event, repairs: fn(usize) -> Vec<Event>) -> Vec<Event> {
    let turn = |node| [vec![harm(node)], repairs(node)].concat();
    (1..6).flat_map(turn).collect()
}

#[test]
fn a_batch_syncs_what_it_skips_as_settled() {
    let killed = Try(Put(0, 700), vec![KillInCommit(6)]);
    holds(&[killed, Do(Resume(0, 700)), PowerLoss]);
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
        without_claims: 0,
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
        without_claims: 0,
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
fn one_false_name_is_outvoted_also_where_a_write_needs_every_node() {
    for harm in [Forge, Rename] {
        holds_in("rs:2+1", true, &[Rot(0, harm)]);
        holds_in("rs:2+1", false, &[Rot(0, Truncate), Rot(0, harm)]);
    }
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

#[test]
fn a_node_that_is_rebuilt_from_a_clone_gives_only_bytes_that_were_written() {
    let clone = SaveFromClone(1, vec![(0, Some(20))]);
    let events = [Leave(2), clone, PutBack(1), Wipe(0), Do(Rebuild), Wipe(1)];
    holds_in("rs:1+2", false, &events);
}

#[test]
fn a_settled_object_outlasts_the_only_node_that_had_its_commit() {
    let events = vec![
        Try(Put(1, 1176), vec![Kill(128)]),
        Try(RepairNode(1), vec![PowerCut(12)]),
        Try(Resume(1, 2552), vec![At(1, 10, Mishap::Vanish)]),
    ];
    run_named(&History {
        packet_bytes: 56,
        format_1: true,
        within_budget: false,
        seed: 58652,
        ..History::of("mbr", events)
    });
}

#[test]
fn a_clones_commit_under_a_false_name_loses_nothing_beside_the_clone() {
    let events = vec![
        Do(Put(0, 4)),
        SaveFromClone(2, vec![(0, Some(73)), (0, Some(36))]),
        Do(Batch(vec![(0, None); 3])),
        PutBack(2),
        Rot(0, Swap),
        Rot(0, Rename),
        Do(Batch(vec![(0, Some(16)), (0, Some(13))])),
    ];
    run_named(&History {
        packet_bytes: 1,
        padding: 700,
        seed: 54090,
        ..History::of("exact", events)
    });
}

#[test]
fn an_overwritten_commit_stays_mere_damage_beside_a_later_one_that_is_torn() {
    let events = vec![
        SaveFromClone(3, vec![(0, None), (0, Some(83)), (0, Some(2))]),
        Do(Delete(0)),
        PutBack(3),
        Do(Repair),
        Rot(0, Swap),
        Try(Put(0, 29), vec![Kill(46)]),
        Do(Put(0, 7)),
    ];
    run_named(&History {
        packet_bytes: 1,
        padding: 4200,
        format_1: true,
        seed: 1990,
        ..History::of("rs:4+2", events)
    });
}

#[test]
fn a_clones_commit_that_a_repair_removed_stays_gone_after_a_power_loss() {
    let events = vec![
        Rot(1, Forge),
        Do(Batch(vec![(1, Some(512)), (2, Some(164))])),
        Do(Delete(1)),
        SaveFromClone(0, vec![(1, None), (2, Some(583))]),
        Do(Delete(2)),
        PutBack(0),
        SaveFromClone(2, vec![(0, Some(20)), (1, Some(679))]),
        Do(Rebuild),
        PutBack(2),
        Try(Delete(1), vec![PowerCut(5)]),
        Rot(0, Grow),
        Do(Delete(2)),
    ];
    run_named(&History {
        buckets: 153,
        packet_bytes: 8,
        padding: 0,
        format_1: true,
        seed: 0,
        ..History::of("mbr", events)
    });
}

#[test]
fn a_repair_that_follows_a_clone_until_it_fails_loses_nothing() {
    let events = vec![
        Do(Put(0, 1728)),
        Do(Put(2, 648)),
        RotMarker(0),
        Rot(0, Swap),
        SaveFromClone(2, vec![(2, Some(130)), (0, Some(144))]),
        PutBack(2),
        Wipe(4),
        Rot(2, Remove),
        Leave(3),
        Try(QuickRepair, vec![At(2, 18, Mishap::Error)]),
    ];
    run_named(&History {
        packet_bytes: 24,
        padding: 4200,
        within_budget: false,
        ..History::of("mbr:5,2,2,1", events)
    });
}

#[test]
fn a_false_name_that_two_nodes_share_and_a_clone_lists_is_no_lost_commit() {
    let events = vec![
        Do(Put(0, 65)),
        Rot(2, Rename),
        Rot(3, Rename),
        SaveFromClone(1, vec![(1, None), (0, None)]),
        PutBack(1),
    ];
    run_named(&History {
        padding: 700,
        seed: 9709,
        ..History::of("exact", events)
    });
}
