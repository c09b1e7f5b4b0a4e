//! A limit on how many clients do something at once, under which slow ones give way.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use s3s::{S3Error, S3Result, s3_error};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::peer::Peer;
use crate::sync::Unpoisoned;

/// How often one who waits looks for a client that has become slow.
const LOOK_AGAIN: Duration = Duration::from_millis(10);

pub(super) struct Places {
    /// What they are for, in the plural.
    what: &'static str,
    count: usize,
    patience: Duration,
    free: Arc<Semaphore>,
    holders: Mutex<HashMap<u64, Arc<Peer>>>,
    issued: AtomicU64,
}

impl Places {
    /// Nobody waits for one of them for longer than `patience`.
    pub fn new(what: &'static str, count: usize, patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            what,
            count,
            patience,
            free: Arc::new(Semaphore::new(count)),
            holders: Mutex::default(),
            issued: AtomicU64::new(0),
        })
    }

    pub fn try_take(self: &Arc<Self>, peer: &Arc<Peer>) -> Option<Place> {
        let permit = Arc::clone(&self.free).try_acquire_owned().ok()?;
        Some(self.give(permit, peer))
    }

    pub async fn take(self: &Arc<Self>, peer: &Arc<Peer>) -> S3Result<Place> {
        if let Some(place) = self.try_take(peer) {
            return Ok(place);
        }
        let began = Instant::now();
        let mut turn = pin!(Arc::clone(&self.free).acquire_owned());
        while began.elapsed() < self.patience {
            self.dismiss_worst();
            if let Ok(permit) = timeout(LOOK_AGAIN, &mut turn).await {
                return Ok(self.give(permit.map_err(S3Error::internal_error)?, peer));
            }
        }
        Err(self.refusal())
    }

    pub fn refusal(&self) -> S3Error {
        s3_error!(
            SlowDown,
            "the gateway has its limit of {} {}; try again",
            self.count,
            self.what
        )
    }

    pub fn taken(&self) -> usize {
        self.count - self.free.available_permits()
    }

    pub async fn all_given_back(&self) {
        drop(self.free.acquire_many(self.count as u32).await);
    }

    fn give(self: &Arc<Self>, permit: OwnedSemaphorePermit, peer: &Arc<Peer>) -> Place {
        peer.note_admitted();
        let number = self.issued.fetch_add(1, Relaxed);
        self.holders.unpoisoned().insert(number, Arc::clone(peer));
        Place {
            places: Arc::clone(self),
            number,
            _permit: permit,
        }
    }

    fn dismiss_worst(&self) {
        let holders = self.holders.unpoisoned();
        let at_fault = holders
            .values()
            .filter_map(|peer| Some((peer.fault()?, peer)));
        if let Some((_, worst)) = at_fault.max_by(|a, b| a.0.cmp(&b.0)) {
            worst.dismiss();
        }
    }
}

pub(super) struct Place {
    places: Arc<Places>,
    number: u64,
    _permit: OwnedSemaphorePermit,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.holders.unpoisoned().remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join;

    use super::*;

    #[test]
    fn a_client_with_no_key_gives_way_and_one_at_work_does_not() {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build();
        runtime.unwrap().block_on(async {
            let [silent, working, late] = [(); 3].map(|()| Peer::new());
            let _busy = working.busy();
            let places = Places::new("uploads", 1, Duration::from_secs(60));
            let place = places.try_take(&silent).unwrap();
            let leave = async {
                silent.dismissed().await;
                drop(place);
            };
            assert!(join(places.take(&working), leave).await.0.is_ok());

            let places = Places::new("uploads", 1, Duration::from_millis(200));
            let _place = places.try_take(&working).unwrap();
            assert_eq!(
                places.take(&late).await.err().unwrap().code().as_str(),
                "SlowDown"
            );
            assert!(timeout(LOOK_AGAIN, working.dismissed()).await.is_err());
        });
    }
}
