//! The part of a repair that concerns the catalog: giving every target a sound copy of the latest.

use super::files::FilePlan;
use super::job::{Job, Repairer};
use crate::code::NodeId;
use crate::shard::{CatalogFile, PerNode, RunInfo};
use crate::store::catalog::{
    File, Session, Transaction, Verdict, View, absence, copy_catalog, delete, has_old_marker,
};
use crate::store::check::Stray;
use crate::store::cluster::{Member, STAGED_MARKER, keep_reserve};
use crate::store::error::{Error, Result};
use crate::store::extent::{Counters, Intent};

/// Commits that were lost are taken to have used no more counters than this.
const LOST_COUNTERS: u64 = 1 << 32;

/// Moves the counters past any that lost commits may have used, and marks those as in doubt. The
/// nodes that are being rebuilt may have had later commits, and may yet turn up. Those commits may
/// name the extents of any write that had begun.
pub(super) fn pass_lost_commits(transaction: &mut Transaction<'_>, counters: &Counters) {
    let head = &transaction.base().head;
    let next = head.commit().id.counter.saturating_add(1);
    let begun = head.intents().chain(head.live_intents().iter().copied());
    let begun = begun
        .map(|intent| *Intent::counters_of(intent).start())
        .filter(|&first| first > 0);
    let first = begun.fold(next, u64::min);
    counters.pass(counters.last().saturating_add(LOST_COUNTERS));
    transaction.doubt(first..counters.last());
}

impl Job<'_> {
    /// Gives every target the latest catalog. Returns whether it has made a commit on a quorum, which
    /// shows what is dead. The strays of the `plan` then have their standing under that commit.
    pub fn restore_catalog(&self, session: &mut Session<'_>, plan: &mut FilePlan) -> Result<bool> {
        let view = session.view().clone();
        for runs in plan.unsound_runs.values_mut() {
            runs.retain(|run| view.head.commit().runs.contains(run));
        }
        let unexplained = view.unless_overtaken(judge_again(&view, &mut plan.strays))?;
        self.tally().kept_files += unexplained.len();

        let repairer = Repairer::keeping_targets(self, view);
        if repairer.report_wait_for_votes() {
            return Ok(false);
        }
        let behind = repairer.targets_behind(&plan.unsound_runs);
        session
            .cluster()
            .write_all(|_, node| node.remove(STAGED_MARKER));
        let mut has_committed = false;
        if repairer.may_commit() && repairer.needs_commit(&plan.strays, &unexplained) {
            match repairer.commit(session, &unexplained) {
                // The nodes that failed are in the report, and the others are still repaired.
                Err(Error::NodesUnavailable { .. }) => session.read_again()?,
                Err(error) => return Err(error),
                Ok(()) => has_committed = true,
            }
        }
        repairer.copy_to_targets(session.view(), &plan.unsound_runs, has_committed);
        if has_committed {
            repairer.clear_full_targets(session.view());
        } else {
            repairer.confirm(session.view());
        }
        repairer.keep_reserves(session.view());
        if !behind.is_empty() {
            absence::forget(session.cluster());
        }
        repairer.report_catalog_restored(&behind);
        Ok(has_committed)
    }
}

/// Brings `strays` up to `view`, which is read under the lock. Returns the counters of those that
/// nothing explains, one for each file.
fn judge_again(view: &View, strays: &mut Vec<Stray>) -> Result<Vec<u64>> {
    let evidence = view.evidence(false);
    let mut unexplained = Vec::new();
    for stray in std::mem::take(strays) {
        let stray = stray.as_of(view)?;
        if stray.verdict(&evidence) != Verdict::KeepUnexplained {
            strays.push(stray);
        } else if evidence.doubts.contains(stray.counter()) || !stray.has_gone(&view.cluster) {
            unexplained.push(stray.counter());
        }
    }
    Ok(unexplained)
}

