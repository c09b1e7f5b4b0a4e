//! Recording, merging and serializing code states, plans and solutions.

use lrrc_code::{Code, CodeError, CodingMatrix, Kernel, RepairPlan, Solution};

use crate::support::*;

#[test]
fn a_plan_from_another_state_is_refused_and_a_repeated_one_changes_nothing() {
    let mut state = code("mbr");
    let all = nodes(&[1, 2, 3, 4, 5, 6]);
    let [first, second] = [1, 2].map(|lost| state.plan_repair(node(lost), &all).unwrap());
    state.record(&first).unwrap();
    let recorded = state.clone();
    assert_eq!(
        state.record(&second),
        Err(CodeError::StalePlan { node: node(2) })
    );
    assert_eq!(state.record(&first), Ok(()));
    assert_eq!(state, recorded);
    assert!(matches!(
        code("exact").record(&first),
        Err(CodeError::LayoutMismatch { .. })
    ));
}

#[test]
fn exact_rs_and_msr_states_never_change() {
    for text in ["exact", "rs:4+2", "msr:4+2"] {
        let state = aged(code(text), 10, &mut Random::new(14));
        assert_eq!((state.weak_nodes(), &state), (vec![], &code(text)));
    }
}

#[test]
fn merging_takes_the_later_repair_of_each_node_in_any_order() {
    let merge = |a: &Code, b: &Code| {
        let mut merged = a.clone();
        merged.merge(b).unwrap();
        merged
    };
    let mut random = Random::new(15);
    for _ in 0..20 {
        let old = aged(code("mbr"), 3, &mut random);
        let [a, b, c] = [(); 3].map(|()| aged(old.clone(), 4, &mut random));
        assert_eq!(merge(&old, &a), a);
        assert_eq!(merge(&a, &b), merge(&b, &a));
        assert_eq!(merge(&merge(&a, &b), &c), merge(&a, &merge(&b, &c)));
        for node in old.layout().nodes() {
            assert_eq!(
                merge(&a, &b).repairs(node),
                a.repairs(node).max(b.repairs(node))
            );
        }
    }
    assert!(matches!(
        code("mbr").merge(&code("exact")),
        Err(CodeError::LayoutMismatch { .. })
    ));
}

#[test]
fn stored_forms_are_frozen() {
    assert_eq!(
        code("exact").to_bytes(),
        sealed(&[1, 1, 6, 0, 3, 0, 2, 0, 1, 0])
    );
    assert_eq!(
        code("rs:2+254").to_bytes(),
        sealed(&[1, 3, 0, 1, 2, 0, 2, 0, 253, 0])
    );
    assert_eq!(
        code("msr:10+4").to_bytes(),
        sealed(&[1, 4, 14, 0, 10, 0, 13, 0, 0, 0])
    );
    assert_eq!(
        code("regen:9,6,7,4").to_bytes()[..10],
        [1, 5, 9, 0, 6, 0, 7, 0, 4, 0]
    );

    // mbr:3,2,2,0, where M is 3. Node 3 was repaired five times, last from nodes 1 and 2.
    let bytes = [
        &[1, 2, 3, 0, 2, 0, 2, 0, 0, 0][..],
        &[0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0],
        &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0],
        &[5, 0, 0, 0, 0, 0, 0, 0, 1, 2, 0, 3, 6, 1],
        &[2, 0, 1, 2, 1, 1, 0, 1, 0, 3, 1],
    ]
    .concat();
    let bytes = sealed(&bytes);
    let state = Code::from_bytes(&bytes).unwrap();
    assert_eq!(
        (state.repairs(node(3)), state.to_bytes()),
        (5, bytes.clone())
    );
    let plan = state
        .plan_restore(node(3), &nodes(&[1, 2]))
        .unwrap()
        .to_bytes();
    let expected = [
        &[2, 2, 3, 0, 2, 0, 2, 0, 0, 0],
        &bytes[bytes.len() - 8..],
        &[2, 0, 1, 2, 0, 3, 6, 1],
        &[2, 0, 1, 2, 1, 1, 0, 1, 0, 3, 1],
    ];
    assert_eq!(plan, sealed(&expected.concat()));

    let solution = Solution::find(&[&[1, 0], &[2, 0], &[0, 1]], &[&[7, 9]]).unwrap();
    let inputs = [0u64, 2].map(u64::to_le_bytes);
    assert_eq!(
        solution.to_bytes(),
        sealed(&[&[3, 1, 0, 2, 0], inputs.as_flattened(), &[7, 9]].concat())
    );
}

