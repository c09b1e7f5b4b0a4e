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

static IDLE: PerProcess<Vec<Helper>> = PerProcess::new();

thread_local! {
    /// Set on a helper's thread.
    static SIGNS: OnceCell<Arc<Signs>> = const { OnceCell::new() };
}

/// What a helper and its caller tell each other during a call.
#[derive(Default)]
struct Signs {
    steps: AtomicU64,
    abandoned: AtomicBool,
}

/// A thread that runs jobs in order, and ends after the last once this is dropped.
pub(super) struct Helper {
    jobs: Sender<Box<dyn FnOnce() + Send>>,
    signs: Arc<Signs>,
}

impl Helper {
    /// An idle helper, or a new one. `None` if the system has no more threads.
    pub fn take() -> Option<Self> {
        IDLE.with(Vec::pop).or_else(Self::start)
    }

    fn start() -> Option<Self> {
        let (jobs, queue) = channel::<Box<dyn FnOnce() + Send>>();
        let signs = Arc::<Signs>::default();
        let shared = Arc::clone(&signs);
        let serve = move || {
            let _ = SIGNS.with(|signs| signs.set(shared));
            queue.into_iter().for_each(|job| job());
        };
        let thread = thread::Builder::new().name("lrrc-disk".into());
        thread.spawn(serve).ok().map(|_| Self { jobs, signs })
    }

    pub fn give(&self, job: impl FnOnce() + Send + 'static) {
        // The thread is gone only after a panic, and the job's caller hears that it was dropped.
        let _ = self.jobs.send(Box::new(job));
    }

    /// Grows for as long as a job of many calls gets on.
    pub fn steps(&self) -> u64 {
        self.signs.steps.load(Relaxed)
    }

    /// Keeps a helper that has finished its job for the next caller.
    pub fn put_back(self) {
        IDLE.with(|idle| {
            if idle.len() < MOST_IDLE {
                idle.push(self);
            }
        });
    }

    /// Leaves a helper to its job, which stops at its next step.
    pub fn abandon(self) {
        self.signs.abandoned.store(true, Relaxed);
    }
}

pub(super) fn is_helper() -> bool {
    SIGNS
        .try_with(|signs| signs.get().is_some())
        .unwrap_or(false)
}

/// Called between the calls of a long job, so that the timeout holds for each and not for all.
/// Fails if nobody waits for the job any more.
pub(super) fn step() -> io::Result<()> {
    let abandoned = SIGNS.try_with(|signs| {
        signs.get().is_some_and(|signs| {
            signs.steps.fetch_add(1, Relaxed);
            signs.abandoned.load(Relaxed)
        })
    });
    match abandoned {
        Ok(true) => Err(ErrorKind::TimedOut.into()),
        _ => Ok(()),
    }
}
