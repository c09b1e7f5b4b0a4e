//! What all requests share, and how the store's errors are answered.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;
use s3s::dto::Owner;
use s3s::{S3Error, S3ErrorCode, S3Result};
use tokio::sync::Semaphore;

use super::limits::{self, Budget};
use super::log::Log;
use super::metrics::Metrics;
use super::places::Places;
use super::shared_checks::SharedChecks;
use super::spare::Spare;
use crate::adapter::blocking::unblock;
use crate::{Error, NodeStatus, Store};

pub(super) struct Context {
    pub store: Store,
    pub log: Log,
    pub metrics: Metrics,
    pub spare: Spare,
    /// Of whether a bucket exists.
    pub bucket_checks: SharedChecks,
    pub connections: Arc<Places>,
    pub reads: Arc<Places>,
    pub downloads: Arc<Places>,
    pub uploads: Arc<Places>,
    pub encoders: Semaphore,
    pub queued_bytes: Arc<Semaphore>,
}

impl Context {
    pub fn new(store: Store, log: Log, budget: Budget) -> Self {
        Self {
            store,
            log,
            metrics: Metrics::default(),
            spare: Spare::default(),
            bucket_checks: SharedChecks::default(),
            connections: Places::new("connections", budget.connections, limits::WAIT_TO_CONNECT),
            reads: Places::new("reads", budget.reads, limits::WAIT_FOR_TURN),
            downloads: Places::new("large downloads", budget.downloads, limits::WAIT_FOR_TURN),
            uploads: Places::new("large uploads", budget.uploads, limits::WAIT_FOR_TURN),
            encoders: Semaphore::new(limits::ENCODERS),
            queued_bytes: Arc::new(Semaphore::new(limits::QUEUED_BYTES)),
        }
    }

    /// Runs `work`, which may call the store, on a blocking thread.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> S3Result<T> + Send + 'static,
    ) -> S3Result<T> {
        let context = Arc::clone(self);
        unblock(move || work(&context)).await?
    }

    /// To be called after every write.
    pub fn wrote(&self, name: &str, missed: &[NodeStatus]) {
        for notice in self.store.take_notices() {
            self.log.line(notice);
        }
        self.metrics
            .degraded_writes
            .fetch_add((!missed.is_empty()).into(), Relaxed);
        self.log.write(name, missed);
    }

    /// Of every bucket and object.
    pub fn owner(&self) -> Owner {
        Owner {
            display_name: Some("lrrc".into()),
            id: Some(self.store.id()),
        }
    }
}

/// Only an object that is known not to exist is a 404. One that is lost is a 500.
#[doc(hidden)]
impl From<Error> for S3Error {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        // A node whose files could not be opened counts as away, and only its words tell why.
        let blames = |limit: Errno| message.contains(&limit.to_string());
        let code = match &error {
            Error::NotFound { .. } => S3ErrorCode::NoSuchKey,
            Error::ConditionFailed { .. } => S3ErrorCode::PreconditionFailed,
            Error::InvalidInput { .. } => S3ErrorCode::InvalidArgument,
            Error::Locked { .. } => S3ErrorCode::SlowDown,
            Error::NodesUnavailable { .. } | Error::Replaced { .. } => {
                S3ErrorCode::ServiceUnavailable
            }
            _ if blames(Errno::MFILE) || blames(Errno::NFILE) => S3ErrorCode::SlowDown,
            _ => S3ErrorCode::InternalError,
        };
        Self::with_message(code, message)
    }
}
