//! Progress reports and cancellation.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::error::{Error, Result};

/// How far the work through one [`with_progress`](crate::Store::with_progress) handle has come, in bytes: of content
/// when writing and reading, and of shards when verifying and repairing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes finished.
    pub done: u64,
    /// Bytes known of so far. It grows as more work is found, and is never below `done`.
    pub total: u64,
}

/// Counts work for one callback. The default has none, and never cancels.
#[derive(Clone, Default)]
pub(super) struct Meter(Option<Arc<Counts>>);

struct Counts {
    done: AtomicU64,
    total: AtomicU64,
    report: Box<dyn Fn(Progress) -> ControlFlow<()> + Send + Sync>,
}

impl Meter {
    pub fn new(report: impl Fn(Progress) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(Counts {
            done: AtomicU64::new(0),
            total: AtomicU64::new(0),
            report: Box::new(report),
        })))
    }

    pub fn expect(&self, bytes: u64) {
        if let Some(counts) = &self.0 {
            // A caller's hint may be any number.
            let add = |total: u64| Some(total.saturating_add(bytes));
            let _ = counts.total.fetch_update(Relaxed, Relaxed, add);
        }
    }

    pub fn advance(&self, bytes: u64) -> Result<()> {
        let Some(counts) = &self.0 else {
            return Ok(());
        };
        let done = counts.done.fetch_add(bytes, Relaxed) + bytes;
        let total = counts.total.load(Relaxed).max(done);
        match (counts.report)(Progress { done, total }) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(Error::Cancelled),
        }
    }
}
