//! `rs:k+m` is the code of reed-solomon-erasure.

use lrrc_code::Layout;
use lrrc_code::{Code, Codec, Kernel};
use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::reference::{any_k_decode, combine};
use crate::support::*;

fn rs(k: usize, m: usize) -> Layout {
    layout(&format!("rs:{k}+{m}"))
}

/// Every shape up to 16 nodes, and the corners and middle of those with 256.
fn shapes() -> impl Iterator<Item = (usize, usize)> {
    let small = (1..16).flat_map(|k| (1..=16 - k).map(move |m| (k, m)));
    small.chain([(1, 255), (17, 3), (128, 128), (223, 32), (255, 1)])
}

#[test]
fn parity_vectors_are_frozen() {
    assert_eq!(
        matrices(&code("rs:4+2"))[4..],
        [[27, 28, 18, 20], [28, 27, 20, 18]]
    );
    assert_eq!(matrices(&code("rs:2+2")), [[1, 0], [0, 1], [3, 2], [2, 3]]);
    assert_eq!(matrices(&code("rs:1+2")), [[1], [1], [1]]);
}

/// This fixes every coefficient, whatever a later version of the crate may do.
#[test]
fn node_i_holds_the_value_at_i_of_the_polynomial_through_the_data() {
    for (k, m) in shapes() {
        let matrices = matrices(&Code::new(rs(k, m)));
        let mut powers = vec![vec![1; k]; k + m];
        for (point, row) in powers.iter_mut().enumerate() {
            for exponent in 1..k {
                row[exponent] = combine(&[point as u8], &[[row[exponent - 1]]])[0];
            }
        }
        for (vector, expected) in matrices.iter().zip(&powers) {
            assert_eq!(&combine(vector, &powers[..k]), expected, "rs:{k}+{m}");
        }
    }
}

#[test]
fn parity_equals_that_of_reed_solomon_erasure() {
    let mut random = Random::new(4);
    for (k, m) in shapes() {
        let mut theirs = random.packets(k + m, 67);
        let mut ours = random.packets(k + m, 67);
        Codec::new(Code::new(rs(k, m)))
            .encode(&theirs[..k], &mut ours)
            .unwrap();
        ReedSolomon::new(k, m).unwrap().encode(&mut theirs).unwrap();
        assert_eq!(ours, theirs, "rs:{k}+{m}");
    }
}

/// Consecutive nodes are the ones that decode by a transform.
#[test]
fn the_last_k_nodes_decode_on_every_kernel() {
    let mut random = Random::new(6);
    for (k, m) in shapes() {
        let code = Code::new(rs(k, m));
        let mut stored = random.packets(k + m, 131);
        ReedSolomon::new(k, m).unwrap().encode(&mut stored).unwrap();
        for kernel in Kernel::available() {
            let codec = Codec::with_kernel(code.clone(), kernel);
            let packet = |index: usize| codec.packet(node(index + 1), 0, &stored[index]).unwrap();
            let mut decoded = random.packets(k, 131);
            let packets = Vec::from_iter((m..k + m).map(packet));
            codec.decode(&packets, &mut decoded).unwrap();
            assert_eq!(decoded, stored[..k], "rs:{k}+{m} on {kernel}");
        }
    }
}

#[test]
fn any_k_nodes_rebuild_a_node_and_fewer_do_not() {
    let mut random = Random::new(5);
    for (k, m) in shapes() {
        let code = Code::new(rs(k, m));
        assert!(k + m > 12 || any_k_decode(&code));
        let (lost, available) = random.loss(code.layout(), 0);
        let plan = code.plan_repair(lost, &available).unwrap();
        assert_eq!(
            (nodes(&helpers(&plan)), plan.fallback()),
            (available[..k].to_vec(), None)
        );
        assert_eq!(plan.matrix(), code.matrix(lost));
        assert_rebuilds(&code, &plan, &available);
        assert!(code.plan_repair(lost, &available[..k - 1]).is_err());
    }
}
