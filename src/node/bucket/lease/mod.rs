//! The writer's lock on a bucket: a lease.
//!
//! A writer puts a *claim*, `lrrc-lock-HOLDER-TERM.claim`, and then lists the claims. Of two writers
//! at least one sees the other's, so whoever sees only its own holds the lease. That takes two round
//! trips and no conditional write, and no key is written twice by commands that follow each other.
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
//! `survey` reads the leases in a bucket, `old_lock` is the lock of release 0.1.0, and `held` is one
//! lease from its claim to its release. This folder may import the rest of `bucket`.

mod held;
mod old_lock;
mod survey;

use std::io::ErrorKind;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(super) use held::Lease;

use self::survey::{Survey, Verdict, Watch};
use super::client::Client;
use super::fault::Fault;
use super::runtime::{spread, wait};
use crate::sync::Unpoisoned;

/// How often a waiting writer looks at the leases, at the least.
const POLL: Duration = Duration::from_millis(200);
/// The claims that one attempt makes before it leaves the next to its caller.
const CLAIMS: u32 = 3;

/// The leases that one node takes, one after the other.
#[derive(Default)]
pub(super) struct Leases {
    /// Held while a lease is taken or given back. It says whether the last attempt met another writer.
    contended: Mutex<bool>,
    latest: Mutex<Option<Arc<Lease>>>,
}

/// Gives the lease back when it is dropped.
pub(super) struct Guard(Arc<Leases>, Arc<Lease>);

impl Leases {
    /// Fails with `WouldBlock` as soon as another holder shows a sign of life. Until then it cannot
    /// be told from a dead one, so this waits for its release, its renewal or the end of its term.
    pub fn acquire(self: &Arc<Self>, client: Arc<Client>) -> Result<Guard, Fault> {
        let mut contended = self.contended.unpoisoned();
        if self.held().is_ok() {
            return Err(busy());
        }
        let earlier = self.latest.unpoisoned().as_ref().map(|lease| lease.holder);
        let taken = wait(take(client, Watch::new(earlier), *contended));
        *contended = matches!(&taken, Err(fault) if fault.kind == ErrorKind::WouldBlock);
        let lease = taken?;
        *self.latest.unpoisoned() = Some(Arc::clone(&lease));
        Ok(Guard(Arc::clone(self), lease))
    }

    pub fn held(&self) -> Result<Arc<Lease>, Fault> {
        let latest = self.latest.unpoisoned().clone();
        let held = latest.filter(|lease| !lease.has_ended());
        held.ok_or_else(held::lost)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let (_turn, lease) = (self.0.contended.unpoisoned(), Arc::clone(&self.1));
        // A lease that cannot be given back runs out.
        let _ = wait(async move { lease.release().await });
    }
}

/// A writer that expects a rival looks before it claims, since a claim makes others stand back.
async fn take(client: Arc<Client>, mut watch: Watch, contended: bool) -> Result<Arc<Lease>, Fault> {
    for claims in 0..CLAIMS {
        if contended || claims > 0 {
            await_vacancy(&client, &mut watch).await?;
        }
        let lease = Arc::new(Lease::new(Arc::clone(&client))?);
        let claimed = lease.claim(&mut watch).await;
        if let Ok(true) = claimed {
            tokio::spawn(Arc::clone(&lease).keep());
            return Ok(lease);
        }
        let released = lease.release().await;
        claimed.and(released)?;
        tokio::time::sleep(spread(POLL) - POLL / 2).await;
    }
    Err(busy())
}

async fn await_vacancy(client: &Arc<Client>, watch: &mut Watch) -> Result<(), Fault> {
    loop {
        match watch.judge(&Survey::make(client).await?) {
            Verdict::Vacant => return Ok(()),
            Verdict::InUse => return Err(busy()),
            Verdict::Undecided => tokio::time::sleep(spread(POLL)).await,
        }
    }
}

fn busy() -> Fault {
    Fault::new(ErrorKind::WouldBlock, "another writer holds its lock")
}
