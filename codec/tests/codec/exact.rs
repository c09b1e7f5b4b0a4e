//! Exact repair: the paper's (6,3,2,1) code, and the same idea at any size.

use lrrc_code::{Code, CodeError, Fallback};

use crate::reference::any_k_decode;
use crate::support::*;

#[test]
fn the_default_code_has_the_papers_matrices() {
    let frozen = [
        [1, 0, 0, 0, 0, 1, 0, 0],
        [0, 0, 1, 0, 0, 0, 0, 1],
        [27, 28, 18, 20, 28, 27, 20, 18],
        [27, 28, 0, 0, 0, 0, 18, 20],
        [28, 27, 0, 0, 0, 0, 20, 18],
        [7, 7, 0, 0, 0, 0, 6, 6],
    ];
    assert_eq!(matrices(&code("exact")), frozen);
}

#[test]
fn larger_codes_store_rows_and_columns_of_the_stripe() {
    let frozen = [
        [1, 0, 0, 0, 0, 1, 0, 0],
        [0, 0, 1, 0, 0, 0, 0, 1],
        [3, 0, 2, 0, 0, 3, 0, 2],
        [2, 0, 3, 0, 0, 2, 0, 3],
        [1, 0, 0, 0, 0, 0, 1, 0],
        [0, 1, 0, 0, 0, 0, 0, 1],
        [3, 2, 0, 0, 0, 0, 3, 2],
        [2, 3, 0, 0, 0, 0, 2, 3],
    ];
    assert_eq!(matrices(&code("exact:8,3,2,2")), frozen);
}

/// The rule that docs/format-code.md gives, with the vectors of `rs` as its G.
#[test]
fn every_larger_code_follows_the_documented_rule() {
    for layout in accepted("exact", 16)
        .into_iter()
        .filter(|&layout| layout != Default::default())
    {
        let (d, f) = (layout.d(), layout.family_size());
        let g = matrices(&code(&format!("rs:{d}+{}", f - d + 1)));
        for (i, matrix) in matrices(&Code::new(layout)).iter().enumerate() {
            let mut expected = vec![0; d * d * d];
            for (c, a) in (0..d).flat_map(|c| (0..d).map(move |a| (c, a))) {
                let row = if i < f { a * d + c } else { c * d + a };
                expected[c * d * d + row] = g[i % f][a];
            }
            assert_eq!(matrix, &expected, "{layout}");
        }
    }
}

#[test]
fn three_nodes_or_two_of_a_family_decode_and_other_pairs_have_rank_3() {
    let code = code("exact");
    let all = nodes(&[1, 2, 3, 4, 5, 6]);
    assert_eq!(
        subsets(&all, 3)
            .iter()
            .filter(|set| rank_of(&code, set) == 4)
            .count(),
        20
    );
    for pair in subsets(&all, 2) {
        let one_family = pair[0].index() / 3 == pair[1].index() / 3;
        assert_eq!(
            rank_of(&code, &pair),
            if one_family { 4 } else { 3 },
            "{pair:?}"
        );
    }
}

#[test]
fn each_helper_sends_the_direction_it_shares_with_the_lost_node() {
    let code = code("exact");
    for (lost, directions) in [
        (1, [[1, 0], [1, 0], [1, 0]]),
        (2, [[0, 1], [0, 1], [0, 1]]),
        (3, [[1, 1], [1, 1], [1, 1]]),
        (4, [[1, 166], [1, 187], [1, 0]]),
        (5, [[1, 70], [1, 123], [0, 1]]),
        (6, [[1, 1], [1, 1], [1, 1]]),
    ] {
        for pair in subsets(&code.layout().possible_helpers(node(lost)), 2) {
            let plan = code.plan_repair(node(lost), &pair).unwrap();
            assert_eq!(nodes(&helpers(&plan)), pair);
            for send in plan.sends() {
                assert_eq!(send.coefficients(), directions[send.node().index() % 3]);
            }
        }
    }
}

#[test]
fn helpers_that_read_one_packet_come_first_and_then_the_callers_order() {
    let chosen = |lost, available: &[usize]| {
        helpers(
            &code("exact")
                .plan_repair(node(lost), &nodes(available))
                .unwrap(),
        )
    };
    assert_eq!(chosen(4, &[1, 2, 3, 5, 6]), [1, 3]);
    assert_eq!(chosen(4, &[2, 1, 3, 5, 6]), [2, 3]);
    assert_eq!(chosen(1, &[1, 6, 6, 2, 5, 4]), [5, 6]);
}

#[test]
fn every_exact_layout_decodes_from_any_k_and_repairs_from_any_d_helpers() {
    for layout in accepted("exact", 16) {
        let code = Code::new(layout);
        assert!(any_k_decode(&code), "{layout}");
        for lost in layout.nodes() {
            for available in subsets(&layout.possible_helpers(lost), layout.d()) {
                let plan = code.plan_repair(lost, &available).unwrap();
                assert_eq!(
                    (plan.sends().len(), plan.fallback()),
                    (layout.d(), None),
                    "{layout}"
                );
                assert_eq!(plan.matrix(), code.matrix(lost));
                assert_rebuilds(&code, &plan, &available);
            }
        }
    }
}

#[test]
fn after_any_loss_that_is_survived_every_node_is_rebuilt_from_two_packets() {
    let code = code("exact");
    let all = nodes(&[1, 2, 3, 4, 5, 6]);
    let survivors = (2..6).flat_map(|size| subsets(&all, size));
    for mut alive in survivors.filter(|set| rank_of(&code, set) == 4) {
        while alive.len() < 6 {
            let lost = all.iter().filter(|node| !alive.contains(node));
            let mut plans = lost.map(|&lost| code.plan_repair(lost, &alive).unwrap());
            let plan = plans.find(|plan| plan.fallback().is_none()).unwrap();
            assert_eq!(plan.sends().len(), 2);
            alive.push(plan.node());
        }
    }
}

#[test]
fn without_helpers_a_node_is_decoded_and_without_rank_it_is_refused() {
    let code = code("exact");
    let plan = code.plan_repair(node(3), &nodes(&[1, 2])).unwrap();
    assert_eq!(
        (helpers(&plan), plan.fallback()),
        (vec![1, 1, 2, 2], Some(Fallback::Decode))
    );
    assert_rebuilds(&code, &plan, &nodes(&[1, 2]));

    let error = code.plan_repair(node(3), &nodes(&[1, 4])).unwrap_err();
    assert_eq!(
        error.to_string(),
        "node 3 cannot be rebuilt from nodes 1, 4; bring more nodes back"
    );
    for (lost, helper) in [(7, 1), (1, 7)] {
        let error = code.plan_repair(node(lost), &[node(helper)]).unwrap_err();
        assert_eq!(
            error,
            CodeError::NoSuchNode {
                node: node(7),
                layout: code.layout()
            }
        );
    }
}
