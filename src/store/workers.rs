//! Spreading work over threads: the pool's for arithmetic, and plain ones for waiting.
//!
//! The calling thread is always one of the workers, so a system that refuses threads only slows it.

use std::error::Error as _;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::error::Result;
use super::waiters::Waiters;
use crate::node::disks_are_slow;
use crate::shard::{Geometry, Pack};
use crate::sync::Unpoisoned;

/// More workers than this would add memory, not speed: storage is the limit by then.
const LOCAL_WORKERS: usize = 8;
/// Enough requests in flight to fill links with tens of milliseconds of delay.
const REMOTE_WORKERS: usize = 16;
/// The most that one worker's rows take, unless a single stripe is larger.
const WORKER_BYTES: usize = 5 << 20;
/// Rows shorter than this would make reads and writes too small, so many of them may take more.
const SHORTEST_ROW: usize = 64 << 10;
/// The most that the rows of all the workers of one job take.
const JOB_BYTES: usize = 80 << 20;
/// Local reads and writes of this size are efficient, and still in cache when they are used.
const LOCAL_ROW: usize = 256 << 10;

/// Where the nodes of a store are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// In directories, whose disks may turn out to be slow.
    Directories,
    /// In the program's own types.
    Program,
    /// Some node is behind a network, so that many requests must be in flight.
    Network,
}

pub(super) struct Workers {
    pool: Option<Arc<ThreadPool>>,
    reach: Reach,
    /// Set once a remote node has been added to a store that had none.
    has_gone_remote: AtomicBool,
    /// Plain threads that may still be started, for work that mostly waits.
    spare: AtomicUsize,
    waiters: Waiters,
}

impl Workers {
    pub fn new(pool: Option<Arc<ThreadPool>>, reach: Reach) -> Self {
        let spare = AtomicUsize::new(REMOTE_WORKERS - 1);
        Self {
            pool,
            reach,
            has_gone_remote: AtomicBool::new(false),
            spare,
            waiters: Waiters::default(),
        }
    }

    pub fn is_remote(&self) -> bool {
        self.reach == Reach::Network || self.has_gone_remote.load(Relaxed)
    }

    pub fn note_remote_node(&self) {
        self.has_gone_remote.store(true, Relaxed);
    }

    /// Whether the nodes are on disks that have to seek for what is asked of them just now.
    pub fn waits_for_disks(&self) -> bool {
        self.reach == Reach::Directories && !self.is_remote() && disks_are_slow()
    }

    fn threads(&self) -> usize {
        match &self.pool {
            Some(pool) => pool.current_num_threads(),
            None if has_default_pool() => rayon::current_num_threads(),
            None => 1,
        }
    }

    /// How many workers one job can keep busy.
    pub fn width(&self) -> usize {
        if self.is_remote() {
            REMOTE_WORKERS
        } else {
            self.threads().min(LOCAL_WORKERS)
        }
    }

    /// Longer extents go one at a time, each with all the workers. Remote nodes buffer what they are
    /// sent, and disks would seek between the extents.
    pub fn longest_beside_others(&self) -> u64 {
        if self.is_remote() {
            1 << 20
        } else {
            Pack::MAX_BYTES
        }
    }

