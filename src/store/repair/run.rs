//! The steps of a repair, in order.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::compact::Rewrites;
use super::job::{Job, Repairer};
use super::mend::Case;
use super::options::RepairOptions;
use super::report::RepairReport;
use super::scrub::Scrub;
use crate::shard::{ExtentId, RunInfo};
use crate::store::catalog::{Basis, Catalog, Scope, Session, View};
use crate::store::check::{Inventory, Stray, WHOLE, object_health};
use crate::store::error::{Error, Result, check_nodes};
use crate::store::extent::Access;
use crate::store::progress::Meter;
use crate::store::read::Reading;

pub(in crate::store) fn repair(
    catalog: &Arc<Catalog>,
    meter: &Meter,
    options: &RepairOptions,
) -> Result<RepairReport> {
    check_options(catalog, options)?;
    let job = Job::new(catalog, meter, options);
    if options.rebuild_catalog {
        let recovery = Job::new(catalog, meter, options);
        recovery.recover_catalog(&recovery.prepare()?)?;
        let RepairReport { nodes, notes, .. } = recovery.into_report();
        let report = &mut job.tally().report;
        (report.nodes, report.notes) = (nodes, notes);
    }
    // A large catalog takes a while to check, so that is done before the lock is taken.
    let before = catalog.survey(Scope::Nothing)?;
    let access = Access::for_check(options.quick);
    let (found, checked) = (
        before.unsound_runs(access, &[]),
        before.head.commit.runs.clone(),
    );
    let was_format_1 = before.head.basis == Basis::Format1;
    drop(before);
    // Another commit may be current by then.
    let unsound_in = |view: &View| {
        let by_node = view.unsound_runs(access, &checked).into_iter().zip(&found);
        Vec::from_iter(by_node.map(|(later, earlier)| [&later[..], earlier].concat()))
    };

    let view = match options.dry_run {
        true => {
            let view = job.foresee()?;
            job.restore(None, &view, &unsound_in(&view))
                .map(|()| view)?
        }
        false => {
            let session = job.prepare()?;
            let view = session.view().checked()?;
            job.restore(Some(&session), &view, &unsound_in(&view))?;
            job.name_the_nameless(&session.view())?;
            drop((view, session));
            catalog.survey(Scope::Everything)?.checked()?
        }
    };
    let reading = Reading::new(catalog, meter, view.clone());
    Scrub::run(&job, &reading)?;
    job.conclude(&reading, &view, was_format_1)?;
    Ok(job.into_report())
}

fn check_options(catalog: &Catalog, options: &RepairOptions) -> Result<()> {
    check_nodes(catalog.nodes.layout, &options.nodes)?;
    let without = &catalog.nodes.options.without;
    if let Some(node) = options.nodes.iter().find(|node| without.contains(node)) {
        return Err(Error::invalid(format!(
            "node {node} cannot be both repaired and left out"
        )));
    }
    match options.dry_run && options.rebuild_catalog {
        true => Err(Error::invalid("a catalog cannot be rebuilt in a dry run")),
        false => Ok(()),
    }
}

impl Job<'_> {
    /// All that can be told from the names of files: the catalog, dead files and missing shards.
    fn restore(
        &self,
        session: Option<&Session>,
        view: &View,
        unsound: &[Vec<RunInfo>],
    ) -> Result<()> {
        let repairer = Repairer::new(self, session, view);
        let reading = Reading::new(self.catalog, self.meter, view.clone());
        let selected = self.options.selection.extent_ids(&reading)?;
        let targets = Vec::from_iter(repairer.targets().map(|member| member.id));
        let take_inventory = |view: &View| Inventory::take(view, &targets);
        let Inventory {
            mut lacking,
            strays,
        } = match session {
            Some(session) => session.look_up(take_inventory)?,
            None => take_inventory(view)?,
        };
        lacking.retain(|extent| selected.as_ref().is_none_or(|only| only.contains(extent)));
        let strays = repairer.sort_strays(strays)?;

        let has_evidence = repairer.level(unsound, &strays)?;
        let now = session.map_or(view.clone(), Session::view);
        let is_dead = |stray: &&Stray| {
            stray.is_accounted_for(view) && !now.head.commit.doubtful.contains(&stray.counter())
        };
        let (dead, kept): (Vec<&Stray>, Vec<&Stray>) = strays.suspects.iter().partition(is_dead);
        self.tally().kept_files = kept.len();
        let mut undecided = BTreeSet::new();
        if has_evidence {
            // First, since the shards to come may need the room.
            let dead = dead.into_iter().chain(&strays.worthless);
            repairer.remove_strays(dead.copied().collect());
        } else if view.head.basis != Basis::Format1 && !view.head.pending().is_empty() {
            let all = session
                .map(|s| s.look_up(take_inventory))
                .transpose()?
                .unwrap_or_default()
                .strays;
            undecided.extend(all.iter().map(|stray| stray.file.extent));
            undecided.retain(|extent| !self.catalog.drafts.is_open(extent.version));
        }
        let undecided = undecided.into_iter().map(|extent| Case {
            extent,
            suspect: (!self.options.quick).then_some(WHOLE),
            is_undecided: true,
        });
        repairer.mend_all(lacking.into_iter().map(Case::lacking).chain(undecided))?;
        if has_evidence {
            let is_rebuilt =
                |extent: &ExtentId| !self.tally().lost.contains_key(extent) && selected.is_none();
            let (spare, kept): (Vec<_>, Vec<_>) =
                (strays.misnamed.into_iter()).partition(|(_, extent)| is_rebuilt(extent));
            self.tally().misnamed = kept;
            repairer.remove_strays(spare.iter().map(|&(stray, _)| stray).collect());
        }
        Ok(())
    }

    /// Names the objects that are lost, and compacts.
    fn conclude(&self, reading: &Arc<Reading>, scrubbed: &View, was_format_1: bool) -> Result<()> {
        let (options, layout) = (self.options, scrubbed.cluster.layout());
        let lost = std::mem::take(&mut self.tally().lost);
        if !lost.is_empty() {
            scrubbed.cluster.refusal().map_or(Ok(()), Err)?;
            // A writer may have retired some of those meanwhile, and then they are no loss.
            reading.refresh(scrubbed)?;
        }
        let (mut objects, mut lost_objects, mut rewrites) = (0, Vec::new(), Rewrites::new());
        if options.selection.is_everything() && lost.is_empty() {
            objects = reading.view().head.commit.objects as usize;
        } else {
            options.selection.for_each_entry(reading, |entry| {
                objects += 1;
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
                            names.get_or_insert_default().push(entry.name().clone());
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
        if options.dry_run || scrubbed.head.basis != Basis::Stored {
            return Ok(());
        }
        // A migration copies no content.
        if options.is_whole_store() && !was_format_1 {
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
        self.compact(rewrites, found_lost.chain(regained).collect())
    }
}
