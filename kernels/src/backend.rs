//! Joins the generic loops to an instruction set, and hides which one behind a [`Backend`].

use std::panic::RefUnwindSafe;
use std::sync::Arc;

use crate::loops::Span;
use crate::schedule::Schedule;
use crate::vector::Multiplier;

pub(crate) type Factor<I> = <<I as Isa>::Multiplier as Multiplier>::Factor;
pub(crate) type VectorOf<I> = <<I as Isa>::Multiplier as Multiplier>::Vector;

/// The functions of [`crate::loops`], compiled with one instruction set enabled. Each has the
/// safety contract of its namesake there.
pub(crate) trait Isa: 'static {
    type Multiplier: Multiplier;

    unsafe fn mul_add(coefficient: u8, source: &[u8], target: &mut [u8]);

    unsafe fn short(factors: &[Factor<Self>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]);

    unsafe fn pass<const INPUTS: usize, const ROWS: usize>(
        factors: &[Factor<Self>],
        stride: usize,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        span: Span,
    );
}

/// A matrix prepared for some instruction set.
pub(crate) trait Apply: Send + Sync + RefUnwindSafe {
    /// The CPU must have that instruction set, there must be a packet for each row and each
    /// column (at least one of each), and every packet must be `len` bytes long.
    unsafe fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize);
}

/// One kernel, whether or not this CPU can run it.
pub(crate) struct Backend {
    pub name: &'static str,
    pub detect: fn() -> bool,
    pub prepare: fn(outputs: usize, inputs: usize, coefficients: &[u8]) -> Arc<dyn Apply>,
    /// May be called only if `detect` says so.
    pub mul_add: unsafe fn(u8, &[u8], &mut [u8]),
}

impl Backend {
    pub const fn new<I: Isa>(name: &'static str, detect: fn() -> bool) -> Self {
        Self {
            name,
            detect,
            prepare: |outputs, inputs, rows| Arc::new(Schedule::<I>::new(outputs, inputs, rows)),
            mul_add: I::mul_add,
        }
    }
}

/// Makes a [`Backend`] of a name, a [`Multiplier`] and the CPU features it needs. One list both
/// enables and detects the features, so the two cannot drift apart.
macro_rules! backend {
    ($name:literal, $multiplier:ty $(, $detected:ident: $($feature:tt),+)?) => {{
        use $crate::backend::{Backend, Factor, Isa};
        use $crate::loops::{self, Span};

        struct Enabled;

        impl Isa for Enabled {
            type Multiplier = $multiplier;

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn mul_add(coefficient: u8, source: &[u8], target: &mut [u8]) {
                // SAFETY: the contract is the caller's.
                unsafe { loops::mul_add::<$multiplier>(coefficient, source, target) }
            }

            $($(#[target_feature(enable = $feature)])+)?
            unsafe fn short(factors: &[Factor<Self>], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
                // SAFETY: the contract is the caller's.
                unsafe { loops::short::<$multiplier>(factors, inputs, outputs) }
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
        }

        Backend::new::<Enabled>($name, || true $($(&& std::arch::$detected!($feature))+)?)
    }};
}
pub(crate) use backend;
