//! Finding the current commit, and how each node stands to it.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::choose::{Testimony, choose, contradicts, is_void};
use super::format1::{self, Scope};
use crate::code::NodeId;
use crate::node::Node;
use crate::shard::{CatalogFile, Commit, Key, ParseError, Version};
use crate::store::cluster::{Cluster, Member, read_file};
use crate::store::error::{Error, Result};

/// How often a node is listed again because a writer took its commit away in between.
const RELISTS: usize = 100;
/// How often all nodes are read again because a writer was going from one to the next.
const REREADS: usize = 8;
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

/// One node's part of the catalog.
#[derive(Clone, Default)]
pub(in crate::store) struct Holding {
    /// Sorted.
    pub files: Vec<CatalogFile>,
    /// Its highest sound commit.
    pub latest: Option<Arc<Commit>>,
}

impl Holding {
    pub fn has(&self, file: CatalogFile) -> bool {
        self.files.binary_search(&file).is_ok()
    }

    /// The commits that it has a file of, the highest first.
    fn commits(&self) -> impl Iterator<Item = Version> {
        self.files.iter().rev().filter_map(|file| match file {
            CatalogFile::Commit(id) => Some(*id),
            _ => None,
        })
    }

    /// The same with its intents, in no order.
    pub fn named(&self) -> impl Iterator<Item = Version> {
        self.files.iter().filter_map(|file| match file {
            CatalogFile::Commit(id) | CatalogFile::Intent(id) => Some(*id),
            _ => None,
        })
    }

    /// Whether it has a run that was made durable there. One that is only listed may be torn.
    pub fn has_run(&self, run: Version) -> bool {
        let names_it = |commit: &Arc<Commit>| commit.runs.iter().any(|known| known.id == run);
        self.has(CatalogFile::Run(run)) && self.latest.as_ref().is_some_and(names_it)
    }

    pub fn has_commit(&self, id: Version) -> bool {
        self.has(CatalogFile::Commit(id)) && self.latest.as_ref().is_some_and(|c| c.id == id)
    }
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
    /// The objects of which a node has an earlier version than the current, by their keys.
    pub stale_in_format_1: BTreeSet<(Key, NodeId)>,
}

impl Head {
    pub fn read(cluster: &Cluster, scope: Scope<'_>) -> Result<Self> {
        let mut holdings = read_holdings(cluster)?;
        let is_locked = cluster.members.iter().any(Member::is_locked);
        for _ in 0..if is_locked { 0 } else { REREADS } {
            if all_agree(cluster, &holdings) || is_unchanged(cluster, &holdings) {
                break;
            }
            holdings = read_holdings(cluster)?;
        }
        let mut head = Self::judge(cluster, holdings);
        if head.basis == Basis::Format1 {
            let listed = format1::read(cluster, scope)?;
            (head.commit, head.stale_in_format_1) = (listed.commit.into(), listed.stale);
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
        let testimony = |member: &Member| {
            let holding = &holdings[member.id.index()];
            let before_all = member.is_format_1().then(Version::default);
            Testimony {
                latest: holding.latest.as_ref().map(|c| c.id).or(before_all),
                highest_named: holding.commits().next(),
                named: holding.named().chain(before_all).collect(),
                confirmed: member.is_confirmed(),
            }
        };
        let choice = choose(&Vec::from_iter(cluster.readable().map(testimony)), w);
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
            stale_in_format_1: BTreeSet::new(),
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
        let ours = self.holdings.iter().enumerate();
        let ours = ours.filter(|(index, _)| self.diverged.iter().all(|d| d.index() != *index));
        let later = self.commit.id.counter.saturating_add(1)..=self.highest_counter;
        let named = ours.flat_map(|(_, holding)| holding.named());
        let mut pending = Vec::from_iter(named.filter(|id| later.contains(&id.counter)));
        pending.sort_unstable();
        pending.dedup();
        pending
    }

    /// How many witnesses have heard of a commit, and how many nodes show that they have not.
    fn votes(&self, id: Version) -> (usize, usize) {
        let knows = |holding: &Holding| holding.named().any(|named| named == id);
        let witnesses = self.witnesses.iter().map(|&node| self.holding(node));
        let knowing = witnesses.filter(|holding| knows(holding)).count();
        let is_blind_and_behind = |holding: &&Holding| {
            let highest = holding.commits().next();
            holding.latest.is_none()
                && !knows(holding)
                && highest.is_some_and(|highest| highest < self.commit.id)
        };
        let behind = self.holdings.iter().filter(is_blind_and_behind).count();
        (knowing, self.witnesses.len() - knowing + behind)
    }

    /// Whether a commit with this id would be void.
    pub fn would_be_void(&self, id: Version, w: usize) -> bool {
        let (knowing, lacking) = self.votes(id);
        is_void(knowing, lacking, w)
    }

    /// Whether the current commit may be a clone's, for all that the witnesses can tell.
    pub fn is_contested(&self, w: usize) -> bool {
        let (knowing, lacking) = self.votes(self.commit.id);
        self.basis == Basis::Stored && knowing <= w && lacking > 0
    }

    /// The intents on the nodes that have not diverged. A write that ends removes its own.
    pub fn intents(&self) -> impl Iterator<Item = Version> {
        let is_ours = |index: usize| self.diverged.iter().all(|node| node.index() != index);
        let ours = self
            .holdings
            .iter()
            .enumerate()
            .filter(move |(index, _)| is_ours(*index));
        ours.flat_map(|(_, holding)| &holding.files)
            .filter_map(|file| match file {
                CatalogFile::Intent(id) => Some(*id),
                _ => None,
            })
    }

    /// Whether every node still lists what it did.
    pub fn is_unchanged(&self, cluster: &Cluster) -> bool {
        is_unchanged(cluster, &self.holdings)
    }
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
        if well_named(holding).is_none() && holding.commits().next().is_some_and(is_true) {
            holding.latest = None;
        }
    }
}

