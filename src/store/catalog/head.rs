//! Finding the current commit, and how each node stands to it.

use std::sync::Arc;

use super::choose::{Evidence, Votes, choose, contradicts};
use super::format1::{self, Lagging, Scope};
use super::holding::{Holding, is_unchanged, read_all};
use crate::code::NodeId;
use crate::shard::{CatalogFile, Commit, Version};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;

/// A name has no checksum. One that is further ahead than this must not use up the counters.
const PLAUSIBLE_LEAD: u64 = 1 << 48;

/// Where the current commit comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Basis {
    Stored,
    /// The names of a format 1 store.
    Format1,
    /// The nodes hold neither a commit nor a shard.
    Empty,
    /// There should be one, and none can be read.
    Lost,
}

#[derive(Clone)]
pub(in crate::store) struct Head {
    pub commit: Arc<Commit>,
    pub basis: Basis,
    /// One for each node of the layout. That of a node which is away is empty.
    pub holdings: Vec<Holding>,
    /// The nodes that would know of a later commit, unless they had missed it.
    pub witnesses: Vec<NodeId>,
    pub diverged: Vec<NodeId>,
    /// No write that any node at hand has heard of has a higher counter.
    pub highest_counter: u64,
    /// Any this many nodes can go without another commit being chosen, as long as one has this one.
    pub spare: usize,
    /// Empty unless the basis is format 1.
    pub lagging: Lagging,
}

impl Head {
    pub fn read(cluster: &Cluster, scope: Scope<'_>) -> Result<Self> {
        let mut head = Self::judge(cluster, read_all(cluster)?);
        if head.basis == Basis::Format1 {
            let listed = format1::read(cluster, scope)?;
            (head.commit, head.lagging) = (listed.commit.into(), listed.lagging);
            head.highest_counter = head.highest_counter.max(listed.highest_counter);
        }
        Ok(head)
    }

    fn judge(cluster: &Cluster, mut holdings: Vec<Holding>) -> Self {
        let (members, w) = (&cluster.members, cluster.layout().max_outvoted());
        drop_overwritten(&mut holdings);
        let migrated = members.iter().filter(|m| m.is_migrated()).count();
        // A migration takes effect with its first marker, or on a node that has none of format 1.
        let has_commit = |m: &Member| holdings[m.id.index()].latest.is_some();
        let has_effect = |m: &&Member| m.is_migrated() || (!m.is_format_1() && has_commit(m));
        let in_effect = members.iter().filter(has_effect).count();
        if in_effect == 0 {
            holdings
                .iter_mut()
                .for_each(|holding| holding.latest = None);
        }
        let choice = choose(&evidence(cluster, &holdings), w);
        let mut commits = holdings.iter().filter_map(|h| h.latest.as_ref());
        let stored = commits.find(|commit| Some(commit.id) == choice.map(|c| c.commit));
        let basis = match stored {
            Some(commit) if has_lost_successor(&holdings, commit.id, w) => Basis::Lost,
            Some(_) => Basis::Stored,
            None if choice.is_some() && migrated <= w => Basis::Format1,
            None => basis_by_shards(cluster, migrated > 0),
        };
        let commit = stored.map_or_else(|| Commit::empty(cluster.nodes.id).into(), Arc::clone);
        let furthest = match basis {
            Basis::Stored => commit.id.counter.saturating_add(PLAUSIBLE_LEAD),
            _ => 1 << 62,
        };
        let named = holdings
            .iter()
            .flat_map(Holding::named)
            .map(|id| id.counter);
        let spare = choice.map_or(members.len(), |choice| choice.spare);
        let mut head = Self {
            highest_counter: named
                .filter(|&c| c <= furthest)
                .fold(commit.id.counter, u64::max),
            spare: match basis {
                Basis::Stored => spare.min(in_effect.saturating_sub(1)),
                _ => spare,
            },
            commit,
            basis,
            holdings,
            witnesses: Vec::new(),
            diverged: Vec::new(),
            lagging: Lagging::default(),
        };
        let all = || cluster.readable();
        head.diverged = all()
            .filter(|m| head.has_diverged(m.id))
            .map(|m| m.id)
            .collect();
        head.witnesses = all()
            .filter(|m| head.is_witness(cluster, m))
            .map(|m| m.id)
            .collect();
        head
    }

