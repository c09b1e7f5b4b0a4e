//! Locking for mutexes whose data stays sound when a holder panics.

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) trait Unpoisoned<T> {
    fn unpoisoned(&self) -> MutexGuard<'_, T>;
}

impl<T> Unpoisoned<T> for Mutex<T> {
    fn unpoisoned(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
