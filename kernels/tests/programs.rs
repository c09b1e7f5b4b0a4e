//! Every program equals the dense matrix that it stands for, on every kernel this CPU has.

mod common;

use std::collections::BTreeMap;

use common::{Noise, Packet, Padded, combine, multiply};
use lrrc_kernels::Slot::{Input, Output, Scratch};
use lrrc_kernels::{Error, Kernel, Program, Slot, Step};

/// Around every vector, step and block, and long enough to be aligned.
const LENGTHS: [usize; 14] = [
    0, 1, 31, 33, 63, 64, 65, 127, 128, 129, 513, 1000, 4097, 8300,
];

fn below(noise: &mut Noise, bound: usize) -> usize {
    let bytes = noise.bytes(2);
    usize::from(u16::from_le_bytes([bytes[0], bytes[1]])) % bound
}

/// Checks `program` against `rows` on packets of `len` bytes, each at an alignment of its own.
fn assert_applies(program: &Program, rows: &[Vec<u8>], len: usize, noise: &mut Noise) {
    let place = |noise: &mut Noise| Padded::new(len, below(noise, 64));
    assert_applies_in(program, rows, len, noise, place);
}

fn assert_applies_in<P: Packet>(
    program: &Program,
    rows: &[Vec<u8>],
    len: usize,
    noise: &mut Noise,
    place: impl Fn(&mut Noise) -> P,
) {
    let mut packet = || {
        let mut packet = place(noise);
        packet.bytes().copy_from_slice(&noise.bytes(len));
        packet
    };
    let mut inputs: Vec<_> = (0..program.inputs()).map(|_| packet()).collect();
    let mut outputs: Vec<_> = rows.iter().map(|_| packet()).collect();
    let mut others: Vec<_> = rows.iter().map(|_| packet()).collect();
    let mut copies: Vec<_> = (0..program.inputs()).map(|_| packet()).collect();
    let sources: Vec<_> = inputs.iter_mut().map(|input| &*input.bytes()).collect();
    let expected = rows.iter().map(|row| combine(row, &sources, len));
    let expected: Vec<_> = expected.collect();

    let mut targets: Vec<_> = outputs.iter_mut().map(P::bytes).collect();
    program.apply(&sources, &mut targets).unwrap();
    assert!(targets == expected, "{program:?} on {len} bytes");

    // Once more, with copies of about three inputs in four.
    let mut targets: Vec<_> = others.iter_mut().map(P::bytes).collect();
    let mut wanted: Vec<_> = (copies.iter_mut())
        .map(|copy| (below(noise, 4) > 0).then_some(copy.bytes()))
        .collect();
    let applied = program.apply_and_copy(&sources, &mut targets, &mut wanted);
    applied.unwrap();
    assert!(targets == expected, "{program:?} copying {len} bytes");
    for (copy, source) in wanted.iter().zip(&sources) {
        let is_right = copy.as_deref().is_none_or(|copy| copy == *source);
        assert!(is_right, "{program:?} miscopies {len} bytes");
    }
    let mut written = outputs.iter().chain(&others).chain(&copies);
    assert!(written.all(P::surroundings_intact));
}

/// The matrix that `steps` stand for, by following them on the rows of the identity.
fn dense(outputs: usize, inputs: usize, steps: &[Step]) -> Vec<Vec<u8>> {
    let unit = |i| (0..inputs).map(|j| u8::from(i == j)).collect();
    let mut slots: BTreeMap<_, Vec<u8>> = (0..inputs).map(|i| (Input(i), unit(i))).collect();
    for step in steps {
        let sources: Vec<_> = step.sources().iter().map(|s| &slots[s][..]).collect();
        let row = |n: usize| combine(&step.factors()[n * sources.len()..], &sources, inputs);
        let results: Vec<_> = (0..step.targets().len()).map(row).collect();
        slots.extend(step.targets().iter().copied().zip(results));
    }
    (0..outputs).map(|n| slots[&Output(n)].clone()).collect()
}

/// A matrix of one of the kinds that the planner tells apart.
fn factors(noise: &mut Noise, rows: usize, columns: usize) -> Vec<u8> {
    let random = noise.bytes((rows + 1) * (columns + 4));
    let kind = below(noise, 7);
    let entry = |row: usize, column: usize| {
        let at = |row: usize, column: usize| random[row * (columns + 4) + column];
        match kind {
            0 => at(row, column),
            1 => at(row, column) % 2,
            2 => at(row, column) % 4,
            3 if row % 3 == 1 => 1,
            3 => at(row, column),
            4 => at(row / 2, column ^ (row % 2)),
            5 => at(row / 4, column ^ (row % 4)),
            _ => u8::from(column == usize::from(at(row, 0)) % columns),
        }
    };
    (0..rows * columns)
        .map(|n| entry(n / columns, n % columns))
        .collect()
}

