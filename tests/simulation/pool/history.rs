//! What can happen to a pool. Every event makes sense in any state, so any can be left out of a history.

use crate::simulator::history::{Fault, Harm};
use crate::simulator::model::Set;

#[derive(Clone, Debug)]
pub struct History {
    pub setting: Setting,
    pub events: Vec<Event>,
}

#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub layout: &'static str,
    /// The store is made on this many sites, the first ones.
    pub founders: usize,
    pub sites: usize,
    pub buckets: Set,
    pub without_claims: Set,
    pub packet_bytes: usize,
    /// Whether each process is given every site, and not just those that `lrrc.toml` would list.
    pub lists_every_site: bool,
    pub waits_for_lock: bool,
    /// Whether the store keeps the versions that are replaced or deleted.
    pub keeps: bool,
    /// Decides what the events leave open.
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub enum Event {
    /// One of the two clients runs an operation.
    Do(usize, Op, Vec<Fault>),
    /// Both do, and a kill strikes only the first. That one stalls after so many calls, if they are given.
    Both([Op; 2], Vec<Fault>, Option<usize>),
    Restart(usize),
    PowerLoss,
    /// So many hours pass.
    Wait(u64),
    /// Every object is deleted, and time passes until none is kept.
    ExpireAll,
    Leave(usize),
    Return(usize),
    Wipe(usize),
    Rot(usize, Harm),
    RotMarker(usize),
    /// Makes a copy of a site. One is also made before its node is removed.
    Save(usize),
    /// Puts that copy in its place, and lists it again.
    PutBack(usize),
    /// A node is replaced by its like from a copy of the whole store, which has gone on with this operation.
    Clone(usize, Op),
    /// A node of another store takes its place, until it is wiped.
    Foreign(usize),
    /// Each operation runs while some sites are away, however many. The store then recovers.
    Outages(Vec<(Set, Op, Vec<Fault>)>),
    /// Other data leaves a disk so many free blocks.
    Fill(usize, usize),
    /// Every node returns, and all that was begun is finished.
    Recover,
    /// Every catalog is deleted, and a new one is made. The first try has these faults.
    LoseCatalog(Vec<Fault>),
}

#[derive(Clone, Debug)]
pub enum Op {
    /// An object, and its size.
    Put(usize, usize),
    /// The same through a writer, which does not know the size.
    Stream(usize, usize),
    /// Objects, each with its size.
    Batch(Vec<(usize, usize)>),
    Delete(usize),
    /// Removes an object and its kept versions.
    Purge(usize),
    /// Gives an object the state that it had so many events ago.
    Undo(usize, usize),
    /// Reads every object.
    Read,
    /// A repair of the nodes at hand, blank ones too.
    Repair,
    QuickRepair,
    RebuildCatalog,
    Add(Set, Traits),
    SetNode(usize, Traits),
    SetMaxAway(usize),
    Remove(Set, Pace),
    Rebalance(Pace),
    Convert(&'static str, Pace),
}

/// What the store is told of a node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    pub zone: Option<usize>,
    pub capacity: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    ToTheEnd,
    /// Its time is up after one extent.
    OneExtent,
    /// It is told to stop at this report of its progress.
    Cancelled(usize),
    DryRun,
}

impl Op {
    pub fn is_write(&self) -> bool {
        matches!(
            self,
            Self::Put(..)
                | Self::Stream(..)
                | Self::Batch(_)
                | Self::Delete(_)
                | Self::Purge(_)
                | Self::Undo(..)
        )
    }

    pub fn is_repair(&self) -> bool {
        matches!(
            self,
            Self::Repair | Self::QuickRepair | Self::RebuildCatalog
        )
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Read) || self.pace() == Some(Pace::DryRun)
    }

    /// Whether it changes the store's nodes or settings, or where its shards lie.
    pub fn is_change(&self) -> bool {
        !self.is_write() && !self.is_repair() && !self.is_read_only()
    }

    pub fn pace(&self) -> Option<Pace> {
        match *self {
            Self::Remove(_, pace) | Self::Rebalance(pace) | Self::Convert(_, pace) => Some(pace),
            _ => None,
        }
    }
}

pub fn sites_of(set: Set) -> impl Iterator<Item = usize> {
    (0..Set::BITS as usize).filter(move |&site| has(set, site))
}

pub fn has(set: Set, site: usize) -> bool {
    set >> site & 1 == 1
}

pub fn set_of(sites: impl IntoIterator<Item = usize>) -> Set {
    sites.into_iter().fold(0, |set, site| set | 1 << site)
}
