//! A matrix made ready to run over packets.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use lrrc_kernels::{Kernel, Program, Slot, Step};
use smallvec::SmallVec;

use super::error::CodeError;
use super::field::unit_position;

/// The packets of one call. Those of any layout fit on the stack.
pub(crate) type Packets<T> = SmallVec<[T; 512]>;

/// A matrix ready to apply to packets, any number of times and from any thread. Cloning is cheap.
///
/// Outputs that equal an input are split off and copied, so they cost no arithmetic. The others
/// come from the cheapest program that is known for them.
#[derive(Clone)]
pub struct Transform(Arc<Parts>);

struct Parts {
    /// For each output, the input that it equals.
    copies: Vec<Option<usize>>,
    /// Makes the other outputs.
    computed: Program,
}

impl Transform {
    /// Each row gives one output's factor for each of the `inputs`.
    ///
    /// # Panics
    /// If a row has another length.
    pub(crate) fn from_rows(kernel: Kernel, inputs: usize, rows: &[&[u8]]) -> Self {
        assert!(
            rows.iter().all(|row| row.len() == inputs),
            "a row needs {inputs} factors"
        );
        let copies: Vec<_> = rows.iter().map(|row| unit_position(row)).collect();
        let others = rows.iter().zip(&copies).filter(|(_, copy)| copy.is_none());
        let others: Vec<_> = others.map(|(&row, _)| row).collect();
        let computed = Program::from_matrix(kernel, others.len(), inputs, &others.concat())
            .expect("the rows fill the matrix");
        Self(Arc::new(Parts { copies, computed }))
    }

    pub(crate) fn from_flat(kernel: Kernel, outputs: usize, inputs: usize, factors: &[u8]) -> Self {
        let rows: Vec<_> = (0..outputs)
            .map(|row| &factors[row * inputs..][..inputs])
            .collect();
        Self::from_rows(kernel, inputs, &rows)
    }

    /// A transform that runs `steps` in order, as [`Program::new`] describes.
    ///
    /// # Panics
    /// If the steps are no valid program.
    pub(crate) fn from_steps(
        kernel: Kernel,
        inputs: usize,
        outputs: usize,
        steps: &[Step],
    ) -> Self {
        let copies = copied_inputs(outputs, steps);
        let others = copies.iter().filter(|copy| copy.is_none()).count();
        let computed = Program::new(kernel, others, inputs, &without_copies(steps, &copies))
            .unwrap_or_else(|error| panic!("not a program: {error}"));
        Self(Arc::new(Parts { copies, computed }))
    }

    /// How many packets it takes.
    pub fn inputs(&self) -> usize {
        self.0.computed.inputs()
    }

    /// How many packets it makes.
    pub fn outputs(&self) -> usize {
        self.0.copies.len()
    }

    /// The input that `output` equals, if there is one.
    #[doc(hidden)] // No part of the stable interface.
    pub fn copy_of(&self, output: usize) -> Option<usize> {
        self.0.copies.get(output).copied().flatten()
    }

    /// How many outputs are not copies.
    #[doc(hidden)] // No part of the stable interface.
    pub fn computed(&self) -> usize {
        self.0.computed.outputs()
    }

    /// The outputs that are not copies.
    pub(crate) fn computed_outputs(&self) -> Vec<usize> {
        let outputs = 0..self.outputs();
        outputs
            .filter(|&output| self.copy_of(output).is_none())
            .collect()
    }