fn random_steps(noise: &mut Noise, outputs: usize, inputs: usize) -> Vec<Step> {
    let mut readable: Vec<_> = (0..inputs).map(Input).collect();
    let mut steps = Vec::new();
    for remaining in (0..1 + below(noise, 8)).rev() {
        let columns = [0, 1, 2, 3, 4, 6, 8, 12, 36, 70][below(noise, 10)];
        let sources = (0..columns).map(|_| readable[below(noise, readable.len())]);
        let sources: Vec<_> = sources.collect();
        let mut targets: Vec<Slot> = (0..below(noise, 9))
            .map(|_| match below(noise, 3) {
                0 => Output(below(noise, outputs)),
                _ => Scratch(usize::MAX - below(noise, 12)),
            })
            .collect();
        if remaining == 0 {
            targets.extend((0..outputs).map(Output).filter(|s| !readable.contains(s)));
        }
        readable.extend(&targets);
        let factors = factors(noise, targets.len(), columns);
        steps.push(Step::new(sources, targets, factors));
    }
    steps
}

#[test]
fn random_steps_equal_their_matrix() {
    for seed in 0..700 {
        let noise = &mut Noise(seed);
        let (outputs, inputs) = (1 + below(noise, 10), 1 + below(noise, 12));
        let steps = random_steps(noise, outputs, inputs);
        let rows = dense(outputs, inputs, &steps);
        for kernel in Kernel::available() {
            let program = Program::new(kernel, outputs, inputs, &steps).unwrap();
            let len = LENGTHS[seed as usize % LENGTHS.len()];
            assert_applies(&program, &rows, len, noise);
        }
    }
}

fn assert_matrix_applies(rows: &[Vec<u8>], len: usize, noise: &mut Noise) {
    for kernel in Kernel::available() {
        let program = Program::from_matrix(kernel, rows.len(), rows[0].len(), &rows.concat());
        assert_applies(&program.unwrap(), rows, len, noise);
    }
}

#[test]
fn a_matrix_with_zeros_ones_and_sums_of_rows_equals_its_program() {
    for seed in 0..500 {
        let noise = &mut Noise(seed);
        let (outputs, inputs) = (1 + below(noise, 10), 1 + below(noise, 70));
        let factors = factors(noise, outputs, inputs);
        let mut rows: Vec<_> = factors.chunks(inputs).map(Vec::from).collect();
        for _ in 0..below(noise, 4) {
            let [a, b] = [(); 2].map(|()| &rows[below(noise, rows.len())][..]);
            rows.push(combine(&[1, 1], &[a, b], inputs));
        }
        assert_matrix_applies(&rows, LENGTHS[seed as usize % 12], noise);
    }
}

/// The matrix from a polynomial's values at the `known` points to those at the `wanted` ones.
fn interpolation(known: &[u8], wanted: &[u8]) -> Vec<Vec<u8>> {
    let without = |x: u8, at: u8| {
        let others = known.iter().filter(|&&other| other != x);
        others.fold(1, |product, other| multiply(product, at ^ other))
    };
    let inverse = |a| (1..=255).find(|&b| multiply(a, b) == 1).unwrap();
    let weights: Vec<_> = known.iter().map(|&x| inverse(without(x, x))).collect();
    let row = |&y: &u8| {
        let columns = known.iter().zip(&weights);
        Vec::from_iter(columns.map(|(&x, &weight)| multiply(weight, without(x, y))))
    };
    wanted.iter().map(row).collect()
}

#[test]
fn reed_solomon_of_any_shape_equals_its_matrix() {
    let noise = &mut Noise(2);
    let small = (1..=20).flat_map(|k| (1..=18).map(move |m| (k, m)));
    let large = [
        (32, 32),
        (33, 31),
        (63, 9),
        (100, 28),
        (128, 128),
        (5, 251),
        (251, 5),
    ];
    for (k, m) in small.chain(large) {
        let points = Vec::from_iter((0..k + m).map(|point| point as u8));
        let (data, parity) = points.split_at(k);
        let (lost, left) = points.split_at(m);
        for (known, wanted) in [(data, parity), (left, lost)] {
            let len = LENGTHS[1 + below(noise, 10)];
            assert_matrix_applies(&interpolation(known, wanted), len, noise);
        }
    }
}

