//! Applying coefficients to the caller's buffers. Every pointer must be good for `len` bytes.

use std::slice;

use smallvec::SmallVec;

use crate::cache::{self, KERNEL};

/// A source stays in the L1 cache while so much of it is added to every target.
const BLOCK: usize = 8 << 10;

type Buffers<T> = SmallVec<[T; 32]>;

/// Sets each target to its row of `coefficients` times the sources.
pub unsafe fn combine(len: usize, coefficients: &[u8], sources: &[*const u8], targets: &[*mut u8]) {
    if len == 0 || targets.is_empty() {
        return;
    }
    // SAFETY: the contract is the caller's. A target becomes a slice only if it overlaps nothing, and
    // is otherwise written after the last use of the sources.
    unsafe {
        let inputs = sources
            .iter()
            .map(|&start| slice::from_raw_parts(start, len));
        let inputs = Buffers::from_iter(inputs);
        if are_apart(len, sources, targets) {
            let outputs = targets
                .iter()
                .map(|&start| slice::from_raw_parts_mut(start, len));
            return cache::apply(coefficients, &inputs, &mut Buffers::from_iter(outputs));
        }
        // Callers do add in place, with a target among the sources.
        let mut results = vec![0; len * targets.len()];
        cache::apply(
            coefficients,
            &inputs,
            &mut Buffers::from_iter(results.chunks_mut(len)),
        );
        for (result, target) in results.chunks(len).zip(targets) {
            target.copy_from_nonoverlapping(result.as_ptr(), len);
        }
    }
}

/// Whether every target overlaps neither a source nor another target.
fn are_apart(len: usize, sources: &[*const u8], targets: &[*mut u8]) -> bool {
    targets.iter().enumerate().all(|(index, target)| {
        let is_apart = |other: usize| other.abs_diff(target.addr()) >= len;
        sources.iter().all(|source| is_apart(source.addr()))
            && targets[..index].iter().all(|other| is_apart(other.addr()))
    })
}

/// Adds `source`, times each target's coefficient, to that target.
pub unsafe fn add(len: usize, coefficients: &[u8], source: *const u8, targets: &[*mut u8]) {
    let is_apart = are_apart(len, &[source], targets);
    for start in (0..len).step_by(BLOCK) {
        let size = BLOCK.min(len - start);
        // SAFETY: the block lies within `len`. The source is copied if a target overlaps it, and only
        // one target is a slice at a time.
        unsafe {
            let block = slice::from_raw_parts(source.add(start), size);
            let copy = (!is_apart).then(|| block.to_vec());
            let block = copy.as_deref().unwrap_or(block);
            for (&coefficient, target) in coefficients.iter().zip(targets) {
                let target = slice::from_raw_parts_mut(target.add(start), size);
                KERNEL
                    .mul_add(coefficient, block, target)
                    .expect("they have one length");
            }
        }
    }
}
