//! Starting a tokio runtime under a limit on threads.
//!
//! Tokio panics if it cannot start a worker, or a thread for blocking work while it has none. If it
//! has one, it queues the work. So the workers are counted out first, and one thread for blocking
//! work is always kept.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::RwLock;
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

/// How long a thread for blocking work stays with nothing to do.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// Builds a runtime with `workers` threads, or fewer if the system would then allow too few others.
pub(crate) fn start(builder: &mut Builder, workers: usize) -> io::Result<Runtime> {
    let workers = threads_allowed(2 * workers + 2).saturating_sub(2) / 2;
    if workers == 0 {
        return Err(too_few_threads());
    }
    builder
        .worker_threads(workers)
        .thread_keep_alive(KEEP_ALIVE)
        .enable_all();
    let build = || {
        let runtime = builder.build()?;
        runtime.spawn_blocking(|| ());
        runtime.spawn(keep_a_blocking_thread());
        Ok(runtime)
    };
    // Another process may have taken the threads since they were counted.
    catch_unwind(AssertUnwindSafe(build)).unwrap_or_else(|_| Err(too_few_threads()))
}

fn too_few_threads() -> io::Error {
    io::Error::other("the system allows too few threads; raise the limit with `ulimit -u`")
}

/// How many of `wanted` more threads can run at once.
fn threads_allowed(wanted: usize) -> usize {
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let closed = gate.write();
        let wait = || drop(gate.read());
        let start = |_| thread::Builder::new().spawn_scoped(scope, wait).ok();
        let started = Vec::from_iter((0..wanted).map_while(start));
        drop(closed);
        // The end of the scope would not wait until the system has them back.
        started.into_iter().filter_map(|t| t.join().ok()).count()
    })
}

async fn keep_a_blocking_thread() {
    loop {
        tokio::time::sleep(KEEP_ALIVE / 3).await;
        let _ = tokio::task::spawn_blocking(|| ()).await;
    }
}
