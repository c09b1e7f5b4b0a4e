//! The part of a repair that concerns one extent: a plan of what each shard needs, and its execution.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::heal::Attempt;
use super::install::{Backlog, Mended, MendedShard, Work};
use super::job::Repairer;
use super::rebuild::Newcomer;
use crate::code::NodeId;
use crate::node::NodeKind;
use crate::shard::{ExtentId, ExtentRecord, Placement, Role};
use crate::store::check::{Inspection, Inspector, WHOLE};
use crate::store::cluster::Member;
use crate::store::error::Result;
use crate::store::extent::{Access, OpenExtent, ShardSet};
use crate::sync::Unpoisoned;

/// One that is being read, one that is being coded, and one that is being written.
const EXTENTS_ON_SLOW_DISKS: usize = 3;

/// An extent that is due to be mended.
pub(super) struct DueExtent {
    pub extent: ExtentId,
    /// The content whose packets are to be checked on the targets, if any.
    pub suspect: Option<Range<u64>>,
    /// Whether it is due only because some target has no shard of it.
    pub is_lacking: bool,
    /// Whether it is of a write that no node at hand has committed. One that is away may have, so it
    /// must not thin out as nodes are replaced, but it is nobody's loss.
    pub is_undecided: bool,
}

impl DueExtent {
    pub fn lacking(extent: ExtentId) -> Self {
        Self {
            extent,
            suspect: None,
            is_lacking: true,
            is_undecided: false,
        }
    }
}

/// What one node's shard needs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Nothing,
    /// It is whole, and its writer left it staged.
    Rename,
    Heal,
    /// There is no shard to use.
    Create,
    /// There is one, but a new one is cheaper than healing it, or it has an old Q.
    Replace,
}

