//! Every kernel that this CPU has against shift-and-XOR, at any shape, length and alignment: as a
//! dense matrix, as the program chosen for that matrix, and as a program of steps.
#![no_main]

use std::collections::BTreeMap;

use lrrc_kernels::{Kernel, PreparedMatrix, Program, Slot, Step};

/// What surrounds each output, and must still do so afterwards.
const FENCE: u8 = 0xA5;
const MARGIN: usize = 64;

type Supply<'a> = dyn Iterator<Item = u8> + 'a;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [outputs, inputs, low, high, shift, kind, rest @ ..] = bytes else {
        return;
    };
    let (outputs, inputs) = (1 + *outputs as usize % 24, 1 + *inputs as usize % 36);
    let length = usize::from(u16::from_le_bytes([*low, *high])) % 1100;
    let start = |index: usize| (*shift as usize + 7 * index) % MARGIN;
    let mut supply = rest.iter().copied().cycle().chain(std::iter::repeat(0));
    let steps = match kind % 3 {
        0 => one_step(
            outputs,
            inputs,
            supply.by_ref().take(outputs * inputs).collect(),
        ),
        1 => one_step(outputs, inputs, reed_solomon(outputs, inputs, &mut supply)),
        _ => many_steps(outputs, inputs, &mut supply),
    };
    let factors = dense(outputs, inputs, &steps);
    let mut source = || {
        let bytes = supply.by_ref().take(MARGIN + length).enumerate();
        Vec::from_iter(bytes.map(|(at, byte)| byte ^ (at / 3) as u8))
    };
    let sources = Vec::from_iter((0..inputs).map(|_| source()));
    let sources = Vec::from_iter((0..inputs).map(|i| &sources[i][start(i)..][..length]));

    let blank = vec![vec![FENCE; length + 2 * MARGIN]; outputs];
    let mut expected = blank.clone();
    let rows = factors.chunks(inputs);
    for (output, row) in windows(&mut expected, start, length).into_iter().zip(rows) {
        output.copy_from_slice(&combine(row, &sources, length));
    }
    for kernel in Kernel::available() {
        let chosen = Program::from_matrix(kernel, outputs, inputs, &factors).unwrap();
        let stepwise = Program::new(kernel, outputs, inputs, &steps).unwrap();
        for (what, program) in [("chosen program", chosen), ("steps", stepwise)] {
            let mut found = blank.clone();
            let mut targets = windows(&mut found, start, length);
            program.apply(&sources, &mut targets).unwrap();
            assert!(found == expected, "{kernel} runs the {what} wrongly");
        }

        let mut found = blank.clone();
        let mut targets = windows(&mut found, start, length);
        let matrix = PreparedMatrix::new(kernel, outputs, inputs, &factors).unwrap();
        matrix.apply(&sources, &mut targets).unwrap();
        assert!(found == expected, "{kernel} applies the matrix wrongly");

        let first = &mut found[0][start(0)..][..length];
        first.fill(0);
        for (&factor, source) in factors.iter().zip(&sources) {
            kernel.mul_add(factor, source, first).unwrap();
        }
        assert!(found == expected, "{kernel} multiplies and adds wrongly");
    }
});

fn one_step(outputs: usize, inputs: usize, factors: Vec<u8>) -> Vec<Step> {
    let sources = (0..inputs).map(Slot::Input).collect();
    let targets = (0..outputs).map(Slot::Output).collect();
    vec![Step::new(sources, targets, factors)]
}

/// Steps that read whatever has been written, with many zeros and ones.
fn many_steps(outputs: usize, inputs: usize, supply: &mut Supply) -> Vec<Step> {
    let mut below = |bound: usize| usize::from(supply.next().unwrap_or(0)) % bound;
    let mut readable = Vec::from_iter((0..inputs).map(Slot::Input));
    let mut steps = Vec::new();
    for remaining in (0..=below(8)).rev() {
        let sources = Vec::from_iter((0..below(48)).map(|_| readable[below(readable.len())]));
        let targets = match remaining {
            0 => Vec::from_iter((below(outputs)..outputs).map(Slot::Output)),
            _ => Vec::from_iter((0..below(9)).map(|_| Slot::Scratch(below(16)))),
        };
        let bound = [2, 4, 256][below(3)];
        let factors = (0..sources.len() * targets.len()).map(|_| below(bound) as u8);
        readable.extend(&targets);
        steps.push(Step::new(sources, targets, factors.collect()));
    }
    // The outputs that remain are copies.
    let outputs = (0..outputs).map(Slot::Output);
    for output in outputs.filter(|slot| !readable.contains(slot)) {
        let source = readable[below(readable.len())];
        steps.push(Step::new(vec![source], vec![output], vec![1]));
    }
    steps
}

/// From a polynomial's values at a run of points to those at another run.
fn reed_solomon(outputs: usize, inputs: usize, supply: &mut Supply) -> Vec<u8> {
    let mut run = |count: usize| {
        let first = supply.next().unwrap_or(0) % 64;
        first..first + count as u8
    };
    let (known, wanted) = (run(inputs), run(outputs));
    let without = |x: u8, at: u8| {
        let others = known.clone().filter(|&other| other != x);
        others.fold(1, |product, other| multiply(product, at ^ other))
    };
    let inverse = |a| (1..=255).find(|&b| multiply(a, b) == 1).unwrap();
    let weights = Vec::from_iter(known.clone().map(|x| (x, inverse(without(x, x)))));
    let mut factors = Vec::new();
    for y in wanted {
        factors.extend(weights.iter().map(|&(x, w)| multiply(w, without(x, y))));
    }
    factors
}

/// The matrix that `steps` stand for, by following them on the rows of the identity.
fn dense(outputs: usize, inputs: usize, steps: &[Step]) -> Vec<u8> {
    let unit = |i| Vec::from_iter((0..inputs).map(|j| u8::from(i == j)));
    let mut slots = BTreeMap::from_iter((0..inputs).map(|i| (Slot::Input(i), unit(i))));
    for step in steps {
        let sources = Vec::from_iter(step.sources().iter().map(|slot| &slots[slot][..]));
        let row = |n: usize| combine(&step.factors()[n * sources.len()..], &sources, inputs);
        let results = Vec::from_iter((0..step.targets().len()).map(row));
        slots.extend(step.targets().iter().copied().zip(results));
    }
    let rows = (0..outputs).flat_map(|n| &slots[&Slot::Output(n)]);
    rows.copied().collect()
}

fn combine(row: &[u8], sources: &[&[u8]], length: usize) -> Vec<u8> {
    let mut sums = vec![0; length];
    for (&factor, source) in row.iter().zip(sources) {
        for (sum, &byte) in sums.iter_mut().zip(*source) {
            *sum ^= multiply(factor, byte);
        }
    }
    sums
}

fn windows(rows: &mut [Vec<u8>], start: impl Fn(usize) -> usize, length: usize) -> Vec<&mut [u8]> {
    let rows = rows.iter_mut().enumerate();
    Vec::from_iter(rows.map(|(index, row)| &mut row[start(index)..][..length]))
}

/// The product in GF(2⁸) with the polynomial 0x11D.
fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ (0x1D * (a >> 7));
    }
    product
}