impl Repairer<'_> {
    /// Whether this repair may say what the catalog is: it knows of every write, or every node that
    /// could know of another is at hand or being rebuilt.
    fn may_commit(&self) -> bool {
        let cluster = &self.view.cluster;
        cluster.has_quorum() && (self.view.is_complete() || cluster.all_writable())
    }

    /// Whether a repair that had locked and marked the nodes would have a quorum.
    pub fn could_commit(&self) -> bool {
        let View { cluster, head, .. } = &self.view;
        cluster.is_quorum(|member| self.is_target(member.id) || head.is_witness(member.id))
    }

    /// `unsound` lists the runs that each node has a bad copy of.
    pub fn targets_behind(&self, unsound: &PerNode<Vec<RunInfo>>) -> Vec<NodeId> {
        let is_behind =
            |node: &NodeId| !self.view.head.is_up_to_date(*node) || !unsound[*node].is_empty();
        self.targets()
            .map(|member| member.id)
            .filter(is_behind)
            .collect()
    }

    pub fn report_catalog_restored(&self, nodes: &[NodeId]) {
        for &node in nodes.iter().filter(|&&node| self.is_target(node)) {
            self.job.tally().node(node).catalog_restored = true;
        }
    }

    /// Copying a commit makes it final. Where few nodes cannot hold an object, waiting for the votes
    /// of those that are away loses nothing. Returns whether this repair waits.
    pub fn report_wait_for_votes(&self) -> bool {
        let View { cluster, head, .. } = &self.view;
        let is_away = |member: &Member| member.readable().is_none() && !self.is_target(member.id);
        let must_wait = cluster.roster.least_k() > cluster.roster.max_outvoted()
            && head.is_contested(cluster)
            && cluster.members.iter().any(is_away);
        if !must_wait {
            return false;
        }
        for member in self
            .targets()
            .filter(|member| !head.is_up_to_date(member.id))
        {
            let why = "lacks a commit that may be of a copy of this store; bring back the nodes \
                       that are away, which can tell, and run `repair` again";
            self.job.leave_unfinished(member, why);
        }
        true
    }

    /// A new commit leaves the nodes that are away behind, so one is made only where copying the
    /// current one will not do.
    fn needs_commit(&self, strays: &[Stray], unexplained: &[u64]) -> bool {
        let View { cluster, head, .. } = &self.view;
        let must_migrate = !head.is_stored() || cluster.writable().any(has_old_marker);
        let must_decide = !self.view.is_complete()
            || !head.pending().is_empty()
            || head.has_former_rules()
            || head.diverged().iter().any(|&node| self.is_target(node));

        let evidence = self.view.evidence(false);
        let may_go =
            |stray: &Stray| stray.awaits_replacement() || stray.verdict(&evidence) != Verdict::Keep;
        let out_of_reach = head.highest_counter().saturating_add(LOST_COUNTERS);
        let needs_doubt =
            |counter: &u64| !evidence.doubts.contains(*counter) && *counter <= out_of_reach;
        let has_leftovers = |member: &Member| !self.view.leftovers(member.id).is_empty();
        must_migrate
            || must_decide
            || strays.iter().any(may_go)
            || unexplained.iter().any(needs_doubt)
            || (cluster.all_writable() && cluster.writable().any(has_leftovers))
    }

    fn commit(&self, session: &mut Session<'_>, unexplained: &[u64]) -> Result<()> {
        let View { cluster, head, .. } = &self.view;
        let counters = &self.job.catalog.counters;
        let mut transaction = session.begin();
        if !self.view.is_complete() {
            pass_lost_commits(&mut transaction, counters);
        }
        // Where one node can hold all of an object, it may be the clone that is right.
        let is_taken_over = |node: &NodeId| self.is_target(*node);
        if cluster.roster.least_k() <= cluster.max_away()
            && head.diverged().iter().any(is_taken_over)
        {
            transaction.doubt(0..counters.last().saturating_add(1));
        }
        // This commit may pass their counters, and must not be taken for evidence against them.
        for &counter in unexplained {
            if counter <= counters.last().saturating_add(LOST_COUNTERS) {
                counters.pass(counter);
                transaction.doubt(counter..counter.saturating_add(1));
            }
        }
        self.job.tally().report.files_removed += transaction.commit()?.files_removed;
        Ok(())
    }

    fn copy_to_targets(&self, view: &View, unsound: &PerNode<Vec<RunInfo>>, has_committed: bool) {
        let may_overwrite = |member: &&Member| has_committed || self.check_overwrite(member);
        let targets = Vec::from_iter(self.targets().filter(may_overwrite));
        let has_pending = !view.head.pending().is_empty();
        view.cluster.nodes.workers.wait_for(targets, |member| {
            let unsound = &unsound[member.id];
            if !view.head.is_up_to_date(member.id) || !unsound.is_empty() || has_pending {
                copy_catalog(view, member.id, unsound);
            }
        });
    }

    /// Gives each target its reserve. This comes after the syncs of the catalog, so that the reserve
    /// goes to the disks along with the first shards.
    fn keep_reserves(&self, view: &View) {
        let targets = self.targets().filter(|_| view.head.is_stored());
        view.cluster.nodes.workers.ask(targets, |member| {
            member.writable().map(|node| keep_reserve(node, None))
        });
    }

    /// A node that is too full for the current catalog first gives up all but its last commit.
    fn clear_full_targets(&self, view: &View) {
        let evidence = view.evidence(true);
        for node in self.job.full_targets(&view.cluster) {
            let holding = view.head.holding(node);
            let is_last_commit = |file: &CatalogFile| match (file, &holding.latest) {
                (CatalogFile::Commit(id), Some(latest)) => {
                    *id == latest.id || holding.false_name == Some(*id)
                }
                (CatalogFile::Commit(_), None) => true,
                _ => false,
            };
            let files = holding.files.iter().copied();
            let others = files
                .filter(|file| !is_last_commit(file))
                .map(File::Catalog);
            let removed = delete(view.cluster.member(node), others, &evidence);
            self.job.tally().report.files_removed += removed;
        }
    }

    /// Whether a member's catalog may be overwritten though this repair has made no commit. If not,
    /// the member is left out: without a commit there is nowhere to note that a clone's data is to
    /// be kept.
    fn check_overwrite(&self, member: &Member) -> bool {
        let roster = &self.view.cluster.roster;
        let must_wait =
            roster.least_k() <= roster.max_away && self.view.head.has_diverged(member.id);
        if must_wait {
            member.leave_out("has diverged, and too few nodes are at hand to overwrite it safely");
        }
        !must_wait
    }

    /// Confirms the targets that have been told all that they missed, and reports the others.
    fn confirm(&self, view: &View) {
        let cluster = &view.cluster;
        let is_waiting = |member: &Member| self.is_target(member.id) && !member.is_confirmed();
        // With no catalog to copy, a rebuilt node does not know what has been deleted.
        if view.is_complete() && !view.head.needs_migration() {
            cluster
                .write_markers(|member| is_waiting(member).then(|| cluster.marker_for(member.id)));
            return;
        }
        let waiting = cluster.members.iter().filter(|member| is_waiting(member));
        let notes = Vec::from_iter(waiting.map(|member| member.status().to_string()));
        self.job.tally().report.notes.extend(notes);
    }
}
