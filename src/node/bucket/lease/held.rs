//! One lease, from its bid to its release.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use object_store::ObjectStoreExt;
use tokio::time::sleep;

use super::old_lock;
use super::rivals::{Rivals, Verdict};
use super::survey::{Holder, LONGEST_TERM, Subject, Survey};
use crate::node::LOCK;
use crate::node::bucket::client::{Client, KEY_WRITE_INTERVAL};
use crate::node::bucket::fault::Fault;
use crate::node::bucket::runtime::random;
use crate::sync::Unpoisoned;

/// A term is half the node's time limit, but no shorter than this.
const SHORTEST_TERM: Duration = Duration::from_secs(3);
const RENEWALS_PER_TERM: u32 = 6;
/// Two writers that have each won some of the buckets wait for each other until one shows a sign of
/// life. So a lease that is not yet used after this long is renewed at once.
const IDLE: Duration = Duration::from_millis(300);

pub(super) struct Lease {
    client: Arc<Client>,
    pub holder: Holder,
    /// Held during each change to the lease's files.
    files: tokio::sync::Mutex<Files>,
    /// When the bid or the last successful renewal was sent.
    renewed: Mutex<ClockReading>,
    is_used: AtomicBool,
    has_ended: AtomicBool,
    /// Whether its holder is done with it. One that was lost has ended without that.
    is_given_back: AtomicBool,
}

/// A time by both clocks, since the steady one stands still while the machine sleeps and the other
/// may be set back.
#[derive(Clone, Copy)]
struct ClockReading {
    steady: Instant,
    wall: SystemTime,
}

impl ClockReading {
    fn now() -> Self {
        Self {
            steady: Instant::now(),
            wall: SystemTime::now(),
        }
    }

    fn elapsed(self) -> Duration {
        let steady = self.steady.elapsed();
        steady.max(self.wall.elapsed().unwrap_or_default())
    }
}

#[derive(Default)]
struct Files {
    renewals: u64,
    has_old_lock: bool,
    /// When a file was last written that will be written again.
    written: Option<Instant>,
}

impl Files {
    async fn wait_until_writable(&self) {
        if let Some(written) = self.written {
            sleep(KEY_WRITE_INTERVAL.saturating_sub(written.elapsed())).await;
        }
    }
}

impl Lease {
    pub fn new(client: Arc<Client>, subject: Subject) -> Result<Self, Fault> {
        let term = (client.timeout / 2).clamp(SHORTEST_TERM, LONGEST_TERM);
        // As it will be read back from the name of the bid.
        let term = Duration::from_millis(term.as_millis() as u64);
        Ok(Self {
            client,
            holder: Holder {
                subject,
                id: random()?,
                term,
            },
            files: Default::default(),
            renewed: Mutex::new(ClockReading::now()),
            is_used: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
            is_given_back: AtomicBool::new(false),
        })
    }

    pub fn note_use(&self) {
        self.is_used.store(true, SeqCst);
    }