#[test]
fn states_and_plans_come_back_equal() {
    let mut random = Random::new(16);
    for text in [
        "exact",
        "exact:16,15,8,0",
        "rs:255+1",
        "mbr",
        "mbr:7,4,3,1",
        "mbr:12,11,11,0",
        "msr:8+2",
        "regen:9,6,7,4",
        "regen:14,13,13,13",
    ] {
        let state = aged(code(text), 8, &mut random);
        assert_eq!(Code::from_bytes(&state.to_bytes()).as_ref(), Ok(&state));
        let (lost, available) = random.loss(state.layout(), 0);
        for plan in [
            state.plan_repair(lost, &available),
            state.plan_restore(lost, &available),
        ] {
            assert_eq!(
                RepairPlan::from_bytes(&plan.clone().unwrap().to_bytes()),
                plan
            );
        }
    }
}

/// Checks that any damage to `bytes` is refused. Then, to reach the checks behind the checksum,
/// damages them under a checksum that fits, and hands on what `read` accepts.
fn damage<T>(
    bytes: &[u8],
    read: fn(&[u8]) -> Result<T, CodeError>,
    mut accepted: impl FnMut(T, &[u8]),
) {
    let refused = |bytes: &[u8]| matches!(read(bytes), Err(CodeError::Malformed { .. }));
    let body = &bytes[..bytes.len() - 8];
    assert!((0..bytes.len()).all(|length| refused(&bytes[..length])));
    assert!((0..body.len()).all(|length| refused(&sealed(&body[..length]))));
    assert!(refused(&[bytes, &[0]].concat()) && refused(&sealed(&[body, &[0]].concat())));
    for (position, flip) in (0..bytes.len()).flat_map(|position| [(position, 1), (position, 0xFF)])
    {
        let mut changed = bytes.to_vec();
        changed[position] ^= flip;
        assert!(refused(&changed));
        let resealed = sealed(&changed[..body.len()]);
        if let Ok(value) = read(&resealed) {
            accepted(value, &resealed);
        }
    }
}

#[test]
fn a_damaged_state_is_refused_or_still_plans_true_repairs() {
    for text in [
        "exact",
        "rs:4+2",
        "mbr:4,3,2,0",
        "mbr:5,3,2,1",
        "msr:2+2",
        "regen:5,3,3,2",
    ] {
        let state = aged(code(text), 8, &mut Random::new(17));
        damage(&state.to_bytes(), Code::from_bytes, |read, bytes| {
            assert_eq!(read.to_bytes(), bytes);
            let all: Vec<_> = read.layout().nodes().collect();
            for plan in all.iter().flat_map(|&lost| read.plan_repair(lost, &all)) {
                assert_rebuilds(&read, &plan, &all);
            }
        });
    }
}

#[test]
fn a_damaged_plan_is_refused_or_records_the_matrix_its_steps_make() {
    for state in ["exact", "mbr", "msr:3+2", "regen:5,3,3,2"].map(code) {
        let plan = state.plan_repair(node(1), &nodes(&[3, 4, 5, 2])).unwrap();
        damage(&plan.to_bytes(), RepairPlan::from_bytes, |read, bytes| {
            assert_eq!(read.to_bytes(), bytes);
            assert_eq!(
                read.newcomer_step(Kernel::best()).inputs(),
                read.sends().len()
            );
            let mut recorded = state.clone();
            if recorded.record(&read).is_ok() && recorded != state {
                assert_rebuilds(&state, &read, &Vec::from_iter(state.layout().nodes()));
            }
        });
    }
}

#[test]
fn a_damaged_solution_is_refused_or_well_formed() {
    let solution = Solution::find(&[&[1, 2], &[3, 4]], &[&[1, 0], &[0, 1]]).unwrap();
    assert_eq!(
        Solution::from_bytes(&solution.to_bytes()).as_ref(),
        Ok(&solution)
    );
    damage(&solution.to_bytes(), Solution::from_bytes, |read, _| {
        assert!(read.inputs().is_sorted());
        assert_eq!(read.transform(Kernel::best()).inputs(), read.inputs().len());
    });
}

#[test]
fn a_matrix_takes_any_values_of_the_right_length() {
    let matrix = CodingMatrix::from_bytes(layout("exact"), &[0, 0, 0, 0, 5, 6, 7, 8]).unwrap();
    assert_eq!(matrix.column(1), [5, 6, 7, 8]);
    let error = CodingMatrix::from_bytes(layout("exact"), &[0; 7]).unwrap_err();
    assert_eq!(
        error.to_string(),
        "expected 8 bytes in a coding matrix, found 7"
    );
}
