//! Expressing wanted packets through available ones.

use lrrc_code::{CodeError, Kernel, Solution};

use crate::reference::{combine, rank};
use crate::support::*;

#[test]
fn a_solution_exists_exactly_when_the_wanted_vectors_are_in_the_span() {
    let mut random = Random::new(18);
    let mut solved = 0;
    for _ in 0..3000 {
        let m = 1 + random.below(6);
        // Mostly zeros and ones, so that dependent, equal and empty vectors are common.
        let mut vectors = |most| {
            let count = random.below(most);
            let mut vectors = random.packets(count, m);
            for value in vectors.iter_mut().flatten().filter(|value| **value < 240) {
                *value = u8::from(*value < 90);
            }
            vectors
        };
        let (available, wanted) = (vectors(9), vectors(4));
        let (available, wanted) = (slices(&available), slices(&wanted));
        let (have, needed) = (
            rank(available.clone()),
            rank([&available[..], &wanted].concat()),
        );
        let found = Solution::find(&available, &wanted);
        if have < needed {
            assert_eq!(found, Err(CodeError::TooFewPackets { rank: have, needed }));
            continue;
        }
        let solution = found.unwrap();
        let stripe = random.packets(m, 5);
        let read: Vec<_> = solution
            .inputs()
            .iter()
            .map(|&i| combine(available[i], &stripe))
            .collect();
        let expected: Vec<_> = wanted
            .iter()
            .map(|vector| combine(vector, &stripe))
            .collect();
        assert_eq!(
            apply(&solution.transform(Kernel::best()), &slices(&read), 5),
            expected
        );
        solved += usize::from(have < m && !wanted.is_empty());
    }
    assert!(solved > 50, "{solved} solutions under full rank");
}

#[test]
fn equal_vectors_come_first_then_the_given_order_and_the_unneeded_are_dropped() {
    let available: [&[u8]; 6] = [
        &[1, 1, 0],
        &[2, 2, 0],
        &[1, 2, 0],
        &[0, 0, 1],
        &[1, 0, 0],
        &[1, 0, 0],
    ];
    let inputs = |wanted: &[&[u8]]| {
        Solution::find(&available, wanted)
            .unwrap()
            .inputs()
            .to_vec()
    };
    assert_eq!(inputs(&[&[1, 0, 0]]), [4]);
    assert_eq!(inputs(&[&[0, 1, 0]]), [0, 2]);
    assert_eq!(inputs(&[&[0, 1, 0], &[1, 0, 0]]), [0, 4]);
    assert_eq!(inputs(&[&[0, 0, 9]]), [3]);
    assert!(inputs(&[&[0, 0, 0]]).is_empty());
}

#[test]
fn vectors_of_unequal_or_excessive_size_are_refused() {
    for found in [
        Solution::find(&[&[1, 0], &[1]], &[&[1, 0]]),
        Solution::find(&[&[1; 257]], &[&[1; 257]]),
        Solution::find(&[&[1]], &[&[1][..]; 257]),
    ] {
        assert!(
            matches!(found, Err(CodeError::WrongSize { .. })),
            "{found:?}"
        );
    }
}
