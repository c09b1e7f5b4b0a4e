//! Applying a matrix or a program never allocates. This test has a process to itself for its allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use lrrc_kernels::{Kernel, PreparedMatrix, Program, Slot, Step};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the contract is the caller's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the contract is the caller's.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn only_preparing_allocates() {
    for kernel in Kernel::available() {
        for (inputs, outputs, len) in [(2, 1, 5), (4, 8, 4088), (40, 40, 999), (2, 2, 4 << 20)] {
            let (source, coefficients) = (vec![1; len], vec![7; inputs * outputs]);
            let sources = vec![&source[..]; inputs];
            let mut buffer = vec![0; outputs * len];
            let mut targets: Vec<_> = buffer.chunks_mut(len).collect();

            let unprepared = ALLOCATIONS.get();
            let matrix = PreparedMatrix::new(kernel, outputs, inputs, &coefficients).unwrap();
            let prepared = ALLOCATIONS.get();
            assert!(prepared > unprepared, "the allocator is not counting");

            matrix.apply(&sources, &mut targets).unwrap();
            kernel.mul_add(7, &source, targets[0]).unwrap();
            assert_eq!(
                ALLOCATIONS.get(),
                prepared,
                "{kernel}, {inputs} to {outputs}"
            );
        }
    }
}

#[test]
fn a_program_keeps_its_scratch_on_the_stack() {
    for kernel in Kernel::available() {
        for (count, len) in [(2, 5), (2, 9000), (900, 5), (900, 9000)] {
            let scratch: Vec<_> = (0..count).map(Slot::Scratch).collect();
            let steps = [
                Step::new(vec![Slot::Input(0)], scratch.clone(), vec![7; count]),
                Step::new(scratch, vec![Slot::Output(0)], vec![9; count]),
            ];
            let program = Program::new(kernel, 1, 1, &steps).unwrap();
            let (source, mut target) = (vec![1; len], vec![0; len]);

            let prepared = ALLOCATIONS.get();
            program.apply(&[&source], &mut [&mut target]).unwrap();
            assert_eq!(ALLOCATIONS.get(), prepared, "{kernel}, {count} of scratch");
        }
    }
}
