//! Every program equals the dense matrix that it stands for, on every kernel this CPU has.

#[allow(dead_code)]
mod common;

use std::collections::BTreeMap;

use common::{Noise, Packet, Padded, combine};
use lrrc_kernels::Slot::{Input, Output, Scratch};
use lrrc_kernels::{Error, Kernel, Program, Slot, Step};

/// Around every vector, step and block, and long enough to be aligned.
const LENGTHS: [usize; 14] = [
    0, 1, 31, 33, 63, 64, 65, 127, 128, 129, 513, 1000, 4097, 5003,
];

fn below(noise: &mut Noise, bound: usize) -> usize {
    let bytes = noise.bytes(2);
    usize::from(u16::from_le_bytes([bytes[0], bytes[1]])) % bound
}

/// Checks `program` against `rows` on packets of `len` bytes, each at an alignment of its own.
fn assert_applies(program: &Program, rows: &[Vec<u8>], len: usize, noise: &mut Noise) {
    let mut packet = || {
        let mut packet = Padded::new(len, below(noise, 64));
        packet.bytes().copy_from_slice(&noise.bytes(len));
        packet
    };
    let mut inputs: Vec<_> = (0..program.inputs()).map(|_| packet()).collect();
    let mut outputs: Vec<_> = rows.iter().map(|_| packet()).collect();
    let sources: Vec<_> = inputs.iter_mut().map(|input| &*input.bytes()).collect();
    let expected = rows.iter().map(|row| combine(row, &sources, len));
    let expected: Vec<_> = expected.collect();

    let mut targets: Vec<_> = outputs.iter_mut().map(Padded::bytes).collect();
    program.apply(&sources, &mut targets).unwrap();
    assert!(targets == expected, "{program:?} on {len} bytes");
    assert!(outputs.iter().all(Padded::surroundings_intact));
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
