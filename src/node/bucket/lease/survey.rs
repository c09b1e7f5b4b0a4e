//! The leases that a listing of a bucket shows, and the names of their files.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::node::bucket::client::{Client, Versioned};
use crate::node::bucket::fault::Fault;
use crate::node::bucket::listing::{Listing, list};
use crate::node::{LOCK, check_claim_name};

/// No lease is believed to be longer.
pub(super) const LONGEST_TERM: Duration = Duration::from_secs(60);

/// How the paths of all claims begin. Release 0.2 lists only those that begin like the lock's.
const CLAIM: &str = "lrrc-claim-";

/// What a lease is on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::node::bucket) enum Subject {
    Lock,
    Claim(String),
}

impl Subject {
    fn stem(&self) -> String {
        match self {
            Self::Lock => LOCK.to_owned(),
            Self::Claim(name) => format!("{CLAIM}{name}"),
        }
    }

    fn of_stem(stem: &str) -> Option<Self> {
        if stem == LOCK {
            return Some(Self::Lock);
        }
        let name = stem.strip_prefix(CLAIM)?;
        check_claim_name(name).ok()?;
        Some(Self::Claim(name.to_owned()))
    }
}

/// Who holds a lease. It states its term, so that writers with different time limits agree on it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::node::bucket) struct Holder {
    pub subject: Subject,
    pub id: u64,
    pub term: Duration,
}

impl Holder {
    /// The file that is written once, and is there for as long as nobody else has had the lease.
    pub fn bid(&self) -> String {
        self.path("claim")
    }

    /// The file that is written again and again to show that the holder lives.
    pub fn renewal(&self) -> String {
        self.path("renewal")
    }

    fn path(&self, ending: &str) -> String {
        let id = self.id;
        let term = self.term.as_millis();
        format!("{}-{id:016x}-{term}.{ending}", self.subject.stem())
    }

    pub fn believed_term(&self) -> Duration {
        self.term.min(LONGEST_TERM)
    }

    /// The content of the `count`th renewal, which is also that of the old lock.
    pub fn record(&self, count: u64) -> String {
        let id = self.id;
        let term = self.term.as_millis();
        format!("lease {id:016x} {count} {term}\n")
    }

    pub fn of_path(path: &str) -> Option<Self> {
        let (rest, _ending) = path.split_once('.')?;
        let (rest, term) = rest.rsplit_once('-')?;
        let (stem, id) = rest.rsplit_once('-')?;
        let holder = Self::parse(Subject::of_stem(stem)?, id, term)?;
        (path == holder.bid() || path == holder.renewal()).then_some(holder)
    }

    pub fn of_record(record: &[u8]) -> Option<Self> {
        let record = str::from_utf8(record).ok()?.strip_prefix("lease ")?;
        let mut words = record.split_ascii_whitespace();
        Self::parse(Subject::Lock, words.next()?, words.nth(1)?)
    }

    fn parse(subject: Subject, id: &str, term: &str) -> Option<Self> {
        let id = u64::from_str_radix(id, 16).ok()?;
        let term = Duration::from_millis(term.parse().ok()?);
        Some(Self { subject, id, term })
    }
}

/// What the files of one lease show.
pub(super) struct Sighting {
    /// Changes with each renewal.
    pub stamp: Vec<u8>,
    /// It was last renewed at least this long ago.
    pub age: Duration,
}

impl Sighting {
    fn of(holder: &Holder, listing: &Listing) -> Self {
        let paths = [holder.bid(), holder.renewal()];
        let files = || paths.iter().filter_map(|path| listing.get(path));
        Self {
            stamp: files().flat_map(|file| file.stamp.bytes()).collect(),
            age: files().map(|file| file.age).min().unwrap_or_default(),
        }
    }

    fn is_current(&self, holder: &Holder) -> bool {
        self.age < holder.believed_term()
    }
}

/// The leases on one subject.
pub(super) struct Survey {
    pub asked: Instant,
    pub leases: HashMap<Holder, Sighting>,
    /// Their bids and renewals, with those of leases that are over.
    pub paths: Vec<String>,
    pub old_lock: Option<Versioned>,
    /// Whether there is a bid for a claim of another name, whose writer may be deleting `abandoned`.
    pub has_other_claims: bool,
    /// The files of claims of other names that have not been renewed for two terms.
    pub abandoned: Vec<String>,
}

impl Survey {
    pub async fn make(client: &Arc<Client>, subject: &Subject) -> Result<Self, Fault> {
        let mut survey = Self {
            asked: Instant::now(),
            leases: HashMap::new(),
            paths: Vec::new(),
            old_lock: None,
            has_other_claims: false,
            abandoned: Vec::new(),
        };
        let start = if *subject == Subject::Lock {
            LOCK
        } else {
            CLAIM
        };
        let listing = list(client, start).await?;
        for path in listing.keys() {
            if let Some(holder) = Holder::of_path(path) {
                survey.add(subject, path, holder, &listing);
            }
        }
        if listing.contains_key(LOCK) {
            survey.old_lock = client.read_versioned(LOCK).await?;
            survey.add_old_lock();
        }
        Ok(survey)
    }

    fn add(&mut self, subject: &Subject, path: &str, holder: Holder, listing: &Listing) {
        let sighting = Sighting::of(&holder, listing);
        let is_bid = path == holder.bid();
        if holder.subject == *subject {
            self.paths.push(path.to_owned());
            if is_bid {
                self.leases.insert(holder, sighting);
            }
            return;
        }
        self.has_other_claims |= is_bid;
        if sighting.age >= 2 * holder.believed_term() {
            self.abandoned.push(path.to_owned());
        }
    }

    fn add_old_lock(&mut self) {
        let Some(file) = &self.old_lock else { return };
        if file.content.is_empty() {
            return;
        }
        let holder = Holder::of_record(&file.content).unwrap_or(Holder {
            subject: Subject::Lock,
            id: 0,
            term: LONGEST_TERM / 4,
        });
        self.leases.entry(holder).or_insert(Sighting {
            stamp: file.content.clone(),
            age: file.age,
        });
    }

    /// Whether any lease is within its term, by the server's clock.
    pub fn has_current_lease(&self) -> bool {
        let mut leases = self.leases.iter();
        leases.any(|(holder, sighting)| sighting.is_current(holder))
    }

    /// Leaves out the lease of `holder`. Returns whether its bid was there.
    pub fn set_aside(&mut self, holder: &Holder) -> bool {
        let bid = holder.bid();
        let renewal = holder.renewal();
        let has_bid = self.paths.contains(&bid);
        self.paths.retain(|path| *path != bid && *path != renewal);
        self.leases.remove(holder);
        has_bid
    }
}

/// The names of the claims that are within their terms, by the server's clock.
pub(in crate::node::bucket) async fn current_claims(
    client: &Arc<Client>,
) -> Result<Vec<String>, Fault> {
    let listing = list(client, CLAIM).await?;
    let mut names = BTreeSet::new();
    for path in listing.keys() {
        if let Some(holder) = Holder::of_path(path)
            && *path == holder.bid()
            && Sighting::of(&holder, &listing).is_current(&holder)
            && let Subject::Claim(name) = holder.subject
        {
            names.insert(name);
        }
    }
    Ok(Vec::from_iter(names))
}
