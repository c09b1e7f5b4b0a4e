//! Runs a program one block of its packets after another, so that what a pass leaves for the
//! next stays in the cache.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::{ptr, slice};

use crate::compiled::{Apply, Factor, Isa, Loop, VectorOf, copy, loop_for};
use crate::passes::Counts;
use crate::plan::{MAX_OPERANDS, MAX_SCRATCH, Placed, Slot};
use crate::vector::{LINE, MIN_ALIGNED, Multiplier, Vector, WIDEST, WIDTH, to_aligned};

/// The longest step of any pass, in bytes. Every block but the last is a multiple of it.
const MAX_STEP: usize = WIDTH * WIDEST;
/// The stack that most programs take for scratch, and the most that any does.
const SMALL_STACK: usize = 36 << 10;
const LARGE_STACK: usize = MAX_SCRATCH * MAX_STEP;
/// A page. Long blocks of each packet are worth more than keeping scratch in the L1 cache, unless
/// products are so quick that the L2 cache cannot keep up.
const LONG_BLOCK: usize = 4096;
/// Shorter blocks lose more in starting passes than they gain in any cache.
const SHORT_BLOCK: usize = 1024;

struct Pass<I: Isa> {
    function: Loop<I>,
    factors: Box<[Factor<I>]>,
    /// The targets, then the sources.
    slots: Box<[Slot]>,
    targets: usize,
    counts: Counts,
    /// The inputs that it copies on its way, if the caller wants copies of them.
    copied: Box<[usize]>,
}

/// A program in the form that one instruction set runs.
pub(crate) struct Blocks<I: Isa> {
    passes: Vec<Pass<I>>,
    /// Bytes of each packet that go through all passes before the next do.
    block: usize,
    /// Bytes from one scratch packet to the next: at least a block, if there are any.
    stride: usize,
    /// Bytes of scratch in all.
    scratch: usize,
    /// Whether it is one pass from all the inputs to all the outputs, each in order.
    is_direct: bool,
    /// Whether every input has a pass that copies it.
    copies_inputs: bool,
}

/// Where the packets of one call are.
struct Packets<'a, 'b, 'c> {
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
    /// Empty, or an entry for each input.
    copies: &'a mut [Option<&'c mut [u8]>],
    scratch: *mut u8,
    stride: usize,
}

impl Packets<'_, '_, '_> {
    /// The start of the block at `offset`. Scratch holds only the present block.
    #[inline(always)]
    fn find(&mut self, slot: Slot, offset: usize) -> *mut u8 {
        let (packet, offset) = match slot {
            Slot::Input(index) => (self.inputs[index].as_ptr().cast_mut(), offset),
            // With no new borrow, since a pass may read one output twice.
            Slot::Output(index) => ((&raw mut *self.outputs[index]).cast(), offset),
            Slot::Scratch(index) => (self.scratch, index * self.stride),
        };
        packet.wrapping_add(offset)
    }
}

#[repr(align(64))]
struct Aligned<T>(T);

impl<I: Isa> Blocks<I> {
    const STEP: usize = WIDTH * VectorOf::<I>::BYTES;

    pub fn new(placed: Placed) -> Self {
        placed.assert_sound();
        let stride = Self::stride(placed.scratch);
        let block = if placed.passes.len() == 1 && placed.scratch == 0 {
            usize::MAX / 2
        } else {
            stride.min(LONG_BLOCK)
        };
        let is_direct = placed.is_direct();
        let copied = placed.first_reads();
        let copies_inputs = I::Multiplier::PREFETCHES && copied.concat().len() == placed.inputs;
        let passes = placed.passes.into_iter().zip(copied);
        let passes = passes.map(|(pass, copied)| Pass {
            copied: copied.into(),
            function: loop_for::<I>(pass.shape),
            factors: pass
                .factors
                .into_iter()
                .map(I::Multiplier::factor)
                .collect(),
            targets: pass.targets.len(),
            slots: [pass.targets, pass.sources].concat().into(),
            counts: pass.counts,
        });
        Self {
            passes: passes.collect(),
            block,
            stride,
            scratch: placed.scratch * stride,
            is_direct,
            copies_inputs,
        }
    }

    /// The room for each of so many scratch packets, in whole steps.
    fn stride(packets: usize) -> usize {
        let share = |stack: usize| stack / packets.max(1) / MAX_STEP * MAX_STEP;
        let quick_products = I::Multiplier::SPLIT_COST == 0;
        let wanted = if quick_products {
            share(SMALL_STACK).max(SHORT_BLOCK)
        } else {
            usize::MAX
        };
        // One step more keeps packets from lying a page apart, where they collide in the cache.
        wanted.min(LONG_BLOCK + MAX_STEP).min(share(LARGE_STACK))
    }

    /// Runs the program, under the contract of [`Apply::apply_and_copy`]. `copies` must be empty,
    /// unless the passes copy every input and the packets are at least a step long.
    #[inline(always)]
    unsafe fn run(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        copies: &mut [Option<&mut [u8]>],
        len: usize,
    ) {
        // SAFETY: the contract is the caller's, and `stride` keeps scratch within the largest.
        unsafe {
            match self.scratch {
                0 => self.run_with::<0>(inputs, outputs, copies, len),
                1..=SMALL_STACK => self.run_with::<SMALL_STACK>(inputs, outputs, copies, len),
                _ => self.run_with::<LARGE_STACK>(inputs, outputs, copies, len),
            }
        }
    }

