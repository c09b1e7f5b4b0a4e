//! The steps of a repair, in order.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::compact::{LossNote, Rewrites};
use super::files::FilePlan;
use super::job::{Job, Repairer};
use super::options::RepairOptions;
use super::report::RepairReport;
use super::scrub::Scrub;
use crate::shard::{ExtentId, PerNode, RunInfo};
use crate::store::catalog::{Catalog, Scope, View};
use crate::store::check::{ExtentHealth, WHOLE, object_health, unsound_runs};
use crate::store::cluster::Unclaimed;
use crate::store::error::{Error, Result, check_nodes};
use crate::store::extent::Access;
use crate::store::read::Reading;
use crate::store::write::Writing;

pub(in crate::store) fn repair(writing: &Writing, options: &RepairOptions) -> Result<RepairReport> {
    let catalog = &writing.catalog;
    check_options(catalog, options)?;
    let job = Job::new(writing, options);
    if options.rebuild_catalog {
        let recovery = Job::new(writing, options);
        let _claims = recovery.claim(&writing.meter)?;
        recovery.recover_catalog(recovery.mark_nodes()?)?;
        let recovered = recovery.into_report();
        let report = &mut job.tally().report;
        report.nodes = recovered.nodes;
        report.notes = recovered.notes;
    }
    let initial = InitialCheck::take(&job)?;
    let view = if options.dry_run {
        job.forecast(&initial)?
    } else {
        job.restore(&initial)?
    };
    let reading = Reading::new(catalog, &writing.meter, view.clone());
    Scrub::run(&job, &reading)?;
    job.conclude(&reading, &view, initial.needed_migration)?;
    Ok(job.into_report())
}

/// The catalog's runs as they were before any node was marked. A large catalog takes a while to
/// check, and a node that is being rebuilt takes no writes until it has one.
struct InitialCheck {
    checked: Vec<RunInfo>,
    /// For each node, those that it has no sound copy of.
    unsound: PerNode<Vec<RunInfo>>,
    needed_migration: bool,
}

impl InitialCheck {
    fn take(job: &Job<'_>) -> Result<Self> {
        let view = job.catalog.survey(Scope::Nothing)?;
        let access = Access::for_check(job.options.quick);
        let initial = Self {
            unsound: unsound_runs(job.catalog, &view, access, &[])?,
            checked: view.head.commit().runs.clone(),
            needed_migration: view.head.needs_migration(),
        };
        initial.check_readable(job, view)?;
        Ok(initial)
    }

    /// Fails if the records of the extents are lost. That must come before any node is marked, since
    /// a new marker can take a vote away, and so make another commit current.
    fn check_readable(&self, job: &Job<'_>, view: View) -> Result<()> {
        let has_no_sound_copy = |run: &RunInfo| {
            let mut members = view.cluster.readable();
            members.all(|member| self.unsound[member.id].contains(run))
        };
        if !self.checked.iter().any(has_no_sound_copy) {
            return Ok(());
        }
        let reading = Reading::new(job.catalog, job.meter, view);
        reading.look_up(|view| view.extents(None).try_for_each(|row| row.map(drop)))
    }

    /// For each node, the runs of `view` that it has no sound copy of. Another commit may be current by
    /// now, with runs that have yet to be checked.
    fn unsound_in(&self, job: &Job<'_>, view: &View) -> Result<PerNode<Vec<RunInfo>>> {
        let access = Access::for_check(job.options.quick);
        let mut unsound = unsound_runs(job.catalog, view, access, &self.checked)?;
        let needed = &view.head.commit().runs;
        for (node, earlier) in self.unsound.iter() {
            unsound[node].extend(earlier.iter().filter(|run| needed.contains(run)));
        }
        Ok(unsound)
    }
}

fn check_options(catalog: &Catalog, options: &RepairOptions) -> Result<()> {
    // Another process may have added the node since this one last looked.
    if check_nodes(&catalog.nodes.last_roster(), &options.nodes).is_err() {
        let view = catalog.survey(Scope::Nothing)?;
        check_nodes(&view.cluster.roster, &options.nodes)?;
    }
    let without = &catalog.nodes.options.without;
    if let Some(node) = options.nodes.iter().find(|node| without.contains(node)) {
        return Err(Error::invalid(format!(
            "node {node} cannot be both repaired and left out"
        )));
    }
    if options.dry_run && options.rebuild_catalog {
        return Err(Error::invalid("a catalog cannot be rebuilt in a dry run"));
    }
    Ok(())
}

