//! Which layouts are worth choosing.

use lrrc_code::Layout;

use crate::support::*;

fn costs(layout: Layout) -> [f64; 3] {
    let cost = layout.repair_cost();
    [layout.overhead(), cost.read, cost.moved]
}

#[test]
fn no_layout_beats_a_choice_and_a_choice_matches_every_other() {
    let rs = (1..16).flat_map(|k| (1..16).map(move |m| layout(&format!("rs:{k}+{m}"))));
    let others = ["exact", "mbr", "regen"]
        .map(|name| accepted(name, 16))
        .concat();
    let all = Vec::from_iter(rs.chain(others).chain(accepted_msr()));
    for (nodes, losses) in [
        (2, 1),
        (3, 2),
        (6, 1),
        (6, 2),
        (6, 3),
        (9, 3),
        (12, 4),
        (14, 4),
        (16, 6),
    ] {
        let choices = Layout::choices(nodes, losses);
        let fits = |layout: &Layout| layout.n() == nodes && nodes - layout.k() >= losses;
        assert!(choices.iter().all(|choice| fits(&choice.layout)));
        assert!(choices.is_sorted_by_key(|choice| choice.layout.overhead()));
        let chosen = Vec::from_iter(choices.iter().map(|choice| (choice, costs(choice.layout))));
        for &other in all.iter().filter(|layout| fits(layout)) {
            let theirs = costs(other);
            for (choice, ours) in &chosen {
                let is_beaten = theirs != *ours && theirs.iter().zip(ours).all(|(a, b)| a <= b);
                assert!(!is_beaten, "{other} beats {}", choice.layout);
            }
            if theirs[0] <= (losses + 1) as f64 {
                let mut as_small = chosen.iter().filter(|(_, ours)| ours[0] <= theirs[0]);
                assert!(
                    as_small
                        .clone()
                        .any(|(choice, ours)| choice.reads_least && ours[1] <= theirs[1])
                );
                assert!(as_small.any(|(choice, ours)| choice.moves_least && ours[2] <= theirs[2]));
            }
        }
    }
}

#[test]
fn there_is_a_choice_exactly_when_some_node_is_left() {
    for (nodes, losses, any) in [
        (256, 255, true),
        (256, 1, true),
        (257, 1, false),
        (4, 4, false),
        (4, 0, false),
        (0, 9, false),
    ] {
        assert_eq!(
            !Layout::choices(nodes, losses).is_empty(),
            any,
            "{nodes} {losses}"
        );
    }
}

#[test]
fn the_older_layouts_cost_what_their_helpers_read_and_send() {
    assert_eq!(costs(layout("exact")), [3.0, 1.5, 1.0]);
    assert_eq!(costs(layout("mbr"))[1..], [3.0, 1.0]);
    assert_eq!(costs(layout("rs:10+4")), [1.4, 10.0, 10.0]);
}
