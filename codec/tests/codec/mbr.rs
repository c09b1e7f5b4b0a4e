//! Functional repair: its checks, its fallbacks, and mending a state that fails them.

use std::collections::BTreeSet;

use lrrc_code::{Check, Code, CodeError, Fallback};
use lrrc_code::{Layout, NodeId};

use crate::history;
use crate::reference::{any_k_decode, rank};
use crate::support::*;

/// The zero determinants of the invariant of (6,4,3,1). Its H is small enough to state: c is
/// (3,3,1) for an order that starts with both nodes of a family, and (3,2,2) or (3,2,1,1) if not.
fn zero_determinants(code: &Code) -> usize {
    let mut terms = 0;
    let mut zero = 0;
    for digits in 0..4usize.pow(6) {
        let h: [usize; 6] = std::array::from_fn(|node| digits >> (2 * node) & 3);
        let mut order = [0, 1, 2, 3, 4, 5];
        order.sort_by_key(|&node| 3 - h[node]);
        let pair = |a: usize, b: usize| order[a] / 2 == order[b] / 2;
        let most = match () {
            () if pair(0, 1) => [3, 6, 7],
            () if pair(0, 2) || pair(1, 2) => [3, 5, 7],
            () => [3, 5, 6],
        };
        let top = |count: usize| order[..count].iter().map(|&node| h[node]).sum::<usize>();
        if top(6) == 7 && (0..3).all(|i| top(i + 1) <= most[i]) {
            let columns = code
                .layout()
                .nodes()
                .flat_map(|x| code.matrix(x).columns().take(h[x.index()]));
            terms += 1;
            zero += usize::from(rank(columns) < 7);
        }
    }
    assert_eq!(terms, 384);
    zero
}

fn everyone(layout: Layout) -> Vec<NodeId> {
    layout.nodes().collect()
}

#[test]
fn every_mbr_layout_is_systematic_and_repairable() {
    let mut random = Random::new(6);
    for layout in accepted("mbr", 12) {
        let mut code = Code::new(layout);
        let m = layout.file_packets();
        let columns = layout.nodes().flat_map(|node| code.matrix(node).columns());
        for (packet, column) in columns.take(m).enumerate() {
            assert!(
                (0..m).all(|row| column[row] == u8::from(row == packet)),
                "{layout}"
            );
        }
        code = aged(code, if layout.n() <= 8 { 6 } else { 1 }, &mut random);
        assert!(any_k_decode(&code), "{layout}");
    }
}

#[test]
fn any_k_decode_after_every_repair_at_the_traffic_of_d_packets() {
    for (text, repairs) in [
        ("mbr:6,4,3,1", 2000),
        ("mbr:7,4,3,1", 2000),
        ("mbr:8,5,5,1", 500),
        ("mbr:12,8,9,1", 40),
    ] {
        let tally = history::run(layout(text), repairs, 1);
        assert!(tally.mean_traffic <= 1.01, "{text}: {tally:?}");
        assert!(tally.new_matrices > repairs / 2, "{text}: {tally:?}");
    }
}

#[test]
fn the_invariant_holds_at_first_and_after_every_repair() {
    let mut random = Random::new(7);
    let mut code = code("mbr");
    for _ in 0..200 {
        assert_eq!(zero_determinants(&code), 0);
        code = aged(code, 1, &mut random);
    }
}

#[test]
fn a_layout_that_keeps_the_invariant_needs_no_fallback() {
    let mut random = Random::new(8);
    for layout in accepted("mbr", 12)
        .into_iter()
        .filter(|layout| layout.check() == Check::Invariant)
    {
        let mut code = Code::new(layout);
        for _ in 0..10 {
            let (lost, available) = random.loss(layout, layout.r());
            assert_eq!(
                repair(&mut code, lost, &available).fallback(),
                None,
                "{layout}"
            );
        }
    }
}

#[test]
fn a_repair_takes_one_packet_from_each_of_the_first_possible_helpers() {
    let mut code = code("mbr");
    let first = code.clone();
    let plan = repair(&mut code, node(1), &nodes(&[2, 6, 3, 5, 4]));
    assert_eq!((helpers(&plan), plan.fallback()), (vec![6, 3, 5], None));
    assert_eq!(
        (code.matrix(node(1)), code.repairs(node(1))),
        (plan.matrix(), 1)
    );
    assert_ne!(plan.matrix(), first.matrix(node(1)));
    assert_eq!(
        first.plan_repair(node(1), &nodes(&[2, 6, 3, 5, 4])),
        Ok(plan)
    );
}

