//! Spreading work over threads: the pool's for arithmetic, and plain ones for waiting.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use rayon::ThreadPool;

use super::Result;
use crate::shard::Geometry;
use crate::sync::Unpoisoned;

/// More workers than this would add memory, not speed: storage is the limit by then.
const LOCAL_WORKERS: usize = 8;
/// Enough requests in flight to fill links with tens of milliseconds of delay.
const REMOTE_WORKERS: usize = 16;
/// The most that one worker's rows take, unless a single stripe is larger.
const WORKER_BYTES: usize = 5 << 20;
/// Local reads and writes of this size are efficient, and still in cache when they are used.
const LOCAL_ROW: usize = 256 << 10;

pub(super) struct Workers {
    pool: Option<Arc<ThreadPool>>,
    /// Whether some node is behind a network, so that many requests must be in flight.
    remote: bool,
    /// Plain threads that may still be started for remote nodes.
    spare: AtomicUsize,
}

impl Workers {
    pub fn new(pool: Option<Arc<ThreadPool>>, remote: bool) -> Self {
        let spare = AtomicUsize::new(REMOTE_WORKERS - 1);
        Self {
            pool,
            remote,
            spare,
        }
    }

    pub fn is_remote(&self) -> bool {
        self.remote
    }

    fn threads(&self) -> usize {
        let pool = self.pool.as_deref();
        pool.map_or_else(rayon::current_num_threads, ThreadPool::current_num_threads)
    }

    /// How many workers one job can keep busy.
    pub fn width(&self) -> usize {
        match self.remote {
            true => REMOTE_WORKERS,
            false => self.threads().min(LOCAL_WORKERS),
        }
    }

    /// The stripes that a worker takes at a time when it needs `rows` rows for them.
    pub fn piece(&self, geometry: &Geometry, rows: usize) -> u64 {
        let row = if self.remote { usize::MAX } else { LOCAL_ROW };
        let stripes = row.min(WORKER_BYTES / rows) / geometry.stride();
        1 << stripes.max(1).ilog2()
    }

    /// Runs `work` on every task, in about their order, and stops at the first error. Each worker
    /// keeps one `S` for its buffers. The calling thread is one of the workers.
    ///
    /// Never call this with a mutex held: a pool thread that waits here runs other jobs meanwhile.
    pub fn run<T: Send, S: Default>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        work: impl Fn(&mut S, T) -> Result<()> + Sync,
    ) -> Result<()> {
        let queue = Mutex::new((tasks.peekable(), Ok(())));
        // `recruit` is called while more tasks wait, so a job of one task starts no thread.
        let drain = |recruit: &mut dyn FnMut()| {
            let mut state = S::default();
            loop {
                let mut guard = queue.unpoisoned();
                let (tasks, outcome) = &mut *guard;
                let Some(task) = outcome.is_ok().then(|| tasks.next()).flatten() else {
                    return;
                };
                let more = tasks.peek().is_some();
                drop(guard);
                if more {
                    recruit();
                }
                if let Err(error) = work(&mut state, task) {
                    let outcome = &mut queue.unpoisoned().1;
                    if outcome.is_ok() {
                        *outcome = Err(error);
                    }
                }
            }
        };
        if self.remote {
            thread::scope(|scope| drain(&mut || self.recruit_threads(scope, &drain)));
        } else {
            self.run_on_pool(&drain);
        }
        std::mem::replace(&mut queue.unpoisoned().1, Ok(()))
    }

    fn run_on_pool<'scope>(&self, drain: &'scope (impl Fn(&mut dyn FnMut()) + Sync)) {
        let mut extra = 1..self.width();
        let lead = |scope: &rayon::Scope<'scope>| {
            drain(&mut || (&mut extra).for_each(|_| scope.spawn(|_| drain(&mut || ()))));
        };
        match &self.pool {
            Some(pool) => pool.in_place_scope(lead),
            None => rayon::in_place_scope(lead),
        }
    }

    /// Starts a spare thread, which recruits the next. All jobs share the spares, so that jobs
    /// within jobs do not multiply threads and buffers.
    fn recruit_threads<'scope>(
        &'scope self,
        scope: &'scope thread::Scope<'scope, '_>,
        drain: &'scope (impl Fn(&mut dyn FnMut()) + Sync),
    ) {
        let take = |spare: usize| spare.checked_sub(1);
        if self.spare.fetch_update(Relaxed, Relaxed, take).is_ok() {
            scope.spawn(move || {
                drain(&mut || self.recruit_threads(scope, drain));
                self.spare.fetch_add(1, Relaxed);
            });
        }
    }

    /// Asks each of a few nodes one thing: all at once if any node is remote.
    pub fn ask<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        ask: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        each(self.remote, items, ask)
    }

    /// The same for things that are slow even on a local disk, such as a sync.
    pub fn wait_for<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        wait: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        each(self.remote || self.threads() > 1, items, wait)
    }

    /// Makes many small calls to one node. Uses no pool, so a mutex may be held.
    pub fn pipeline<T: Sync>(&self, items: &[T], call: impl Fn(&T) + Sync) {
        let lanes = items.chunks(items.len().div_ceil(REMOTE_WORKERS).max(1));
        each(self.remote, lanes, |lane| lane.iter().for_each(&call));
    }
}

/// Maps `items` in order, on a thread each if `at_once`.
fn each<T: Send, R: Send>(
    at_once: bool,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let mut items = items.into_iter();
    if !at_once {
        return items.map(work).collect();
    }
    let (first, work) = (items.next(), &work);
    thread::scope(|scope| {
        let others = Vec::from_iter(items.map(|item| scope.spawn(move || work(item))));
        let joined = others.into_iter().map(|thread| thread.join());
        let others = joined.map(|result| result.unwrap_or_else(|e| std::panic::resume_unwind(e)));
        first.map(work).into_iter().chain(others).collect()
    })
}
