//! What the child of a fork must not share with its parent.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lrrc::ErrorKind;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::errors::{Failure, Result};

/// A value that belongs to the process that made it. In a child, using it would wait for threads
/// that are not there, and dropping it would remove files that the parent is writing.
pub struct ProcessBound<T> {
    process: u32,
    value: Option<T>,
}

impl<T> ProcessBound<T> {
    pub fn new(value: T) -> Self {
        Self {
            process: std::process::id(),
            value: Some(value),
        }
    }

    pub fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    pub fn get(&self) -> Result<&T> {
        match &self.value {
            Some(value) if !self.is_inherited() => Ok(value),
            _ => Err(Failure::invalid(
                "this was begun before a fork; begin it again in this process",
            )),
        }
    }
}

impl<T> Drop for ProcessBound<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.value.take());
        }
    }
}

/// Locks `mutex` even if it is poisoned: every value behind one here stays sound if its holder panics.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The threads that all stores of this process code on. Rayon's global pool cannot be started again.
pub fn thread_pool() -> Result<Arc<ThreadPool>> {
    static POOL: Mutex<Option<ProcessBound<Arc<ThreadPool>>>> = Mutex::new(None);
    let mut slot = lock(&POOL);
    if let Some(bound) = slot.as_ref()
        && let Ok(pool) = bound.get()
    {
        return Ok(Arc::clone(pool));
    }
    let refused = |error| Failure::new(ErrorKind::Io, format!("cannot start threads: {error}"));
    let pool = Arc::new(ThreadPoolBuilder::new().build().map_err(refused)?);
    *slot = Some(ProcessBound::new(Arc::clone(&pool)));
    Ok(pool)
}
