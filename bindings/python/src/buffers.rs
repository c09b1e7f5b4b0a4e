//! Python's buffers as slices that can be used without the GIL.
//!
//! An exported buffer cannot be freed, moved or resized. That no other thread writes to it during a
//! call is the caller's part, as it is for `hashlib` or `os.write`.
#![allow(unsafe_code)]

use std::ops::Range;
use std::slice;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::{PyMemoryError, PyTypeError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;

use crate::errors::{Failure, Result};

/// Any buffer, for reading. One that is not contiguous is copied.
pub struct Input(PyUntypedBuffer);

impl FromPyObject<'_, '_> for Input {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if let Ok(buffer) = PyUntypedBuffer::get(&object)
            && buffer.is_c_contiguous()
        {
            return Ok(Self(buffer));
        }
        let copy = PyMemoryView::from(&object)?.call_method0("tobytes")?;
        PyUntypedBuffer::get(&copy).map(Self)
    }
}

impl AsRef<[u8]> for Input {
    fn as_ref(&self) -> &[u8] {
        match self.0.len_bytes() {
            0 => &[],
            // SAFETY: the buffer is contiguous, and stays exported for as long as `self` lives.
            length => unsafe { slice::from_raw_parts(self.0.buf_ptr().cast(), length) },
        }
    }
}

/// A buffer of the caller's, for writing.
pub struct Output(PyUntypedBuffer);

impl FromPyObject<'_, '_> for Output {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let buffer = PyUntypedBuffer::get(&object)?;
        let holds_objects = buffer.format().to_bytes().ends_with(b"O");
        if buffer.readonly() || !buffer.is_c_contiguous() || holds_objects {
            let wanted = "an output must be a writable, contiguous buffer, such as a bytearray";
            return Err(PyTypeError::new_err(wanted));
        }
        Ok(Self(buffer))
    }
}

fn addresses(buffer: &PyUntypedBuffer) -> Range<usize> {
    buffer.buf_ptr().addr()..buffer.buf_ptr().addr() + buffer.len_bytes()
}

/// The bytes of `outputs`, if they overlap neither each other nor the other buffers of the call.
pub fn writable<'a>(outputs: &'a mut [Output], inputs: &[Input]) -> Result<Vec<&'a mut [u8]>> {
    let mut taken = Vec::from_iter(inputs.iter().map(|input| addresses(&input.0)));
    let mut slices = Vec::with_capacity(outputs.len());
    for Output(buffer) in outputs {
        let own = addresses(buffer);
        let overlaps = |other: &Range<usize>| other.start.max(own.start) < other.end.min(own.end);
        if taken.iter().any(overlaps) {
            return Err(Failure::invalid(
                "an output overlaps another buffer of the call",
            ));
        }
        slices.push(match own.len() {
            0 => &mut [],
            // SAFETY: as for an input. It is writable, and no other slice of the call overlaps it.
            length => unsafe { slice::from_raw_parts_mut(buffer.buf_ptr().cast(), length) },
        });
        taken.push(own);
    }
    Ok(slices)
}

/// The bytes of a call's only `output`, if it overlaps none of the `inputs`.
pub fn one_writable<'a>(output: &'a mut Output, inputs: &[Input]) -> Result<&'a mut [u8]> {
    Ok(writable(slice::from_mut(output), inputs)?.remove(0))
}

/// Makes `count` objects of type `bytes` with `size` bytes each, and has `fill` write all their bytes
/// without the GIL. They are not zeroed first, which would take as long as the copy of an encode.
pub fn new_bytes<'py>(
    py: Python<'py>,
    count: usize,
    size: usize,
    fill: impl FnOnce(&mut [&mut [u8]]) -> Result<()> + Send,
) -> Result<Vec<Bound<'py, PyAny>>> {
    let length = isize::try_from(size).map_err(|_| PyMemoryError::new_err(()))?;
    let mut objects = Vec::with_capacity(count);
    let mut slices = Vec::with_capacity(count);
    for _ in 0..count {
        // SAFETY: with a null source Python gives a new object, which may be filled until it is
        // shared. `objects` keeps it alive, and is dropped unseen unless `fill` has succeeded.
        unsafe {
            let made = ffi::PyBytes_FromStringAndSize(std::ptr::null(), length);
            objects.push(Bound::from_owned_ptr_or_err(py, made)?);
            slices.push(slice::from_raw_parts_mut(
                ffi::PyBytes_AsString(made).cast(),
                size,
            ));
        }
    }
    py.detach(|| fill(&mut slices))?;
    Ok(objects)
}

/// Makes one object of type `bytes`, and has `fill` write it as [`new_bytes`] does.
pub fn one_new_bytes<'py>(
    py: Python<'py>,
    size: usize,
    fill: impl FnOnce(&mut [u8]) -> Result<()> + Send,
) -> Result<Bound<'py, PyAny>> {
    Ok(new_bytes(py, 1, size, |slices| fill(slices[0]))?.remove(0))
}