#[test]
fn any_points_from_a_run_of_others_equal_their_matrix() {
    for seed in 0..200 {
        let noise = &mut Noise(seed);
        let (first, count) = (below(noise, 3) * below(noise, 40), 2 + below(noise, 40));
        let known = Vec::from_iter((first..first + count).map(|point| point as u8));
        // In any order, some of them twice and some of them known.
        let spread = [8, 32, 128][below(noise, 3)];
        let from = below(noise, 128);
        let wanted = (0..1 + below(noise, 40)).map(|_| (from + below(noise, spread)) as u8);
        let mut rows = interpolation(&known, &Vec::from_iter(wanted));
        assert_matrix_applies(&rows, 130, noise);

        // What is nearly Reed-Solomon must not be taken for it.
        let row = rows.last_mut().unwrap();
        row[0] ^= 7;
        row[1] ^= 7;
        assert_matrix_applies(&rows, 130, noise);
    }
}

#[cfg(unix)]
#[test]
fn every_kind_of_pass_stays_between_guard_pages() {
    use common::guarded::{Edge, Guarded};

    for (k, m) in [(8, 4), (10, 4), (7, 13), (16, 4), (25, 3), (32, 32)] {
        let rows = interpolation(&Vec::from_iter(0..k), &Vec::from_iter(k..k + m));
        for kernel in Kernel::available() {
            let program = Program::from_matrix(kernel, m.into(), k.into(), &rows.concat()).unwrap();
            for edge in [Edge::Start, Edge::End] {
                for len in LENGTHS {
                    let place = |_: &mut Noise| Guarded::new(len, edge);
                    assert_applies_in(&program, &rows, len, &mut Noise(3), place);
                }
            }
        }
    }
}

#[test]
fn wrong_copies_are_refused_before_anything_is_written() {
    let program = Program::from_matrix(Kernel::best(), 1, 2, &[1, 1]).unwrap();
    let (mut sum, mut right, mut short) = ([0; 200], [0; 200], [0; 199]);
    let mut refusal = |copies: &mut [Option<&mut [u8]>]| {
        let refused = program.apply_and_copy(&[&[1; 200], &[2; 200]], &mut [&mut sum], copies);
        refused.unwrap_err()
    };
    let too_few = refusal(&mut [Some(&mut right)]);
    assert!(matches!(
        too_few,
        Error::OutputCount {
            expected: 3,
            given: 2,
            ..
        }
    ));
    let too_short = refusal(&mut [Some(&mut right), Some(&mut short)]);
    assert!(matches!(
        too_short,
        Error::PacketLength {
            expected: 200,
            given: 199,
            ..
        }
    ));
    assert_eq!((sum, right), ([0; 200], [0; 200]));
}

/// Multiplies one input into `count` scratch packets, and only then sums them.
fn hoarding(count: usize) -> Vec<Step> {
    let scratch: Vec<_> = (0..count).map(Scratch).collect();
    let factors = (0..count).map(|n| (n % 251) as u8 + 2).collect();
    vec![
        Step::new(vec![Input(0)], scratch.clone(), factors),
        Step::new(scratch, vec![Output(0)], vec![1; count]),
    ]
}

#[test]
fn scratch_works_up_to_its_limit() {
    for kernel in Kernel::available() {
        for count in [30, 200, 1023] {
            let steps = hoarding(count);
            let program = Program::new(kernel, 1, 1, &steps).unwrap();
            for len in LENGTHS {
                assert_applies(&program, &dense(1, 1, &steps), len, &mut Noise(1));
            }
        }
        let refused = Program::new(kernel, 1, 1, &hoarding(1025)).unwrap_err();
        assert!(matches!(refused, Error::TooMuchScratch { limit: 1024, .. }));
    }
}

#[test]
fn a_wrong_step_is_named() {
    let refusal = |source, target, factors: &[u8]| {
        let steps = [
            Step::new(vec![Input(0)], vec![Scratch(0)], vec![2]),
            Step::new(vec![source], vec![target], factors.to_vec()),
        ];
        let refused = Program::new(Kernel::best(), 1, 1, &steps);
        refused.unwrap_err().to_string()
    };
    for (source, target, factors, start) in [
        (Input(1), Output(0), &[1][..], "step 1 reads Input(1) of 1"),
        (
            Scratch(1),
            Output(0),
            &[1],
            "step 1 reads Scratch(1), which",
        ),
        (Output(0), Output(0), &[1], "step 1 reads Output(0), which"),
        (Input(0), Input(0), &[1], "step 1 writes Input(0)"),
        (Input(0), Output(1), &[1], "step 1 writes Output(1) of 1"),
        (Input(0), Output(0), &[1, 1], "step 1 got 2 coefficients"),
        (Input(0), Scratch(1), &[1], "no step writes output 0"),
    ] {
        let message = refusal(source, target, factors);
        assert!(message.starts_with(start), "{message}");
    }
}
