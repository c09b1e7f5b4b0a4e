//! Finding the current commit. `queries` has what the result tells of the commit and of each node,
//! and a `ruling` carries one vote over to later ones.

mod queries;
mod ruling;

use std::sync::Arc;

use super::choose::{NodeEvidence, choose, contradicts};
use super::format1::{self, Lagging, Migration, Scope};
use super::holding::{self, Holding};
use crate::code::NodeId;
use crate::shard::{CatalogFile, Commit, PerNode, Roster, Version};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;
use crate::store::extent::Counters;

pub(in crate::store) use ruling::Ruling;

/// A name has no checksum. One that is further ahead than this must not use up the counters.
const PLAUSIBLE_LEAD: u64 = 1 << 48;
/// The highest counter that is believed when there is no stored commit to measure a lead from.
const PLAUSIBLE_COUNTER: u64 = 1 << 62;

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

/// The current commit, and what each node held when it was chosen.
#[derive(Clone)]
pub(in crate::store) struct Head {
    commit: Arc<Commit>,
    basis: Basis,
    /// A node that is away, or no member, has an empty holding.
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

/// Reading and judging.
impl Head {
    /// Finds the current commit for a reader, to which an intent is only a vote.
    pub fn read(cluster: &Cluster, scope: Scope<'_>) -> Result<Self> {
        let holdings = holding::read_all(cluster)?;
        Self::judge(cluster, holdings, Vec::new()).completed(cluster, scope)
    }

    /// Finds the current commit for a writer or a check, which must tell writers that are at work
    /// from those that died.
    pub(in crate::store::catalog) fn read_with_writers(
        cluster: &Cluster,
        scope: Scope<'_>,
        own: &Counters,
    ) -> Result<Self> {
        let mut holdings = holding::read_all(cluster)?;
        let live_intents = holding::take_live_intents(cluster, holdings.values_mut(), own);
        let mut head = Self::judge(cluster, holdings, Vec::new());
        head.live_intents = live_intents;
        head.completed(cluster, scope)
    }

    /// Gives a store of format 1 the commit that the names of its files make up.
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
            for holding in holdings.values_mut() {
                holding.latest = None;
            }
        }
        let mut shown = evidence(cluster, &holdings);
        for node in &mut shown {
            node.latest.take_if(|latest| overruled.contains(latest));
        }
        let choice = choose(&shown, &cluster.roster);
        let stored = choice.and_then(|choice| find_commit(&holdings, choice.commit));
        let basis = match stored {
            Some(commit) if has_lost_successor(holdings.values(), commit.id, w) => Basis::Lost,
            Some(_) => Basis::Stored,
            None if choice.is_some() && migration.migrated_nodes <= w => Basis::Names,
            None => basis_by_shards(cluster, &migration),
        };
        let commit = stored.map_or_else(|| Commit::empty(cluster.nodes.id).into(), Arc::clone);
        let highest_counter = highest_plausible_counter(&holdings, commit.id, basis);
        let mut spare = choice.map_or(cluster.members.len(), |choice| choice.spare);
        if basis == Basis::Stored {
            spare = spare.min(migration.in_effect_on.saturating_sub(1));
        }
        let mut head = Self {
            highest_counter,
            spare,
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

    /// Whether a node is a witness: one that would know of a later commit, unless it had missed it.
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

/// Heads that follow from this one.
impl Head {
    /// This head with `commit` in the place of its own.
    pub(in crate::store::catalog) fn with_commit(&self, commit: Arc<Commit>) -> Self {
        Self {
            commit,
            ..self.clone()
        }
    }

    /// This head once the `written` nodes have taken `commit`, and dropped what that replaces.
    pub(in crate::store::catalog) fn after(
        &self,
        commit: Arc<Commit>,
        written: Vec<NodeId>,
    ) -> Self {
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

    /// Chooses again, as if `commits` were not there.
    pub(in crate::store::catalog) fn overruling(
        mut self,
        cluster: &Cluster,
        commits: &[Version],
    ) -> Result<Self> {
        self.overruled.extend(commits);
        let head = Self {
            live_intents: self.live_intents,
            ..Self::judge(cluster, self.holdings, self.overruled)
        };
        head.completed(cluster, Scope::Everything)
    }

    /// Drops the witnesses that lack a marker, if some node is away. A marker that is lost may have
    /// said that its node was unconfirmed.
    pub fn distrusting_unmarked(mut self, cluster: &Cluster) -> Self {
        if cluster.readable().count() < cluster.members.len() {
            self.witnesses
                .retain(|&node| cluster.member(node).marker.is_some());
        }
        self
    }
}

/// The commit `id`, if it is the latest of some node.
fn find_commit(holdings: &PerNode<Holding>, id: Version) -> Option<&Arc<Commit>> {
    let mut commits = holdings
        .values()
        .iter()
        .filter_map(|holding| holding.latest.as_ref());
    commits.find(|commit| commit.id == id)
}

/// The highest counter of the `current` commit, and of the names on the nodes that can be believed.
fn highest_plausible_counter(holdings: &PerNode<Holding>, current: Version, basis: Basis) -> u64 {
    let limit = match basis {
        Basis::Stored => current.counter.saturating_add(PLAUSIBLE_LEAD),
        _ => PLAUSIBLE_COUNTER,
    };
    let named = holdings.values().iter().flat_map(Holding::named);
    let plausible = named
        .map(|id| id.counter)
        .filter(|&counter| counter <= limit);
    plausible.fold(current.counter, u64::max)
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
fn evidence(cluster: &Cluster, holdings: &PerNode<Holding>) -> Vec<NodeEvidence> {
    let of = |member: &Member| {
        let holding = &holdings[member.id];
        let before_all = format1::commit_before_all(member);
        let roster = match &holding.latest {
            Some(commit) => roster_of(cluster, commit),
            None => Arc::clone(&cluster.roster),
        };
        NodeEvidence {
            node: member.id,
            token: member.marker.as_ref().map_or(0, |marker| marker.token),
            roster,
            latest: holding.latest_id().or(before_all),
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
    let is_true = |id: Version| {
        sound
            .iter()
            .any(|commit| commit.id == id || commit.earlier.contains(&id))
    };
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
    let without_commit = holdings.iter().filter(|holding| holding.latest.is_none());
    let later = Vec::from_iter(without_commit.flat_map(|holding| {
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
        let missed = holdings
            .iter()
            .filter(|holding| has_missed(holding, id))
            .count();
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
