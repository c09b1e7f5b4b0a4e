//! Progress reports and cancellation.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Error, Result, Store};

/// How far the work through one [`Store::with_progress`] handle has come, in bytes: of content
/// when writing and reading, and of shards when verifying and repairing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes finished.
    pub done: u64,
    /// Bytes known of so far. It grows as more work is found, and is never below `done`.
    pub total: u64,
}

pub(super) struct Meter {
    done: AtomicU64,
    total: AtomicU64,
    report: Box<dyn Fn(Progress) -> ControlFlow<()> + Send + Sync>,
}

impl Store {
    /// A handle to the same store that calls `report`, from any thread, as work is done.
    ///
    /// Returning [`ControlFlow::Break`] ends the operation with [`Error::Cancelled`]. A cancelled
    /// write leaves nothing, and a cancelled repair keeps what it has finished.
    #[must_use]
    pub fn with_progress(
        &self,
        report: impl Fn(Progress) -> ControlFlow<()> + Send + Sync + 'static,
    ) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            meter: Some(Arc::new(Meter {
                done: AtomicU64::new(0),
                total: AtomicU64::new(0),
                report: Box::new(report),
            })),
        }
    }

    pub(super) fn expect(&self, bytes: u64) {
        if let Some(meter) = &self.meter {
            meter.total.fetch_add(bytes, Relaxed);
        }
    }

    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        let Some(meter) = &self.meter else {
            return Ok(());
        };
        let done = meter.done.fetch_add(bytes, Relaxed) + bytes;
        let total = meter.total.load(Relaxed).max(done);
        match (meter.report)(Progress { done, total }) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(Error::Cancelled),
        }
    }
}
