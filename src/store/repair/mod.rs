//! Restoring redundancy.
//!
//! `prepare` marks the nodes and records new matrices. `mend` decides what each shard of an object
//! needs, and `heal` or `rebuild` writes it, by the `plans`. `settle` commits the shards and removes
//! what they replace, and `undecided` looks after versions that may yet count. Each step leaves a
//! state from which the next repair goes on.

mod heal;
mod mend;
mod plans;
mod prepare;
mod rebuild;
mod report;
mod settle;
mod undecided;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub use report::{NodeRepair, RepairReport};

use super::catalog::History;
use super::commit::Queue;
use super::inspect::Inspector;
use super::roster::{Member, Roster};
use super::shards::Traffic;
use super::{Error, Result, Store, check_nodes};
use crate::code::NodeId;
use crate::sync::Unpoisoned;

/// What [`Store::repair`] does. By default it checks every byte and mends all that it finds.
///
/// To go without a node, open the store with [`StoreOptions::without`](super::StoreOptions::without).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RepairOptions {
    nodes: Vec<NodeId>,
    quick: bool,
    dry_run: bool,
}

impl RepairOptions {
    /// Everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Restores only these nodes, and reads other nodes' packets only to help them. A node named
    /// here is rebuilt even at a location that could be a disk that is not mounted.
    pub fn nodes(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.nodes.extend(nodes);
        self
    }

    /// Finds work by metadata alone, and so misses damage inside packets.
    pub fn quick(mut self, quick: bool) -> Self {
        self.quick = quick;
        self
    }

    /// Writes nothing, and reports what a repair would do and cost.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    fn covers(&self, node: NodeId) -> bool {
        self.nodes.is_empty() || self.nodes.contains(&node)
    }
}

/// One repair, shared by its workers.
struct Repair<'a> {
    store: &'a Store,
    options: &'a RepairOptions,
    roster: &'a Roster,
    inspector: Inspector<'a>,
    /// The nodes to restore.
    targets: Vec<NodeId>,
    plans: plans::Plans,
    traffic: Arc<Traffic>,
    report: Mutex<RepairReport>,
    queue: Queue<settle::Mended>,
    /// The ledger's count of changes if no other thread has made any since the listing.
    expected: AtomicU64,
}

impl Repair<'_> {
    /// The targets that have failed no write so far.
    fn targets(&self) -> impl Iterator<Item = &Member> {
        let members = self.targets.iter().map(|&node| self.roster.member(node));
        members.filter(|member| self.options.dry_run || member.writable().is_some())
    }
}

/// Lets go of the store's one repair at a time.
struct Turn<'a>(&'a AtomicBool);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Release);
    }
}

impl Store {
    /// Rebuilds lost nodes, heals damaged shards and removes leftovers. Other threads can go on
    /// reading and writing meanwhile.
    ///
    /// An object that cannot be saved or a node that cannot be written is in the report, and the
    /// rest is still done: see [`RepairReport::is_complete`].
    pub fn repair(&self, options: &RepairOptions) -> Result<RepairReport> {
        check_nodes(self.layout(), &options.nodes)?;
        let without = &self.shared.options.without;
        if let Some(node) = options.nodes.iter().find(|node| without.contains(node)) {
            return Err(Error::invalid(format!(
                "node {node} cannot be both repaired and left out"
            )));
        }
        if self.shared.repairing.swap(true, Ordering::Acquire) {
            let location = "it, in a repair on another thread".into();
            return Err(Error::Locked { location });
        }
        let _turn = Turn(&self.shared.repairing);

        let ready = self.prepare(options)?;
        let repair = Repair {
            store: self,
            options,
            roster: &ready.roster,
            inspector: Inspector::new(self, &ready.roster),
            targets: ready.targets,
            plans: ready.plans,
            traffic: Arc::default(),
            report: Mutex::new(ready.report),
            queue: Queue::default(),
            expected: AtomicU64::new(ready.changes),
        };
        let histories = ready.catalog.histories();
        let size = |history: &History| {
            let info = self.info(&ready.roster, history.clone());
            info.ok().flatten().map_or(0, |info| info.size)
        };
        let outcome = self.for_each_object(self, histories, size, |history| {
            let mended = repair.mend(history)?;
            let queue = |mended: settle::Mended| {
                let bytes = mended.bytes;
                repair.queue.push(mended, bytes)
            };
            if let Some(due) = mended.and_then(queue) {
                repair.settle(due);
            }
            self.advance(0)
        });
        // Also after an error or a cancellation, so that finished work is kept.
        repair.settle(repair.queue.take());
        outcome?;
        if !options.dry_run && options.nodes.is_empty() {
            self.restore_config(&ready.roster)?;
        }
        let report = std::mem::take(&mut *repair.report.unpoisoned());
        Ok(repair.complete(report))
    }
}
