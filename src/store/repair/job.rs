//! One repair: what its steps and workers share, and what they have found and done so far.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use super::explain::Explanations;
use super::options::RepairOptions;
use super::plans::Plans;
use super::report::{NodeRepair, RepairReport};
use crate::code::NodeId;
use crate::shard::ExtentId;
use crate::store::catalog::{Catalog, Ruling, Session, View, mark_diverged};
use crate::store::check::{ExtentHealth, Inspector, REPAIR_CLAIM, Stray};
use crate::store::cluster::{Claims, Cluster, Member, Turn};
use crate::store::error::Result;
use crate::store::extent::Traffic;
use crate::store::progress::Meter;
use crate::store::read::Reading;
use crate::store::status::NodeStatus;
use crate::store::write::Writing;
use crate::sync::Unpoisoned;

pub(super) struct Job<'a> {
    pub writing: &'a Writing,
    pub catalog: &'a Arc<Catalog>,
    pub meter: &'a Meter,
    pub options: &'a RepairOptions,
    pub plans: Plans,
    pub explanations: Explanations,
    pub traffic: Arc<Traffic>,
    tally: Mutex<Tally>,
}

#[derive(Default)]
pub(super) struct Tally {
    pub report: RepairReport,
    /// The nodes to restore, less those that have failed.
    pub targets: Vec<NodeId>,
    /// Those of them that held nothing.
    pub blank: Vec<NodeId>,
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
    pub misnamed: Vec<Stray>,
    /// Bad packets made good on each node, and not yet noted there.
    pub healed: BTreeMap<NodeId, u64>,
    /// The targets that cannot note how far a scrub has come.
    pub unrecorded: Vec<NodeId>,
    /// The vote on the current commit as the repair began.
    pub ruling: Ruling,
}

impl Tally {
    /// What the report says of one node. Asking adds the node to the report.
    pub fn node(&mut self, node: NodeId) -> &mut NodeRepair {
        self.report.nodes.entry(node).or_default()
    }
}

impl<'a> Job<'a> {
    pub fn new(writing: &'a Writing, options: &'a RepairOptions) -> Self {
        Self {
            writing,
            catalog: &writing.catalog,
            meter: &writing.meter,
            options,
            plans: Plans::default(),
            explanations: Explanations::default(),
            traffic: Arc::default(),
            tally: Mutex::default(),
        }
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.unpoisoned()
    }

    /// Waits until no other repair is writing, and keeps them all out.
    pub fn claim(&self, meter: &Meter) -> Result<Claims> {
        Claims::exclusive(&self.catalog.nodes, REPAIR_CLAIM, meter)
    }

    /// Takes the lock. Unlike a write, a repair writes unconfirmed nodes too, however few they are.
    pub fn session(&self, meter: &Meter) -> Result<Session<'a>> {
        let turn = Turn::take(&self.catalog.nodes);
        let ruling = self.tally().ruling.clone();
        let (mut cluster, head) = self.catalog.find_head(
            |nodes, roster| Cluster::locked(nodes, roster, &turn, Member::is_marked, meter),
            |cluster| {
                let head = self.catalog.read_for_writer(cluster)?;
                head.abiding_by(cluster, &ruling)
            },
        )?;
        let head = head.distrusting_unmarked(&cluster);
        // A node that this repair was told to overwrite has been marked as unconfirmed.
        let is_taken_over = |node: &NodeId| {
            self.options.nodes.contains(node) && !cluster.member(*node).is_confirmed()
        };
        let mut diverged = head.diverged().to_vec();
        diverged.retain(|node| !is_taken_over(node));
        mark_diverged(&mut cluster, &diverged);
        let session = Session::new(self.catalog, turn, cluster, head);
        session.view().check()?;
        Ok(session)
    }

    /// The targets that have failed a write for lack of room.
    pub fn full_targets(&self, cluster: &Cluster) -> Vec<NodeId> {
        let mut targets = self.tally().targets.clone();
        targets.retain(|&node| cluster.member(node).is_full());
        targets
    }

    /// Gives up the targets that cannot be written, but for those that get `another_try`.
    pub fn drop_failed_targets(&self, cluster: &Cluster, another_try: &[NodeId]) {
        self.drop_targets(cluster, |member| {
            member.is_in_service() || another_try.contains(&member.id)
        });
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
        let earlier = tally.lost.remove(&extent);
        let lost_earlier = earlier.into_iter().flat_map(|earlier| earlier.margin.lost);
        health.margin.add_lost(lost_earlier.chain(more));
        tally.lost.insert(extent, health);
    }

    pub fn into_report(self) -> RepairReport {
        let mut tally = std::mem::take(&mut *self.tally());
        let note = Stray::note_on_kept(tally.kept_files);
        tally.report.notes.extend(note);
        self.explanations.add_to(&mut tally.report);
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

/// A repair at work on the nodes of one view, or in a dry run looking at them.
pub(super) struct Repairer<'a> {
    pub job: &'a Job<'a>,
    pub view: View,
    /// Follows the catalog on from `view`, while writers merge its runs.
    pub reading: Arc<Reading>,
    targets: Vec<NodeId>,
    /// Whether the targets that fail here are given up for the rest of the repair.
    drops_targets: bool,
}

impl<'a> Repairer<'a> {
    pub fn new(job: &'a Job<'a>, view: View) -> Self {
        let mut repairer = Self::keeping_targets(job, view);
        repairer.drops_targets = !job.options.dry_run;
        repairer
    }

    /// For a step whose caller decides what becomes of the targets that fail it.
    pub fn keeping_targets(job: &'a Job<'a>, view: View) -> Self {
        let targets = job.tally().targets.clone();
        Self {
            job,
            reading: Reading::new(job.catalog, job.meter, view.clone()),
            view,
            targets,
            drops_targets: false,
        }
    }

    pub fn inspector(&self) -> Inspector<'_> {
        Inspector::new(&self.view.cluster, self.job.meter)
    }

    /// The nodes to restore that have failed no write so far.
    pub fn targets(&self) -> impl Iterator<Item = &Member> {
        let cluster = &self.view.cluster;
        let members = self.targets.iter().map(|&node| cluster.member(node));
        members.filter(|member| self.job.options.dry_run || member.is_in_service())
    }

    pub fn is_target(&self, node: NodeId) -> bool {
        self.targets().any(|member| member.id == node)
    }
}

impl Drop for Repairer<'_> {
    fn drop(&mut self) {
        if self.drops_targets {
            self.job.drop_failed_targets(&self.view.cluster, &[]);
        }
    }
}