/// Whether more than w nodes have given up `current` for a later commit that none has sound. One
/// that still has its intent beside it may only have been torn.
fn has_lost_successor(holdings: &[Holding], current: Version, w: usize) -> bool {
    let blind = holdings.iter().filter(|holding| holding.latest.is_none());
    let later = Vec::from_iter(blind.flat_map(|holding| {
        let has_ended = |id: &Version| !holding.has(CatalogFile::Intent(*id));
        holding
            .commits()
            .filter(|id| *id > current)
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

fn list(node: &dyn Node) -> io::Result<Vec<CatalogFile>> {
    let names = node.list(CatalogFile::PREFIX)?;
    let mut files = Vec::from_iter(names.iter().filter_map(|name| CatalogFile::parse(name)));
    files.sort_unstable();
    Ok(files)
}

fn is_unchanged(cluster: &Cluster, holdings: &[Holding]) -> bool {
    let same = cluster.nodes.workers.ask(cluster.readable(), |member| {
        let files = member.readable().and_then(|node| list(node).ok());
        files.as_ref() == Some(&holdings[member.id.index()].files)
    });
    !same.contains(&false)
}

fn all_agree(cluster: &Cluster, holdings: &[Holding]) -> bool {
    let latest = |member: &Member| holdings[member.id.index()].latest.as_ref().map(|c| c.id);
    let mut all = cluster.readable().map(latest);
    all.next()
        .is_none_or(|first| all.all(|other| other == first))
}

fn read_holdings(cluster: &Cluster) -> Result<Vec<Holding>> {
    let holdings = cluster.nodes.workers.ask(&cluster.members, |member| {
        let mut holding = Holding::default();
        for _ in 0..RELISTS {
            let listed = member.readable().map(list).transpose();
            let Ok(Some(files)) = listed.map_err(|error| member.fail_read(&error)) else {
                return Ok(Holding::default());
            };
            if files == holding.files {
                break;
            }
            holding.files = files;
            let was_there = read_latest(cluster, member, &mut holding)?;
            if was_there {
                break;
            }
        }
        Ok(member.readable().map(|_| holding).unwrap_or_default())
    });
    holdings.into_iter().collect()
}

/// Finds a node's highest sound commit. Returns false if a file has gone since it was listed.
fn read_latest(cluster: &Cluster, member: &Member, holding: &mut Holding) -> Result<bool> {
    let mut were_there = true;
    holding.latest = None;
    for id in Vec::from_iter(holding.commits()) {
        let name = CatalogFile::Commit(id).to_string();
        let Some(node) = member.readable() else { break };
        let commit = match read_file(node, &name, Commit::MAX_BYTES).map(|b| Commit::parse(&b)) {
            Ok(Ok(commit)) if commit.store == cluster.nodes.id => commit,
            Ok(Err(ParseError::Newer(format))) => {
                let location = format!("a commit on {}", node.location());
                return Err(Error::NewerFormat { location, format });
            }
            Ok(_) => continue,
            Err(error) => {
                were_there &= error.kind() != ErrorKind::NotFound;
                member.fail_file(&error);
                continue;
            }
        };
        // A commit says itself what it is. Only one that has its own name rules out the rest.
        let has_own_name = commit.id == id;
        if holding
            .latest
            .as_ref()
            .is_none_or(|best| best.id < commit.id)
        {
            holding.latest = Some(Arc::new(commit));
        }
        if has_own_name {
            break;
        }
    }
    Ok(were_there)
}