    /// Overwrites all the outputs. The packets must have one length, which may be any. On an
    /// error nothing is written.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), CodeError> {
        if self.computed() == self.outputs() {
            return self.apply_computed(inputs, outputs);
        }
        self.check(inputs, outputs, self.outputs())?;
        let mut computed = Packets::new();
        let mut copies = Packets::new();
        copies.resize_with(inputs.len(), || None);
        for (index, output) in outputs.iter_mut().enumerate() {
            match self.copy_of(index) {
                Some(input) if copies[input].is_none() => copies[input] = Some(&mut **output),
                Some(input) => output.copy_from_slice(inputs[input]),
                None => computed.push(&mut **output),
            }
        }
        let applied = self
            .0
            .computed
            .apply_and_copy(inputs, &mut computed, &mut copies);
        applied.expect("the counts and lengths were checked");
        Ok(())
    }

    /// Overwrites only the outputs that are not copies, in order, and is otherwise like
    /// [`apply`](Self::apply).
    #[doc(hidden)] // No part of the stable interface.
    pub fn apply_computed(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), CodeError> {
        // The program checks the packets itself. They are checked again only to describe a refusal.
        let applied = self.0.computed.apply(inputs, outputs);
        applied.map_err(|_| {
            let checked = self.check(inputs, outputs, self.computed());
            checked.expect_err("a program refuses only wrong counts and lengths")
        })
    }

    fn check(
        &self,
        inputs: &[&[u8]],
        outputs: &[&mut [u8]],
        wanted: usize,
    ) -> Result<(), CodeError> {
        CodeError::check_size("input packets", self.inputs(), inputs.len())?;
        CodeError::check_size("output packets", wanted, outputs.len())?;
        let input_lengths = inputs.iter().map(|input| input.len());
        let mut lengths = input_lengths.chain(outputs.iter().map(|output| output.len()));
        let first = lengths.next().unwrap_or(0);
        lengths.try_for_each(|length| CodeError::check_size("bytes in every packet", first, length))
    }
}

impl fmt::Debug for Transform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transform")
            .field("inputs", &self.inputs())
            .field("outputs", &self.outputs())
            .finish_non_exhaustive()
    }
}

/// For each output, the input that `steps` only pass on to it.
fn copied_inputs(outputs: usize, steps: &[Step]) -> Vec<Option<usize>> {
    let mut holds = HashMap::new();
    for step in steps {
        let held = |slot: &Slot| match *slot {
            Slot::Input(input) => Some(input),
            _ => holds.get(slot).copied().flatten(),
        };
        let sources: Vec<_> = step.sources().iter().map(held).collect();
        for (index, &target) in step.targets().iter().enumerate() {
            let row = &step.factors()[index * sources.len()..][..sources.len()];
            let copied = unit_position(row).and_then(|column| sources[column]);
            holds.insert(target, copied);
        }
    }
    let held = |output| holds.get(&Slot::Output(output)).copied().flatten();
    (0..outputs).map(held).collect()
}

/// `steps` with scratch in place of the outputs that are copies, and the others numbered anew.
fn without_copies(steps: &[Step], copies: &[Option<usize>]) -> Vec<Step> {
    let computed = (0..copies.len()).filter(|&output| copies[output].is_none());
    let mut names: HashMap<_, _> = computed
        .enumerate()
        .map(|(new, old)| (Slot::Output(old), Slot::Output(new)))
        .collect();
    let mut rename = |&slot: &Slot| {
        let unused = Slot::Scratch(names.len());
        match slot {
            Slot::Input(_) => slot,
            _ => *names.entry(slot).or_insert(unused),
        }
    };
    let mut renamed = Vec::with_capacity(steps.len());
    for step in steps {
        let sources = step.sources().iter().map(&mut rename).collect();
        let targets = step.targets().iter().map(&mut rename).collect();
        renamed.push(Step::new(sources, targets, step.factors().to_vec()));
    }
    renamed
}

#[cfg(test)]
mod tests {
    use super::*;
    use Slot::{Input, Output, Scratch};

    #[test]
    fn steps_that_pass_an_input_on_are_copies() {
        let steps = [
            Step::new(vec![Input(1)], vec![Scratch(7), Output(1)], vec![1, 1]),
            Step::new(vec![Scratch(7)], vec![Output(0)], vec![1]),
            Step::new(vec![Input(0), Output(0)], vec![Output(1)], vec![2, 1]),
            Step::new(vec![Output(1)], vec![Output(2)], vec![1]),
        ];
        let transform = Transform::from_steps(Kernel::best(), 2, 3, &steps);
        let copies = [0, 1, 2].map(|output| transform.copy_of(output));
        assert_eq!((copies, transform.computed()), ([Some(1), None, None], 2));

        let mut outputs = [[0]; 3];
        let mut targets = outputs.each_mut().map(|output| &mut output[..]);
        transform.apply(&[&[0x10], &[0x01]], &mut targets).unwrap();
        assert_eq!(outputs, [[0x01], [0x21], [0x21]]);
    }
}
