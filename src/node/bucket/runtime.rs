//! The threads that all bucket nodes of a process share, and random numbers.

use std::io::ErrorKind;
use std::sync::mpsc;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use super::fault::Fault;
use crate::sync::PerProcess;

/// The shared runtime. It is never dropped, so a node may be dropped anywhere, also inside another
/// runtime.
pub(super) fn runtime() -> Result<&'static Runtime, Fault> {
    static RUNTIME: PerProcess<Option<Result<&'static Runtime, Fault>>> = PerProcess::new();
    RUNTIME.with(|runtime| runtime.get_or_insert_with(start).clone())
}

fn start() -> Result<&'static Runtime, Fault> {
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    let mut builder = Builder::new_multi_thread();
    match crate::runtime::start(builder.thread_name("lrrc-s3"), cores.clamp(2, 8)) {
        Ok(runtime) => Ok(Box::leak(Box::new(runtime))),
        Err(error) => Err(Fault::new(
            error.kind(),
            format!("cannot start threads for S3: {error}"),
        )),
    }
}

/// Runs `work` and blocks until it is done. Unlike `block_on`, it may be called on any thread of any
/// runtime.
pub(super) fn wait<T: Send + 'static>(
    work: impl Future<Output = Result<T, Fault>> + Send + 'static,
) -> Result<T, Fault> {
    let (sender, receiver) = mpsc::sync_channel(1);
    runtime()?.spawn(async move { _ = sender.send(work.await) });
    let panicked = |_| Fault::new(ErrorKind::ConnectionAborted, "the S3 client panicked");
    receiver.recv().map_err(panicked)?
}

pub(super) fn random() -> Result<u64, Fault> {
    let failed = |error| {
        Fault::new(
            ErrorKind::Other,
            format!("cannot get random bytes: {error}"),
        )
    };
    getrandom::u64().map_err(failed)
}

/// Between half of `pause` and all of it, so that those who failed together do not return together.
pub(super) fn jitter(pause: Duration) -> Duration {
    pause.mul_f64(0.5 + (random().unwrap_or(0) % 512) as f64 / 1024.0)
}
