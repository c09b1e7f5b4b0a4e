//! One call of a loop, before and after its packets have slots.

use crate::passes::{Counts, Shape};

/// The most sources and targets of one pass together.
pub(crate) const MAX_OPERANDS: usize = 64;

/// A packet that is written once. The program's inputs have the first numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Value(pub usize);

/// Hands out the numbers of values.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Values {
    pub count: usize,
}

impl Values {
    pub fn add_one(&mut self) -> Value {
        self.count += 1;
        Value(self.count - 1)
    }

    pub fn add(&mut self, more: usize) -> Vec<Value> {
        (0..more).map(|_| self.add_one()).collect()
    }
}

/// A loop and its arguments, with `P` for a packet.
#[derive(Clone, Debug)]
pub(crate) struct Pass<P = Value> {
    pub shape: Shape,
    pub targets: Vec<P>,
    pub sources: Vec<P>,
    pub counts: Counts,
    pub factors: Vec<u8>,
}

/// A program as passes over values.
#[derive(Debug)]
pub(crate) struct Lowered {
    pub inputs: usize,
    /// All different, and each the target of a pass.
    pub outputs: Vec<Value>,
    pub values: Values,
    pub passes: Vec<Pass>,
}
