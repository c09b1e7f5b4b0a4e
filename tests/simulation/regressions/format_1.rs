//! Stores of format 1, and their migration.

use super::*;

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

#[test]
fn one_false_name_in_format_1_hides_nothing_while_a_node_is_away() {
    holds_in("rs:1+2", true, &[Leave(0), Rot(2, Forge), Do(Put(0, 9))]);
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
fn a_migration_waits_for_a_node_that_may_have_an_objects_name() {
    let events = [Leave(2), Rot(0, BadSector), Rot(1, BadSector), Do(Repair)];
    holds_in("rs:1+2", true, &events);
}

#[test]
fn an_object_that_is_migrated_without_its_name_gets_it_back_from_a_misnamed_shard() {
    let events = [Rot(1, Swap), Rot(2, Rename), Wipe(0)];
    holds_in("rs:1+2", true, &events);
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
fn the_margin_of_a_format_1_store_counts_only_nodes_that_have_committed() {
    let audits = std::iter::repeat_n(Audit, 12);
    let events = Vec::from_iter([Rot(1, Remove)].into_iter().chain(audits));
    holds_in("rs:1+2", true, &events);
}

#[test]
fn a_node_that_is_rebuilt_from_one_that_missed_a_delete_does_not_outvote_it() {
    let events = vec![Wipe(0), Leave(1), Do(Rebuild)];
    run_named(&History {
        packet_bytes: 56,
        padding: 700,
        format_1: true,
        within_budget: false,
        seed: 4066,
        ..History::of("rs:1+2", events)
    });
}

#[test]
fn a_repair_syncs_the_shards_that_a_killed_one_left_on_a_node_without_a_catalog() {
    for step in 20..70 {
        let away = [Leave(0), Leave(1), Leave(4)];
        let killed = [Wipe(2), Wipe(6), Try(Rebuild, vec![Kill(step)])];
        run_named(&History {
            packet_bytes: 56,
            format_1: true,
            within_budget: false,
            seed: step as u64,
            ..History::of("exact:8,3,2,2", [away, killed].concat())
        });
    }
}

#[test]
fn a_write_syncs_the_markers_that_a_killed_migration_left() {
    for (step, seed) in (30..45).flat_map(|step| [(step, 0), (step, 1)]) {
        let writes = [Try(Put(0, 21), vec![Kill(step)]), Do(Put(0, 7))];
        let events = [&writes[..], &[Wipe(1), PowerLoss, Leave(0)]].concat();
        run_named(&History {
            packet_bytes: 5,
            padding: 2100,
            format_1: true,
            seed,
            ..History::of("rs:1+2", events)
        });
    }
}
