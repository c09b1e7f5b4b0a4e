//! Threads that wait for disks and networks, kept from one call to the next.
//!
//! Each is a rayon pool of one thread, which is the safe way to lend it a closure that borrows. A
//! caller has its threads to itself. So no call queues behind another, and a thread that waits in a
//! nested call finds no other job to run meanwhile.

use std::cell::Cell;
use std::sync::Mutex;
use std::thread;

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::sync::Unpoisoned;

/// The most threads that are kept while they have nothing to do.
const MOST_IDLE: usize = 64;

thread_local! {
    static IS_WAITER: Cell<bool> = const { Cell::new(false) };
}

type Shared<'a> = &'a (dyn Fn() + Sync);

/// The threads end when this is dropped.
#[derive(Default)]
pub(super) struct Waiters {
    idle: Mutex<Vec<ThreadPool>>,
}

impl Waiters {
    /// Runs `own` on this thread and `shared` once on each of `count` others, and waits for all.
    /// The system may allow fewer threads or none, so `own` must do what the others have not begun.
    pub fn run(&self, count: usize, shared: Shared<'_>, own: &mut dyn FnMut()) {
        // A thread of any other pool would run that pool's jobs while it waited for rayon, and one
        // of those might wait for a mutex that the caller holds.
        if rayon::current_thread_index().is_some() && !IS_WAITER.get() {
            return run_on_new_threads(count, shared, own);
        }
        let mut taken = self.take(count);
        run_on(&taken, shared, own);
        let mut idle = self.idle.unpoisoned();
        taken.truncate(MOST_IDLE - idle.len());
        idle.append(&mut taken);
    }

    fn take(&self, count: usize) -> Vec<ThreadPool> {
        let mut idle = self.idle.unpoisoned();
        let left = idle.len().saturating_sub(count);
        let mut taken = idle.split_off(left);
        drop(idle);
        taken.extend((taken.len()..count).map_while(|_| start_waiter()));
        taken
    }
}

fn start_waiter() -> Option<ThreadPool> {
    let builder = ThreadPoolBuilder::new()
        .num_threads(1)
        .thread_name(|_| "lrrc-wait".into())
        .start_handler(|_| IS_WAITER.set(true));
    builder.build().ok()
}

fn run_on(waiters: &[ThreadPool], shared: Shared<'_>, own: &mut dyn FnMut()) {
    let Some((first, rest)) = waiters.split_first() else {
        return own();
    };
    first.in_place_scope(|scope| {
        scope.spawn(|_| shared());
        run_on(rest, shared, own);
    });
}

fn run_on_new_threads(count: usize, shared: Shared<'_>, own: &mut dyn FnMut()) {
    thread::scope(|scope| {
        let start = |_| thread::Builder::new().spawn_scoped(scope, shared).ok();
        let started = Vec::from_iter((0..count).map_while(start));
        own();
        for thread in started {
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn later_calls_use_the_same_threads() {
        let waiters = Waiters::default();
        let seen = Mutex::new(HashSet::new());
        let note = || _ = seen.unpoisoned().insert(thread::current().id());
        for _ in 0..20 {
            waiters.run(5, &note, &mut || ());
        }
        assert_eq!(seen.unpoisoned().len(), 5);
    }

    /// The barrier opens only if every thread of every call is running.
    #[test]
    fn nested_calls_of_many_callers_all_run_at_once() {
        const CALLERS: usize = 10;
        let waiters = Waiters::default();
        let all = Barrier::new(CALLERS * 3 * 4);
        let meet = || _ = all.wait();
        let inner = || waiters.run(3, &meet, &mut || meet());
        let outer = || waiters.run(2, &inner, &mut || inner());
        let pool = ThreadPoolBuilder::new().num_threads(1).build().unwrap();
        thread::scope(|scope| {
            for _ in 1..CALLERS {
                scope.spawn(outer);
            }
            pool.install(outer);
        });
        assert_eq!(waiters.idle.unpoisoned().len(), MOST_IDLE);
    }

    #[test]
    fn a_thread_of_another_pool_runs_none_of_its_jobs_while_it_waits() {
        let waiters = Waiters::default();
        let order = Mutex::new(Vec::new());
        let pool = ThreadPoolBuilder::new().num_threads(1).build().unwrap();
        pool.scope(|scope| {
            scope.spawn(|_| order.unpoisoned().push("job"));
            let pause = || thread::sleep(std::time::Duration::from_millis(20));
            waiters.run(2, &pause, &mut || ());
            order.unpoisoned().push("waited");
        });
        assert_eq!(*order.unpoisoned(), ["waited", "job"]);
    }
}