pub(super) enum Step<'a> {
    Rename(&'a Member),
    Heal(Newcomer<'a>),
    Rebuild(Vec<Newcomer<'a>>),
}

pub(super) struct ExtentPlan<'a> {
    due: DueExtent,
    /// The objects in it. `None` if no commit at hand names it.
    objects: Option<u64>,
    /// `None` if its shards are too few to make any other from.
    pub set: Option<ShardSet>,
    pub found: Inspection,
    pub steps: Vec<Step<'a>>,
}

impl Repairer<'_> {
    /// Finished work is kept also after an error or a cancellation.
    pub fn mend_all(&self, extents: impl Iterator<Item = DueExtent> + Send) -> Result<()> {
        let backlog = Backlog::default();
        let outcome = self.for_each_plan(extents, |mut plan| {
            let attempt = self.carry_out(&mut plan)?;
            if let Some(mended) = self.conclude(plan, attempt)
                && let Some(waiting) = backlog.push(mended)
            {
                self.install(waiting)?;
            }
            Ok(())
        });
        self.install(backlog.take()).and(outcome)
    }

    /// Plans each extent on the store's workers, and hands the plan to `then`.
    pub fn for_each_plan(
        &self,
        extents: impl Iterator<Item = DueExtent> + Send,
        then: impl Fn(ExtentPlan<'_>) -> Result<()> + Sync,
    ) -> Result<()> {
        let nodes = &self.view.cluster.nodes;
        let inspector = self.inspector();
        let opening = Mutex::new(());
        let handle = |due: DueExtent, record: Option<ExtentRecord>| {
            // While one worker codes an extent, the next opens another and has the disks go on to it.
            let are_disks_slow = nodes.workers.waits_for_disks();
            let turn = are_disks_slow.then(|| opening.unpoisoned());
            let plan = self.plan_extent(&inspector, due, record.as_ref())?;
            if let (Some(set), Some(Step::Rebuild(newcomers))) = (&plan.set, plan.steps.first())
                && are_disks_slow
                && !self.job.options.dry_run
            {
                self.read_ahead(set, newcomers);
            }
            drop(turn);
            then(plan)?;
            self.job.meter.advance(0)
        };
        let is_large = |length| length > nodes.workers.longest_beside_others();
        let large = Mutex::new(Vec::new());
        let roster = &self.view.cluster.roster;
        let threads = if nodes.workers.waits_for_disks() {
            let extents = EXTENTS_ON_SLOW_DISKS.min(nodes.extents_at_once());
            nodes.workers.for_disks(extents)
        } else {
            nodes.extent_threads().on_slow_disks(EXTENTS_ON_SLOW_DISKS)
        };
        threads.for_each(extents, |due| {
            match self.reading.look_up(|view| view.extent(due.extent))? {
                None if !due.is_undecided => Ok(()),
                // It lies on a node that was added after this step began.
                Some(record) if !roster.enrols_all(roster.placement(&record)) => Ok(()),
                Some(record) if is_large(record.length) => {
                    large.unpoisoned().push((due, record));
                    Ok(())
                }
                record => handle(due, record),
            }
        })?;
        let large = std::mem::take(&mut *large.unpoisoned());
        large
            .into_iter()
            .try_for_each(|(due, record)| handle(due, Some(record)))
    }

    /// Sets the helpers of an extent reading, while the targets are still being made ready.
    pub fn read_ahead_of_plan(&self, extent: ExtentId) {
        // Its plan meets any failure again.
        let Ok(extent) = self.reading.open_extent(extent, &Arc::default()) else {
            return;
        };
        let lacking = self
            .newcomers(&extent)
            .filter(|newcomer| newcomer.old.is_none());
        if let Some(set) = &extent.set {
            self.read_ahead(set, &Vec::from_iter(lacking));
        }
    }

    /// The targets that are to have a shard of an extent.
    fn newcomers(&self, extent: &OpenExtent) -> impl Iterator<Item = Newcomer<'_>> {
        self.targets().filter_map(|member| {
            Some(Newcomer {
                member,
                number: extent.placement.number_on(member.id)?,
                old: extent.files.get(&member.id).copied(),
            })
        })
    }

    fn read_ahead(&self, set: &ShardSet, newcomers: &[Newcomer<'_>]) {
        if let Some(rebuild) = self.order_rebuilds(set, newcomers).first() {
            self.with_gather(set, rebuild, |gather| {
                gather.read_ahead(0..set.geometry.stripes())
            });
        }
    }

    fn plan_extent(
        &self,
        inspector: &Inspector<'_>,
        due: DueExtent,
        record: Option<&ExtentRecord>,
    ) -> Result<ExtentPlan<'_>> {
        let cluster = &self.view.cluster;
        let roster = &cluster.roster;
        let placement: &Placement = record.map_or(&roster.first, |record| roster.placement(record));
        let access = Access::for_check(due.suspect.is_none());
        let mut extent =
            OpenExtent::open(cluster, due.extent, placement, access, &self.job.traffic)?;
        // A staged shard may be the torn work of a cut-off repair, so it is never taken on trust.
        let is_staged = |node: NodeId| {
            let is_disk = cluster.member(node).kind() != NodeKind::Bucket;
            is_disk && extent.files.get(&node) == Some(&Role::Staged)
        };
        let has_staged = self.targets().any(|member| is_staged(member.id));
        let content = match &due.suspect {
            Some(suspect) if !has_staged => suspect,
            _ => &WHOLE,
        };
        let is_read = |node| self.is_target(node) && (due.suspect.is_some() || is_staged(node));
        let found = if due.is_lacking {
            inspector
                .sparing_helpers()
                .inspect(&extent, content, is_read)?
        } else {
            inspector.inspect(&extent, content, is_read)?
        };
        for member in self.targets() {
            if extent.refused.contains(&member.id)
                && let Some(cause) = member.refusal()
            {
                self.job.leave_unfinished(member, cause.to_string());
            }
        }
        let set = extent.set.take().filter(ShardSet::can_decode);
        let steps = set.as_ref().map(|set| self.steps(set, &extent, &found));
        Ok(ExtentPlan {
            due,
            objects: record.map(|record| record.pieces),
            set,
            found,
            steps: steps.unwrap_or_default(),
        })
    }

    fn steps(&self, set: &ShardSet, extent: &OpenExtent, found: &Inspection) -> Vec<Step<'_>> {
        let with_need = |newcomer| (newcomer, need(newcomer, set, extent, found));
        let needs = Vec::from_iter(self.newcomers(extent).map(with_need));
        let needing = |wanted: Need| {
            let chosen = needs.iter().filter(move |(_, need)| *need == wanted);
            chosen.map(|&(newcomer, _)| newcomer)
        };
        let renames = needing(Need::Rename).map(|newcomer| Step::Rename(newcomer.member));
        let mut steps = Vec::from_iter(renames);
        steps.extend(needing(Need::Heal).map(Step::Heal));
        // New shards before replacements, so that redundancy rises before any is given up.
        for need in [Need::Create, Need::Replace] {
            let newcomers = Vec::from_iter(needing(need));
            if !newcomers.is_empty() {
                steps.push(Step::Rebuild(newcomers));
            }
        }
        steps
    }

    fn carry_out(&self, plan: &mut ExtentPlan<'_>) -> Result<Attempt> {
        let mut all = Attempt::default();
        let Some(set) = &mut plan.set else {
            return Ok(all);
        };
        for step in &plan.steps {
            match step {
                Step::Rename(member) => all.written.push(MendedShard::renamed(member.id)),
                Step::Heal(shard) => all.add(self.heal(set, *shard, &plan.found)?),
                Step::Rebuild(newcomers) => {
                    all.add(self.rebuild_or_heal(set, newcomers, &plan.found)?)
                }
            }
        }
        // A stripe that no shard could be made of may still give some of its content.
        all.lost = set.lost_within(all.lost, set.cluster.nodes.workers.all())?;
        Ok(all)
    }

    /// A new shard may not fit beside the old one, or may lack some stripe. The old one is then healed.
    fn rebuild_or_heal(
        &self,
        set: &mut ShardSet,
        newcomers: &[Newcomer<'_>],
        found: &Inspection,
    ) -> Result<Attempt> {
        let mut all = Attempt::default();
        for rebuild in self.order_rebuilds(set, newcomers) {
            all.add(self.rebuild(set, &rebuild)?);
        }
        for &newcomer in newcomers {
            let member = newcomer.member;
            let is_written = all.written.iter().any(|shard| shard.node == member.id);
            if !is_written && member.kind() != NodeKind::Bucket {
                let old = Some(Role::Shard);
                all.add(self.heal(set, Newcomer { old, ..newcomer }, found)?);
            }
        }
        Ok(all)
    }

    /// Takes note of what a plan came to. Returns the shards that are to be installed.
    pub fn conclude(&self, plan: ExtentPlan<'_>, mut attempt: Attempt) -> Option<Mended> {
        let ExtentPlan {
            due,
            objects,
            found,
            steps,
            ..
        } = plan;
        for step in steps {
            if let Step::Rebuild(newcomers) = step {
                let nodes = newcomers.iter().map(|newcomer| newcomer.member.id);
                let mut tally = self.job.tally();
                tally.attempted.entry(due.extent).or_default().extend(nodes);
            }
        }
        for shard in &mut attempt.written {
            if matches!(shard.work, Work::Rebuilt(_)) {
                let finding = found.findings.get(&shard.node);
                shard.bad_packets = finding.map_or(0, |finding| finding.bad.len() as u64);
            }
        }
        // Shards that were not checked beforehand may have turned out bad.
        if !due.is_undecided && (found.health.is_lost() || !attempt.lost.is_empty()) {
            self.job.note_lost(due.extent, found.health, attempt.lost);
        }
        (!attempt.written.is_empty()).then_some(Mended {
            extent: due.extent,
            objects,
            shards: attempt.written,
        })
    }
}

