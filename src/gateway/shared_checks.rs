//! Letting requests that arrive together share one look at the store.
//!
//! Beside steady writes each look reads the catalog on every node, which costs more than a small put.
//! A look that began after a request had arrived is as good as one of that request's own.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use s3s::S3Result;

use crate::sync::Unpoisoned;

/// When the last check that passed began. It is locked during a check.
type LastPass = tokio::sync::Mutex<Option<Instant>>;

/// By what is checked. An entry lives only while some request is waiting for it.
#[derive(Default)]
pub(super) struct SharedChecks(Mutex<HashMap<String, Weak<LastPass>>>);

impl SharedChecks {
    /// Runs `check`, unless another check of `subject` begins after this call and passes.
    pub async fn run(&self, subject: &str, check: impl Future<Output = S3Result>) -> S3Result {
        let arrived = Instant::now();
        let entry = self.entry(subject);
        let mut last_pass = entry.lock().await;
        if last_pass.is_some_and(|began| began > arrived) {
            return Ok(());
        }
        let began = Instant::now();
        check.await?;
        *last_pass = Some(began);
        Ok(())
    }

    fn entry(&self, subject: &str) -> Arc<LastPass> {
        let mut entries = self.0.unpoisoned();
        if let Some(entry) = entries.get(subject).and_then(Weak::upgrade) {
            return entry;
        }
        entries.retain(|_, entry| entry.strong_count() > 0);
        let entry = Arc::default();
        entries.insert(subject.to_owned(), Arc::downgrade(&entry));
        entry
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::future::join_all;
    use s3s::s3_error;

    use super::*;

    /// How many of five requests pass, and how many checks they take, if so many checks pass.
    fn five_at_once(passing: usize) -> (usize, usize) {
        let checks = SharedChecks::default();
        let made = Cell::new(0);
        let check = async || {
            made.set(made.get() + 1);
            tokio::task::yield_now().await;
            (made.get() <= passing)
                .then_some(())
                .ok_or(s3_error!(NoSuchBucket))
        };
        let requests = join_all((0..5).map(|_| checks.run("bucket", check())));
        let runtime = tokio::runtime::Builder::new_current_thread().build();
        let outcomes = runtime.unwrap().block_on(requests);
        (outcomes.iter().flatten().count(), made.get())
    }

    #[test]
    fn those_that_arrive_during_a_check_share_the_next() {
        assert_eq!(five_at_once(2), (5, 2));
    }

    #[test]
    fn a_check_that_began_before_a_request_does_not_count_for_it() {
        assert_eq!(five_at_once(1), (1, 5));
    }
}
