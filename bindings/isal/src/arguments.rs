//! C's counts and arrays, as Rust's.

use std::ffi::c_int;
use std::slice;

/// A count that C gave as an `int`. A negative one counts as 0.
pub fn count(number: c_int) -> usize {
    usize::try_from(number).unwrap_or(0)
}

/// The `length` items at `start`, which may be NULL if there are none.
pub unsafe fn array<'a, T>(start: *const T, length: usize) -> &'a [T] {
    if length == 0 {
        return &[];
    }
    // SAFETY: the caller has so many there.
    unsafe { slice::from_raw_parts(start, length) }
}