    /// Does the work of [`Self::run`], under its contract. `STACK` bytes must be enough for scratch.
    // Out of line, so that a call pays only for the stack that it needs.
    #[inline(never)]
    unsafe fn run_with<const STACK: usize>(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        copies: &mut [Option<&mut [u8]>],
        len: usize,
    ) {
        let mut scratch = MaybeUninit::<Aligned<[u8; STACK]>>::uninit();
        let to_aligned = to_aligned::<I::Multiplier>(inputs, outputs);
        let mut packets = Packets {
            inputs,
            outputs,
            copies,
            scratch: scratch.as_mut_ptr().cast(),
            stride: self.stride,
        };
        // SAFETY: every range lies within `len`, and is from a step to a block long. Where two
        // overlap, the second writes the same bytes again.
        unsafe {
            if len < Self::STEP {
                return self.run_short(&mut packets, len);
            }
            let mut start = 0;
            if len >= MIN_ALIGNED && to_aligned > 0 {
                self.run_block(&mut packets, 0..LINE.max(Self::STEP));
                start = to_aligned;
            }
            while start < len {
                let end = len.min(start + self.block);
                self.run_block(&mut packets, start.min(end - Self::STEP)..end);
                start = end;
            }
        }
    }

    /// Runs a direct program on packets of at least a step, under the contract of [`Apply::apply`].
    /// Short packets would otherwise spend a fifth of their time in finding their slots.
    unsafe fn run_direct(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        let pass = &self.passes[0];
        let mut found = [MaybeUninit::uninit(); MAX_OPERANDS];
        let (targets, sources) = found.split_at_mut(outputs.len());
        for (pointer, output) in targets.iter_mut().zip(outputs) {
            pointer.write(output.as_mut_ptr());
        }
        for (pointer, input) in sources.iter_mut().zip(inputs) {
            pointer.write(input.as_ptr().cast_mut());
        }
        // SAFETY: as in `run_block`, since these are the packets that its slots name.
        unsafe {
            let found = slice::from_raw_parts(found.as_ptr().cast(), pass.slots.len());
            (pass.function)(&pass.factors, found, &pass.counts, len);
        }
    }

    /// Runs every pass on `range`, which must lie within every packet and be from a step to a block long.
    unsafe fn run_block(&self, packets: &mut Packets, range: Range<usize>) {
        let mut found = [MaybeUninit::uninit(); 3 * MAX_OPERANDS];
        for pass in &self.passes {
            for (pointer, &slot) in found.iter_mut().zip(&pass.slots) {
                pointer.write(packets.find(slot, range.start));
            }
            let mut counts = pass.counts;
            let mut count = pass.slots.len();
            if I::Multiplier::PREFETCHES && !packets.copies.is_empty() {
                for &input in &pass.copied {
                    let source = packets.find(Slot::Input(input), range.start);
                    let Some(copy) = &mut packets.copies[input] else {
                        continue;
                    };
                    found[count].write(source);
                    found[count + 1].write(copy[range.start..].as_mut_ptr());
                    count += 2;
                    counts.copied += 1;
                }
            }
            // SAFETY: by `assert_sound` the slots fit in `found` and suit the loop, no target is
            // an input or another slot of the pass, and scratch is written before it is read. Only
            // a loop that takes copies has any, and each is a packet that nothing else uses.
            unsafe {
                let found = slice::from_raw_parts(found.as_ptr().cast(), count);
                (pass.function)(&pass.factors, found, &counts, range.len());
            }
        }
    }

    /// Runs each pass on padded copies of its packets, whose `len` must be less than a step.
    #[inline(never)]
    unsafe fn run_short(&self, packets: &mut Packets, len: usize) {
        let mut padded = Aligned([[0; MAX_STEP]; MAX_OPERANDS]);
        let copies = padded.0.each_mut().map(|copy| copy.as_mut_ptr());
        for pass in &self.passes {
            let pairs = || pass.slots.iter().zip(copies);
            // SAFETY: as in `run_block`. Every packet has `len` bytes, and every copy a step.
            unsafe {
                for (&slot, copy) in pairs().skip(pass.targets) {
                    ptr::copy_nonoverlapping(packets.find(slot, 0), copy, len);
                }
                let copies = &copies[..pass.slots.len()];
                (pass.function)(&pass.factors, copies, &pass.counts, Self::STEP);
                for (&slot, copy) in pairs().take(pass.targets) {
                    ptr::copy_nonoverlapping(copy, packets.find(slot, 0), len);
                }
            }
        }
    }
}

impl<I: Isa> Apply for Blocks<I> {
    unsafe fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        // SAFETY: the contract is the caller's.
        unsafe {
            if self.is_direct && (Self::STEP..MIN_ALIGNED).contains(&len) {
                self.run_direct(inputs, outputs, len)
            } else {
                self.run(inputs, outputs, &mut [], len)
            }
        }
    }

    unsafe fn apply_and_copy(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        copies: &mut [Option<&mut [u8]>],
        len: usize,
    ) {
        // SAFETY: the contract is the caller's, and the passes get only copies that they all make.
        unsafe {
            if self.copies_inputs && len >= Self::STEP {
                self.run(inputs, outputs, copies, len)
            } else {
                copy(inputs, copies);
                self.apply(inputs, outputs, len)
            }
        }
    }
}
