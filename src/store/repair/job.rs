//! One repair: what its steps and workers share, and what they have found and done so far.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use super::options::RepairOptions;
use super::plans::Plans;
use super::report::RepairReport;
use crate::code::NodeId;
use crate::shard::ExtentId;
use crate::store::catalog::{Catalog, Session, View};
use crate::store::check::{ExtentHealth, Inspector, Stray};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;
use crate::store::extent::Traffic;
use crate::store::progress::Meter;
use crate::store::status::{NodeState, NodeStatus};
use crate::sync::Unpoisoned;

pub(super) struct Job<'a> {
    pub catalog: &'a Arc<Catalog>,
    pub meter: &'a Meter,
    pub options: &'a RepairOptions,
    pub plans: Plans,
    pub traffic: Arc<Traffic>,
    tally: Mutex<Tally>,
}

#[derive(Default)]
pub(super) struct Tally {
    pub report: RepairReport,
    /// The nodes to restore, less those that have failed.
    pub targets: Vec<NodeId>,
    pub unfinished: BTreeMap<NodeId, NodeStatus>,
    /// The extents that have lost some content.
    pub lost: BTreeMap<ExtentId, ExtentHealth>,
    /// Extents that an earlier repair found lost, and this one did not.
    pub regained: Vec<ExtentId>,
    /// The shards that have been written whole or could not be, and so need no scrub.
    pub attempted: HashMap<ExtentId, Vec<NodeId>>,
    /// The extents that something was done for, and how many objects each holds.
    pub repaired: HashMap<ExtentId, u64>,
    /// Files that belong to no object, and that nothing shows to be dead.
    pub kept_files: usize,
    /// Shards under a wrong name, each kept for an extent that could not be made whole.
    pub misnamed: Vec<(Stray, ExtentId)>,
    /// Bad packets made good on each node, and not yet noted there.
    pub healed: BTreeMap<NodeId, u64>,
}

impl<'a> Job<'a> {
    pub fn new(catalog: &'a Arc<Catalog>, meter: &'a Meter, options: &'a RepairOptions) -> Self {
        Self {
            catalog,
            meter,
            options,
            plans: Plans::default(),
            traffic: Arc::default(),
            tally: Mutex::default(),
        }
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.unpoisoned()
    }

    /// Locks the nodes that may be written. Unlike a write, a repair writes unconfirmed ones too.
    pub fn lock(&self, meter: &Meter) -> Result<Cluster> {
        let mut cluster = Cluster::locked(&self.catalog.nodes, meter)?;
        cluster.lock(|member| member.state == NodeState::Unconfirmed, meter)?;
        Ok(cluster)
    }

    pub fn session(&self, meter: &Meter) -> Result<Session> {
        let session = Session::on(self.catalog, || self.lock(meter))?;
        session.view().checked().map(|_| session)
    }

    /// Notes that a node stays short of whole. The first reason is kept.
    pub fn leave_unfinished(&self, member: &Member, why: impl Into<String>) {
        let status = NodeStatus {
            detail: why.into(),
            ..member.status()
        };
        self.tally().unfinished.entry(member.id).or_insert(status);
    }

    /// Gives up the targets that are not as `is_usable` wants them, each with its cause.
    pub fn drop_targets(&self, cluster: &Cluster, is_usable: impl Fn(&Member) -> bool) {
        let Tally {
            targets,
            unfinished,
            ..
        } = &mut *self.tally();
        targets.retain(|&node| {
            let member = cluster.member(node);
            if !is_usable(member) {
                unfinished.insert(node, member.status());
            }
            is_usable(member)
        });
    }

    /// Notes that some of an extent is lost: what its `health` says, and `more`.
    pub fn note_lost(&self, extent: ExtentId, mut health: ExtentHealth, more: Vec<Range<u64>>) {
        let mut tally = self.tally();
        let earlier = tally
            .lost
            .remove(&extent)
            .map(|earlier| earlier.margin.lost);
        health
            .margin
            .add_lost(earlier.into_iter().flatten().chain(more));
        tally.lost.insert(extent, health);
    }

    pub fn into_report(self) -> RepairReport {
        let mut tally = std::mem::take(&mut *self.tally());
        (tally.report.notes).extend(Stray::note_on_kept(tally.kept_files));
        let helpers = std::mem::take(&mut *self.traffic.sent.unpoisoned());
        RepairReport {
            bytes_transferred: helpers.values().sum(),
            helpers,
            bytes_read: self.traffic.read.load(Relaxed),
            plans: self.plans.made(),
            objects_repaired: tally.repaired.values().sum::<u64>() as usize,
            unfinished: tally.unfinished.into_values().collect(),
            ..tally.report
        }
    }
}

/// A repair while it holds the lock, or in a dry run while it would.
pub(super) struct Repairer<'a> {
    pub job: &'a Job<'a>,
    /// `None` in a dry run.
    pub session: Option<&'a Session>,
    pub view: &'a View,
    pub inspector: Inspector<'a>,
    targets: Vec<NodeId>,
}

impl<'a> Repairer<'a> {
    pub fn new(job: &'a Job<'a>, session: Option<&'a Session>, view: &'a View) -> Self {
        let targets = job.tally().targets.clone();
        Self {
            job,
            session,
            view,
            inspector: Inspector::new(&view.cluster, job.meter),
            targets,
        }
    }

    /// The nodes to restore that have failed no write so far.
    pub fn targets(&self) -> impl Iterator<Item = &'a Member> {
        let members = self
            .targets
            .iter()
            .map(|&node| self.view.cluster.member(node));
        members.filter(|member| self.session.is_none() || member.writable().is_some())
    }

    pub fn is_target(&self, node: NodeId) -> bool {
        self.targets().any(|member| member.id == node)
    }
}

impl Drop for Repairer<'_> {
    fn drop(&mut self) {
        self.job
            .drop_targets(&self.view.cluster, |member| self.is_target(member.id));
    }
}
