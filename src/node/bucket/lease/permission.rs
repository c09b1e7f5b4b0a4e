//! Which lease a change to a bucket is made under.
//!
//! A node is not told whether its caller holds the lock or a claim. So a change that begins while the
//! lock is held needs the lock's lease: no claim may let a commit go on once that is lost. If the lock
//! is given back meanwhile, the change cannot have been its holder's, and any claim will do.

use std::sync::Arc;

use super::Leases;
use super::held::{Lease, lost};
use super::survey::Subject;
use crate::node::bucket::client::Client;
use crate::node::bucket::fault::Fault;
use crate::sync::Unpoisoned;

/// The right to make one change, which may take many requests.
pub(in crate::node::bucket) struct Permission {
    pub client: Arc<Client>,
    leases: Arc<Leases>,
    /// The lock, if it was held when the change began.
    lock: Option<Arc<Lease>>,
}

impl Permission {
    pub fn new(client: Arc<Client>, leases: &Arc<Leases>) -> Result<Self, Fault> {
        let latest = leases.latest_lock.unpoisoned().clone();
        let is_lost = |lock: &Arc<Lease>| lock.has_ended() && !lock.is_given_back();
        if latest.as_ref().is_some_and(is_lost) {
            return Err(lost(&Subject::Lock));
        }
        Ok(Self {
            client,
            leases: Arc::clone(leases),
            lock: latest.filter(|lock| !lock.is_given_back()),
        })
    }

    /// Makes a request that changes the node, each attempt only while a lease is held.
    pub async fn write<T, E, F>(&self, request: impl Fn() -> F) -> Result<T, Fault>
    where
        E: Into<Fault>,
        F: Future<Output = Result<T, E>>,
    {
        let allowed = || async { self.lease().await.map(|lease| lease.note_use()) };
        self.client.change_if(allowed, request).await
    }

    /// Succeeds if a lease is held.
    pub async fn confirm(&self) -> Result<(), Fault> {
        self.lease().await.map(drop)
    }

    async fn lease(&self) -> Result<Arc<Lease>, Fault> {
        if let Some(lock) = &self.lock {
            let confirmed = lock.confirm().await;
            if !lock.is_given_back() {
                return confirmed.map(|()| Arc::clone(lock));
            }
        }
        let claims = self.leases.claims.unpoisoned().clone();
        let mut refusal = lost(&Subject::Lock);
        for claim in claims {
            match claim.confirm().await {
                Ok(()) => return Ok(claim),
                Err(fault) => refusal = fault,
            }
        }
        Err(refusal)
    }
}
