//! What each node has of the catalog, read while a writer may be changing it.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::code::NodeId;
use crate::node::Node;
use crate::shard::{CatalogFile, Commit, ParseError, PerNode, Version};
use crate::store::cluster::{Cluster, Member, read_file};
use crate::store::error::{Error, Result};
use crate::store::extent::{Counters, Intent};

/// How often a node is listed again because a writer took its commit away in between.
const RELISTS: usize = 100;
/// How often all nodes are read again because a writer was going from one to the next.
const REREADS: usize = 8;

/// One node's part of the catalog.
#[derive(Clone, Default)]
pub(in crate::store) struct Holding {
    /// Sorted.
    pub files: Vec<CatalogFile>,
    /// Its highest sound commit.
    pub latest: Option<Arc<Commit>>,
    /// The name of the file that it was read from, if that is not its own.
    pub false_name: Option<Version>,
    /// The commits that were read and found damaged.
    torn: Vec<Version>,
    /// Whether writers kept changing it while the nodes were read, so that it may not fit the others.
    pub is_changing: bool,
}

impl Holding {
    /// The holding of a node which has `commit` and its runs, and nothing else.
    pub(super) fn of(commit: &Arc<Commit>) -> Self {
        let runs = commit.runs.iter().map(|run| CatalogFile::Run(run.id));
        let mut files = Vec::from_iter(runs.chain([CatalogFile::Commit(commit.id)]));
        files.sort_unstable();
        Self {
            files,
            latest: Some(Arc::clone(commit)),
            ..Self::default()
        }
    }

    pub(super) fn latest_id(&self) -> Option<Version> {
        self.latest.as_ref().map(|commit| commit.id)
    }

    pub fn has(&self, file: CatalogFile) -> bool {
        self.files.binary_search(&file).is_ok()
    }

    /// The commits that it has a file of, the highest first.
    pub(super) fn commits(&self) -> impl Iterator<Item = Version> {
        self.files.iter().rev().filter_map(|file| match file {
            CatalogFile::Commit(id) => Some(*id),
            _ => None,
        })
    }

    pub fn intents(&self) -> impl Iterator<Item = Version> {
        self.files.iter().filter_map(|file| match file {
            CatalogFile::Intent(id) => Some(*id),
            _ => None,
        })
    }

    /// The commits that it has a file or an intent of, in no order.
    pub fn named(&self) -> impl Iterator<Item = Version> {
        self.files.iter().filter_map(|file| match file {
            CatalogFile::Commit(id) | CatalogFile::Intent(id) => Some(*id),
            _ => None,
        })
    }

    /// Whether it has a run that was made durable there. One that is only listed may be torn.
    pub(super) fn has_run(&self, run: Version) -> bool {
        let names_it = |commit: &Arc<Commit>| commit.runs.iter().any(|known| known.id == run);
        self.has(CatalogFile::Run(run)) && self.latest.as_ref().is_some_and(names_it)
    }

    pub fn has_commit(&self, id: Version) -> bool {
        self.has(CatalogFile::Commit(id)) && self.latest_id() == Some(id)
    }
}

/// Reads the holding of every member. A node that is away, or no member, gets an empty one.
pub(super) fn read_all(cluster: &Cluster) -> Result<PerNode<Holding>> {
    let mut holdings = read_once(cluster)?;
    if cluster.members.iter().any(Member::is_locked) {
        return Ok(holdings);
    }
    let mut changing = Vec::new();
    for _ in 0..REREADS {
        if all_agree(cluster, &holdings) {
            return Ok(holdings);
        }
        let changed = changed_nodes(cluster, &holdings, &[]);
        if changed.is_empty() {
            return Ok(holdings);
        }
        changing.extend(changed);
        let earlier = std::mem::replace(&mut holdings, read_once(cluster)?);
        let nodes = cluster.roster.members();
        changing.extend(nodes.filter(|&node| earlier[node].files != holdings[node].files));
    }
    for node in changing {
        holdings[node].is_changing = true;
    }
    Ok(holdings)
}

/// Takes out of `holdings` the intents of writers that are at work, and returns those. An intent
/// that its writer has removed since it was listed is taken out too.
pub(super) fn take_live_intents(
    cluster: &Cluster,
    holdings: &mut [Holding],
    own: &Counters,
) -> Vec<Version> {
    let mut intents = Vec::from_iter(holdings.iter().flat_map(Holding::intents));
    intents.sort_unstable();
    intents.dedup();
    let is_committed = |id| {
        holdings
            .iter()
            .any(|holding| holding.has(CatalogFile::Commit(id)))
    };
    intents.retain(|&id| !is_committed(id));
    let (mut live, mut others): (Vec<_>, Vec<_>) =
        intents.into_iter().partition(|&id| own.is_own_intent(id));

    let claim_names = Vec::from_iter(others.iter().copied().map(Intent::claim_name));
    let claimed = cluster.claimed(&claim_names);
    live.extend(others.extract_if(.., |id| claimed.contains(&Intent::claim_name(*id))));
    if !others.is_empty() {
        // A writer removes its intent and then its claim, so one that has ended has neither.
        let workers = &cluster.nodes.workers;
        let listings = workers.ask(cluster.readable(), |member| list(member.readable()?).ok());
        let lacks = |listing: &Option<Vec<CatalogFile>>, id: Version| match listing {
            Some(files) => files.iter().all(|file| file.version() != id),
            None => false,
        };
        others.retain(|&id| listings.iter().all(|listing| lacks(listing, id)));
    }
    for holding in holdings {
        holding
            .files
            .retain(|file| !is_intent_among(file, &live) && !is_intent_among(file, &others));
    }
    live
}

