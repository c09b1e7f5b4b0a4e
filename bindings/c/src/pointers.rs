//! From C's pointers to references, with every check that can be made: for NULL, size and overlap.
//! That each pointer is valid for its size, and for the length of the call, is the caller's promise.

use std::ops::Range;
use std::slice;

use crate::status::{Failure, Result, Status};

/// `lrrc_bytes`.
#[repr(C)]
pub struct Bytes {
    data: *const u8,
    size: usize,
}

fn check<T>(name: &str, start: *const T, count: usize) -> Result<()> {
    if start.is_null() && count > 0 {
        return Err(Failure::null(name));
    }
    if count > isize::MAX as usize / size_of::<T>() {
        return Err(Failure::invalid(format!(
            "`{name}` cannot have a size of {count}"
        )));
    }
    Ok(())
}

/// The argument called `name`, unless C passed NULL for it.
pub fn given<T>(name: &str, pointer: Option<T>) -> Result<T> {
    pointer.ok_or_else(|| Failure::null(name))
}

pub unsafe fn array<'a, T>(name: &str, start: *const T, count: usize) -> Result<&'a [T]> {
    check(name, start, count)?;
    if count == 0 {
        return Ok(&[]);
    }
    // SAFETY: it is not NULL or too long, and the rest is the caller's promise.
    Ok(unsafe { slice::from_raw_parts(start, count) })
}

pub unsafe fn inputs<'a>(name: &str, start: *const Bytes, count: usize) -> Result<Vec<&'a [u8]>> {
    // SAFETY: the caller's promise covers the array and what each of its entries points to.
    unsafe {
        let entries = array(name, start, count)?.iter();
        entries
            .map(|entry| array(name, entry.data, entry.size))
            .collect()
    }
}

fn addresses(start: *const u8, size: usize) -> Range<usize> {
    start.addr()..start.addr().saturating_add(size)
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// Buffers of `size` bytes, if they overlap neither each other nor the `inputs`.
pub unsafe fn outputs<'a>(
    name: &str,
    starts: &[*mut u8],
    size: usize,
    inputs: &[&[u8]],
) -> Result<Vec<&'a mut [u8]>> {
    let mut buffers: Vec<&mut [u8]> = Vec::with_capacity(starts.len());
    for &start in starts {
        check(name, start, size)?;
        let own = addresses(start, size);
        let earlier = buffers.iter().map(|buffer| &**buffer);
        let mut others = inputs.iter().copied().chain(earlier);
        if others.any(|other| overlap(&addresses(other.as_ptr(), other.len()), &own)) {
            return Err(Failure::invalid(format!(
                "`{name}` overlaps another buffer"
            )));
        }
        buffers.push(match size {
            0 => &mut [],
            // SAFETY: as in `array`, and nothing else in this call refers to these bytes.
            _ => unsafe { slice::from_raw_parts_mut(start, size) },
        });
    }
    Ok(buffers)
}

/// The arguments `output, capacity, size`.
pub struct Output {
    pub start: *mut u8,
    pub capacity: usize,
    pub size: *mut usize,
}

impl Output {
    /// Tells the caller the size of the result, and returns room for it.
    pub unsafe fn room<'a>(self, size: usize, inputs: &[&[u8]]) -> Result<&'a mut [u8]> {
        check("size", self.size, 1)?;
        // SAFETY: it is not NULL, and the rest is the caller's promise.
        unsafe { self.size.write(size) };
        if size > self.capacity {
            let message = format!(
                "the result takes {size} bytes, and there is room for {}",
                self.capacity
            );
            return Err(Failure::new(Status::ShortBuffer, message));
        }
        // SAFETY: `size` is within the capacity.
        let mut buffers = unsafe { outputs("output", &[self.start], size, inputs) }?;
        Ok(buffers.remove(0))
    }

    pub unsafe fn write(self, bytes: &[u8]) -> Result<()> {
        // SAFETY: the contract is the caller's.
        unsafe { self.room(bytes.len(), &[]) }?.copy_from_slice(bytes);
        Ok(())
    }
}

/// Sets `*place` to a new handle, or to NULL if `make` fails.
pub unsafe fn hand_over<T>(
    name: &str,
    place: *mut *mut T,
    make: impl FnOnce() -> Result<T>,
) -> Result<()> {
    check(name, place, 1)?;
    // SAFETY: it is not NULL, and the rest is the caller's promise.
    unsafe {
        place.write(std::ptr::null_mut());
        place.write(Box::into_raw(Box::new(make()?)));
    }
    Ok(())
}