#[test]
fn an_interrupted_repair_resumes_to_the_same_matrix() {
    let mut code = code("mbr");
    let plan = repair(&mut code, node(1), &nodes(&[3, 4, 5]));
    let mut resumed = Code::from_bytes(&code.to_bytes()).unwrap();
    let again = repair(&mut resumed, node(1), &nodes(&[6, 5, 4, 3, 2]));
    assert_eq!(
        (again.sends(), again.matrix()),
        (plan.sends(), plan.matrix())
    );
    assert_eq!(resumed, code);
}

#[test]
fn a_repair_is_not_replayed_once_a_helper_is_away_or_has_changed() {
    let mut code = code("mbr");
    let all = everyone(code.layout());
    let plan = repair(&mut code, node(1), &nodes(&[3, 4, 5]));
    assert_ne!(
        code.plan_repair(node(1), &nodes(&[4, 5, 6]))
            .unwrap()
            .matrix(),
        plan.matrix()
    );
    repair(&mut code, node(3), &all);
    assert_ne!(repair(&mut code, node(1), &all).matrix(), plan.matrix());
}

#[test]
fn restoring_replays_the_last_repair_or_else_decodes() {
    let mut code = code("mbr");
    let all = everyone(code.layout());
    let restore = |code: &Code| {
        let plan = code.plan_restore(node(1), &all).unwrap();
        assert_eq!(plan.matrix(), code.matrix(node(1)));
        assert_rebuilds(code, &plan, &all);
        (plan.sends().len(), plan.fallback())
    };
    assert_eq!(restore(&code), (7, Some(Fallback::Decode)));
    repair(&mut code, node(1), &all);
    assert_eq!(restore(&code), (3, None));
    repair(&mut code, node(3), &all);
    assert_eq!(restore(&code).1, Some(Fallback::Decode));
}

#[test]
fn with_too_few_helpers_a_node_is_decoded_and_keeps_its_matrix() {
    let mut code = aged(code("mbr:8,4,5,1"), 20, &mut Random::new(9));
    let before = code.clone();
    let plan = repair(&mut code, node(1), &nodes(&[2, 4, 6, 8]));
    assert_eq!(plan.fallback(), Some(Fallback::Decode));
    assert!(plan.sends().len() <= code.layout().file_packets());
    assert_eq!(code, before);
    for available in [nodes(&[]), nodes(&[2, 4])] {
        let error = code.plan_repair(node(1), &available).unwrap_err();
        assert_eq!(
            error,
            CodeError::TooFewNodes {
                node: node(1),
                available
            }
        );
    }
}

#[test]
fn any_n_minus_k_lost_nodes_are_rebuilt_one_after_another() {
    let mut random = Random::new(10);
    for mut code in [
        "mbr",
        "mbr:7,4,3,1",
        "mbr:8,5,5,1",
        "mbr:6,3,5,0",
        "mbr:8,4,3,3",
    ]
    .map(code)
    {
        let layout = code.layout();
        for _ in 0..20 {
            let order = random.shuffled(layout.nodes());
            for alive in layout.k()..layout.n() {
                repair(&mut code, order[alive], &order[..alive]);
                assert!(any_k_decode(&code), "{layout}");
            }
        }
    }
}

/// The first state, with the matrix of `original` on each of the `twins` too.
fn with_twins(text: &str, original: usize, twins: &[usize]) -> Code {
    let mut matrices = matrices(&code(text));
    for twin in twins {
        matrices[twin - 1] = matrices[original - 1].clone();
    }
    state_with(layout(text), &matrices)
}

#[test]
fn each_fallback_is_used_only_when_the_one_before_cannot_work() {
    let plan = |mut code: Code, available: &[usize]| {
        let plan = repair(&mut code, node(1), &nodes(available));
        for set in subsets(&everyone(code.layout()), 3)
            .iter()
            .filter(|set| set[0] == node(1))
        {
            assert_eq!(rank_of(&code, set), code.layout().file_packets());
        }
        (helpers(&plan), plan.fallback())
    };
    // M is 4. Nodes 5 and 6 are twins, so beside them node 1 must add two packets from others.
    let code = with_twins("mbr:8,3,2,2", 5, &[6]);
    assert_eq!(plan(code.clone(), &[7, 8, 5]), (vec![7, 8], None));
    assert_eq!(
        plan(code.clone(), &[5, 7, 8]),
        (vec![7, 8], Some(Fallback::OtherHelpers))
    );
    assert_eq!(
        plan(code.clone(), &[5, 7, 2]),
        (vec![5, 7, 2], Some(Fallback::ExtraPacket))
    );
    assert_eq!(
        plan(code, &[5, 6, 2]),
        (vec![5, 5, 2, 2], Some(Fallback::Decode))
    );
}