    /// At most `most` workers for one job. With one, it is the calling thread.
    pub fn at_most(&self, most: usize) -> JobThreads<'_> {
        let size = most.clamp(1, self.width());
        JobThreads {
            workers: self,
            size,
            on_pool: !self.is_remote(),
            size_on_slow_disks: usize::MAX,
        }
    }

    /// Threads that mostly wait for `disks`, and keep them all busy however few the cores are.
    pub fn for_disks(&self, disks: usize) -> JobThreads<'_> {
        if self.is_remote() || self.threads() == 1 {
            return self.all();
        }
        JobThreads {
            size: disks.clamp(1, REMOTE_WORKERS),
            ..self.off_pool()
        }
    }

    /// As many workers as one job can keep busy.
    pub fn all(&self) -> JobThreads<'_> {
        self.at_most(usize::MAX)
    }

    /// The threads for a caller that others are waiting for. They keep off the pool, where a thread
    /// that waits runs other jobs meanwhile, and one of those might wait for this caller too.
    pub fn off_pool(&self) -> JobThreads<'_> {
        JobThreads {
            on_pool: false,
            ..self.all()
        }
    }

    /// Does two things, at once if any node is remote.
    pub fn both<A, B: Send>(&self, a: impl FnOnce() -> A, b: impl FnOnce() -> B + Send) -> (A, B) {
        if self.is_remote() {
            self.at_once(a, b)
        } else {
            (a(), b())
        }
    }

    /// Does `a` on this thread and `b` on another, which must keep [off the pool](Self::off_pool).
    pub fn at_once<A, B: Send>(
        &self,
        a: impl FnOnce() -> A,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if self.width() == 1 {
            return (a(), b());
        }
        let mut a = Some(a);
        let mut first = None;
        let second = Job::new(b);
        let do_second = || second.run(|b| b());
        self.waiters.run(1, &do_second, &mut || {
            first = a.take().map(|a| a());
            do_second();
        });
        (
            first.expect("the calling thread has run it"),
            second.result(),
        )
    }

    /// Asks each of a few nodes one thing: in turn while that is quick, and otherwise all at once.
    pub fn ask<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        ask: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        let mut items = items.into_iter();
        let mut answers = Vec::with_capacity(items.size_hint().0);
        while !(self.is_remote() || (self.waits_for_disks() && self.threads() > 1)) {
            match items.next() {
                Some(item) => answers.push(ask(item)),
                None => return answers,
            }
        }
        answers.extend(self.wait_for(items, ask));
        answers
    }

    /// Asks each of a few nodes something that is slow even on a local disk, such as a sync.
    pub fn wait_for<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        wait: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        if !self.is_remote() && self.threads() == 1 {
            return items.into_iter().map(wait).collect();
        }
        let jobs = Vec::from_iter(items.into_iter().map(Job::new));
        self.each_index(jobs.len(), &|index| jobs[index].run(&wait));
        jobs.into_iter().map(Job::result).collect()
    }

    fn each_index(&self, count: usize, work: &(dyn Fn(usize) + Sync)) {
        let next = AtomicUsize::new(0);
        let take_next = || Some(next.fetch_add(1, Relaxed)).filter(|&index| index < count);
        let drain = || std::iter::from_fn(take_next).for_each(work);
        let others = count.saturating_sub(1);
        self.waiters.run(others, &drain, &mut || drain());
    }
}

/// Whether rayon has a pool for this thread. Left to start its global pool itself, it would panic
/// where the system refuses the threads.
fn has_default_pool() -> bool {
    static HAS_GLOBAL: LazyLock<bool> = LazyLock::new(|| {
        let outcome = ThreadPoolBuilder::new().build_global();
        // The one error that has no source says that the pool was started before.
        outcome.err().is_none_or(|error| error.source().is_none())
    });
    rayon::current_thread_index().is_some() || *HAS_GLOBAL
}

/// An input for whichever thread comes first, and then its result.
struct Job<T, R> {
    input: Mutex<Option<T>>,
    result: Mutex<Option<R>>,
}

impl<T, R> Job<T, R> {
    fn new(input: T) -> Self {
        Self {
            input: Mutex::new(Some(input)),
            result: Mutex::new(None),
        }
    }

    /// Does nothing if another thread has taken the input.
    fn run(&self, work: impl FnOnce(T) -> R) {
        let input = self.input.unpoisoned().take();
        if let Some(result) = input.map(work) {
            *self.result.unpoisoned() = Some(result);
        }
    }

    fn result(self) -> R {
        let result = self.result.unpoisoned().take();
        result.expect("the calling thread runs every job that is left")
    }
}

/// Takes a job's tasks until none is left. It is given a way to ask for one more worker.
type Drain<'a> = &'a (dyn Fn(&mut dyn FnMut()) + Sync);

/// The threads that one job may use.
#[derive(Clone, Copy)]
pub(super) struct JobThreads<'a> {
    workers: &'a Workers,
    size: usize,
    /// Whether it takes the pool's threads, and not plain ones.
    on_pool: bool,
    size_on_slow_disks: usize,
}

