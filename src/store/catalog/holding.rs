//! What each node has of the catalog, read while a writer may be changing it.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::Node;
use crate::shard::{CatalogFile, Commit, ParseError, Version};
use crate::store::cluster::{Cluster, Member, read_file};
use crate::store::error::{Error, Result};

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
}

impl Holding {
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

/// One for each node of the layout. That of a node which is away is empty.
pub(super) fn read_all(cluster: &Cluster) -> Result<Vec<Holding>> {
    let mut holdings = read_once(cluster)?;
    let is_locked = cluster.members.iter().any(Member::is_locked);
    for _ in 0..if is_locked { 0 } else { REREADS } {
        if all_agree(cluster, &holdings) || is_unchanged(cluster, &holdings) {
            break;
        }
        holdings = read_once(cluster)?;
    }
    Ok(holdings)
}

fn list(node: &dyn Node) -> io::Result<Vec<CatalogFile>> {
    let names = node.list(CatalogFile::PREFIX)?;
    let mut files = Vec::from_iter(names.iter().filter_map(|name| CatalogFile::parse(name)));
    files.sort_unstable();
    Ok(files)
}

/// Whether every node still lists what it did.
pub(super) fn is_unchanged(cluster: &Cluster, holdings: &[Holding]) -> bool {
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

fn read_once(cluster: &Cluster) -> Result<Vec<Holding>> {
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
    (holding.latest, holding.false_name) = (None, None);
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
            holding.false_name = (!has_own_name).then_some(id);
        }
        if has_own_name {
            break;
        }
    }
    Ok(were_there)
}
