//! Finding the current commit, and how each node stands to it.

use std::io;
use std::sync::Arc;

use super::choose::{Evidence, Votes, choose, contradicts};
use super::format1::{self, Lagging, Migration, Scope};
use super::holding::{self, Holding};
use crate::code::NodeId;
use crate::shard::{CatalogFile, Commit, Marker, PerNode, Roster, Version};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};
use crate::store::extent::Counters;

/// A name has no checksum. One that is further ahead than this must not use up the counters.
const PLAUSIBLE_LEAD: u64 = 1 << 48;

/// Where the current commit comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Basis {
    Stored,
    /// The names of the files, in a store that has not been migrated.
    Names,
    /// The nodes hold neither a commit nor a shard.
    Empty,
    /// There should be one, and none can be read.
    Lost,
}

#[derive(Clone)]
pub(in crate::store) struct Head {
    commit: Arc<Commit>,
    basis: Basis,
    /// That of a node which is away, or no member, is empty.
    holdings: PerNode<Holding>,
    /// Commits that were passed over, whatever the votes say.
    overruled: Vec<Version>,
    /// The intents of writers that are at work, if those were looked for. They are in no holding.
    live_intents: Vec<Version>,
    /// The nodes that would know of a later commit, unless they had missed it.
    witnesses: Vec<NodeId>,
    diverged: Vec<NodeId>,
    highest_counter: u64,
    spare: usize,
    lagging: Lagging,
}

/// What one vote has found.
#[derive(Clone, Default)]
pub(in crate::store) struct Ruling {
    /// The current commit, unless it may be a clone's.
    current: Option<Version>,
    /// The commits of the nodes that have diverged.
    of_clones: Vec<Version>,
}

/// Reading and judging.
impl Head {
    /// For a reader, to which an intent is only a vote.
    pub fn read(cluster: &Cluster, scope: Scope<'_>) -> Result<Self> {
        Self::judge(cluster, holding::read_all(cluster)?, Vec::new()).completed(cluster, scope)
    }

    /// For a writer or a check, which must tell writers that are at work from those that died.
    pub fn read_with_writers(cluster: &Cluster, scope: Scope<'_>, own: &Counters) -> Result<Self> {
        let mut holdings = holding::read_all(cluster)?;
        let live_intents = holding::take_live_intents(cluster, holdings.values_mut(), own);
        let head = Self::judge(cluster, holdings, Vec::new());
        Self {
            live_intents,
            ..head
        }
        .completed(cluster, scope)
    }

    fn completed(mut self, cluster: &Cluster, scope: Scope<'_>) -> Result<Self> {
        if self.needs_migration() {
            let listed = format1::read(cluster, scope)?;
            self.commit = listed.commit.into();
            self.lagging = listed.lagging;
            self.highest_counter = self.highest_counter.max(listed.highest_counter);
        }
        Ok(self)
    }

