//! What the store relies on in `Code::solve`, which the public interface does not show.

use std::ops::Range;

use lrrc_kernels::Kernel;

use super::*;
use crate::field::add_scaled;

fn code(text: &str) -> Arc<ArrayCode> {
    ArrayCode::of(text.parse().unwrap())
}

fn vectors<'a>(code: &'a ArrayCode, packets: &[usize]) -> Vec<&'a [u8]> {
    let all = Vec::from_iter(code.encoder.factors().chunks(code.layout.file_packets()));
    packets.iter().map(|&packet| all[packet]).collect()
}

fn packets_without(code: &ArrayCode, lost: &[usize]) -> Vec<usize> {
    let left = code
        .layout
        .nodes()
        .filter(|node| !lost.contains(&node.index()));
    left.flat_map(|node| code.packets_of(node)).collect()
}

/// Solves, and runs both the program and the factors with the coding vectors as packets.
fn solve(code: &ArrayCode, available: &[usize], wanted: Range<usize>) -> Option<Solution> {
    let [available, wanted] = [available, &Vec::from_iter(wanted)].map(|all| vectors(code, all));
    let solution = code.solve(&available, &wanted)?;
    let inputs = Vec::from_iter(solution.inputs().iter().map(|&input| available[input]));
    let mut outputs = vec![vec![9; wanted[0].len()]; wanted.len()];
    let mut targets = Vec::from_iter(outputs.iter_mut().map(Vec::as_mut_slice));
    solution
        .transform(Kernel::best())
        .apply(&inputs, &mut targets)
        .unwrap();
    assert_eq!(outputs, wanted);
    for (row, output) in solution.factors().chunks(inputs.len()).zip(&mut outputs) {
        row.iter()
            .zip(&inputs)
            .for_each(|(&factor, input)| add_scaled(output, factor, input));
        assert!(output.iter().all(|&byte| byte == 0));
    }
    Some(solution)
}

#[test]
fn any_loss_of_whole_nodes_is_solved_through_the_checks_from_at_most_m_packets() {
    for code in ["msr:4+2", "msr:3+3", "msr:5+4", "msr:2+5"].map(code) {
        let n = code.layout.n();
        let k = code.layout.k();
        for set in (1..1u32 << n).filter(|set| set.count_ones() as usize <= n - k) {
            let lost = Vec::from_iter((0..n).filter(|node| set >> node & 1 == 1));
            let available = packets_without(&code, &lost);
            let node = code.packets_of(code.layout.node(lost[0] + 1).unwrap());
            for wanted in [
                0..code.layout.file_packets(),
                node.start..node.start + 1,
                node,
            ] {
                assert!(
                    solve(&code, &available, wanted).is_some(),
                    "{} without {lost:?}",
                    code.layout
                );
            }
        }
    }
}

#[test]
fn a_small_read_round_a_lost_node_or_a_bad_packet_takes_one_group() {
    let code = code("msr:10+4");
    let group = code.checks.groups.iter().map(Vec::len).max().unwrap();
    for packet in 0..160 {
        let others = Vec::from_iter((0..224).filter(|&other| other != packet));
        for available in [others, packets_without(&code, &[packet / 16])] {
            let solution = solve(&code, &available, packet..packet + 1).unwrap();
            assert!(solution.inputs().len() <= group - 4, "packet {packet}");
        }
    }
}

#[test]
fn programs_take_a_fraction_of_the_dense_products() {
    let code = code("msr:10+4");
    assert!(
        code.encoder.products() <= 8 * 160,
        "{}",
        code.encoder.products()
    );
    for lost in [[0, 1, 2, 3], [2, 3, 4, 5], [0, 5, 8, 13]] {
        let decoder = solve(&code, &packets_without(&code, &lost), 0..160).unwrap();
        assert!(
            decoder.products() <= 8 * 160,
            "{lost:?}: {}",
            decoder.products()
        );
    }
    let repair = solve(&code, &packets_without(&code, &[0]), 0..16).unwrap();
    assert_eq!(repair.inputs().len(), 64);
    assert!(repair.products() <= 20 * 16, "{}", repair.products());
}

#[test]
fn scattered_bad_packets_give_a_true_solution_or_none() {
    let code = code("msr:6+3");
    let mut solved = 0;
    for stride in 2..60 {
        let mut available = packets_without(&code, &[stride % 9]);
        available.retain(|packet| packet % stride != 1);
        available.reverse();
        solved += usize::from(solve(&code, &available, 0..30).is_some());
    }
    assert!((10..58).contains(&solved), "{solved}");
}