    /// Succeeds if no other writer can take the lease within the next half of a term.
    ///
    /// An overdue lease is renewed first. If that works, nobody else has had it in between.
    pub async fn confirm(&self) -> Result<(), Fault> {
        for _ in 0..3 {
            if self.has_ended() {
                return Err(lost(&self.holder.subject));
            }
            if !self.is_overdue() {
                return Ok(());
            }
            // Many writers may wait here for one renewal.
            self.renew_if(Self::is_overdue).await?;
        }
        let message = "the server answers too slowly to keep its lock; raise the time limit";
        Err(Fault::new(ErrorKind::TimedOut, message))
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    fn age(&self) -> Duration {
        let renewed = *self.renewed.unpoisoned();
        renewed.elapsed()
    }

    fn is_overdue(&self) -> bool {
        self.age() >= self.holder.term / 2
    }

    async fn put(&self, path: &str, content: &str) -> Result<(), Fault> {
        let key = self.client.key(path)?;
        let put = || self.client.s3.put(&key, content.to_owned().into());
        self.client.change(put).await.map(drop)
    }

    /// Returns false if another lease may be in force. This one must then be released.
    pub async fn bid(&self, rivals: &mut Rivals) -> Result<bool, Fault> {
        let mut files = self.files.lock().await;
        // Empty, so that a bucket which has just reached its quota takes it.
        self.put(&self.holder.bid(), "").await?;
        let mut survey = Survey::make(&self.client, &self.holder.subject).await?;
        if !survey.set_aside(&self.holder) {
            return Err(Fault::lacking(
                "does not list a file that it has just taken",
            ));
        }
        if rivals.judge(&survey) != Verdict::Vacant {
            return Ok(false);
        }
        // A holder that was only stalled will miss its bid.
        self.client.delete_each(&survey.paths).await?;
        // What is left of them is in nobody's way.
        let _ = self.client.delete_each(&survey.abandoned).await;
        let Some(seen) = &survey.old_lock else {
            return Ok(true);
        };
        files.has_old_lock = old_lock::replace(&self.client, seen, &self.holder.record(0)).await?;
        files.written = Some(Instant::now());
        Ok(files.has_old_lock)
    }

    /// Renews the lease until it ends. If a renewal fails, the next write finds the lease overdue
    /// and tries for itself.
    pub async fn keep(self: Arc<Self>) {
        sleep(IDLE).await;
        let _ = self.renew_if(|lease| !lease.is_used.load(SeqCst)).await;
        while !self.has_ended() {
            sleep((self.holder.term / RENEWALS_PER_TERM).max(KEY_WRITE_INTERVAL)).await;
            let _ = self.renew_if(|_| true).await;
        }
    }

    async fn renew_if(&self, is_due: fn(&Self) -> bool) -> Result<(), Fault> {
        let mut files = self.files.lock().await;
        if self.has_ended() || !is_due(self) {
            return Ok(());
        }
        files.wait_until_writable().await;
        let sent = ClockReading::now();
        let is_still_held = self.renew(&mut files).await?;
        if is_still_held {
            *self.renewed.unpoisoned() = sent;
        } else {
            self.has_ended.store(true, SeqCst);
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
        // Only then can a rival have judged the lease to have run out. Its bid came before that.
        let was_late = self.is_overdue();
        let may_look_abandoned = self.age() >= self.holder.term;
        let mut survey = Survey::make(&self.client, &self.holder.subject).await?;
        if !survey.set_aside(&self.holder) || (was_late && !survey.leases.is_empty()) {
            return Ok(false);
        }
        if may_look_abandoned && survey.has_other_claims {
            return Ok(false);
        }
        if !files.has_old_lock {
            return Ok(true);
        }
        let is_ours = |file: &_| old_lock::is_held_by(file, &self.holder);
        let Some(seen) = survey.old_lock.filter(is_ours) else {
            files.has_old_lock = false;
            return Ok(false);
        };
        let replaced = old_lock::replace(&self.client, &seen, &record).await;
        files.written = Some(Instant::now());
        replaced
    }

    pub fn is_given_back(&self) -> bool {
        self.is_given_back.load(SeqCst)
    }

    pub async fn release(&self) -> Result<(), Fault> {
        self.is_given_back.store(true, SeqCst);
        self.has_ended.store(true, SeqCst);
        let files = self.files.lock().await;
        let freed = self.free_old_lock(&files).await;
        let mut paths = vec![self.holder.bid()];
        if files.renewals > 0 {
            paths.push(self.holder.renewal());
        }
        self.client.delete_each(&paths).await.and(freed)
    }

    async fn free_old_lock(&self, files: &Files) -> Result<(), Fault> {
        if !files.has_old_lock {
            return Ok(());
        }
        // A delete cannot be made conditional on every server, so it needs time in hand.
        if self.is_used.load(SeqCst) && !self.is_overdue() {
            return self.client.delete_each(&[LOCK.to_owned()]).await;
        }
        files.wait_until_writable().await;
        if let Some(seen) = old_lock::read_own(&self.client, &self.holder).await? {
            old_lock::replace(&self.client, &seen, "").await?;
        }
        Ok(())
    }
}

pub(super) fn lost(subject: &Subject) -> Fault {
    let what = match subject {
        Subject::Lock => "its lock",
        Subject::Claim(_) => "this writer's claim",
    };
    let message = format!("{what} was removed or went to another writer; try again");
    Fault::new(ErrorKind::PermissionDenied, message)
}
