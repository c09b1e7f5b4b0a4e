//! Joins the generic loops to an instruction set, and hides which one behind a [`Backend`].

use std::sync::Arc;

use crate::blocks::Blocks;
use crate::compiled::{Apply, Isa};
use crate::dense::prepare;
use crate::plan::{Costs, Placed};

/// One kernel, whether or not this CPU can run it.
pub(crate) struct Backend {
    pub name: &'static str,
    pub detect: fn() -> bool,
    pub prepare: fn(outputs: usize, inputs: usize, coefficients: &[u8]) -> Arc<dyn Apply>,
    pub prepare_program: fn(Placed) -> Arc<dyn Apply>,
    pub costs: Costs,
    /// May be called only if `detect` says so.
    pub mul_add: unsafe fn(u8, &[u8], &mut [u8]),
}

impl Backend {
    pub const fn new<I: Isa>(name: &'static str, detect: fn() -> bool) -> Self {
        Self {
            name,
            detect,
            prepare: prepare::<I>,
            prepare_program: |placed| Arc::new(Blocks::<I>::new(placed)),
            costs: Costs::of::<I::Multiplier>(),
            mul_add: I::mul_add,
        }
    }
}

/// Makes a [`Backend`] of a name, a multiplier and the CPU features it needs. One list both
/// enables and detects the features, so the two cannot drift apart.
macro_rules! backend {
    ($name:literal, $multiplier:ty $(, $detected:ident: $($feature:tt),+)?) => {{
        use $crate::backend::Backend;
        use $crate::compiled::{Factor, Isa};
        use $crate::loops::{self, Span, Strides};
        use $crate::passes::{self, Block, Counts};

        struct Enabled;

        impl Isa for Enabled {
            type Multiplier = $multiplier;

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn mul_add(coefficient: u8, source: &[u8], target: &mut [u8]) {
                // SAFETY: the contract is the caller's.
                unsafe { loops::mul_add::<$multiplier>(coefficient, source, target) }
            }

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn short(
                factors: &[Factor<Self>],
                strides: Strides,
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
            ) {
                // SAFETY: the contract is the caller's.
                unsafe { loops::short::<$multiplier>(factors, strides, inputs, outputs) }
            }

            // Out of line, the compiler knows that stores cannot change `factors` or `inputs`,
            // and keeps them in registers.
            #[inline(never)]
            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn pass<const INPUTS: usize, const ROWS: usize>(
                factors: &[Factor<Self>],
                stride: usize,
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
                span: Span,
            ) {
                // SAFETY: the contract is the caller's.
                unsafe { loops::pass::<$multiplier, INPUTS, ROWS>(factors, stride, inputs, outputs, span) }
            }

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn band<const ROWS: usize, const N: usize>(
                columns: &[Factor<Self>],
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
                bytes: std::ops::Range<usize>,
            ) {
                // SAFETY: the contract is the caller's.
                unsafe { loops::band::<$multiplier, ROWS, N>(columns, inputs, outputs, bytes) }
            }

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn sums<const GROUP: usize, const ROWS: usize, const PLAIN: bool>(
                factors: &[Factor<Self>],
                packets: &[*mut u8],
                counts: &Counts,
                len: usize,
            ) {
                // SAFETY: the contract is the caller's.
                unsafe { passes::sums::<$multiplier, GROUP, ROWS, PLAIN>(factors, packets, counts, len) }
            }

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn butterflies<B: Block, const INVERSE: bool, const ORIGIN: bool>(
                factors: &[Factor<Self>],
                packets: &[*mut u8],
                _: &Counts,
                len: usize,
            ) {
                // SAFETY: the contract is the caller's.
                unsafe { passes::butterflies::<$multiplier, B, INVERSE, ORIGIN>(factors, packets, len) }
            }

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn extend<B: Block, const KNOWN: usize>(
                factors: &[Factor<Self>],
                packets: &[*mut u8],
                _: &Counts,
                len: usize,
            ) {
                // SAFETY: the contract is the caller's.
                unsafe { passes::extend::<$multiplier, B, KNOWN>(factors, packets, len) }
            }
        }

        Backend::new::<Enabled>($name, || true $($(&& std::arch::$detected!($feature))+)?)
    }};
}
pub(crate) use backend;
