//! The part of a repair that concerns the catalog: giving every target a sound copy of the latest.

use super::job::Repairer;
use super::strays::Sorted;
use crate::code::NodeId;
use crate::node::Node;
use crate::shard::RunInfo;
use crate::store::catalog::{Basis, Session, Transaction, View, copy_catalog};
use crate::store::check::Stray;
use crate::store::cluster::{Member, keep_reserve};
use crate::store::error::{Error, Result};
use crate::store::extent::Drafts;

/// Commits that were lost are taken to have used no more counters than this.
const LOST_COUNTERS: u64 = 1 << 32;

/// The nodes that are being rebuilt may have had later commits, and may yet turn up.
pub(super) fn pass_lost_commits(transaction: &mut Transaction<'_>, drafts: &Drafts) {
    let first = transaction.base().head.commit.id.counter.saturating_add(1);
    drafts.pass(drafts.last_counter().saturating_add(LOST_COUNTERS));
    transaction.doubt(first..drafts.last_counter());
}

impl Repairer<'_> {
    /// Whether this repair may say what the catalog is: it knows of every write, or every node that
    /// could know of another is at hand or being rebuilt.
    pub fn may_commit(&self) -> bool {
        let cluster = &self.view.cluster;
        match self.session {
            Some(_) => cluster.has_quorum() && (self.view.is_complete() || cluster.all_writable()),
            None => {
                let usable =
                    |m: &&Member| self.is_target(m.id) || self.view.head.witnesses.contains(&m.id);
                let usable = cluster.members.iter().filter(usable).count();
                usable + cluster.layout().max_away() >= cluster.members.len()
            }
        }
    }

    /// `unsound` lists the runs that each node has a bad copy of. Returns whether a commit on a
    /// quorum now shows that the `strays` which are accounted for are dead.
    pub fn level(&self, unsound: &[Vec<RunInfo>], strays: &Sorted) -> Result<bool> {
        let head = &self.view.head;
        if self.must_wait_for_votes() {
            for member in self.targets().filter(|member| !head.is_level(member.id)) {
                let why = "lacks a commit that may be of a copy of this store; bring back the nodes \
                           that are away, which can tell, and run `repair` again";
                self.job.leave_unfinished(member, why);
            }
            return Ok(false);
        }
        let is_behind = |m: &&Member| !head.is_level(m.id) || !unsound[m.id.index()].is_empty();
        let behind = Vec::from_iter(self.targets().filter(is_behind).map(|member| member.id));
        let committed = match self.session {
            Some(session) => self.write_catalog(session, unsound, strays)?,
            None => self.may_commit(),
        };
        for node in behind.into_iter().filter(|&node| self.is_target(node)) {
            self.job
                .tally()
                .report
                .nodes
                .entry(node)
                .or_default()
                .catalog_restored = true;
        }
        Ok(committed)
    }

    /// Copying a commit makes it final. Where few nodes cannot hold an object, waiting loses nothing.
    fn must_wait_for_votes(&self) -> bool {
        let (cluster, layout) = (&self.view.cluster, self.view.cluster.layout());
        let is_away = |member: &Member| member.readable().is_none() && !self.is_target(member.id);
        layout.k() > layout.max_outvoted()
            && self.view.head.is_contested(cluster)
            && cluster.members.iter().any(is_away)
    }

    fn write_catalog(
        &self,
        session: &Session,
        unsound: &[Vec<RunInfo>],
        strays: &Sorted,
    ) -> Result<bool> {
        let cluster = &self.view.cluster;
        cluster.remove_staged_markers();
        if cluster.nodes.options.sync {
            // What a killed process wrote may be in memory only, and look whole all the same.
            (cluster.nodes.workers).wait_for(self.targets(), |member| member.write(Node::sync_all));
        }
        let mut committed = false;
        if self.may_commit() && self.needs_commit(strays) {
            match self.commit(session, strays) {
                // The nodes that failed are in the report, and the others are still repaired.
                Err(Error::NodesUnavailable { .. }) => {}
                outcome => committed = outcome.map(|()| true)?,
            }
        }
        let turn = self.job.catalog.turn();
        let view = session.current(&turn)?;
        let may_overwrite = |member: &&Member| committed || self.check_overwrite(member);
        cluster.nodes.workers.wait_for(
            Vec::from_iter(self.targets().filter(may_overwrite)),
            |member| {
                if !view.head.is_level(member.id)
                    || !unsound[member.id.index()].is_empty()
                    || !view.head.pending().is_empty()
                {
                    copy_catalog(&view, member.id, &unsound[member.id.index()]);
                }
                if view.head.basis == Basis::Stored {
                    member.writable().map(keep_reserve);
                }
            },
        );
        if !committed {
            self.confirm(&view);
        }
        Ok(committed)
    }

    /// A new commit leaves the nodes that are away behind, so one is made only where copying the
    /// current one will not do.
    fn needs_commit(&self, strays: &Sorted) -> bool {
        let (head, cluster) = (&self.view.head, &self.view.cluster);
        let must_migrate =
            head.basis != Basis::Stored || cluster.writable().any(Member::is_format_1);
        let must_decide = !self.view.is_complete()
            || !head.pending().is_empty()
            || head.diverged.iter().any(|&node| self.is_target(node));
        let out_of_reach = head.highest_counter.saturating_add(LOST_COUNTERS);
        let is_kept = |counter| head.commit.doubtful.contains(&counter) || counter > out_of_reach;
        let has_dead_shards = !strays.suspects.iter().map(Stray::counter).all(is_kept)
            || !strays.worthless.is_empty()
            || !strays.misnamed.is_empty();
        let has_leftovers = |member: &Member| head.leftovers(member.id).next().is_some();
        let may_tidy = cluster.all_writable() && cluster.writable().any(has_leftovers);
        must_migrate || must_decide || has_dead_shards || may_tidy
    }

    fn commit(&self, session: &Session, strays: &Sorted) -> Result<()> {
        let mut transaction = session.begin_in_doubt()?;
        let (view, drafts) = (transaction.base().clone(), &self.job.catalog.drafts);
        let (head, layout) = (&view.head, view.cluster.layout());
        if !view.is_complete() {
            pass_lost_commits(&mut transaction, drafts);
        }
        // Where one node can hold all of an object, it may be the clone that is right.
        let is_taken_over = |node: &NodeId| self.is_target(*node);
        if layout.k() <= layout.max_away() && head.diverged.iter().any(is_taken_over) {
            transaction.doubt(0..drafts.last_counter().saturating_add(1));
        }
        // This commit may pass their counters, and must not be taken for evidence against them.
        let unknown = strays
            .suspects
            .iter()
            .filter(|stray| !stray.is_accounted_for(self.view));
        for counter in unknown.map(|stray| stray.counter()) {
            if counter <= drafts.last_counter().saturating_add(LOST_COUNTERS) {
                drafts.pass(counter);
                transaction.doubt(counter..counter.saturating_add(1));
            }
        }
        self.job.tally().report.files_removed += transaction.commit()?.files_removed;
        Ok(())
    }

    /// Without a commit there is nowhere to note that a clone's data is to be kept.
    fn check_overwrite(&self, member: &Member) -> bool {
        let layout = self.view.cluster.layout();
        let must_wait =
            layout.k() <= layout.max_away() && self.view.head.diverged.contains(&member.id);
        if must_wait {
            member.leave_out("has diverged, and too few nodes are at hand to overwrite it safely");
        }
        !must_wait
    }

    /// Confirms the targets that have been told all that they missed, and reports the others.
    fn confirm(&self, view: &View) {
        let cluster = &view.cluster;
        let is_waiting = |member: &Member| self.is_target(member.id) && !member.is_confirmed();
        // Format 1 has no catalog to copy, so a rebuilt node does not know what has been deleted.
        if view.is_complete() && view.head.basis != Basis::Format1 {
            cluster.write_markers(|m| is_waiting(m).then(|| cluster.marker_for(m.id)));
            return;
        }
        for member in cluster.members.iter().filter(|member| is_waiting(member)) {
            self.job
                .tally()
                .report
                .notes
                .push(member.status().to_string());
        }
    }
}
