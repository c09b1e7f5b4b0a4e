//! Reading a store whose only record of what it holds is the names of its files.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use super::lagging::{HalfCommitted, Lagging};
use crate::code::NodeId;
use crate::node::Node;
use crate::shard::{
    Commit, Description, Entry, ExtentId, ExtentRecord, FileName, Key, Name, Piece, Role,
};
use crate::store::catalog::edits::tabulate;
use crate::store::cluster::{Cluster, read_header};
use crate::store::error::Result;
use crate::store::extent::OpenExtent;
use crate::sync::Unpoisoned;

/// What an operation will ask for. Finding one name of a format 1 store is far cheaper than all.
#[derive(Clone, Copy)]
pub(in crate::store) enum Scope<'a> {
    Everything,
    Object(&'a Name),
    /// Only the state of the nodes.
    Nothing,
}

/// No store has counted this far, and one bad name must not use up the counters.
const IMPLAUSIBLE: u64 = 1 << 62;

/// The prefix of the name that an object is given when no node has its real name.
pub(in crate::store) const NAMELESS: &str = "lost+found/";

/// One file on one node.
struct Found {
    file: FileName,
    node: NodeId,
}

impl Found {
    fn is_committed(&self) -> bool {
        self.file.role != Role::Staged
    }
}

/// What the names of a format 1 store say.
pub(in crate::store::catalog) struct Listed {
    pub commit: Commit,
    pub highest_counter: u64,
    pub lagging: Lagging,
}

impl HalfCommitted {
    /// Judges the files of one version. `None` if all of its nodes have committed it, or none has.
    fn of(version: &[Found]) -> Option<(ExtentId, Self)> {
        let committed = nodes_of(version.iter().filter(|found| found.is_committed()));
        let spare = committed.len().checked_sub(1)?;
        let uncommitted = nodes_of(
            version
                .iter()
                .filter(|found| !committed.contains(&found.node)),
        );
        if uncommitted.is_empty() {
            return None;
        }
        Some((version[0].file.extent, Self { uncommitted, spare }))
    }
}

pub(in crate::store::catalog) fn read(cluster: &Cluster, scope: Scope<'_>) -> Result<Listed> {
    let mut files = match scope {
        Scope::Everything => cluster.extent_files(""),
        Scope::Object(name) => cluster.extent_files(&Key::of(name).to_string()),
        Scope::Nothing => Vec::new(),
    };
    files.retain(|(file, _)| file.extent.has_named_key());
    let files = Vec::from_iter(files.into_iter().map(|(file, node)| Found { file, node }));
    let entries = Mutex::new(BTreeMap::new());
    let stale = Mutex::new(BTreeSet::new());
    let objects = files.chunk_by(|a, b| a.file.extent.key == b.file.extent.key);
    let threads = cluster.nodes.workers.off_pool();
    threads.for_each(objects, |files| {
        let entry = current(cluster, files, scope)?;
        stale
            .unpoisoned()
            .extend(stale_nodes(files, entry.as_ref()));
        if let Some(entry) = entry {
            entries.unpoisoned().insert(entry.name().clone(), entry);
        }
        Ok(())
    })?;
    let entries = std::mem::take(&mut *entries.unpoisoned());
    let counters = files.iter().map(|found| found.file.extent.version.counter);
    let counters = counters.filter(|&counter| counter < IMPLAUSIBLE);
    let used = entries.values().map(|entry: &Entry| entry.version.counter);
    let highest = counters.chain(used).fold(floor(cluster), u64::max);
    let whole = |piece: &Piece| ExtentRecord::new(false, piece.length);
    let half_committed = by_version(&files).filter_map(HalfCommitted::of);
    Ok(Listed {
        commit: tabulate(cluster.nodes.id, entries.into_values(), whole),
        highest_counter: highest,
        lagging: Lagging {
            stale: std::mem::take(&mut *stale.unpoisoned()),
            half_committed: half_committed.collect(),
        },
    })
}

/// Splits sorted files into those of each version.
fn by_version(files: &[Found]) -> impl DoubleEndedIterator<Item = &[Found]> {
    files.chunk_by(|a, b| a.file.extent == b.file.extent)
}

/// The nodes whose last committed version is a shard, and not that of the current `entry`.
fn stale_nodes(files: &[Found], entry: Option<&Entry>) -> Vec<(Key, NodeId)> {
    let committed = files.iter().filter(|found| found.is_committed());
    let last = BTreeMap::from_iter(committed.map(|found| (found.node, found.file)));
    let current_version = entry.map(|entry| entry.version);
    let is_stale = |file: &FileName| {
        file.role != Role::Deleted && Some(file.extent.version) != current_version
    };
    let stale = last.into_iter().filter(|(_, file)| is_stale(file));
    stale.map(|(node, file)| (file.extent.key, node)).collect()
}

