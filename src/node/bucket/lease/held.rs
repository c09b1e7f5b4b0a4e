//! One lease, from its claim to its release.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use object_store::ObjectStoreExt;
use tokio::time::sleep;

use super::old_lock;
use super::survey::{Holder, LONGEST_TERM, Survey, Verdict, Watch};
use crate::node::LOCK;
use crate::node::bucket::client::{Client, KEY_REST};
use crate::node::bucket::fault::Fault;
use crate::node::bucket::runtime::random;
use crate::sync::Unpoisoned;

/// A term is half the node's time limit, but no shorter than this.
const SHORTEST_TERM: Duration = Duration::from_secs(3);
const RENEWALS_PER_TERM: u32 = 6;
/// Two writers that have each won some of the buckets wait for each other until one shows a sign of
/// life. So a lease that is not yet used after this long is renewed at once.
const IDLE: Duration = Duration::from_millis(300);

pub(in crate::node::bucket) struct Lease {
    pub client: Arc<Client>,
    pub(super) holder: Holder,
    /// Held during each change to the lease's files.
    files: tokio::sync::Mutex<Files>,
    /// When the claim or the last successful renewal was sent. By both clocks, since the steady one
    /// stands still while the machine sleeps and the other may be set back.
    renewed: Mutex<(Instant, SystemTime)>,
    is_used: AtomicBool,
    has_ended: AtomicBool,
}

#[derive(Default)]
struct Files {
    renewals: u64,
    has_old_lock: bool,
    /// When a file was last written that will be written again.
    written: Option<Instant>,
}

impl Files {
    async fn rest(&self) {
        if let Some(written) = self.written {
            sleep(KEY_REST.saturating_sub(written.elapsed())).await;
        }
    }
}

impl Lease {
    pub(super) fn new(client: Arc<Client>) -> Result<Self, Fault> {
        let term = (client.timeout / 2).clamp(SHORTEST_TERM, LONGEST_TERM);
        // As it will be read back from the name of the claim.
        let term = Duration::from_millis(term.as_millis() as u64);
        Ok(Self {
            client,
            holder: Holder {
                id: random()?,
                term,
            },
            files: Default::default(),
            renewed: Mutex::new(now()),
            is_used: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
        })
    }

    /// Makes a request that changes the node, each attempt only while the lease is held.
    pub async fn write<T, E, F>(&self, request: impl Fn() -> F) -> Result<T, Fault>
    where
        E: Into<Fault>,
        F: Future<Output = Result<T, E>>,
    {
        self.is_used.store(true, Relaxed);
        self.client.change_if(|| self.confirm(), request).await
    }

