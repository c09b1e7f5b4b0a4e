//! The leases in a bucket, and whether their holders live.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::node::LOCK;
use crate::node::bucket::client::{Client, Versioned};
use crate::node::bucket::fault::Fault;
use crate::node::bucket::listing::list;

/// No lease is believed to be longer.
pub(super) const LONGEST_TERM: Duration = Duration::from_secs(60);

/// Who holds a lease. It states its term, so that writers with different time limits agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::node::bucket) struct Holder {
    pub id: u64,
    pub term: Duration,
}

impl Holder {
    /// The file that is written once, and is there for as long as nobody else has had the lease.
    pub fn claim(self) -> String {
        self.path("claim")
    }

    /// The file that is written again and again to show that the holder lives.
    pub fn renewal(self) -> String {
        self.path("renewal")
    }

    fn path(self, ending: &str) -> String {
        let (id, term) = (self.id, self.term.as_millis());
        format!("{LOCK}-{id:016x}-{term}.{ending}")
    }

    /// The content of the `count`th renewal, which is also that of the old lock.
    pub fn record(self, count: u64) -> String {
        let (id, term) = (self.id, self.term.as_millis());
        format!("lease {id:016x} {count} {term}\n")
    }

    fn of_path(path: &str) -> Option<Self> {
        let (stem, _) = path
            .strip_prefix(LOCK)?
            .strip_prefix('-')?
            .split_once('.')?;
        let (id, term) = stem.split_once('-')?;
        Self::parse(id, term).filter(|holder| path == holder.claim() || path == holder.renewal())
    }

    pub fn of_record(record: &[u8]) -> Option<Self> {
        let record = str::from_utf8(record).ok()?.strip_prefix("lease ")?;
        let mut words = record.split_ascii_whitespace();
        Self::parse(words.next()?, words.nth(1)?)
    }

    fn parse(id: &str, term: &str) -> Option<Self> {
        let id = u64::from_str_radix(id, 16).ok()?;
        let term = Duration::from_millis(term.parse().ok()?);
        Some(Self { id, term })
    }
}

/// What the files of one lease show.
pub(super) struct Sighting {
    /// Changes with each renewal.
    stamp: Vec<u8>,
    /// It was last renewed at least this long ago.
    age: Duration,
}

pub(super) struct Survey {
    asked: Instant,
    pub leases: HashMap<Holder, Sighting>,
    /// The claims and renewals, with those of leases that are over.
    pub paths: Vec<String>,
    pub old_lock: Option<Versioned>,
}

impl Survey {
    pub async fn make(client: &Arc<Client>) -> Result<Self, Fault> {
        let asked = Instant::now();
        let listing = list(client, LOCK).await?;
        let (mut leases, mut paths) = (HashMap::new(), Vec::new());
        for (path, file) in &listing {
            let Some(holder) = Holder::of_path(path) else {
                continue;
            };
            paths.push(path.clone());
            if *path == holder.claim() {
                let latest = listing.get(&holder.renewal());
                let renewal_stamp = latest.map_or("", |renewal| &renewal.stamp);
                let stamp = format!("{} {renewal_stamp}", file.stamp).into_bytes();
                let age = latest.unwrap_or(file).age;
                leases.insert(holder, Sighting { stamp, age });
            }
        }
        let old_lock = match listing.contains_key(LOCK) {
            true => client.read_versioned(LOCK).await?,
            false => None,
        };
        if let Some(file) = old_lock.as_ref().filter(|file| !file.content.is_empty()) {
            let (id, term) = (0, LONGEST_TERM / 4);
            let holder = Holder::of_record(&file.content).unwrap_or(Holder { id, term });
            let (stamp, age) = (file.content.clone(), file.age);
            leases.entry(holder).or_insert(Sighting { stamp, age });
        }
        Ok(Self {
            asked,
            leases,
            paths,
            old_lock,
        })
    }

    /// Leaves out the lease of `holder`. Returns whether its claim was there.
    pub fn set_aside(&mut self, holder: Holder) -> bool {
        let (claim, renewal) = (holder.claim(), holder.renewal());
        let has_claim = self.paths.contains(&claim);
        self.paths.retain(|path| *path != claim && *path != renewal);
        self.leases.remove(&holder);
        has_claim
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Every lease has run out.
    Vacant,
    /// A lease has been renewed, or has changed hands.
    InUse,
    Undecided,
}

/// What a waiting writer has seen of each lease at first, and when.
pub(super) struct Watch {
    first_seen: HashMap<Holder, (Vec<u8>, Instant)>,
    /// This node's last lease, which is over even if it could not be given back.
    earlier: Option<Holder>,
}

impl Watch {
    pub fn new(earlier: Option<Holder>) -> Self {
        let first_seen = HashMap::new();
        Self {
            first_seen,
            earlier,
        }
    }

    pub fn judge(&mut self, survey: &Survey) -> Verdict {
        let has_waited = !self.first_seen.is_empty();
        let (mut known_leases, mut new_leases) = (0, 0);
        for (&holder, sighting) in &survey.leases {
            let is_known = self.first_seen.contains_key(&holder);
            let first = self.first_seen.entry(holder);
            let (stamp, since) = first.or_insert_with(|| (sighting.stamp.clone(), Instant::now()));
            let watched = survey.asked.saturating_duration_since(*since);
            let has_run_out = watched.max(sighting.age) >= holder.term.min(LONGEST_TERM);
            if Some(holder) == self.earlier {
                continue;
            } else if *stamp != sighting.stamp {
                return Verdict::InUse;
            } else if has_run_out {
                continue;
            } else if is_known {
                known_leases += 1;
            } else {
                new_leases += 1;
            }
        }
        match (known_leases, new_leases) {
            (0, 0) => Verdict::Vacant,
            (0, _) if has_waited => Verdict::InUse,
            _ => Verdict::Undecided,
        }
    }
}
