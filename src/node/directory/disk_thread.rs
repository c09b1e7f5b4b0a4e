//! Threads that make calls for others, so that a caller can stop waiting for one.

use std::cell::OnceCell;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::thread;

use crate::sync::PerProcess;

/// The most threads that are kept for later calls.
const MOST_IDLE: usize = 32;

static IDLE: PerProcess<Vec<DiskThread>> = PerProcess::new();

thread_local! {
    /// Set on a disk thread.
    static STATE: OnceCell<Arc<CallState>> = const { OnceCell::new() };
}

/// What a disk thread and its caller tell each other during a call.
#[derive(Default)]
struct CallState {
    steps: AtomicU64,
    abandoned: AtomicBool,
}

/// A thread that runs jobs in order, and ends after the last once this is dropped.
pub(super) struct DiskThread {
    jobs: Sender<Box<dyn FnOnce() + Send>>,
    state: Arc<CallState>,
}

impl DiskThread {
    /// An idle thread, or a new one. `None` if the system has no more threads.
    pub fn take() -> Option<Self> {
        IDLE.with(Vec::pop).or_else(Self::start)
    }

    fn start() -> Option<Self> {
        let (jobs, queue) = channel::<Box<dyn FnOnce() + Send>>();
        let state = Arc::<CallState>::default();
        let shared = Arc::clone(&state);
        let serve = move || {
            let _ = STATE.with(|state| state.set(shared));
            queue.into_iter().for_each(|job| job());
        };
        let thread = thread::Builder::new().name("lrrc-disk".into());
        thread.spawn(serve).ok().map(|_| Self { jobs, state })
    }

    pub fn give(&self, job: impl FnOnce() + Send + 'static) {
        // The thread is gone only after a panic, and the job's caller hears that it was dropped.
        let _ = self.jobs.send(Box::new(job));
    }

    /// Grows for as long as a job of many calls gets on.
    pub fn steps(&self) -> u64 {
        self.state.steps.load(Relaxed)
    }

    /// Keeps a thread that has finished its job for the next caller.
    pub fn put_back(self) {
        IDLE.with(|idle| {
            if idle.len() < MOST_IDLE {
                idle.push(self);
            }
        });
    }

    /// Leaves the thread to its job, which stops at its next step.
    pub fn abandon(self) {
        self.state.abandoned.store(true, Relaxed);
    }
}

pub(super) fn is_disk_thread() -> bool {
    STATE
        .try_with(|state| state.get().is_some())
        .unwrap_or(false)
}

/// Called between the calls of a long job, so that the timeout holds for each and not for all.
/// Fails if nobody waits for the job any more.
pub(super) fn step() -> io::Result<()> {
    let count_step = |state: &OnceCell<Arc<CallState>>| {
        let Some(state) = state.get() else {
            return Ok(());
        };
        state.steps.fetch_add(1, Relaxed);
        if state.abandoned.load(Relaxed) {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(())
    };
    STATE.try_with(count_step).unwrap_or(Ok(()))
}
