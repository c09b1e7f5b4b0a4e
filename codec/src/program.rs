//! A matrix as a short program of small ones, which is how a sparse code is quick to apply.

use std::ops::Range;

use lrrc_kernels::{Kernel, Slot};

use super::field::{add_scaled, unit};
use super::transform::Transform;

/// A packet of a program. The inputs come first, and then what each step makes.
pub(crate) type Value = usize;

/// Makes one new value for each row of factors.
#[derive(Clone, Debug)]
struct Step {
    sources: Vec<Value>,
    /// Each value made, with a factor for each source.
    rows: Vec<(Value, Vec<u8>)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Program {
    inputs: usize,
    values: usize,
    steps: Vec<Step>,
    outputs: Vec<Value>,
}

impl Program {
    /// A program with no steps and no outputs yet.
    pub(crate) fn new(inputs: usize) -> Self {
        Self {
            inputs,
            values: inputs,
            steps: Vec::new(),
            outputs: Vec::new(),
        }
    }

    /// Adds a step with a factor for each source in each row, and returns the values it makes.
    pub(crate) fn push(&mut self, sources: Vec<Value>, rows: Vec<Vec<u8>>) -> Range<Value> {
        let made = self.values..self.values + rows.len();
        self.values = made.end;
        let rows = made.clone().zip(rows).collect();
        self.steps.push(Step { sources, rows });
        made
    }

    /// Names the outputs, and drops every row that none of them depends on.
    pub(crate) fn finish(mut self, outputs: Vec<Value>) -> Self {
        let mut needed = vec![false; self.values];
        outputs.iter().for_each(|&value| needed[value] = true);
        for step in self.steps.iter_mut().rev() {
            step.rows.retain(|&(value, _)| needed[value]);
            for (_, row) in &step.rows {
                for (&source, &factor) in step.sources.iter().zip(row) {
                    needed[source] |= factor != 0;
                }
            }
        }
        self.steps.retain(|step| !step.rows.is_empty());
        Self { outputs, ..self }
    }

    /// For each output, a factor for each input: the matrix that the program stands for.
    pub(crate) fn matrix(&self) -> Vec<Vec<u8>> {
        let mut made = vec![Vec::new(); self.values];
        for step in &self.steps {
            for (value, row) in &step.rows {
                let mut sum = vec![0; self.inputs];
                for (&source, &factor) in step.sources.iter().zip(row) {
                    if source < self.inputs {
                        sum[source] ^= factor;
                    } else if factor != 0 {
                        add_scaled(&mut sum, factor, &made[source]);
                    }
                }
                made[*value] = sum;
            }
        }
        let row = |&value: &Value| match value < self.inputs {
            true => unit(self.inputs, value),
            false => made[value].clone(),
        };
        self.outputs.iter().map(row).collect()
    }

    /// What it costs to run.
    pub(crate) fn products(&self) -> usize {
        let rows = self.steps.iter().flat_map(|step| &step.rows);
        rows.map(|(_, row)| products(row)).sum()
    }

    /// The program on the ascending `inputs` alone. The others must cancel out of every output.
    pub(crate) fn transform(&self, kernel: Kernel, inputs: &[usize]) -> Transform {
        let mut slots = vec![None; self.inputs];
        for (position, &input) in inputs.iter().enumerate() {
            slots[input] = Some(Slot::Input(position));
        }
        slots.extend((self.inputs..self.values).map(|value| Some(Slot::Scratch(value))));

        let mut steps = Vec::new();
        for Step { sources, rows } in &self.steps {
            let is_read = |&column: &usize| {
                slots[sources[column]].is_some() && rows.iter().any(|(_, row)| row[column] != 0)
            };
            let columns = Vec::from_iter((0..sources.len()).filter(is_read));
            let factors = rows
                .iter()
                .flat_map(|(_, row)| columns.iter().map(|&column| row[column]));
            steps.push(lrrc_kernels::Step::new(
                columns
                    .iter()
                    .flat_map(|&column| slots[sources[column]])
                    .collect(),
                rows.iter()
                    .map(|&(value, _)| Slot::Scratch(value))
                    .collect(),
                factors.collect(),
            ));
        }
        for (output, &value) in self.outputs.iter().enumerate() {
            let (source, target) = (Vec::from_iter(slots[value]), vec![Slot::Output(output)]);
            steps.push(lrrc_kernels::Step::new(source, target, vec![1]));
        }
        Transform::from_steps(kernel, inputs.len(), self.outputs.len(), &steps)
    }
}

/// The factors that take a multiplication: all but zeros and ones.
pub(crate) fn products(factors: &[u8]) -> usize {
    factors.iter().filter(|&&factor| factor > 1).count()
}