    fn has_diverged(&self, node: NodeId) -> bool {
        let Commit {
            id,
            earlier,
            diverged,
            ..
        } = &*self.commit;
        let foreign = |latest: &Arc<Commit>| {
            contradicts(latest.id, *id, earlier) || diverged.contains(&(node, latest.id))
        };
        self.basis != Basis::Lost && self.holding(node).latest.as_ref().is_some_and(foreign)
    }

    fn is_witness(&self, cluster: &Cluster, member: &Member) -> bool {
        let holding = self.holding(member.id);
        let would_know = match self.basis {
            // The name of a commit shows that much even if its bytes are bad, and so does its intent,
            // which is all that a node has when the store's first commit is cut off.
            Basis::Stored => {
                holding.latest.is_some()
                    || member.is_format_1()
                    || holding.named().max() == Some(self.commit.id)
                    || holding.commits().next() == Some(self.commit.id)
            }
            Basis::Format1 => !member.is_migrated(),
            Basis::Empty => cluster.readable().count() == cluster.members.len(),
            Basis::Lost => false,
        };
        would_know && member.is_confirmed() && !self.diverged.contains(&member.id)
    }

    pub fn holding(&self, node: NodeId) -> &Holding {
        &self.holdings[node.index()]
    }

    /// Whether a node has the current commit and its runs, as far as their names tell.
    pub fn is_level(&self, node: NodeId) -> bool {
        let holding = self.holding(node);
        let has_runs = || self.commit.runs.iter().all(|run| holding.has_run(run.id));
        self.basis != Basis::Stored || (holding.has_commit(self.commit.id) && has_runs())
    }

    /// A node's files that are not of the current commit: those of earlier and unfinished writes.
    pub fn leftovers(&self, node: NodeId) -> impl Iterator<Item = CatalogFile> {
        let is_needed = |file: &CatalogFile| match *file {
            CatalogFile::Commit(id) => id == self.commit.id,
            CatalogFile::Run(id) => self.commit.runs.iter().any(|run| run.id == id),
            CatalogFile::Intent(_) | CatalogFile::Staged(_) => false,
        };
        let files = self.holding(node).files.iter().copied();
        files.filter(move |file| !is_needed(file))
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

    /// Whether a commit with this id would be void.
    pub fn would_be_void(&self, cluster: &Cluster, id: Version) -> bool {
        let votes = Votes::count(&evidence(cluster, &self.holdings), id);
        votes.is_void(cluster.layout().max_outvoted())
    }

    /// Whether the current commit may be a clone's, for all that the nodes at hand can tell.
    pub fn is_contested(&self, cluster: &Cluster) -> bool {
        let votes = Votes::count(&evidence(cluster, &self.holdings), self.commit.id);
        self.basis == Basis::Stored && votes.is_contested(cluster.layout().max_outvoted())
    }

    /// The intents on the nodes that have not diverged. A write that ends removes its own.
    pub fn intents(&self) -> impl Iterator<Item = Version> {
        self.undiverged()
            .flat_map(|holding| &holding.files)
            .filter_map(|file| match file {
                CatalogFile::Intent(id) => Some(*id),
                _ => None,
            })
    }

    pub fn undiverged(&self) -> impl Iterator<Item = &Holding> {
        let is_ours = |index: usize| self.diverged.iter().all(|node| node.index() != index);
        let holdings = self.holdings.iter().enumerate();
        holdings.filter_map(move |(index, holding)| is_ours(index).then_some(holding))
    }

    /// Whether every node still lists what it did.
    pub fn is_unchanged(&self, cluster: &Cluster) -> bool {
        is_unchanged(cluster, &self.holdings)
    }
}

/// What the nodes at hand show. One of format 1 has a commit from before all others.
fn evidence(cluster: &Cluster, holdings: &[Holding]) -> Vec<Evidence> {
    let of = |member: &Member| {
        let holding = &holdings[member.id.index()];
        let before_all = member.is_format_1().then(Version::default);
        Evidence {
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
fn basis_by_shards(cluster: &Cluster, is_migrated: bool) -> Basis {
    let files = cluster.extent_files("");
    if files.is_empty() {
        Basis::Empty
    } else if !is_migrated && files.iter().all(|(file, _)| file.extent.is_format_1()) {
        Basis::Format1
    } else {
        Basis::Lost
    }
}
