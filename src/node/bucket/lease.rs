//! The writer's lock on a bucket: a lease in the node's lock file.
//!
//! The file is empty or absent while the node is free. A holder writes `lease HOLDER COUNT TERM`
//! there, and rewrites it several times a term. Each write is conditional on the one before, so of
//! two writers one fails. A lease that stays unchanged for its whole term belongs to a dead process
//! and may be taken. No two machines' clocks are ever compared.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use object_store::path::Path;
use object_store::{ObjectStore, PutMode, UpdateVersion};
use tokio::time::sleep;

use super::client::{Client, Versioned};
use super::fault::{Cause, Fault};
use super::runtime::wait;
use crate::node::LOCK;
use crate::sync::Unpoisoned;

/// A term is half the node's time limit, within these bounds.
const SHORTEST_TERM: Duration = Duration::from_secs(3);
const LONGEST_TERM: Duration = Duration::from_secs(60);
const RENEWALS_PER_TERM: u32 = 6;
/// How often a waiting writer looks at the lease.
const POLL: Duration = Duration::from_millis(200);
/// Without conditional writes, the time that a rival's write is given to land before ours counts.
const SETTLE: Duration = Duration::from_millis(500);

/// The leases that one node takes, one after the other.
#[derive(Default)]
pub(super) struct Leases {
    /// Held while a lease is taken or given back.
    turn: Mutex<()>,
    latest: Mutex<Option<Arc<Lease>>>,
    /// Whether the server honours conditional writes, once that is known.
    conditional: Arc<OnceLock<bool>>,
}

/// Gives the lease back when it is dropped.
pub(super) struct Guard(Arc<Leases>, Arc<Lease>);

impl Leases {
    /// Fails with `WouldBlock` as soon as another holder shows a sign of life. Until then it cannot
    /// be told from a dead one, so this waits for its next renewal or for the end of its term.
    pub fn acquire(self: &Arc<Self>, client: Arc<Client>) -> Result<Guard, Fault> {
        let _turn = self.turn.unpoisoned();
        let earlier = self.latest.unpoisoned().clone();
        let lease = Arc::new(Lease::new(client, Arc::clone(&self.conditional))?);
        let lease = wait(async move {
            lease.take(earlier).await?;
            tokio::spawn(Arc::clone(&lease).keep());
            Ok(lease)
        })?;
        *self.latest.unpoisoned() = Some(Arc::clone(&lease));
        Ok(Guard(Arc::clone(self), lease))
    }

    pub fn held(&self) -> Result<Arc<Lease>, Fault> {
        let latest = self.latest.unpoisoned().clone();
        latest.filter(|lease| !lease.has_ended()).ok_or_else(lost)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let (_turn, lease) = (self.0.turn.unpoisoned(), Arc::clone(&self.1));
        // A lease that cannot be given back runs out.
        let _ = wait(async move { lease.release().await });
    }
}

pub(super) struct Lease {
    pub client: Arc<Client>,
    key: Path,
    /// How the file begins while this lease is in it.
    signature: String,
    term: Duration,
    conditional: Arc<OnceLock<bool>>,
    /// Held during each write to the file.
    written: tokio::sync::Mutex<Written>,
    /// When the last successful write was sent. By both clocks, since the steady one stands still
    /// while the machine sleeps and the other may be set back.
    renewed: Mutex<(Instant, SystemTime)>,
    ended: AtomicBool,
}

#[derive(Default)]
struct Written {
    count: u64,
    e_tag: Option<String>,
}

impl Lease {
    fn new(client: Arc<Client>, conditional: Arc<OnceLock<bool>>) -> Result<Self, Fault> {
        let no_random = |e| Fault::new(ErrorKind::Other, format!("cannot get random bytes: {e}"));
        Ok(Self {
            key: client.key(LOCK)?,
            signature: format!("lease {:016x} ", getrandom::u64().map_err(no_random)?),
            term: (client.timeout / 2).clamp(SHORTEST_TERM, LONGEST_TERM),
            client,
            conditional,
            written: Default::default(),
            renewed: Mutex::new(now()),
            ended: AtomicBool::new(false),
        })
    }

    /// Makes a request that changes the node, each attempt only while the lease is held.
    pub async fn write<T, F>(&self, request: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.client.request_if(|| self.confirm(), request).await
    }

    /// Succeeds if no other writer can take the lease within the next half of a term.
    ///
    /// An overdue lease is renewed first. If that works, nobody else has had it in between.
    pub async fn confirm(&self) -> Result<(), Fault> {
        for _ in 0..3 {
            match (self.has_ended(), self.age() < self.term / 2) {
                (true, _) => return Err(lost()),
                (false, true) => return Ok(()),
                (false, false) => self.renew().await?,
            }
        }
        let message = "the server answers too slowly to keep its lock; raise the time limit";
        Err(Fault::new(ErrorKind::TimedOut, message))
    }

    fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    fn age(&self) -> Duration {
        let (steady, wall) = *self.renewed.unpoisoned();
        steady.elapsed().max(wall.elapsed().unwrap_or_default())
    }

    fn is_in(&self, file: &Versioned) -> bool {
        file.content.starts_with(self.signature.as_bytes())
    }

    fn next_record(&self, written: &mut Written) -> String {
        written.count += 1;
        let (count, term) = (written.count, self.term.as_millis());
        format!("{}{count} {term}\n", self.signature)
    }

    async fn read(&self) -> Result<Option<Versioned>, Fault> {
        self.client.read_versioned(&self.key).await
    }

    /// The file, if this lease is still in it.
    async fn read_own(&self) -> Result<Option<Versioned>, Fault> {
        Ok(self.read().await?.filter(|file| self.is_in(file)))
    }