/// The object whose `files` these are: the highest version that some node has committed, unless
/// that is a delete. Names have no checksum, so one that few nodes have is not taken on trust.
fn current(cluster: &Cluster, files: &[Found], scope: Scope<'_>) -> Result<Option<Entry>> {
    let layout = cluster.layout();
    let few = cluster.roster.max_outvoted();
    for version in by_version(files).rev() {
        let extent = version[0].file.extent;
        let holders = nodes_of(version.iter());
        let can_decode = holders.len() * layout.node_packets() >= layout.file_packets();
        let committed = version.iter().any(Found::is_committed);
        if !committed || (!can_decode && was_forgotten(cluster, extent, &holders)) {
            continue;
        }
        let with_earlier = nodes_of(files.iter().filter(|found| found.file.extent < extent));
        let against = with_earlier.iter().filter(|node| !holders.contains(node));
        // A node that was rebuilt has only what its helpers had, and is no second witness of that.
        let has_say = |node: &&NodeId| cluster.member(**node).is_confirmed();
        let votes = against.clone().filter(has_say).count();
        let against = against.count();
        let is_few = holders.len() <= few;
        let outvoted = is_few && votes > few;
        if let Some(manifest) = OpenExtent::manifest(cluster, extent, &holders)? {
            if outvoted && !can_decode {
                continue;
            }
            return Ok(Some(Entry::filling(&manifest)));
        }
        // From here on there is nothing but names. A write that ended removed what it replaced.
        let has_ended = holders.iter().any(|node| !with_earlier.contains(node));
        let is_doubtful = is_few || votes > few;
        let is_false =
            outvoted || (is_doubtful && !has_ended) || extent.version.counter >= IMPLAUSIBLE;
        if !is_false && version.iter().any(|found| found.file.role == Role::Deleted) {
            return Ok(None);
        }
        if cluster.refusal().is_some() {
            return Err(cluster.too_few(None));
        }
        let others = cluster.readable().count().saturating_sub(holders.len());
        let is_unknown_to_others = against == 0 && others > few;
        let may_have_shard = || version.iter().any(|found| may_be_shard(cluster, found));
        let is_stray = is_doubtful && (is_unknown_to_others || !may_have_shard());
        if !is_false && !is_stray {
            return Ok(nameless(extent, scope));
        }
    }
    Ok(None)
}

/// Whether a file may be the shard that its name says. One with sound metadata is some other.
fn may_be_shard(cluster: &Cluster, Found { file, node }: &Found) -> bool {
    let is_other = |node: &(dyn Node + 'static)| {
        let opened = node.open(&file.to_string());
        opened.is_ok_and(|opened| read_header(&*opened).header.is_ok())
    };
    file.role.holds_packets() && !cluster.member(*node).readable().is_some_and(is_other)
}

fn nodes_of<'a>(files: impl Iterator<Item = &'a Found>) -> Vec<NodeId> {
    let mut nodes = Vec::from_iter(files.map(|found| found.node));
    nodes.sort_unstable();
    nodes.dedup();
    nodes
}

/// The highest floor in any marker.
pub(super) fn floor(cluster: &Cluster) -> u64 {
    let markers = cluster.members.iter().filter_map(|m| m.marker.as_ref());
    markers.map(|marker| marker.floor).max().unwrap_or(0)
}

/// Whether a version was deleted, its tombstone removed, and old copies of nodes have brought it
/// back. Those have a lower floor than the other nodes.
fn was_forgotten(cluster: &Cluster, extent: ExtentId, holders: &[NodeId]) -> bool {
    let floor = floor(cluster);
    let is_old = |node: &NodeId| {
        let marker = cluster.member(*node).marker.as_ref();
        marker.is_some_and(|marker| marker.floor < floor)
    };
    let others = cluster.readable().filter(|member| !is_old(&member.id));
    holders.iter().all(is_old)
        && extent.version.counter <= floor
        && others.count() > cluster.max_away()
}

/// An object of which no node has the metadata. It gets a name, so that it can be reported and
/// deleted, and a byte of content that cannot be read.
fn nameless(extent: ExtentId, scope: Scope<'_>) -> Option<Entry> {
    let name = match scope {
        Scope::Object(name) => name.clone(),
        _ => Name::new(format!("{NAMELESS}{extent}").as_bytes())?,
    };
    let piece = Piece {
        extent,
        offset: 0,
        length: 1,
    };
    Some(Entry {
        pieces: vec![piece],
        ..Entry::new(extent.version, Description::bare(name))
    })
}

pub(in crate::store) fn is_nameless(entry: &Entry) -> bool {
    let [Piece { extent, .. }] = entry.pieces[..] else {
        return false;
    };
    nameless(extent, Scope::Everything).is_some_and(|other| other.name() == entry.name())
}