    fn judge(cluster: &Cluster, mut holdings: PerNode<Holding>, overruled: Vec<Version>) -> Self {
        let w = cluster.roster.max_outvoted();
        drop_overwritten(holdings.values_mut());
        let migration = Migration::of(cluster, &holdings);
        if migration.in_effect_on == 0 {
            holdings
                .values_mut()
                .iter_mut()
                .for_each(|holding| holding.latest = None);
        }
        let mut shown = evidence(cluster, &holdings);
        for node in &mut shown {
            node.latest.take_if(|latest| overruled.contains(latest));
        }
        let choice = choose(&shown, &cluster.roster);
        let mut commits = holdings.values().iter().filter_map(|h| h.latest.as_ref());
        let stored = commits.find(|commit| Some(commit.id) == choice.map(|c| c.commit));
        let basis = match stored {
            Some(commit) if has_lost_successor(holdings.values(), commit.id, w) => Basis::Lost,
            Some(_) => Basis::Stored,
            None if choice.is_some() && migration.migrated_nodes <= w => Basis::Names,
            None => basis_by_shards(cluster, &migration),
        };
        let commit = stored.map_or_else(|| Commit::empty(cluster.nodes.id).into(), Arc::clone);
        let furthest = match basis {
            Basis::Stored => commit.id.counter.saturating_add(PLAUSIBLE_LEAD),
            _ => 1 << 62,
        };
        let counters = holdings
            .values()
            .iter()
            .flat_map(Holding::named)
            .map(|id| id.counter);
        let plausible = counters.filter(|&counter| counter <= furthest);
        let spare = choice.map_or(cluster.members.len(), |choice| choice.spare);
        let mut head = Self {
            highest_counter: plausible.fold(commit.id.counter, u64::max),
            spare: match basis {
                Basis::Stored => spare.min(migration.in_effect_on.saturating_sub(1)),
                _ => spare,
            },
            commit,
            basis,
            holdings,
            overruled,
            live_intents: Vec::new(),
            witnesses: Vec::new(),
            diverged: Vec::new(),
            lagging: Lagging::default(),
        };
        let diverged = cluster.readable().filter(|m| head.contradicts(m.id));
        head.diverged = diverged.map(|member| member.id).collect();
        let witnesses = cluster.readable().filter(|m| head.would_know(cluster, m));
        head.witnesses = witnesses.map(|member| member.id).collect();
        tracing::debug!(
            commit = %head.commit.id,
            basis = ?head.basis,
            witnesses = head.witnesses.len(),
            diverged = head.diverged.len(),
            "chose the current commit"
        );
        head
    }

    /// Whether a node has diverged. One that a writer kept changing is only ahead of what was read.
    fn contradicts(&self, node: NodeId) -> bool {
        let holding = self.holding(node);
        let is_foreign = |latest: &Arc<Commit>| {
            contradicts(latest.id, self.commit.id, &self.commit.earlier)
                || self.commit.diverged.contains(&(node, latest.id))
        };
        !self.is_lost() && !holding.is_changing && holding.latest.as_ref().is_some_and(is_foreign)
    }

    fn would_know(&self, cluster: &Cluster, member: &Member) -> bool {
        let holding = self.holding(member.id);
        let would_know = match self.basis {
            // The name of a commit shows that much even if its bytes are bad, and so does its intent,
            // which is all that a node has when the store's first commit is cut off.
            Basis::Stored => {
                holding.latest.is_some()
                    || format1::has_old_marker(member)
                    || holding.named().max() == Some(self.commit.id)
                    || holding.commits().next() == Some(self.commit.id)
            }
            Basis::Names => !format1::is_migrated(member),
            Basis::Empty => cluster.readable().count() == cluster.members.len(),
            Basis::Lost => false,
        };
        would_know && member.is_confirmed() && !self.has_diverged(member.id)
    }
}

/// The commit.
impl Head {
    pub fn commit(&self) -> &Arc<Commit> {
        &self.commit
    }

