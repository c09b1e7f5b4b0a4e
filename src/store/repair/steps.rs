//! The steps of a repair, in order.

use std::sync::Arc;

use super::compact::Rewrites;
use super::files::FilePlan;
use super::job::{Job, Repairer};
use super::options::RepairOptions;
use super::report::RepairReport;
use super::scrub::Scrub;
use crate::shard::{PerNode, RunInfo};
use crate::store::catalog::{Catalog, Scope, View};
use crate::store::check::{WHOLE, object_health, unsound_runs};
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
    let first_look = FirstLook::take(&job)?;
    let view = if options.dry_run {
        job.foretell(&first_look)?
    } else {
        job.restore(&first_look)?
    };
    let reading = Reading::new(catalog, &writing.meter, view.clone());
    Scrub::run(&job, &reading)?;
    job.conclude(&reading, &view, first_look.needed_migration)?;
    Ok(job.into_report())
}

/// The catalog's runs as they were before any node was marked. A large catalog takes a while to
/// check, and a node that is being rebuilt takes no writes until it has one.
struct FirstLook {
    checked: Vec<RunInfo>,
    /// For each node, those that it has no sound copy of.
    unsound: PerNode<Vec<RunInfo>>,
    needed_migration: bool,
}

impl FirstLook {
    fn take(job: &Job<'_>) -> Result<Self> {
        let view = job.catalog.survey(Scope::Nothing)?;
        let access = Access::for_check(job.options.quick);
        let first_look = Self {
            unsound: unsound_runs(job.catalog, &view, access, &[])?,
            checked: view.head.commit().runs.clone(),
            needed_migration: view.head.needs_migration(),
        };
        first_look.check_readable(job, view).map(|()| first_look)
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

    /// Another commit may be current by now, with runs that have yet to be checked.
    fn unsound_in(&self, job: &Job<'_>, view: &View) -> Result<PerNode<Vec<RunInfo>>> {
        let mut unsound = unsound_runs(
            job.catalog,
            view,
            Access::for_check(job.options.quick),
            &self.checked,
        )?;
        for (node, earlier) in self.unsound.iter() {
            unsound[node].extend(
                earlier
                    .iter()
                    .filter(|run| view.head.commit().runs.contains(run)),
            );
        }
        Ok(unsound)
    }
}

fn check_options(catalog: &Catalog, options: &RepairOptions) -> Result<()> {
    // Another process may have added the node since this one last looked.
    if check_nodes(&catalog.nodes.last_roster(), &options.nodes).is_err() {
        check_nodes(
            &catalog.survey(Scope::Nothing)?.cluster.roster,
            &options.nodes,
        )?;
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
    fn restore(&self, first_look: &FirstLook) -> Result<View> {
        let mut claims = self.claim(self.meter)?;
        let mut session = self.mark_nodes()?;
        session.view().check()?;
        let hold = session.hold(&mut claims, Unclaimed::KeepLock);
        let repairer = Repairer::new(self, session.view().clone());
        drop(session);
        let plan = FilePlan::make(&repairer, first_look.unsound_in(self, &repairer.view)?)?;
        plan.carry_out(repairer, hold, &mut claims)?;
        drop(claims);

        let view = self.catalog.survey(Scope::Everything)?.checked()?;
        if self.name_the_nameless(&view)? {
            return self.catalog.survey(Scope::Everything)?.checked();
        }
        Ok(view)
    }

    /// Makes the plans that [`restore`](Self::restore) would carry out.
    fn foretell(&self, first_look: &FirstLook) -> Result<View> {
        let view = self.foresee_nodes()?;
        let repairer = Repairer::new(self, view.clone());
        FilePlan::make(&repairer, first_look.unsound_in(self, &view)?)?.foretell(&repairer)?;
        Ok(view)
    }

    /// Names the objects that are lost, and compacts.
    fn conclude(&self, reading: &Arc<Reading>, scrubbed: &View, has_migrated: bool) -> Result<()> {
        let (options, layout) = (self.options, scrubbed.cluster.layout());
        let mut lost = std::mem::take(&mut self.tally().lost);
        if !lost.is_empty() {
            scrubbed.cluster.refusal().map_or(Ok(()), Err)?;
            // A writer may have retired or moved some of those meanwhile, and then they are no loss.
            reading.refresh(&reading.view())?;
            lost.retain(|&extent, found| {
                let now = reading.look_up(|view| view.placement(extent));
                !now.is_ok_and(|now| now.as_ref() != Some(&found.placement))
            });
        }
        let (mut objects, mut lost_objects, mut rewrites) = (0, Vec::new(), Rewrites::new());
        if options.selection.is_everything() && lost.is_empty() {
            objects = reading.view().head.commit().objects as usize;
        } else {
            options.selection.for_each_entry(reading, |entry| {
                objects += usize::from(entry.kept.is_none());
                match object_health(&entry, &lost, layout.n() - layout.k()) {
                    Some(health) if health.bearable_losses.is_none() => lost_objects.push(health),
                    // It is moved out of a pack in which others have been lost.
                    Some(_) => {
                        for piece in entry
                            .pieces
                            .iter()
                            .filter(|piece| lost.contains_key(&piece.extent))
                        {
                            let names = rewrites.entry(piece.extent).or_default();
                            names.get_or_insert_default().push(entry.key());
                        }
                    }
                    None => {}
                }
            })?;
        }
        lost_objects.sort_by(|a, b| a.name.cmp(&b.name));
        let regained = {
            let mut tally = self.tally();
            (tally.report.objects_checked, tally.report.lost) = (objects, lost_objects);
            std::mem::take(&mut tally.regained)
        };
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
        let found_lost = lost
            .iter()
            .filter(|(_, health)| health.margin.lost != [WHOLE])
            .map(|(&id, _)| (id, true));
        let regained = regained
            .into_iter()
            .filter(|id| !lost.contains_key(id))
            .map(|id| (id, false));
        self.compact(rewrites, found_lost.chain(regained).collect())?;
        if options.selection.is_everything() {
            self.fit_pack_reserve()?;
        }
        Ok(())
    }
}