    /// Writes the file and returns its new tag, or `None` if `mode` did not hold.
    async fn put(&self, record: &str, mut mode: PutMode) -> Result<Option<Option<String>>, Fault> {
        loop {
            if matches!(&mode, PutMode::Update(version) if version.e_tag.is_none()) {
                let _ = self.conditional.set(false);
                mode = PutMode::Overwrite;
            }
            let (s3, payload) = (&self.client.s3, || record.to_owned().into());
            let put = || s3.put_opts(&self.key, payload(), mode.clone().into());
            match self.client.request(put).await {
                Ok(result) => return Ok(Some(result.e_tag)),
                Err(f) if f.cause == Cause::Condition || f.kind == ErrorKind::NotFound => {
                    return Ok(None);
                }
                Err(f) if f.kind == ErrorKind::Unsupported && mode != PutMode::Overwrite => {
                    let _ = self.conditional.set(false);
                    mode = PutMode::Overwrite;
                }
                Err(fault) => return Err(fault),
            }
        }
    }

    async fn take(&self, earlier: Option<Arc<Self>>) -> Result<(), Fault> {
        let mode = match self.await_vacancy(earlier).await? {
            Some(file) => update(file.e_tag),
            None => PutMode::Create,
        };
        let mut written = self.written.lock().await;
        let record = self.next_record(&mut written);
        *self.renewed.unpoisoned() = now();
        written.e_tag = match self.put(&record, mode).await? {
            Some(e_tag) => e_tag,
            // A retry is refused if its first attempt landed.
            None => self.read_own().await?.ok_or_else(busy)?.e_tag,
        };
        if self.conditional.get().is_none() {
            // A server that ignores conditions says nothing of it, but takes this false one.
            let refused = self.put(&record, update(Some("\"0\"".into()))).await?;
            let _ = self.conditional.set(refused.is_none());
        }
        if self.conditional.get() == Some(&false) {
            sleep(SETTLE).await;
            written.e_tag = self.read_own().await?.ok_or_else(busy)?.e_tag;
        }
        Ok(())
    }

    /// The file, once it is free or its lease has run out.
    async fn await_vacancy(&self, earlier: Option<Arc<Self>>) -> Result<Option<Versioned>, Fault> {
        let mut watching: Option<(Vec<u8>, Instant)> = None;
        loop {
            let asked = Instant::now();
            let file = self.read().await?;
            let Some(held) = file.as_ref().filter(|file| !file.content.is_empty()) else {
                return Ok(file);
            };
            match earlier.as_ref().filter(|earlier| earlier.is_in(held)) {
                Some(ours) if ours.has_ended() => return Ok(file),
                Some(_) => return Err(busy()),
                None => {}
            }
            let (first, since) =
                watching.get_or_insert_with(|| (held.content.clone(), Instant::now()));
            if *first != held.content {
                return Err(busy());
            }
            let unchanged = asked.saturating_duration_since(*since).max(held.age);
            if unchanged >= term_of(&held.content).unwrap_or(self.term) {
                return Ok(file);
            }
            sleep(POLL).await;
        }
    }

    async fn keep(self: Arc<Self>) {
        while !self.has_ended() {
            sleep(self.term / RENEWALS_PER_TERM).await;
            // If this fails, the next write finds the lease overdue and tries for itself.
            let _ = self.renew().await;
        }
    }

    async fn renew(&self) -> Result<(), Fault> {
        let mut written = self.written.lock().await;
        // Many writers may have waited here for one renewal.
        if self.has_ended() || self.age() < self.term / RENEWALS_PER_TERM / 2 {
            return Ok(());
        }
        let (sent, record) = (now(), self.next_record(&mut written));
        match self.replace(&mut written, &record).await? {
            true => *self.renewed.unpoisoned() = sent,
            false => self.ended.store(true, Relaxed),
        }
        Ok(())
    }

    /// Empties the file. Deleting it could not be made conditional on every server.
    async fn release(&self) -> Result<(), Fault> {
        let mut written = self.written.lock().await;
        if !self.ended.swap(true, Relaxed) {
            self.replace(&mut written, "").await?;
        }
        Ok(())
    }

    /// Writes `record` over this lease. Returns false if the lease is no longer in the file.
    async fn replace(&self, written: &mut Written, record: &str) -> Result<bool, Fault> {
        // The tag may be out of date through a write of our own whose answer was lost.
        let trusted = self.conditional.get() == Some(&true);
        for look_first in [!trusted, true, true] {
            if look_first {
                let Some(file) = self.read_own().await? else {
                    return Ok(false);
                };
                written.e_tag = file.e_tag;
            }
            if let Some(e_tag) = self.put(record, update(written.e_tag.clone())).await? {
                written.e_tag = e_tag;
                return Ok(true);
            }
        }
        Err(Fault::nonsense("it refuses a write whose condition holds"))
    }
}

fn update(e_tag: Option<String>) -> PutMode {
    let version = None;
    PutMode::Update(UpdateVersion { e_tag, version })
}

/// The holder states its term, so that writers with different time limits agree on it.
fn term_of(record: &[u8]) -> Option<Duration> {
    let record = str::from_utf8(record).ok()?.strip_prefix("lease ")?;
    let millis = record.split_ascii_whitespace().nth(2)?.parse().ok()?;
    Some(Duration::from_millis(millis).min(LONGEST_TERM))
}

fn now() -> (Instant, SystemTime) {
    (Instant::now(), SystemTime::now())
}

fn busy() -> Fault {
    Fault::new(ErrorKind::WouldBlock, "another writer holds its lock")
}

fn lost() -> Fault {
    let message = "its lock was removed or went to another writer; try again";
    Fault::new(ErrorKind::PermissionDenied, message)
}
