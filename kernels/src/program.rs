//! Programs: several small matrices in place of one large one.

use std::collections::HashMap;
use std::fmt;

use crate::error::Error;
use crate::kernel::Kernel;
use crate::plan::{self, Graph, MAX_SCRATCH, Slot, Value};
use crate::prepared::{Prepared, check_coefficients};

/// One small matrix of a [`Program`]. It reads all its sources and then overwrites its targets,
/// so a slot may be both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    sources: Vec<Slot>,
    targets: Vec<Slot>,
    factors: Vec<u8>,
}

impl Step {
    /// `factors` holds a row for each target, with a factor for each source.
    pub fn new(sources: Vec<Slot>, targets: Vec<Slot>, factors: Vec<u8>) -> Self {
        Self {
            sources,
            targets,
            factors,
        }
    }

    /// The slots that it reads.
    pub fn sources(&self) -> &[Slot] {
        &self.sources
    }

    /// The slots that it writes.
    pub fn targets(&self) -> &[Slot] {
        &self.targets
    }

    /// The factors, one row after another.
    pub fn factors(&self) -> &[u8] {
        &self.factors
    }
}

/// A linear map from packets to packets that does as little arithmetic as it can. Prepare it once
/// and apply it to many packets, from any number of threads. Clones share their tables.
#[derive(Clone)]
pub struct Program(Prepared);

impl Program {
    /// Prepares `steps`, to be run in order.
    ///
    /// A factor of 0 is free and one of 1 is an XOR, and rows that reach no output are dropped.
    /// Rows that read the same sources are fastest in one step.
    ///
    /// ```
    /// use lrrc_kernels::Slot::{Input, Output, Scratch};
    /// use lrrc_kernels::{Kernel, Program, Step};
    ///
    /// // Twice and three times the sum of two packets.
    /// let steps = [
    ///     Step::new(vec![Input(0), Input(1)], vec![Scratch(0)], vec![1, 1]),
    ///     Step::new(vec![Scratch(0)], vec![Output(0), Output(1)], vec![2, 3]),
    /// ];
    /// let program = Program::new(Kernel::best(), 2, 2, &steps)?;
    /// let (mut twice, mut thrice) = ([0], [0]);
    /// program.apply(&[&[0x10], &[0x01]], &mut [&mut twice, &mut thrice])?;
    /// assert_eq!((twice, thrice), ([0x22], [0x33]));
    /// # Ok::<(), lrrc_kernels::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidStep`], [`Error::OutputUnwritten`], or [`Error::TooMuchScratch`] if more
    /// than 1,024 scratch packets wait to be read at one time.
    pub fn new(
        kernel: Kernel,
        outputs: usize,
        inputs: usize,
        steps: &[Step],
    ) -> Result<Self, Error> {
        let mut tracer = Tracer {
            inputs,
            outputs,
            graph: Graph::new(inputs),
            written: HashMap::new(),
        };
        for (index, step) in steps.iter().enumerate() {
            tracer.follow(step).map_err(|reason| Error::InvalidStep {
                step: index,
                reason,
            })?;
        }
        let result = |output| {
            let value = tracer.written.get(&Slot::Output(output));
            value.copied().ok_or(Error::OutputUnwritten { output })
        };
        let results = (0..outputs).map(result).collect::<Result<Vec<_>, _>>()?;

        let placed = plan::place(plan::lower(tracer.graph, &results, &kernel.backend().costs));
        if placed.scratch > MAX_SCRATCH {
            return Err(Error::TooMuchScratch {
                needed: placed.scratch,
                limit: MAX_SCRATCH,
            });
        }
        Ok(Self(Prepared::program(kernel, placed)))
    }

    /// The cheapest program for `coefficients`, which hold one row of `inputs` values for each
    /// output.
    ///
    /// It skips zeros and ones, adds rows to make others, and recognises Reed-Solomon on the points
    /// 0, 1, 2 and so on, which the additive transform computes with fewer products. Where none of
    /// that pays on this kernel, it runs as a [`PreparedMatrix`](crate::PreparedMatrix) does.
    ///
    /// # Errors
    ///
    /// [`Error::CoefficientCount`] unless there are `outputs * inputs` of them.
    pub fn from_matrix(
        kernel: Kernel,
        outputs: usize,
        inputs: usize,
        coefficients: &[u8],
    ) -> Result<Self, Error> {
        check_coefficients(outputs, inputs, coefficients)?;
        let rows: Vec<_> = coefficients.chunks(inputs.max(1)).collect();
        let prepared = match plan::cheaper_than_dense(&rows, &kernel.backend().costs) {
            Some(placed) => Prepared::program(kernel, placed),
            None => Prepared::matrix(kernel, outputs, inputs, coefficients),
        };
        Ok(Self(prepared))
    }

    /// The number of input packets.
    pub fn inputs(&self) -> usize {
        self.0.inputs()
    }

    /// The number of output packets.
    pub fn outputs(&self) -> usize {
        self.0.outputs()
    }

