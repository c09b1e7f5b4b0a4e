//! Which files the nodes hold, and what their names say about each object's versions.

use super::Store;
use super::roster::Roster;
use crate::code::NodeId;
use crate::shard::{FileName, Key, Role, Version};

/// One file on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub file: FileName,
    pub node: NodeId,
}

/// The files of all objects, sorted by key and then by version.
pub(super) struct Catalog(Vec<Entry>);

impl Catalog {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_files_on(&self, node: NodeId) -> bool {
        self.0.iter().any(|entry| entry.node == node)
    }

    pub fn history(&self, key: Key) -> History {
        let start = self.0.partition_point(|entry| entry.file.key < key);
        let same = self.0[start..].iter().take_while(|e| e.file.key == key);
        let entries = same.copied().collect();
        History { key, entries }
    }

    pub fn histories(&self) -> impl Iterator<Item = History> + Send {
        let runs = self.0.chunk_by(|a, b| a.file.key == b.file.key);
        runs.map(|run| History {
            key: run[0].file.key,
            entries: run.to_vec(),
        })
    }
}

impl Store {
    /// Lists the files of one object or of all. A node that fails to answer is taken out.
    pub(super) fn catalog(&self, roster: &Roster, key: Option<Key>) -> Catalog {
        let prefix = key.map(|key| key.to_string()).unwrap_or_default();
        let lists = self.shared.workers.ask(roster.readable(), |member| {
            let names = member.readable().map(|node| node.list(&prefix));
            let names = names.and_then(|names| names.map_err(|e| member.fail_read(e)).ok());
            let files = names
                .iter()
                .flatten()
                .filter_map(|name| FileName::parse(name));
            let node = member.id;
            Vec::from_iter(files.map(|file| Entry { file, node }))
        });
        let mut entries = Vec::with_capacity(lists.iter().map(Vec::len).sum());
        lists.into_iter().for_each(|list| entries.extend(list));
        entries.sort_unstable();
        entries.dedup();
        Catalog(entries)
    }

    pub(super) fn history(&self, roster: &Roster, key: Key) -> History {
        self.catalog(roster, Some(key)).history(key)
    }
}

/// The files of one object, sorted by version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct History {
    pub key: Key,
    pub entries: Vec<Entry>,
}

/// An object's newest committed version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Current {
    pub version: Version,
    pub deleted: bool,
}

impl History {
    /// The files of each version, oldest first.
    pub fn versions(&self) -> impl DoubleEndedIterator<Item = &[Entry]> {
        self.entries
            .chunk_by(|a, b| a.file.version == b.file.version)
    }

    pub fn file(&self, version: Version, role: Role) -> FileName {
        let key = self.key;
        FileName { key, version, role }
    }

    pub fn has(&self, node: NodeId, version: Version, role: Role) -> bool {
        let file = self.file(version, role);
        self.entries.binary_search(&Entry { file, node }).is_ok()
    }

    /// The role of the file that holds a version's packets on `node`.
    pub fn shard_role(&self, node: NodeId, version: Version) -> Option<Role> {
        let mut roles = [Role::Shard, Role::Staged].into_iter();
        roles.find(|&role| self.has(node, version, role))
    }

    pub fn is_committed_on(&self, node: NodeId, version: Version) -> bool {
        let mut roles = [Role::Shard, Role::Commit, Role::Deleted].into_iter();
        roles.any(|role| self.has(node, version, role))
    }

    /// Whether `node` would, by itself, offer a version before this one.
    pub fn is_stale_on(&self, node: NodeId, version: Version) -> bool {
        let older = |e: &Entry| e.node == node && e.file.version < version;
        let mut entries = self.entries.iter();
        !self.is_committed_on(node, version) && entries.any(|e| older(e) && commits(e))
    }

    /// A version committed on any node is the current one.
    pub fn current(&self, roster: &Roster) -> Option<Current> {
        let counts = |files: &&[Entry]| files.iter().any(commits) && !is_ghost(files, roster);
        self.versions().rfind(counts).map(|files| Current {
            version: files[0].file.version,
            deleted: files.iter().any(|e| e.file.role == Role::Deleted),
        })
    }

    /// The current version, unless that is a delete.
    pub fn live(&self, roster: &Roster) -> Option<Version> {
        let current = self.current(roster)?;
        (!current.deleted).then_some(current.version)
    }

    /// The files of versions that came back with an old copy of a node, and that would otherwise
    /// be current.
    pub fn ghosts(&self, roster: &Roster) -> impl Iterator<Item = &Entry> {
        let current = self.current(roster).map(|current| current.version);
        let newer = move |files: &&[Entry]| Some(files[0].file.version) > current;
        let committed = self.versions().filter(|files| files.iter().any(commits));
        committed.filter(newer).flatten()
    }

    /// Versions after the current one that no node at hand has committed. One that is away may.
    pub fn undecided(&self, roster: &Roster) -> impl Iterator<Item = &[Entry]> {
        let current = self.current(roster).map(|current| current.version);
        self.versions().filter(move |files| {
            Some(files[0].file.version) > current && !files.iter().any(commits)
        })
    }

    /// The files that `version` makes useless: those of earlier versions, and staged files beside
    /// its committed ones.
    pub fn superseded_by(&self, version: Version) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(move |entry| {
            let beside = |role| self.has(entry.node, version, role);
            let spare = entry.file == self.file(version, Role::Staged)
                && (beside(Role::Shard) || beside(Role::Deleted));
            entry.file.version < version || spare
        })
    }

    pub fn highest_counter(&self) -> u64 {
        self.entries.last().map_or(0, |e| e.file.version.counter)
    }
}

fn commits(entry: &Entry) -> bool {
    entry.file.role != Role::Staged
}

/// Whether the store once forgot this version, and an old copy of a node has brought it back.
///
/// A lower floor alone could come from a crash between two markers. So the version must also be
/// missing from more nodes than any write may miss, and be on too few to decode.
fn is_ghost(files: &[Entry], roster: &Roster) -> bool {
    let layout = roster.layout;
    if !files.iter().all(|entry| roster.is_behind(entry.node)) {
        return false;
    }
    let holds = |node: &NodeId| files.iter().any(|entry| entry.node == *node);
    let holders = layout.nodes().filter(holds).count();
    let witnesses = roster.readable().filter(|m| !roster.is_behind(m.id));
    files[0].file.version.counter <= roster.floor()
        && witnesses.count() > layout.max_away()
        && holders * layout.node_packets() < layout.file_packets()
}
