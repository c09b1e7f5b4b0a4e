//! What all requests share, and how the store's errors are answered.

use std::sync::Arc;

use s3s::{S3Error, S3ErrorCode, S3Result};
use tokio::sync::Semaphore;

use super::limits;
use super::log::Log;
use crate::adapter::blocking::unblock;
use crate::{Error, NodeStatus, Store};

pub(super) struct Context {
    pub store: Store,
    pub log: Log,
    pub large_bodies: Arc<Semaphore>,
    pub encoders: Semaphore,
    pub queued_bytes: Arc<Semaphore>,
}

impl Context {
    pub fn new(store: Store, log: Log) -> Self {
        Self {
            store,
            log,
            large_bodies: Arc::new(Semaphore::new(limits::LARGE_BODIES)),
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
        self.log.write(name, missed);
    }
}

/// Only an object that is known not to exist is a 404. One that is lost is a 500.
#[doc(hidden)]
impl From<Error> for S3Error {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::NotFound { .. } => S3ErrorCode::NoSuchKey,
            Error::ConditionFailed { .. } => S3ErrorCode::PreconditionFailed,
            Error::InvalidInput { .. } => S3ErrorCode::InvalidArgument,
            Error::Locked { .. } => S3ErrorCode::SlowDown,
            Error::NodesUnavailable { .. } | Error::Replaced { .. } => {
                S3ErrorCode::ServiceUnavailable
            }
            _ => S3ErrorCode::InternalError,
        };
        Self::with_message(code, error.to_string())
    }
}