    /// The roster of the commit, if the nodes were not found by that one.
    pub(super) fn other_roster(&self, cluster: &Cluster) -> Option<Arc<Roster>> {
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

    /// Any this many nodes can go without another commit being chosen, as long as one has this one.
    pub fn spare(&self) -> usize {
        self.spare
    }

    /// Whether the commit is durable on every node in service, those are a quorum, and no write that
    /// was cut off can come after it.
    pub fn is_settled(&self, cluster: &Cluster) -> bool {
        let holds_it = |member: &&Member| {
            self.is_witness(member.id) && self.is_level(member.id) && format1::is_migrated(member)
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
            && in_service().all(|member| holds_it(&member))
            && cluster.is_quorum(Member::is_in_service)
            && !in_service().any(has_intents)
            && self.pending().is_empty()
    }

    /// Whether the current commit may be a clone's, for all that the nodes at hand can tell.
    pub fn is_contested(&self, cluster: &Cluster) -> bool {
        self.is_stored() && self.votes(cluster, self.commit.id).is_contested()
    }

    /// Whether a commit with this id would be void.
    pub fn would_be_void(&self, cluster: &Cluster, id: Version) -> bool {
        self.votes(cluster, id).is_void()
    }

    fn votes(&self, cluster: &Cluster, id: Version) -> Votes {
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

    /// Empty unless the store needs a migration.
    pub fn lagging(&self) -> &Lagging {
        &self.lagging
    }

    /// Whether a node has the current commit and its runs, as far as their names tell.
    pub fn is_level(&self, node: NodeId) -> bool {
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
    pub(super) fn has_rival_on(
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

    /// The writes after the current commit that have begun, and that a node away may have finished.
    pub fn pending(&self) -> Vec<Version> {
        let later = self.commit.id.counter.saturating_add(1)..=self.highest_counter;
        let named = self.undiverged().flat_map(Holding::named);
        let mut pending = Vec::from_iter(named.filter(|id| later.contains(&id.counter)));
        pending.sort_unstable();
        pending.dedup();
        pending
    }

    pub fn undiverged(&self) -> impl Iterator<Item = &Holding> {
        let ours = self
            .holdings
            .iter()
            .filter(|(node, _)| !self.has_diverged(*node));
        ours.map(|(_, holding)| holding)
    }
}

/// Heads that follow from this one.
impl Head {
    /// With another catalog in the place of its own.
    pub(super) fn with_commit(&self, commit: Arc<Commit>) -> Self {
        Self {
            commit,
            ..self.clone()
        }
    }

    /// As it is once the `written` nodes have taken `commit`, and dropped what that replaces.
    pub(super) fn after(&self, commit: Arc<Commit>, written: Vec<NodeId>) -> Self {
        let mut head = Self {
            basis: Basis::Stored,
            highest_counter: commit.id.counter,
            lagging: Lagging::default(),
            ..self.with_commit(commit)
        };
        for node in &written {
            head.holdings[*node] = Holding::of(&head.commit);
        }
        head.diverged.retain(|node| !written.contains(node));
        head.witnesses = written;
        head
    }

    /// Fails if a node only seems to have diverged: a process that got past the lock may have
    /// committed after some nodes were read, and before the others.
    pub fn ruling(&self, cluster: &Cluster) -> Result<Ruling> {
        let latest = |&node: &NodeId| Some(self.holding(node).latest.as_ref()?.id);
        let of_clones = Vec::from_iter(self.diverged.iter().filter_map(latest));
        let has_gained_one = |member: &Member| {
            let held = self.holding(member.id);
            let is_known = |id| !of_clones.contains(&id) || held.named().any(|named| named == id);
            holding::has_news(cluster, member, held, is_known).unwrap_or(false)
        };
        if !of_clones.is_empty() && cluster.readable().any(has_gained_one) {
            return Err(Error::overtaken());
        }
        let is_certain = self.votes(cluster, self.commit.id).is_certain();
        Ok(Ruling {
            current: is_certain.then_some(self.commit.id),
            of_clones,
        })
    }

    /// With another commit, if an earlier `ruling` has found its own to be a clone's or out of date.
    /// A repair marks nodes as unconfirmed, and those may be the ones whose votes showed that.
    pub fn abiding_by(self, cluster: &Cluster, ruling: &Ruling) -> Result<Self> {
        let mut commits = self
            .holdings
            .values()
            .iter()
            .filter_map(|h| h.latest.as_ref());
        let current = commits.find(|commit| Some(commit.id) == ruling.current);
        let out_of_date = current.map_or(&[][..], |commit| &commit.earlier);
        let overruled = [&ruling.of_clones, out_of_date].concat();
        if !overruled.contains(&self.commit.id) {
            return Ok(self);
        }
        self.overruling(cluster, &overruled)
    }

    /// With the commit that would be chosen if these were not there.
    pub(super) fn overruling(mut self, cluster: &Cluster, commits: &[Version]) -> Result<Self> {
        self.overruled.extend(commits);
        let head = Self {
            live_intents: self.live_intents,
            ..Self::judge(cluster, self.holdings, self.overruled)
        };
        head.completed(cluster, Scope::Everything)
    }

    /// With no witness that lacks a marker, if some node is away. A marker that is lost may have
    /// said that its node was unconfirmed.
    pub fn distrusting_unmarked(mut self, cluster: &Cluster) -> Self {
        if cluster.readable().count() < cluster.members.len() {
            self.witnesses
                .retain(|&node| cluster.member(node).marker.is_some());
        }
        self
    }
}

/// A commit of format 2 has the roster that the store's first layout implies.
fn roster_of(cluster: &Cluster, commit: &Commit) -> Arc<Roster> {
    match &commit.roster {
        Some(roster) => Arc::clone(roster),
        None if cluster.roster.is_implied() => Arc::clone(&cluster.roster),
        None => Arc::new(Roster::implied(cluster.roster.first.layout())),
    }
}

/// What the nodes at hand show.
fn evidence(cluster: &Cluster, holdings: &PerNode<Holding>) -> Vec<Evidence> {
    let of = |member: &Member| {
        let holding = &holdings[member.id];
        let before_all = format1::commit_before_all(member);
        let own_roster = holding
            .latest
            .as_ref()
            .map(|commit| roster_of(cluster, commit));
        Evidence {
            node: member.id,
            token: member.marker.as_ref().map_or(0, |marker| marker.token),
            roster: own_roster.unwrap_or_else(|| Arc::clone(&cluster.roster)),
            latest: holding.latest.as_ref().map(|c| c.id).or(before_all),
            highest_named: holding.commits().next(),
            named: holding.named().chain(before_all).collect(),
            confirmed: member.is_confirmed(),
        }
    };
    cluster.readable().map(of).collect()
}

/// A file that has the name of one true commit and the bytes of another is damaged, and no more.
fn drop_overwritten(holdings: &mut [Holding]) {
    let well_named = |holding: &Holding| {
        let latest = holding.latest.clone();
        latest.filter(|commit| holding.has_commit(commit.id))
    };
    let sound = Vec::from_iter(holdings.iter().filter_map(well_named));
    let is_true = |id: Version| sound.iter().any(|c| c.id == id || c.earlier.contains(&id));
    for holding in holdings {
        if well_named(holding).is_none() && holding.false_name.is_some_and(is_true) {
            holding.latest = None;
        }
    }
}

/// Whether more than w nodes have given up `current` for a later commit that none has sound. One
/// that still has its intent beside it may only have been torn, and a file with the bytes of another
/// commit may only have been renamed.
fn has_lost_successor(holdings: &[Holding], current: Version, w: usize) -> bool {
    let blind = holdings.iter().filter(|holding| holding.latest.is_none());
    let later = Vec::from_iter(blind.flat_map(|holding| {
        let has_ended = |id: &Version| !holding.has(CatalogFile::Intent(*id));
        holding
            .commits()
            .filter(|&id| id > current && Some(id) != holding.false_name)
            .filter(has_ended)
    }));
    let has_missed = |holding: &&Holding, id: Version| {
        holding.latest.is_some() && holding.has(CatalogFile::Intent(id))
    };
    later.iter().any(|&id| {
        let holders = later.iter().filter(|&&other| other == id).count();
        // A write whose last step missed that many was never acknowledged.
        let missed = holdings.iter().filter(|h| has_missed(h, id)).count();
        holders > w && missed <= w
    })
}

/// What it means that no node has a commit.
fn basis_by_shards(cluster: &Cluster, migration: &Migration) -> Basis {
    let files = cluster.extent_files("");
    if files.is_empty() {
        Basis::Empty
    } else if migration.migrated_nodes == 0 && format1::has_only_old_files(&files) {
        Basis::Names
    } else {
        Basis::Lost
    }
}
