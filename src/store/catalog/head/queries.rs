//! What a head tells: of its commit, of how each node stands to that, and of other writes.

use std::io;
use std::sync::Arc;

use super::{Basis, Head, evidence, roster_of};
use crate::code::NodeId;
use crate::shard::{Commit, Marker, Roster, Version};
use crate::store::catalog::choose::Votes;
use crate::store::catalog::format1::{self, Lagging};
use crate::store::catalog::holding::{self, Holding};
use crate::store::cluster::{Cluster, Member};

/// The commit.
impl Head {
    pub fn commit(&self) -> &Arc<Commit> {
        &self.commit
    }

    /// The roster of the commit, if the nodes were not found by that one.
    pub(in crate::store::catalog) fn other_roster(&self, cluster: &Cluster) -> Option<Arc<Roster>> {
        let roster = self.is_stored().then(|| roster_of(cluster, &self.commit));
        roster.filter(|roster| *roster != cluster.roster)
    }

    /// Whether a change of the members or of w has yet to drop the rule that it replaced.
    pub fn has_former_rules(&self) -> bool {
        let roster = self.commit.roster.as_ref();
        roster.is_some_and(|roster| !roster.former.is_empty())
    }

    /// Whether the commit is on the nodes. If not, it is empty or made of the names of files.
    pub fn is_stored(&self) -> bool {
        self.basis == Basis::Stored
    }

    pub fn is_lost(&self) -> bool {
        self.basis == Basis::Lost
    }

    pub fn needs_migration(&self) -> bool {
        self.basis == Basis::Names
    }

    /// No write that any node at hand has heard of has a higher counter, but for those under way.
    pub fn highest_counter(&self) -> u64 {
        self.highest_counter
    }

    /// How many nodes can be lost without another commit being chosen, as long as one has this one.
    pub fn spare(&self) -> usize {
        self.spare
    }

    /// Whether the commit is durable on every node in service, those are a quorum, and no write that
    /// was cut off can come after it.
    pub(in crate::store::catalog) fn is_settled(&self, cluster: &Cluster) -> bool {
        let holds_it = |member: &Member| {
            self.is_witness(member.id)
                && self.is_up_to_date(member.id)
                && format1::is_migrated(member)
        };
        // A node out of service keeps its intents until a repair, and they would go unseen if it were away.
        let has_intents = |member: &Member| self.holding(member.id).intents().next().is_some();
        let in_service = || {
            cluster
                .members
                .iter()
                .filter(|member| member.is_in_service())
        };
        self.is_stored()
            && (self.commit.synced || !cluster.nodes.options.sync)
            && in_service().all(holds_it)
            && cluster.is_quorum(Member::is_in_service)
            && !in_service().any(has_intents)
            && self.pending().is_empty()
    }

    /// Whether the current commit may be a clone's, for all that the nodes at hand can tell.
    pub fn is_contested(&self, cluster: &Cluster) -> bool {
        self.is_stored() && self.votes(cluster, self.commit.id).is_contested()
    }

    /// Whether a commit with this id would be void.
    pub(in crate::store::catalog) fn would_be_void(&self, cluster: &Cluster, id: Version) -> bool {
        self.votes(cluster, id).is_void()
    }

    pub(super) fn votes(&self, cluster: &Cluster, id: Version) -> Votes {
        Votes::count(&evidence(cluster, &self.holdings), id, &cluster.roster)
    }
}

/// The nodes.
impl Head {
    pub fn holding(&self, node: NodeId) -> &Holding {
        &self.holdings[node]
    }

    pub fn witnesses(&self) -> &[NodeId] {
        &self.witnesses
    }

    pub fn is_witness(&self, node: NodeId) -> bool {
        self.witnesses.contains(&node)
    }

    pub fn diverged(&self) -> &[NodeId] {
        &self.diverged
    }

    pub fn has_diverged(&self, node: NodeId) -> bool {
        self.diverged.contains(&node)
    }

    /// Where the nodes of a format 1 store are behind. Empty in any other store.
    pub fn lagging(&self) -> &Lagging {
        &self.lagging
    }

    /// Whether a node has the current commit and its runs, as far as their names tell.
    pub fn is_up_to_date(&self, node: NodeId) -> bool {
        let holding = self.holding(node);
        let has_runs = || self.commit.runs.iter().all(|run| holding.has_run(run.id));
        !self.is_stored() || (holding.has_commit(self.commit.id) && has_runs())
    }

    /// Whether a node's own catalog is sound, and earlier than the current one.
    pub fn is_behind(&self, member: &Member) -> bool {
        match &self.holding(member.id).latest {
            Some(latest) => latest.id < self.commit.id,
            None => format1::has_old_marker(member),
        }
    }

    /// The marker for a witness that has lost its own.
    pub fn marker_for_witness(&self, cluster: &Cluster, node: NodeId) -> Marker {
        if self.needs_migration() {
            format1::marker_for_witness(cluster, node)
        } else {
            cluster.marker_for(node)
        }
    }

    /// Whether every node still lists what it did.
    pub fn is_unchanged(&self, cluster: &Cluster) -> bool {
        self.changed_nodes(cluster).is_empty()
    }

    /// The nodes that no longer list what they did.
    pub fn changed_nodes(&self, cluster: &Cluster) -> Vec<NodeId> {
        holding::changed_nodes(cluster, &self.holdings, &self.live_intents)
    }

    /// Whether a node has heard of any commit since it was read, other than `own`.
    pub(in crate::store::catalog) fn has_rival_on(
        &self,
        cluster: &Cluster,
        member: &Member,
        own: Version,
    ) -> io::Result<bool> {
        let is_known = |id: Version| id == own || self.live_intents.contains(&id);
        holding::has_news(cluster, member, self.holding(member.id), is_known)
    }
}

/// Other writes.
impl Head {
    pub fn live_intents(&self) -> &[Version] {
        &self.live_intents
    }

    /// The intents of writes that were cut off, on the nodes that have not diverged.
    pub fn intents(&self) -> impl Iterator<Item = Version> {
        self.undiverged().flat_map(Holding::intents)
    }

    pub(in crate::store::catalog) fn has_cut_off_writes(&self) -> bool {
        self.intents().next().is_some()
    }

    /// The writes after the current commit that have begun, and that a node away may have finished.
    pub fn pending(&self) -> Vec<Version> {
        let later = self.commit.id.counter.saturating_add(1)..=self.highest_counter;
        let named = self.undiverged().flat_map(Holding::named);
        let mut pending = Vec::from_iter(named.filter(|id| later.contains(&id.counter)));
        pending.sort_unstable();
        pending.dedup();
        pending
    }

    pub(in crate::store::catalog) fn undiverged(&self) -> impl Iterator<Item = &Holding> {
        let ours = self
            .holdings
            .iter()
            .filter(|(node, _)| !self.has_diverged(*node));
        ours.map(|(_, holding)| holding)
    }
}
