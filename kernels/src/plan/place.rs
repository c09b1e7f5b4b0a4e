//! Gives every value a slot, and reuses scratch as soon as its value has been read for the last time.

use std::mem;

use super::pass::{Lowered, MAX_OPERANDS, Pass, Value};
use crate::passes::{Shape, extend_factors, factors_per_group};

/// The most scratch packets that a program may keep at once.
pub(crate) const MAX_SCRATCH: usize = 1024;

/// A packet that a step of a [`Program`](crate::Program) reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    /// One of the caller's inputs, counted from 0. It cannot be written.
    Input(usize),
    /// A packet that lasts only for the call. Any number will do as its name.
    Scratch(usize),
    /// One of the caller's outputs, counted from 0. Once written, it may be read.
    Output(usize),
}

/// A program as passes over slots.
#[derive(Debug)]
pub(crate) struct Placed {
    pub inputs: usize,
    pub outputs: usize,
    pub scratch: usize,
    pub passes: Vec<Pass<Slot>>,
}

pub(crate) fn place(program: Lowered) -> Placed {
    let mut slots = vec![None; program.values.count];
    for (index, slot) in slots[..program.inputs].iter_mut().enumerate() {
        *slot = Some(Slot::Input(index));
    }
    for (index, output) in program.outputs.iter().enumerate() {
        slots[output.0] = Some(Slot::Output(index));
    }
    let mut last_use = vec![0; program.values.count];
    for (index, pass) in program.passes.iter().enumerate() {
        for value in pass.targets.iter().chain(&pass.sources) {
            last_use[value.0] = index;
        }
    }

    let mut scratch = 0;
    let mut free = Vec::new();
    let mut passes = Vec::new();
    for (index, pass) in program.passes.into_iter().enumerate() {
        for target in &pass.targets {
            if slots[target.0].is_none() {
                let number = free.pop().unwrap_or(scratch);
                scratch = scratch.max(number + 1);
                slots[target.0] = Some(Slot::Scratch(number));
            }
        }
        let slot_of = |value: &Value| slots[value.0].expect("a value is written before it is read");
        let targets = pass.targets.iter().map(slot_of).collect();
        let sources = pass.sources.iter().map(slot_of).collect();
        // Scratch is freed only after the targets have slots, so no pass writes over its own sources.
        for value in pass.targets.iter().chain(&pass.sources) {
            if let Some(Slot::Scratch(number)) = slots[value.0]
                && last_use[value.0] == index
            {
                free.push(number);
                slots[value.0] = None;
            }
        }
        passes.push(Pass {
            shape: pass.shape,
            targets,
            sources,
            counts: pass.counts,
            factors: pass.factors,
        });
    }
    Placed {
        inputs: program.inputs,
        outputs: program.outputs.len(),
        scratch,
        passes,
    }
}

impl Placed {
    /// Whether it is one pass from all the inputs to all the outputs, each in order.
    pub fn is_direct(&self) -> bool {
        let [pass] = &self.passes[..] else {
            return false;
        };
        let outputs = (0..self.outputs).map(Slot::Output);
        let inputs = (0..self.inputs).map(Slot::Input);
        pass.targets.iter().copied().eq(outputs) && pass.sources.iter().copied().eq(inputs)
    }

    /// For each pass, the inputs that it can copy on its way. Only a loop of sums copies, and it
    /// takes the inputs that no earlier one reads.
    pub fn first_reads(&self) -> Vec<Vec<usize>> {
        let mut is_read = vec![false; self.inputs];
        let mut first_read = |slot: &Slot| match *slot {
            Slot::Input(index) if !mem::replace(&mut is_read[index], true) => Some(index),
            _ => None,
        };
        let of_pass = |pass: &Pass<Slot>| match pass.shape {
            Shape::Sums { .. } => pass.sources.iter().filter_map(&mut first_read).collect(),
            _ => Vec::new(),
        };
        self.passes.iter().map(of_pass).collect()
    }

    /// Checks all that the loops rely on, so that a mistake in planning cannot become one in memory.
    pub fn assert_sound(&self) {
        assert!(self.scratch <= MAX_SCRATCH);
        let mut outputs_written = vec![false; self.outputs];
        let mut scratch_written = vec![false; self.scratch];
        for pass in &self.passes {
            pass.assert_fits_its_loop();
            for &source in &pass.sources {
                assert!(match source {
                    Slot::Input(index) => index < self.inputs,
                    Slot::Scratch(index) => scratch_written[index],
                    Slot::Output(index) => outputs_written[index],
                });
            }
            for (position, target) in pass.targets.iter().enumerate() {
                assert!(!pass.sources.contains(target));
                assert!(!pass.targets[..position].contains(target));
                match *target {
                    Slot::Input(_) => panic!("a pass writes an input"),
                    Slot::Scratch(index) => scratch_written[index] = true,
                    Slot::Output(index) => outputs_written[index] = true,
                }
            }
        }
        assert!(!outputs_written.contains(&false));
    }
}

/// How many of each kind of argument a pass has.
#[derive(Debug, PartialEq)]
struct Arity {
    targets: usize,
    sources: usize,
    factors: usize,
}

impl Pass<Slot> {
    fn assert_fits_its_loop(&self) {
        let expected = match self.shape {
            Shape::Sums { group, rows, plain } => {
                let multiplied = self.counts.multiplied;
                let added: usize = self.counts.added.iter().sum();
                assert!(multiplied.is_multiple_of(group));
                Arity {
                    targets: rows,
                    sources: multiplied + added,
                    factors: multiplied / group * factors_per_group(group, rows, plain),
                }
            }
            Shape::Butterflies { points, .. } => Arity {
                targets: points,
                sources: points,
                factors: points - 1,
            },
            Shape::Extend { known, wanted } => Arity {
                targets: wanted,
                sources: known,
                factors: extend_factors(known, wanted).expect("the loop reaches so far"),
            },
        };
        let found = Arity {
            targets: self.targets.len(),
            sources: self.sources.len(),
            factors: self.factors.len(),
        };
        assert_eq!(found, expected);
        assert!(self.targets.len() + self.sources.len() <= MAX_OPERANDS);
    }
}
