//! Progress and Ctrl-C.
//!
//! Python runs signal handlers on its main thread only, and the store reports from any. So long
//! work goes to a thread of its own, and the caller's thread polls for signals and reports progress.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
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

/// The state that the store's threads share with the caller's: how far the work is, and whether to stop.
#[derive(Default)]
pub struct ProgressTracker {
    done: AtomicU64,
    total: AtomicU64,
    /// How many callers are waiting for their work to stop. Threads may share a file object.
    cancellations: AtomicU64,
}

impl ProgressTracker {
    /// A handle to `store`, and the new tracker that it reports to.
    pub fn attach(store: &lrrc::Store) -> (lrrc::Store, Arc<Self>) {
        let tracker = Arc::<Self>::default();
        let shared = Arc::clone(&tracker);
        let store = store.with_progress(move |progress| {
            shared.done.fetch_max(progress.done, Relaxed);
            shared.total.fetch_max(progress.total, Relaxed);
            if shared.cancellations.load(Relaxed) > 0 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        (store, tracker)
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
            let mut polled = Ok(());
            while polled.is_ok() && ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout)
            {
                polled = self.poll(progress);
            }
            let cancels = u64::from(polled.is_err());
            self.cancellations.fetch_add(cancels, Relaxed);
            let joined = worker.join();
            self.cancellations.fetch_sub(cancels, Relaxed);
            polled?;
            joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        if progress.is_some() {
            self.poll(progress)?;
        }
        Ok(outcome)
    }

    /// Runs `work` on so many `bytes` as [`run`](Self::run) does, but short work with no `progress`
    /// stays on this thread.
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

    /// Runs Python's signal handlers, and then calls `progress`.
    fn poll(&self, progress: &Progress) -> PyResult<()> {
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