/// What one target's shard needs. While some of an extent is lost, no file of it is replaced: it may
/// hold what is missing.
fn need(
    Newcomer { member, old, .. }: Newcomer<'_>,
    set: &ShardSet,
    extent: &OpenExtent,
    found: &Inspection,
) -> Need {
    let recoverable = !found.health.is_lost();
    let Some((shard, finding)) = set.on(member.id).zip(found.findings.get(&member.id)) else {
        let may_create = (recoverable || old.is_none()) && !extent.refused.contains(&member.id);
        return if may_create {
            Need::Create
        } else {
            Need::Nothing
        };
    };
    let bad = finding.bad.len() as u64;
    let packets = set.geometry.position(set.geometry.stripes(), 0);
    let editable = shard.kind != NodeKind::Bucket;
    let beyond_healing = bad * 4 > packets || (!editable && !finding.is_whole());
    // With no metadata and no good packet, it may be some other shard in the wrong place.
    let surely_ours = shard.has_metadata || bad < packets;
    if recoverable && (beyond_healing || set.is_outdated(shard)) {
        Need::Replace
    } else if finding.is_whole() && editable && old == Some(Role::Staged) {
        Need::Rename
    } else if !finding.is_whole() && editable && (recoverable || surely_ours) {
        Need::Heal
    } else {
        Need::Nothing
    }
}