fn is_intent_among(file: &CatalogFile, intents: &[Version]) -> bool {
    matches!(file, CatalogFile::Intent(id) if intents.contains(id))
}

/// Whether a node has gained a commit or an intent since its `holding` was read. Those that
/// `is_known` picks do not count.
pub(super) fn has_news(
    cluster: &Cluster,
    member: &Member,
    holding: &Holding,
    is_known: impl Fn(Version) -> bool,
) -> io::Result<bool> {
    let node = member.readable().ok_or(ErrorKind::NotConnected)?;
    let latest = holding.latest_id();
    // A commit that was torn when it was read may have been on its way.
    let has_become_sound = |id: Version| {
        let name = CatalogFile::Commit(id).to_string();
        let parsed = read_file(node, &name, Commit::MAX_BYTES).map(|bytes| Commit::parse(&bytes));
        matches!(parsed, Ok(Ok(commit)) if commit.id == id && commit.store == cluster.nodes.id)
    };
    Ok(list(node)?.into_iter().any(|file| match file {
        CatalogFile::Run(_) | CatalogFile::Staged(_) => false,
        _ if is_known(file.version()) => false,
        _ if !holding.has(file) => true,
        CatalogFile::Commit(id) => {
            holding.torn.contains(&id) && Some(id) > latest && has_become_sound(id)
        }
        CatalogFile::Intent(_) => false,
    }))
}

fn list(node: &dyn Node) -> io::Result<Vec<CatalogFile>> {
    let names = node.list(CatalogFile::PREFIX)?;
    let mut files = Vec::from_iter(names.iter().filter_map(|name| CatalogFile::parse(name)));
    files.sort_unstable();
    Ok(files)
}

/// The nodes that list other files than their holdings have, apart from the `ignored` intents.
pub(super) fn changed_nodes(
    cluster: &Cluster,
    holdings: &PerNode<Holding>,
    ignored: &[Version],
) -> Vec<NodeId> {
    let changed = cluster.nodes.workers.ask(cluster.readable(), |member| {
        let is_same = |mut files: Vec<CatalogFile>| {
            files.retain(|file| !is_intent_among(file, ignored));
            files == holdings[member.id].files
        };
        let files = member.readable().and_then(|node| list(node).ok());
        (!files.is_some_and(is_same)).then_some(member.id)
    });
    changed.into_iter().flatten().collect()
}

fn all_agree(cluster: &Cluster, holdings: &PerNode<Holding>) -> bool {
    let mut latest = cluster
        .readable()
        .map(|member| holdings[member.id].latest_id());
    let first = latest.next();
    latest.all(|other| Some(other) == first)
}

fn read_once(cluster: &Cluster) -> Result<PerNode<Holding>> {
    let workers = &cluster.nodes.workers;
    let holdings = workers.ask(&cluster.members, |member| read_node(cluster, member));
    let numbered = cluster.roster.members().zip(holdings);
    numbered
        .map(|(node, holding)| Ok((node, holding?)))
        .collect()
}

/// The holding of a node that is away, or fails on the way, is empty.
fn read_node(cluster: &Cluster, member: &Member) -> Result<Holding> {
    let mut holding = Holding::default();
    for _ in 0..RELISTS {
        let Some(node) = member.readable() else { break };
        let Ok(files) = list(node).inspect_err(|error| member.fail_read(error)) else {
            return Ok(Holding::default());
        };
        if files == holding.files {
            break;
        }
        holding.files = files;
        let were_all_there = read_latest(cluster, member, &mut holding)?;
        if were_all_there {
            break;
        }
    }
    if member.readable().is_none() {
        return Ok(Holding::default());
    }
    Ok(holding)
}

/// Finds a node's highest sound commit. Returns false if a file has gone since it was listed.
fn read_latest(cluster: &Cluster, member: &Member, holding: &mut Holding) -> Result<bool> {
    let mut were_there = true;
    holding.latest = None;
    holding.false_name = None;
    holding.torn.clear();
    for id in Vec::from_iter(holding.commits()) {
        let name = CatalogFile::Commit(id).to_string();
        let Some(node) = member.readable() else { break };
        let parsed = read_file(node, &name, Commit::MAX_BYTES).map(|bytes| Commit::parse(&bytes));
        let commit = match parsed {
            Ok(Ok(commit)) if commit.store == cluster.nodes.id => commit,
            Ok(Err(ParseError::Newer(format))) => {
                let location = format!("a commit on {}", node.location());
                return Err(Error::NewerFormat { location, format });
            }
            Ok(_) => {
                holding.torn.push(id);
                continue;
            }
            Err(error) => {
                were_there &= error.kind() != ErrorKind::NotFound;
                member.fail_file(&error);
                continue;
            }
        };
        // A commit says itself what it is. Only one that has its own name rules out the rest.
        let has_own_name = commit.id == id;
        if holding.latest_id() < Some(commit.id) {
            holding.latest = Some(Arc::new(commit));
            holding.false_name = (!has_own_name).then_some(id);
        }
        if has_own_name {
            break;
        }
    }
    Ok(were_there)
}