impl JobThreads<'_> {
    /// Has all but `size` workers stop when the disks turn out slow. Each would send the heads to
    /// a place of its own.
    pub fn on_slow_disks(self, size: usize) -> Self {
        Self {
            size_on_slow_disks: size.max(1),
            ..self
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// For a job that needs `rows` rows: the stripes that a worker takes at a time, and as many of
    /// these threads as their memory allows.
    pub fn for_rows(self, geometry: &Geometry, rows: usize) -> (Self, u64) {
        let longest = if self.workers.is_remote() {
            usize::MAX
        } else {
            LOCAL_ROW
        };
        let rows = rows.max(1);
        let row = (WORKER_BYTES / rows).clamp(SHORTEST_ROW, longest);
        let stripes: usize = 1 << (row / geometry.stride()).max(1).ilog2();
        let affordable = JOB_BYTES / (rows * stripes * geometry.stride());
        let size = affordable.clamp(1, self.size);
        (Self { size, ..self }, stripes as u64)
    }

    /// Runs `work` on every task, and stops at the first error.
    pub fn for_each<T: Send>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        self.run(tasks, |(): &mut (), task| work(task))
    }

    /// Runs `work` on every task, in about their order, and stops at the first error. Each worker
    /// keeps one `S` for its buffers. The calling thread is one of the workers.
    ///
    /// With a mutex held, use only threads that are [off the pool](Workers::off_pool).
    pub fn run<T: Send, S: Default>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        work: impl Fn(&mut S, T) -> Result<()> + Sync,
    ) -> Result<()> {
        let queue = Mutex::new((tasks.peekable(), Ok(())));
        let started = AtomicUsize::new(0);
        // `add_worker` is called while more tasks wait, so a job of one task starts no thread.
        let drain = |add_worker: &mut dyn FnMut()| {
            let mut state = S::default();
            let is_extra = started.fetch_add(1, Relaxed) >= self.size_on_slow_disks;
            while !(is_extra && self.workers.waits_for_disks()) {
                let mut guard = queue.unpoisoned();
                let (tasks, outcome) = &mut *guard;
                let Some(task) = outcome.is_ok().then(|| tasks.next()).flatten() else {
                    return;
                };
                let more = tasks.peek().is_some();
                drop(guard);
                if more {
                    add_worker();
                }
                if let Err(error) = work(&mut state, task) {
                    let outcome = &mut queue.unpoisoned().1;
                    if outcome.is_ok() {
                        *outcome = Err(error);
                    }
                }
            }
        };
        self.spread(&drain);
        std::mem::replace(&mut queue.unpoisoned().1, Ok(()))
    }

    fn spread(&self, drain: Drain<'_>) {
        if self.size == 1 {
            drain(&mut || ());
        } else if self.on_pool {
            self.run_on_pool(drain);
        } else {
            let vacancies = AtomicUsize::new(self.size - 1);
            thread::scope(|scope| drain(&mut || self.start_spare_thread(scope, &vacancies, drain)));
        }
    }

    fn run_on_pool<'scope>(&self, drain: Drain<'scope>) {
        let mut extra = 1..self.size;
        let lead = |scope: &rayon::Scope<'scope>| {
            drain(&mut || (&mut extra).for_each(|_| scope.spawn(|_| drain(&mut || ()))));
        };
        match &self.workers.pool {
            Some(pool) => pool.in_place_scope(lead),
            None if has_default_pool() => rayon::in_place_scope(lead),
            None => drain(&mut || ()),
        }
    }

    /// Starts a spare thread, which starts the next. All jobs share the spares, so that jobs
    /// within jobs do not multiply threads and buffers.
    fn start_spare_thread<'scope>(
        &'scope self,
        scope: &'scope thread::Scope<'scope, '_>,
        vacancies: &'scope AtomicUsize,
        drain: Drain<'scope>,
    ) {
        let spare = &self.workers.spare;
        let take = |count: &AtomicUsize| {
            let one_less = |count: usize| count.checked_sub(1);
            count.fetch_update(Relaxed, Relaxed, one_less).is_ok()
        };
        if spare.load(Relaxed) > 0 && take(vacancies) && take(spare) {
            let started = thread::Builder::new().spawn_scoped(scope, move || {
                drain(&mut || self.start_spare_thread(scope, vacancies, drain));
                spare.fetch_add(1, Relaxed);
            });
            if started.is_err() {
                spare.fetch_add(1, Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    fn with_threads(threads: usize) -> Workers {
        let pool = ThreadPoolBuilder::new().num_threads(threads).build();
        Workers::new(Some(Arc::new(pool.unwrap())), Reach::Directories)
    }

    #[test]
    fn with_a_pool_of_one_thread_all_happens_in_order_on_the_caller() {
        let workers = with_threads(1);
        let calls = Mutex::new(Vec::new());
        let note = |step: usize| calls.unpoisoned().push((step, thread::current().id()));
        workers.ask(0..3, note);
        workers.wait_for(3..6, note);
        workers.both(|| note(6), || note(7));
        let task = |step| {
            note(step);
            Ok(())
        };
        workers.for_disks(6).for_each(8..12, task).unwrap();
        let caller = thread::current().id();
        let expected = Vec::from_iter((0..12).map(|step| (step, caller)));
        assert_eq!(*calls.unpoisoned(), expected);
    }

    #[test]
    fn all_nodes_are_waited_for_at_once_and_answer_in_order() {
        let all = Barrier::new(14);
        let answers = with_threads(2).wait_for(0..14, |node| {
            all.wait();
            node
        });
        assert_eq!(answers, Vec::from_iter(0..14));
    }
}
