//! The writer's lock on a bucket, and the claims on it. Each is a lease.
//!
//! A writer puts a *bid*, `lrrc-lock-HOLDER-TERM.claim` or `lrrc-claim-NAME-HOLDER-TERM.claim`, and
//! then lists the bids. Of two writers at least one sees the other's, so whoever sees only its own
//! holds the lease. That takes two round trips and no conditional write, and no key is written twice
//! by commands that follow each other.
//!
//! The holder rewrites a `.renewal` file six times a term, never twice in a second, and deletes both
//! when it is done. A lease has run out once another writer has seen it unchanged for a term, or once
//! the server's `Date` is a term past its last renewal. That writer then deletes its files. No two
//! machines' clocks are ever compared.
//!
//! A holder starts a write or a delete only in the first half of a term since its last renewal.
//! Later it renews first, and if another writer has had the lease, all its further writes fail.
//!
//! Release 0.1.0 keeps its lease in `lrrc-lock`. Where that file exists a writer holds it too, and
//! deletes it after its first write.
//!
//! Most claims have a name that is never used again, so a new claim also deletes those of other names
//! that have not been renewed for two terms. A holder that is a whole term late, and finds any other
//! claim, therefore gives up its own.
//!
//! `survey` reads the leases in a bucket, and `rivals` judges whether their holders live. `held` is
//! one lease from its bid to its release, `old_lock` is the lock of release 0.1.0, and `permission`
//! says which lease a change is made under. This folder may import the rest of `bucket`.

mod held;
mod old_lock;
mod permission;
mod rivals;
pub(super) mod survey;

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(super) use self::permission::Permission;
pub(super) use self::survey::current_claims;

use self::held::Lease;
use self::rivals::{Rivals, Verdict};
use self::survey::{Subject, Survey};
use super::client::Client;
use super::fault::Fault;
use super::runtime::{jitter, wait};
use crate::node::NodeClaim;
use crate::sync::Unpoisoned;

/// How often a waiting writer looks at the leases, at the least.
const POLL: Duration = Duration::from_millis(200);
/// The bids that one attempt makes before it leaves the next to its caller.
const BIDS: u32 = 3;

/// The leases that one node holds.
#[derive(Default)]
pub(super) struct Leases {
    /// Held while the lock is taken or given back. It says whether the last attempt met another writer.
    contended: Mutex<bool>,
    latest_lock: Mutex<Option<Arc<Lease>>>,
    /// Oldest first.
    claims: Mutex<Vec<Arc<Lease>>>,
}

/// Gives its lease back when it is dropped.
pub(super) struct Guard {
    leases: Arc<Leases>,
    lease: Arc<Lease>,
}

impl Leases {
    /// Fails with `WouldBlock` as soon as another holder shows a sign of life. Until then it cannot
    /// be told from a dead one, so this waits for its release, its renewal or the end of its term.
    pub fn lock(self: &Arc<Self>, client: Arc<Client>) -> Result<Guard, Fault> {
        let mut contended = self.contended.unpoisoned();
        let earlier = self.latest_lock.unpoisoned().clone();
        if earlier.as_ref().is_some_and(|lease| !lease.has_ended()) {
            return Err(busy(&Subject::Lock));
        }
        let rivals = Rivals::new(earlier.map(|lease| lease.holder.clone()));
        let taken = wait(take(client, Subject::Lock, rivals, *contended));
        *contended = matches!(&taken, Err(fault) if fault.kind == ErrorKind::WouldBlock);
        let lease = taken?;
        *self.latest_lock.unpoisoned() = Some(Arc::clone(&lease));
        let leases = Arc::clone(self);
        Ok(Guard { leases, lease })
    }

    /// Waits for another holder of this `name` as [`lock`](Self::lock) does.
    pub fn claim(self: &Arc<Self>, client: Arc<Client>, name: &str) -> Result<Guard, Fault> {
        let subject = Subject::Claim(name.to_owned());
        let has_name = |lease: &Arc<Lease>| lease.holder.subject == subject && !lease.has_ended();
        if self.claims.unpoisoned().iter().any(has_name) {
            return Err(busy(&subject));
        }
        let lease = wait(take(client, subject, Rivals::new(None), false))?;
        self.claims.unpoisoned().push(Arc::clone(&lease));
        let leases = Arc::clone(self);
        Ok(Guard { leases, lease })
    }
}

impl NodeClaim for Guard {
    /// What a bucket has acknowledged is durable, so only the lease is left to vouch for.
    fn sync(&self) -> io::Result<()> {
        let lease = Arc::clone(&self.lease);
        Ok(wait(async move { lease.confirm().await })?)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let lease = Arc::clone(&self.lease);
        let is_lock = lease.holder.subject == Subject::Lock;
        let _contended = is_lock.then(|| self.leases.contended.unpoisoned());
        let is_another = |claim: &Arc<Lease>| !Arc::ptr_eq(claim, &lease);
        self.leases.claims.unpoisoned().retain(is_another);
        // A lease that cannot be given back runs out.
        let _ = wait(async move { lease.release().await });
    }
}

/// Whether anybody has a lease on the lock that is within its term.
pub(super) async fn is_locked(client: &Arc<Client>) -> Result<bool, Fault> {
    let survey = Survey::make(client, &Subject::Lock).await?;
    Ok(survey.has_current_lease())
}

/// A writer that expects a rival looks before it bids, since a bid makes others stand back.
async fn take(
    client: Arc<Client>,
    subject: Subject,
    mut rivals: Rivals,
    contended: bool,
) -> Result<Arc<Lease>, Fault> {
    for bids in 0..BIDS {
        if contended || bids > 0 {
            await_vacancy(&client, &subject, &mut rivals).await?;
        }
        let lease = Arc::new(Lease::new(Arc::clone(&client), subject.clone())?);
        let won = lease.bid(&mut rivals).await;
        if let Ok(true) = won {
            tokio::spawn(Arc::clone(&lease).keep());
            return Ok(lease);
        }
        let released = lease.release().await;
        won.and(released)?;
        tokio::time::sleep(jitter(POLL) - POLL / 2).await;
    }
    Err(busy(&subject))
}

async fn await_vacancy(
    client: &Arc<Client>,
    subject: &Subject,
    rivals: &mut Rivals,
) -> Result<(), Fault> {
    loop {
        match rivals.judge(&Survey::make(client, subject).await?) {
            Verdict::Vacant => return Ok(()),
            Verdict::InUse => return Err(busy(subject)),
            Verdict::Undecided => tokio::time::sleep(jitter(POLL)).await,
        }
    }
}

fn busy(subject: &Subject) -> Fault {
    let message = match subject {
        Subject::Lock => "another writer holds its lock".to_owned(),
        Subject::Claim(name) => format!("another writer holds the claim {name}"),
    };
    Fault::new(ErrorKind::WouldBlock, message)
}
