//! Mutexes whose data stays sound when a holder panics, and when the process forks.

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) trait Unpoisoned<T> {
    fn unpoisoned(&self) -> MutexGuard<'_, T>;
}

impl<T> Unpoisoned<T> for Mutex<T> {
    fn unpoisoned(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Shared state that stands for threads or connections. The child of a `fork` has none of those, so
/// it starts with the default value.
pub(crate) struct PerProcess<T>(Mutex<Option<Owned<T>>>);

struct Owned<T> {
    process: u32,
    value: T,
}

impl<T: Default> PerProcess<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let process = std::process::id();
        let mut slot = self.0.unpoisoned();
        // Dropping the parent's value could wait for a thread that is not here.
        std::mem::forget(slot.take_if(|owned| owned.process != process));
        let owned = slot.get_or_insert_with(|| Owned {
            process,
            value: T::default(),
        });
        work(&mut owned.value)
    }
}