    /// Succeeds if no other writer can take the lease within the next half of a term.
    ///
    /// An overdue lease is renewed first. If that works, nobody else has had it in between.
    pub async fn confirm(&self) -> Result<(), Fault> {
        for _ in 0..3 {
            match (self.has_ended(), self.is_overdue()) {
                (true, _) => return Err(lost()),
                (false, false) => return Ok(()),
                // Many writers may wait here for one renewal.
                (false, true) => self.renew_if(Self::is_overdue).await?,
            }
        }
        let message = "the server answers too slowly to keep its lock; raise the time limit";
        Err(Fault::new(ErrorKind::TimedOut, message))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    fn is_overdue(&self) -> bool {
        let (steady, wall) = *self.renewed.unpoisoned();
        let age = steady.elapsed().max(wall.elapsed().unwrap_or_default());
        age >= self.holder.term / 2
    }

    async fn put(&self, path: &str, content: &str) -> Result<(), Fault> {
        let key = self.client.key(path)?;
        let put = || self.client.s3.put(&key, content.to_owned().into());
        self.client.change(put).await.map(drop)
    }

    /// Returns false if another lease may be in force. This one must then be released.
    pub(super) async fn claim(&self, watch: &mut Watch) -> Result<bool, Fault> {
        let mut files = self.files.lock().await;
        // Empty, so that a bucket which has just reached its quota takes it.
        self.put(&self.holder.claim(), "").await?;
        let mut survey = Survey::make(&self.client).await?;
        if !survey.set_aside(self.holder) {
            return Err(Fault::lacking(
                "does not list a file that it has just taken",
            ));
        }
        if watch.judge(&survey) != Verdict::Vacant {
            return Ok(false);
        }
        // A holder that was only stalled will miss its claim.
        self.client.delete_each(&survey.paths).await?;
        let Some(seen) = &survey.old_lock else {
            return Ok(true);
        };
        files.has_old_lock = old_lock::replace(&self.client, seen, &self.holder.record(0)).await?;
        files.written = Some(Instant::now());
        Ok(files.has_old_lock)
    }

    /// If a renewal fails, the next write finds the lease overdue and tries for itself.
    pub(super) async fn keep(self: Arc<Self>) {
        sleep(IDLE).await;
        let _ = self.renew_if(|lease| !lease.is_used.load(Relaxed)).await;
        while !self.has_ended() {
            sleep((self.holder.term / RENEWALS_PER_TERM).max(KEY_REST)).await;
            let _ = self.renew_if(|_| true).await;
        }
    }

    async fn renew_if(&self, is_due: fn(&Self) -> bool) -> Result<(), Fault> {
        let mut files = self.files.lock().await;
        if self.has_ended() || !is_due(self) {
            return Ok(());
        }
        files.rest().await;
        let sent = now();
        match self.renew(&mut files).await? {
            true => *self.renewed.unpoisoned() = sent,
            false => self.has_ended.store(true, Relaxed),
        }
        Ok(())
    }

    /// Returns false if another writer has had the lease, or may be taking it.
    async fn renew(&self, files: &mut Files) -> Result<bool, Fault> {
        files.renewals += 1;
        let record = self.holder.record(files.renewals);
        let put = self.put(&self.holder.renewal(), &record).await;
        files.written = Some(Instant::now());
        put?;
        // Only then can a rival have judged the lease to have run out. Its claim came before that.
        let was_late = self.is_overdue();
        let mut survey = Survey::make(&self.client).await?;
        if !survey.set_aside(self.holder) || (was_late && !survey.leases.is_empty()) {
            return Ok(false);
        }
        if !files.has_old_lock {
            return Ok(true);
        }
        let holder_of = |content| Holder::of_record(content) == Some(self.holder);
        let Some(seen) = survey.old_lock.as_ref().filter(|f| holder_of(&f.content)) else {
            files.has_old_lock = false;
            return Ok(false);
        };
        let replaced = old_lock::replace(&self.client, seen, &record).await;
        files.written = Some(Instant::now());
        replaced
    }

    pub(super) async fn release(&self) -> Result<(), Fault> {
        self.has_ended.store(true, Relaxed);
        let files = self.files.lock().await;
        let freed = self.free_old_lock(&files).await;
        let mut paths = vec![self.holder.claim()];
        paths.extend((files.renewals > 0).then(|| self.holder.renewal()));
        self.client.delete_each(&paths).await.and(freed)
    }

    async fn free_old_lock(&self, files: &Files) -> Result<(), Fault> {
        if !files.has_old_lock {
            return Ok(());
        }
        // A delete cannot be made conditional on every server, so it needs time in hand.
        if self.is_used.load(Relaxed) && !self.is_overdue() {
            return self.client.delete_each(&[LOCK.to_owned()]).await;
        }
        files.rest().await;
        if let Some(seen) = old_lock::read_own(&self.client, self.holder).await? {
            old_lock::replace(&self.client, &seen, "").await?;
        }
        Ok(())
    }
}

fn now() -> (Instant, SystemTime) {
    (Instant::now(), SystemTime::now())
}

pub(super) fn lost() -> Fault {
    let message = "its lock was removed or went to another writer; try again";
    Fault::new(ErrorKind::PermissionDenied, message)
}