impl Job<'_> {
    /// Does all that can be told from the names of files: nodes, the catalog, dead files and missing
    /// shards. Returns the store as it then is.
    fn restore(&self, initial: &InitialCheck) -> Result<View> {
        let mut claims = self.claim(self.meter)?;
        let mut session = self.mark_nodes()?;
        session.view().check()?;
        let hold = session.hold(&mut claims, Unclaimed::KeepLock);
        let repairer = Repairer::new(self, session.view().clone());
        drop(session);
        let plan = FilePlan::make(&repairer, initial.unsound_in(self, &repairer.view)?)?;
        plan.carry_out(repairer, hold, &mut claims)?;
        drop(claims);

        let view = self.catalog.survey(Scope::Everything)?.checked()?;
        if self.name_the_nameless(&view)? {
            return self.catalog.survey(Scope::Everything)?.checked();
        }
        Ok(view)
    }

    /// Makes the plans that [`restore`](Self::restore) would carry out.
    fn forecast(&self, initial: &InitialCheck) -> Result<View> {
        let view = self.forecast_nodes()?;
        let repairer = Repairer::new(self, view.clone());
        FilePlan::make(&repairer, initial.unsound_in(self, &view)?)?.forecast(&repairer)?;
        Ok(view)
    }

    /// Names the objects that are lost, and compacts.
    fn conclude(&self, reading: &Arc<Reading>, scrubbed: &View, has_migrated: bool) -> Result<()> {
        let options = self.options;
        let lost = self.take_lost_extents(reading, scrubbed)?;
        let mut rewrites = self.report_lost_objects(reading, scrubbed, &lost)?;
        let regained = std::mem::take(&mut self.tally().regained);
        if options.dry_run || !scrubbed.head.is_stored() {
            return Ok(());
        }
        // A migration copies no content.
        if options.is_whole_store() && !has_migrated {
            if self.expire()? {
                reading.refresh(&reading.view())?;
            }
            for extent in self.wasteful_extents(reading)? {
                rewrites.entry(extent).or_default();
            }
        }
        let mut losses = Vec::new();
        for (&extent, health) in &lost {
            if health.margin.lost != [WHOLE] {
                losses.push(LossNote {
                    extent,
                    is_lost: true,
                });
            }
        }
        for extent in regained {
            if !lost.contains_key(&extent) {
                losses.push(LossNote {
                    extent,
                    is_lost: false,
                });
            }
        }
        self.compact(rewrites, losses)?;
        if options.selection.is_everything() {
            self.fit_pack_reserve()?;
        }
        Ok(())
    }

    /// The extents that were found to have lost content. A writer may have retired or moved some of
    /// them meanwhile, and those are no loss.
    fn take_lost_extents(
        &self,
        reading: &Reading,
        scrubbed: &View,
    ) -> Result<BTreeMap<ExtentId, ExtentHealth>> {
        let mut lost = std::mem::take(&mut self.tally().lost);
        if lost.is_empty() {
            return Ok(lost);
        }
        if let Some(refusal) = scrubbed.cluster.refusal() {
            return Err(refusal);
        }
        reading.refresh(&reading.view())?;
        lost.retain(
            |&extent, found| match reading.look_up(|view| view.placement(extent)) {
                Ok(placement) => placement.as_ref() == Some(&found.placement),
                Err(_) => true,
            },
        );
        Ok(lost)
    }

    /// Counts the selected objects, and puts in the report those that have lost bytes. Returns the
    /// `lost` extents that still hold whole objects, which are to be moved out of them.
    fn report_lost_objects(
        &self,
        reading: &Arc<Reading>,
        scrubbed: &View,
        lost: &BTreeMap<ExtentId, ExtentHealth>,
    ) -> Result<Rewrites> {
        let selection = &self.options.selection;
        let layout = scrubbed.cluster.layout();
        let mut objects = 0;
        let mut lost_objects = Vec::new();
        let mut rewrites = Rewrites::new();
        if selection.is_everything() && lost.is_empty() {
            objects = reading.view().head.commit().objects as usize;
        } else {
            selection.for_each_entry(reading, |entry| {
                objects += usize::from(entry.kept.is_none());
                let Some(health) = object_health(&entry, lost, layout.n() - layout.k()) else {
                    return;
                };
                if health.bearable_losses.is_none() {
                    lost_objects.push(health);
                    return;
                }
                for piece in &entry.pieces {
                    if lost.contains_key(&piece.extent) {
                        let keys = rewrites.entry(piece.extent).or_default();
                        keys.get_or_insert_default().push(entry.key());
                    }
                }
            })?;
        }
        lost_objects.sort_by(|a, b| a.name.cmp(&b.name));
        let mut tally = self.tally();
        tally.report.objects_checked = objects;
        tally.report.lost = lost_objects;
        Ok(rewrites)
    }
}
