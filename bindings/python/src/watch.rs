//! Progress and Ctrl-C.
//!
//! Python runs signal handlers on its main thread only, and the store reports from any. So long
//! work goes to a thread of its own, and the caller's thread looks up now and then.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;

use crate::errors::Result;

const TICK: Duration = Duration::from_millis(100);
/// Work on so few bytes is over before anyone could stop it, and would notice the start of a thread.
pub const SHORT_WORK: usize = 8 << 20;

/// A function of the bytes done and the bytes in all.
pub type Progress = Option<Py<PyAny>>;

#[derive(Default)]
pub struct Watch {
    done: AtomicU64,
    total: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Watch {
    /// A handle to `store` that reports to the watch.
    pub fn over(store: &lrrc::Store) -> (lrrc::Store, Arc<Self>) {
        let watch = Arc::<Self>::default();
        let told = Arc::clone(&watch);
        let store = store.with_progress(move |progress| {
            told.done.fetch_max(progress.done, Relaxed);
            told.total.fetch_max(progress.total, Relaxed);
            if told.is_cancelled.load(Relaxed) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        (store, watch)
    }

    /// Runs `work`, and cancels it if a signal handler or `progress` raises. Call it without the GIL.
    pub fn run<T: Send>(
        &self,
        progress: &Progress,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        let (running, ended) = mpsc::channel::<()>();
        let outcome = thread::scope(|scope| {
            let worker = thread::Builder::new().spawn_scoped(scope, move || {
                let _until_the_end = running;
                work()
            })?;
            let mut looked = Ok(());
            while looked.is_ok() && ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout)
            {
                looked = self.look_up(progress);
            }
            self.is_cancelled.store(looked.is_err(), Relaxed);
            let joined = worker.join();
            self.is_cancelled.store(false, Relaxed);
            looked?;
            joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        if progress.is_some() {
            self.look_up(progress)?;
        }
        Ok(outcome)
    }

    /// As [`run`](Self::run), but short work with no `progress` stays on this thread.
    pub fn run_for<T: Send>(
        &self,
        bytes: usize,
        progress: &Progress,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        if bytes <= SHORT_WORK && progress.is_none() {
            return work();
        }
        self.run(progress, work)
    }

    fn look_up(&self, progress: &Progress) -> PyResult<()> {
        Python::attach(|py| {
            py.check_signals()?;
            let done = self.done.load(Relaxed);
            if let Some(progress) = progress {
                progress.call1(py, (done, self.total.load(Relaxed).max(done)))?;
            }
            Ok(())
        })
    }
}
