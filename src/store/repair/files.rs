//! What a repair can tell from the names of files, as a plan and its execution.

use std::collections::BTreeSet;

use super::job::{Job, Repairer};
use super::mend::DueExtent;
use super::strays::DELETED_AT_ONCE;
use crate::shard::{ExtentId, PerNode, RunInfo};
use crate::store::catalog::{Session, Standing, Verdict, View};
use crate::store::check::{Inventory, Lacking, Leftovers, Stray, WHOLE, nodes_in_commit};
use crate::store::cluster::{Claims, Hold, Unclaimed, extra_reserve, keep_reserve};
use crate::store::error::Result;
use crate::store::extent::in_disk_order;

/// What the nodes' lists of files call for. It is made without the lock, so its execution judges
/// each file again.
pub(super) struct FilePlan {
    /// For each node, the runs that it has a bad copy of.
    pub unsound_runs: PerNode<Vec<RunInfo>>,
    /// The files on the targets that may be dead or misnamed.
    pub strays: Vec<Stray>,
    /// The extents that some target lacks, those with the fewest shards first, and then as they were written.
    lacking: Vec<Lacking>,
    /// The extents of the stray files on any node, but for those that are being written.
    unnamed: BTreeSet<ExtentId>,
}

/// The targets once they are ready for shards.
struct Prepared<'a> {
    session: Session<'a>,
    /// Whether a node that is away may have had a later commit.
    has_pending: bool,
    /// Whether the repair has made a commit on a quorum.
    has_committed: bool,
}

/// The `lacking` extents in the order of their mending: those with the fewest shards first, and
/// among equals as they lie on the disks.
fn missing_shards(
    lacking: &[Lacking],
    repairer: &Repairer<'_>,
) -> impl Iterator<Item = DueExtent> + Send {
    let cluster = &*repairer.view.cluster;
    let meter = repairer.job.meter;
    let equally_exposed = lacking.chunk_by(|a, b| a.shards == b.shards);
    equally_exposed
        .flat_map(move |some| in_disk_order(cluster, meter, some, |lacking| lacking.extent))
        .map(|lacking| DueExtent::lacking(lacking.extent))
}

impl FilePlan {
    pub fn make(repairer: &Repairer<'_>, unsound_runs: PerNode<Vec<RunInfo>>) -> Result<Self> {
        let selection = &repairer.job.options.selection;
        let selected = selection.extent_ids(&repairer.reading)?;
        let targets = Vec::from_iter(repairer.targets().map(|member| member.id));
        // The repair's own nodes, since a later survey could find others.
        let take = |view: &View| Inventory::take(&view.through(&repairer.view.cluster), &targets);
        let Inventory {
            mut lacking,
            strays,
        } = repairer.reading.look_up(take)?;
        if let Some(selected) = &selected {
            lacking.retain(|lacking| selected.contains(&lacking.extent));
        }
        lacking.sort_by_key(|lacking| (lacking.shards, lacking.extent.version));
        let evidence = repairer.view.evidence(false);
        let unnamed = strays
            .iter()
            .filter(|stray| stray.verdict(&evidence) != Verdict::Keep);
        Ok(Self {
            unnamed: unnamed.map(|stray| stray.file.extent).collect(),
            strays: repairer.examine_strays(&strays)?,
            lacking,
            unsound_runs,
        })
    }

    /// Puts in the report what carrying it out would do.
    pub fn forecast(&self, repairer: &Repairer<'_>) -> Result<()> {
        let Repairer { job, view, .. } = repairer;
        let leftovers = Leftovers::find(job.catalog, view, &self.strays)?;
        job.tally().kept_files = leftovers.unexplained;
        if !repairer.report_wait_for_votes() {
            let in_commit = nodes_in_commit(view);
            let mut behind = repairer.targets_behind(&self.unsound_runs);
            behind.retain(|node| !in_commit.contains(node));
            repairer.report_catalog_restored(&behind);
            if repairer.could_commit() {
                let misnamed = self.strays.iter().filter(|stray| stray.copy_of.is_some());
                let misnamed = misnamed.filter(|_| job.options.selection.is_everything());
                job.tally().report.files_removed += leftovers.dead.len() + misnamed.count();
            }
        }
        repairer.forecast_mending(missing_shards(&self.lacking, repairer))
    }

