//! The position of a file that is being read.
//!
//! DuckDB shares one file between threads. Each calls `seek` and then `read`, and counts on the GIL
//! to keep the others out in between. So both are native, and a read takes its range before it lets
//! the GIL go. In Python code another thread could get in, and the read would give the wrong bytes.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::buffers::{Output, one_new_bytes, one_writable};
use crate::errors::Result;
use crate::handles::Object;
use crate::process::lock;

/// Enough for most lines, which `readline` looks for in what `peek` gives.
const PEEKED_BYTES: usize = 512;

#[pyclass(frozen, module = "lrrc._native")]
pub struct Cursor {
    position: AtomicU64,
    size: u64,
    /// `None` once it is closed.
    object: Mutex<Option<Py<Object>>>,
    /// Opens the same version again, in the child of a fork.
    reopen: Py<PyAny>,
}

impl Cursor {
    fn object(&self, py: Python<'_>) -> PyResult<Py<Object>> {
        let object = lock(&self.object)
            .as_ref()
            .map(|object| object.clone_ref(py));
        let object = object.ok_or_else(|| PyValueError::new_err("I/O operation on closed file"))?;
        if !object.get().is_inherited() {
            return Ok(object);
        }
        let reopened: Py<Object> = self.reopen.call0(py)?.extract(py)?;
        *lock(&self.object) = Some(reopened.clone_ref(py));
        Ok(reopened)
    }

    /// Moves past up to `most` bytes, and has `read` read them, given their offset and their count.
    fn advance<T>(&self, most: u64, read: impl FnOnce(u64, usize) -> Result<T>) -> Result<T> {
        let start = self.position.load(Relaxed);
        let count = most.min(self.size.saturating_sub(start));
        self.position.store(start + count, Relaxed);
        let offset = start.min(self.size);
        let outcome = read(offset, usize::try_from(count).unwrap_or(usize::MAX));
        if outcome.is_err() {
            // Reading on must not skip the bytes that failed.
            let _ = self
                .position
                .compare_exchange(start + count, start, Relaxed, Relaxed);
        }
        outcome
    }
}

#[pymethods]
impl Cursor {
    #[new]
    fn new(object: Py<Object>, reopen: Py<PyAny>) -> Result<Self> {
        Ok(Self {
            position: AtomicU64::new(0),
            size: object.get().size()?,
            object: Mutex::new(Some(object)),
            reopen,
        })
    }

    fn tell(&self) -> u64 {
        self.position.load(Relaxed)
    }

    #[pyo3(signature = (offset, whence = 0))]
    fn seek(&self, offset: i64, whence: usize) -> PyResult<u64> {
        let base = [0, self.tell(), self.size].get(whence).copied();
        let position = base.and_then(|base| base.checked_add_signed(offset));
        let refusal =
            || PyValueError::new_err(format!("cannot seek to {offset} with whence {whence}"));
        self.position.store(position.ok_or_else(refusal)?, Relaxed);
        Ok(self.tell())
    }

    #[pyo3(signature = (size = None))]
    fn read<'py>(&self, py: Python<'py>, size: Option<i64>) -> Result<Bound<'py, PyAny>> {
        let most = size.and_then(|size| u64::try_from(size).ok());
        self.advance(most.unwrap_or(u64::MAX), |offset, count| {
            let object = self.object(py)?;
            one_new_bytes(py, count, |bytes| {
                object.get().fill_sequential(offset, bytes)
            })
        })
    }

    fn readinto(&self, py: Python<'_>, mut output: Output) -> Result<usize> {
        let buffer = one_writable(&mut output, &[])?;
        self.advance(buffer.len() as u64, |offset, count| {
            let object = self.object(py)?;
            py.detach(|| object.get().fill_sequential(offset, &mut buffer[..count]))?;
            Ok(count)
        })
    }

    fn peek(&self, py: Python<'_>) -> Result<Vec<u8>> {
        let offset = self.tell();
        let object = self.object(py)?;
        py.detach(|| object.get().peek(offset, PEEKED_BYTES))
    }

    fn close(&self) {
        let object = lock(&self.object).take();
        drop(object);
    }
}