#[test]
fn redrawing_the_weak_nodes_in_turn_mends_a_state() {
    let mut random = Random::new(12);
    for text in [
        "mbr",
        "mbr:7,4,3,1",
        "mbr:8,5,5,1",
        "mbr:4,3,2,0",
        "mbr:5,1,2,1",
    ] {
        let layout = layout(text);
        for spoiled in (1..=layout.n()).chain(1..=layout.n()) {
            let mut matrices = matrices(&aged(code(text), 5, &mut random));
            // Nodes that are blank, or twins of another.
            for node in random.shuffled(0..layout.n()).into_iter().take(spoiled) {
                let twin = matrices.get(random.below(layout.n() + 2)).cloned();
                matrices[node] = twin.unwrap_or(vec![0; matrices[0].len()]);
            }
            let mut code = state_with(layout, &matrices);
            let weak = code.weak_nodes();
            assert_eq!(weak.is_empty(), any_k_decode(&code), "{text}");
            for (done, &lost) in weak.iter().enumerate() {
                let mut available = everyone(layout);
                available.retain(|&other| other != lost);
                if rank_of(&code, &available) < layout.file_packets() {
                    // The data itself is gone, or only on the node to redraw.
                    let held = rank_of(&code, &everyone(layout)) == layout.file_packets();
                    assert!(!held || code.plan_repair(lost, &available).is_err());
                    break;
                }
                repair(&mut code, lost, &available);
                let rest = BTreeSet::from_iter(weak[done + 1..].iter().copied());
                assert_eq!(BTreeSet::from_iter(code.weak_nodes()), rest, "{text}");
            }
            assert_eq!(code.weak_nodes().is_empty(), any_k_decode(&code), "{text}");
        }
    }
}

#[test]
fn the_only_copy_of_a_packet_is_never_redrawn_away() {
    // Node 1 alone holds two of the four packets; the others are blank or twins.
    let mut matrices = matrices(&code("mbr:4,3,2,0"));
    matrices[2] = matrices[1].clone();
    matrices[3].fill(0);
    let mut code = state_with(layout("mbr:4,3,2,0"), &matrices);
    let all = everyone(code.layout());
    assert!(code.plan_repair(node(1), &all).is_err());
    for lost in code.weak_nodes() {
        repair(&mut code, lost, &all);
    }
    assert!(any_k_decode(&code));
}

#[test]
fn repairing_a_sound_node_of_a_weak_state_spoils_nothing() {
    let mut code = with_twins("mbr", 1, &[3, 5]);
    let all = everyone(code.layout());
    let weak = code.weak_nodes();
    assert!(!weak.is_empty());
    let mut good = subsets(&all, 4);
    good.retain(|set| rank_of(&code, set) == 7);
    for &lost in all.iter().filter(|node| !weak.contains(node)) {
        repair(&mut code, lost, &all);
        assert!(good.iter().all(|set| rank_of(&code, set) == 7));
        assert!(code.weak_nodes().len() <= weak.len());
    }
}

#[test]
fn diverged_histories_merge_into_a_state_that_can_be_mended() {
    let mut random = Random::new(13);
    let mut code = code("mbr:4,3,2,0");
    let all = everyone(code.layout());
    let mut weak_states = 0;
    // Only about one merge in a thousand is weak, so this takes a small layout and many merges.
    for _ in 0..6000 {
        let other = aged(code.clone(), 3, &mut random);
        code = aged(code, 3, &mut random);
        code.merge(&other).unwrap();
        let weak = code.weak_nodes();
        assert_eq!(weak.is_empty(), any_k_decode(&code));
        weak_states += usize::from(!weak.is_empty());
        for lost in weak {
            repair(&mut code, lost, &all);
        }
        assert!(any_k_decode(&code));
    }
    assert!(weak_states > 0);
}

#[test]
fn a_lost_invariant_returns_once_each_node_is_redrawn() {
    let mut code = with_twins("mbr", 1, &[3]);
    assert!(zero_determinants(&code) > 0);
    let all = everyone(code.layout());
    for &lost in all.iter().rev() {
        repair(&mut code, lost, &all);
    }
    assert_eq!(zero_determinants(&code), 0);
}
