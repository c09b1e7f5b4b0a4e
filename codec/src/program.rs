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
    rows: Vec<Row>,
}

#[derive(Clone, Debug)]
struct Row {
    target: Value,
    /// A factor for each source of the step.
    factors: Vec<u8>,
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
        let row = |(target, factors)| Row { target, factors };
        let rows = made.clone().zip(rows).map(row).collect();
        self.steps.push(Step { sources, rows });
        made
    }

    /// Names the outputs, and drops every row that none of them depends on.
    pub(crate) fn finish(mut self, outputs: Vec<Value>) -> Self {
        let mut needed = vec![false; self.values];
        outputs.iter().for_each(|&value| needed[value] = true);
        for step in self.steps.iter_mut().rev() {
            step.rows.retain(|row| needed[row.target]);
            for row in &step.rows {
                for (&source, &factor) in step.sources.iter().zip(&row.factors) {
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
            for row in &step.rows {
                let mut sum = vec![0; self.inputs];
                for (&source, &factor) in step.sources.iter().zip(&row.factors) {
                    if source < self.inputs {
                        sum[source] ^= factor;
                    } else if factor != 0 {
                        add_scaled(&mut sum, factor, &made[source]);
                    }
                }
                made[row.target] = sum;
            }
        }
        let row = |&value: &Value| {
            if value < self.inputs {
                unit(self.inputs, value)
            } else {
                made[value].clone()
            }
        };
        self.outputs.iter().map(row).collect()
    }

    /// How many multiplications it takes.
    pub(crate) fn products(&self) -> usize {
        let rows = self.steps.iter().flat_map(|step| &step.rows);
        rows.map(|row| products(&row.factors)).sum()
    }

    /// The program on the ascending `inputs` alone. The others must cancel out of every output.
    pub(crate) fn transform(&self, kernel: Kernel, inputs: &[usize]) -> Transform {
        let mut slots = vec![None; self.inputs];
        for (position, &input) in inputs.iter().enumerate() {
            slots[input] = Some(Slot::Input(position));
        }
        slots.extend((self.inputs..self.values).map(|value| Some(Slot::Scratch(value))));

        let mut steps = Vec::from_iter(self.steps.iter().map(|step| step.on_slots(&slots)));
        for (output, &value) in self.outputs.iter().enumerate() {
            let source = Vec::from_iter(slots[value]);
            let target = vec![Slot::Output(output)];
            steps.push(lrrc_kernels::Step::new(source, target, vec![1]));
        }
        Transform::from_steps(kernel, inputs.len(), self.outputs.len(), &steps)
    }
}

impl Step {
    /// The step for the kernels, given the slot of each value. It leaves out the sources that have
    /// no slot, and those that no row uses.
    fn on_slots(&self, slots: &[Option<Slot>]) -> lrrc_kernels::Step {
        let mut columns = Vec::new();
        let mut sources = Vec::new();
        for (column, &source) in self.sources.iter().enumerate() {
            if let Some(slot) = slots[source]
                && self.rows.iter().any(|row| row.factors[column] != 0)
            {
                columns.push(column);
                sources.push(slot);
            }
        }
        let targets = self.rows.iter().map(|row| Slot::Scratch(row.target));
        let mut factors = Vec::with_capacity(self.rows.len() * columns.len());
        for row in &self.rows {
            factors.extend(columns.iter().map(|&column| row.factors[column]));
        }
        lrrc_kernels::Step::new(sources, targets.collect(), factors)
    }
}

/// How many of `factors` take a multiplication: all but zeros and ones.
pub(crate) fn products(factors: &[u8]) -> usize {
    factors.iter().filter(|&&factor| factor > 1).count()
}