    /// `first` is the repairer that made the plan, and `hold` lets it write.
    pub fn carry_out(mut self, first: Repairer<'_>, hold: Hold, claims: &mut Claims) -> Result<()> {
        let job = first.job;
        first.rename_misnamed(&mut self.strays);
        if job.catalog.nodes.options.sync {
            // What a killed process wrote may be in memory only, and look whole all the same.
            let blank = job.tally().blank.clone();
            let used = first.targets().filter(|member| !blank.contains(&member.id));
            let workers = &job.catalog.nodes.workers;
            workers.wait_for(used, |member| member.sync(true));
        }
        let looking = Repairer::keeping_targets(job, first.view.clone());
        drop(first);

        let lacking = std::mem::take(&mut self.lacking);
        let most_exposed = &lacking[..];
        let read_ahead = move || {
            if let Some(due) = missing_shards(most_exposed, &looking).next() {
                looking.read_ahead_of_plan(due.extent);
            }
        };
        let workers = &job.catalog.nodes.workers;
        let prepared = if workers.waits_for_disks() {
            let prepare = || self.prepare_targets(job, hold);
            let (prepared, ()) = workers.at_once(prepare, read_ahead);
            prepared
        } else {
            drop(read_ahead);
            self.prepare_targets(job, hold)
        };
        let Prepared {
            mut session,
            has_pending,
            has_committed,
        } = prepared?;
        let hold = session.hold(claims, Unclaimed::KeepLock);
        let repairer = Repairer::new(job, session.view().clone());
        drop(session);

        // A node that is away may have committed these, so they must not thin out meanwhile.
        // In a pool, only that commit would say where their shards belong.
        let is_pool = repairer.view.cluster.roster.is_pool;
        let keeps_undecided = has_pending && !has_committed && !is_pool;
        let undecided = self.unnamed.iter().filter(|_| keeps_undecided);
        let undecided = undecided.map(|&extent| DueExtent {
            extent,
            suspect: (!job.options.quick).then_some(WHOLE),
            is_lacking: false,
            is_undecided: true,
        });
        repairer.mend_all(missing_shards(&lacking, &repairer).chain(undecided))?;
        if has_committed {
            self.delete_replaced_copies(&repairer)?;
        }
        repairer.find_nodes_without_scrub_record();
        let needs_extra_reserve = extra_reserve(repairer.view.head.commit().catalog_bytes()) > 0;
        drop(repairer);
        if needs_extra_reserve {
            job.grow_reserves()?;
        }
        drop(hold);
        Ok(())
    }

    /// Gives the targets the catalog, and deletes what is dead, since new shards may need that room.
    fn prepare_targets<'a>(&mut self, job: &Job<'a>, hold: Hold) -> Result<Prepared<'a>> {
        let mut session = job.session(job.meter)?;
        drop(hold);
        let head = &session.view().head;
        let has_pending = !head.needs_migration() && !head.pending().is_empty();
        let has_committed = job.restore_catalog(&mut session, self)?;
        let full = job.full_targets(session.cluster());
        if has_committed {
            let evidence = session.view().evidence(true);
            let is_dead = |stray: &Stray| stray.verdict(&evidence) == Verdict::Delete;
            let dead = Vec::from_iter(self.strays.iter().copied().filter(is_dead));
            let (now, later) = dead.split_at(dead.len().min(DELETED_AT_ONCE));
            job.delete_strays(&session, now)?;
            if !later.is_empty() || !full.is_empty() {
                job.drop_failed_targets(session.cluster(), &full);
                drop(session);
                job.delete_more_strays(later)?;
                session = job.session(job.meter)?;
            }
            if !full.is_empty() {
                job.restore_catalog(&mut session, &mut self.without_strays())?;
            }
        }
        Ok(Prepared {
            session,
            has_pending,
            has_committed,
        })
    }

    fn without_strays(&self) -> Self {
        Self {
            unsound_runs: self.unsound_runs.clone(),
            strays: Vec::new(),
            lacking: Vec::new(),
            unnamed: BTreeSet::new(),
        }
    }

    /// Deletes each misnamed or displaced shard whose extent has been made whole, and notes the other
    /// misnamed ones.
    fn delete_replaced_copies(&self, repairer: &Repairer<'_>) -> Result<()> {
        let job = repairer.job;
        let mut replaced = Vec::new();
        let awaiting = self
            .strays
            .iter()
            .filter(|stray| stray.awaits_replacement());
        for &stray in awaiting {
            let extent = stray.copy_of.unwrap_or(stray.file.extent);
            let (standing, holders) = match stray.standing {
                Standing::Misnamed { .. } => {
                    (Standing::Misnamed { is_replaced: true }, vec![stray.node])
                }
                Standing::Displaced { .. } => {
                    let placement = repairer.reading.look_up(|view| view.placement(extent))?;
                    let holders = placement.map(|placement| placement.sorted_nodes());
                    (
                        Standing::Displaced { is_replaced: true },
                        holders.unwrap_or_default(),
                    )
                }
                _ => continue,
            };
            let are_targets = holders.iter().all(|&node| repairer.is_target(node));
            let mut tally = job.tally();
            if are_targets
                && !tally.lost.contains_key(&extent)
                && job.options.selection.is_everything()
            {
                replaced.push(Stray { standing, ..stray });
            } else if stray.copy_of.is_some() {
                tally.misnamed.push(stray);
            }
        }
        job.delete_more_strays(&replaced)
    }
}

impl Job<'_> {
    /// Gives each target the extra reserve of a large catalog. This comes after the shards, which
    /// need the room more.
    fn grow_reserves(&self) -> Result<()> {
        let session = self.session(self.meter)?;
        let extra = extra_reserve(session.view().head.commit().catalog_bytes());
        let repairer = Repairer::new(self, session.view().clone());
        let workers = &self.catalog.nodes.workers;
        workers.ask(repairer.targets(), |member| {
            if let Some(node) = member.writable() {
                keep_reserve(node, Some(extra));
            }
        });
        Ok(())
    }
}
