//! Keeping the store's blocking calls off the async threads.

use std::ops::{Deref, DerefMut};

use tokio::runtime::Handle;

use crate::{Error, Result};

/// Runs `work` on a blocking thread, or right here if there is no runtime to ask for one. It fails
/// only if `work` panics or the runtime is shutting down.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    match Handle::try_current() {
        Ok(runtime) => runtime.spawn_blocking(work).await.map_err(unfinished),
        Err(_) => Ok(work()),
    }
}

pub(crate) fn unfinished(cause: tokio::task::JoinError) -> Error {
    Error::io("finish the work")(cause.into())
}

/// A value whose drop may remove files, give back locks or close connections, and so is moved to a
/// blocking thread.
pub(crate) struct DropAside<T: Send + 'static>(Option<T>);

impl<T: Send> DropAside<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub fn into_inner(mut self) -> T {
        self.0.take().expect("it is taken only at the end")
    }
}

impl<T: Send> Deref for DropAside<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is taken only at the end")
    }
}

impl<T: Send> DerefMut for DropAside<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("it is taken only at the end")
    }
}

impl<T: Send> Drop for DropAside<T> {
    fn drop(&mut self) {
        // A runtime that is shutting down drops the closure unrun, and the value with it.
        if let (Some(value), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn_blocking(move || drop(value));
        }
    }
}