    /// Overwrites the outputs. Allocates nothing: scratch takes up to 128 KiB of the stack.
    ///
    /// Packets may have any one length and any alignment, though 64-byte alignment is fastest.
    ///
    /// # Errors
    ///
    /// Those of [`PreparedMatrix::apply`](crate::PreparedMatrix::apply).
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        self.0.apply(inputs, outputs)
    }

    /// Overwrites the outputs as [`apply`](Self::apply) does, and also writes each input to its place
    /// in `copies`, if it has one. A systematic code needs both, and where it pays the copying
    /// overlaps the arithmetic.
    ///
    /// # Errors
    ///
    /// Those of [`apply`](Self::apply), with `copies` counted as outputs: it needs an entry for each
    /// input.
    pub fn apply_and_copy(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        copies: &mut [Option<&mut [u8]>],
    ) -> Result<(), Error> {
        self.0.apply_and_copy(inputs, outputs, copies)
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.describe("Program", f)
    }
}

/// Checks steps, and keeps track of the value that each slot holds.
struct Tracer {
    inputs: usize,
    outputs: usize,
    graph: Graph,
    written: HashMap<Slot, Value>,
}

impl Tracer {
    fn follow(&mut self, step: &Step) -> Result<(), String> {
        let rows = step.targets.len();
        let columns = step.sources.len();
        check_coefficients(rows, columns, &step.factors).map_err(|error| error.to_string())?;
        let sources = step.sources.iter().map(|&slot| self.read(slot));
        let sources = sources.collect::<Result<Vec<_>, _>>()?;
        let rows = (0..rows).map(|row| &step.factors[row * columns..][..columns]);
        for (&slot, value) in step.targets.iter().zip(self.graph.combine(&sources, rows)) {
            self.write(slot, value)?;
        }
        Ok(())
    }

    fn read(&self, slot: Slot) -> Result<Value, String> {
        match slot {
            Slot::Input(index) if index < self.inputs => Ok(Value(index)),
            Slot::Input(_) => Err(format!("reads {slot:?} of {} inputs", self.inputs)),
            _ => match self.written.get(&slot) {
                Some(&value) => Ok(value),
                None => Err(format!("reads {slot:?}, which no earlier step writes")),
            },
        }
    }

    fn write(&mut self, slot: Slot, value: Value) -> Result<(), String> {
        match slot {
            Slot::Input(_) => Err(format!("writes {slot:?}; write scratch or an output")),
            Slot::Output(index) if index >= self.outputs => {
                Err(format!("writes {slot:?} of {} outputs", self.outputs))
            }
            _ => {
                self.written.insert(slot, value);
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::field::{divide, multiply};
    use crate::isa::BACKENDS;

    /// The row that gives the value at `y` from those at the `known` points.
    fn lagrange(known: &[u8], y: u8) -> Vec<u8> {
        let factor = |&x: &u8| {
            let others = known.iter().filter(|&&other| other != x);
            others.fold(1, |product, other| {
                multiply(product, divide(y ^ other, x ^ other))
            })
        };
        known.iter().map(factor).collect()
    }

    /// A plan depends on its kernel's costs, but any kernel can run it. So this reaches the plans
    /// of kernels that the CPU lacks.
    #[test]
    fn the_plans_of_all_kernels_equal_their_matrices() {
        for (k, m) in [
            (7, 13),
            (16, 16),
            (17, 3),
            (17, 4),
            (18, 6),
            (32, 32),
            (37, 3),
            (50, 70),
        ] {
            let points = Vec::from_iter(0..k + m);
            let (data, parity) = points.split_at(k.into());
            let (lost, left) = points.split_at(m.into());
            for (known, wanted) in [(data, parity), (left, lost)] {
                let rows: Vec<_> = wanted.iter().map(|&y| lagrange(known, y)).collect();
                let slices: Vec<_> = rows.iter().map(Vec::as_slice).collect();
                let unit = |i| Vec::from_iter((0..k).map(|j| u8::from(i == j)));
                let identity: Vec<_> = (0..k).map(unit).collect();
                let identity: Vec<_> = identity.iter().map(Vec::as_slice).collect();

                for backend in BACKENDS {
                    let mut costs = backend.costs;
                    costs.extends = costs.extends.min(Kernel::best().backend().costs.extends);
                    let Some(placed) = plan::cheaper_than_dense(&slices, &costs) else {
                        assert!(k != m, "{} finds no transform for {k}+{m}", backend.name);
                        continue;
                    };
                    let mut found = vec![vec![0; k.into()]; m.into()];
                    let mut outputs: Vec<_> = found.iter_mut().map(Vec::as_mut_slice).collect();
                    let program = Prepared::program(Kernel::best(), placed);
                    program.apply(&identity, &mut outputs).unwrap();
                    assert_eq!(found, rows, "{k}+{m} as planned for {}", backend.name);
                }
            }
        }
    }
}
