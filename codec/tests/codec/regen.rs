//! `regen`: random codes between the space of Reed-Solomon and the traffic of `mbr`.

use lrrc_code::{Check, Fallback};

use crate::history;
use crate::reference::any_k_decode;
use crate::support::*;

#[test]
fn layouts_cost_what_the_table_says_and_keep_any_k_through_repairs() {
    for (text, m, space, losses, moved, repairs) in [
        ("6,4,5,3", 11, "1.64", 2, "1.667", 300),
        ("9,6,8,4", 23, "1.57", 3, "2.000", 100),
        ("9,6,7,4", 21, "1.71", 3, "1.750", 100),
        ("12,8,11,4", 32, "1.50", 4, "2.750", 15),
        ("12,8,11,6", 45, "1.60", 4, "1.833", 10),
        ("12,8,11,8", 54, "1.78", 4, "1.375", 5),
        ("14,10,13,4", 40, "1.40", 4, "3.250", 10),
        ("14,10,13,6", 57, "1.47", 4, "2.167", 4),
    ] {
        let layout = layout(&format!("regen:{text}"));
        assert_eq!(
            (layout.file_packets(), layout.n() - layout.k()),
            (m, losses),
            "{layout}"
        );
        assert_eq!(format!("{:.2}", layout.overhead()), space, "{layout}");
        assert_eq!(
            format!("{:.3}", layout.repair_cost().moved),
            moved,
            "{layout}"
        );
        assert_eq!(layout.repair_cost().read, layout.d() as f64);
        assert_eq!(
            (layout.check(), layout.r()),
            (Check::AnyK, layout.n() - 1 - layout.d())
        );
        let tally = history::run(layout, repairs, 40);
        assert!(
            tally.mean_traffic <= 1.01 && 2 * tally.new_matrices > repairs,
            "{layout}: {tally:?}"
        );
    }
}

#[test]
fn every_small_layout_is_repaired_without_a_decode() {
    for layout in accepted("regen", 7) {
        assert_eq!(history::run(layout, 12, 41).decode, 0, "{layout}");
    }
}

#[test]
fn with_fewer_than_d_helpers_a_node_keeps_its_matrix() {
    let mut random = Random::new(42);
    let code = aged(code("regen:9,6,8,4"), 12, &mut random);
    let (lost, available) = random.loss(code.layout(), 2);
    let plan = code.plan_repair(lost, &available).unwrap();
    assert_eq!(
        (plan.matrix(), plan.fallback()),
        (code.matrix(lost), Some(Fallback::Decode))
    );
    assert!(plan.sends().len() <= code.layout().file_packets());
    assert_rebuilds(&code, &plan, &available);
}

#[test]
fn states_that_were_repaired_apart_are_found_weak_and_mended() {
    let mut random = Random::new(43);
    let mut mended = 0;
    for _ in 0..40 {
        let old = aged(code("regen:8,5,7,3"), 3, &mut random);
        let [mut merged, other] = [(); 2].map(|()| aged(old.clone(), 3, &mut random));
        assert_eq!(merged.weak_nodes(), []);
        merged.merge(&other).unwrap();
        let (weak, all) = (merged.weak_nodes(), Vec::from_iter(old.layout().nodes()));
        assert_eq!(weak.is_empty(), any_k_decode(&merged));
        let has_full_rank = |set: &Vec<_>| rank_of(&merged, set) == old.layout().file_packets();
        assert_eq!(weak.is_empty(), subsets(&all, 5).iter().all(has_full_rank));
        for &node in &weak {
            repair(&mut merged, node, &all);
        }
        assert!(any_k_decode(&merged) && merged.weak_nodes().is_empty());
        mended += usize::from(!weak.is_empty());
    }
    assert!(mended > 0);
}
