//! Looking into the catalog as of one commit.

use std::sync::Arc;

use super::deletion::{Evidence, File, Verdict, verdict};
use super::head::Head;
use super::records::{Layer, Record, Records, find};
use super::runs::{BlockCache, Runs, is_sound};
use crate::code::NodeId;
use crate::shard::{
    CatalogFile, Commit, Doubts, Entry, EntryKey, ExtentId, ExtentRecord, Name, PerNode, Placement,
    RunInfo, Usage, keys,
};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};
use crate::store::extent::Access;

/// The nodes and their current commit, as one operation found them. Cloning is cheap.
#[derive(Clone)]
pub(in crate::store) struct View {
    pub cluster: Arc<Cluster>,
    pub head: Arc<Head>,
    pub(super) runs: Arc<Runs>,
}

impl View {
    pub(super) fn new(cluster: Arc<Cluster>, head: Arc<Head>, cache: &Arc<BlockCache>) -> Self {
        let runs = Arc::new(Runs::new(&cluster, cache));
        Self {
            cluster,
            head,
            runs,
        }
    }

    /// A view of another commit, through this view's nodes.
    pub(super) fn with_head(&self, head: Head) -> Self {
        Self {
            head: Arc::new(head),
            ..self.clone()
        }
    }

    /// A view of this view's commit, through the members of another `cluster`.
    pub fn through(&self, cluster: &Arc<Cluster>) -> Self {
        Self {
            cluster: Arc::clone(cluster),
            ..self.clone()
        }
    }

    /// Closes the runs that it has open. A file that is removed keeps its room until then.
    pub fn close_runs(&self) {
        self.runs.close();
    }

    /// Fails unless there is a catalog to look into.
    pub fn check(&self) -> Result<()> {
        if self.cluster.readable().next().is_none() {
            return Err(self.cluster.too_few(None));
        }
        if self.head.is_lost() {
            return Err(self.cluster.catalog_lost());
        }
        Ok(())
    }

    /// Passes on the result of a `lookup` that was made under the lock. Runs that are gone are no loss
    /// if a process that got past the lock has committed since this view was read, and the error
    /// then says that instead.
    pub fn unless_overtaken<T>(&self, lookup: Result<T>) -> Result<T> {
        match lookup {
            Err(Error::CatalogLost { .. }) if !self.head.is_unchanged(&self.cluster) => {
                Err(Error::overtaken())
            }
            outcome => outcome,
        }
    }

    pub fn checked(self) -> Result<Self> {
        self.check().map(|()| self)
    }

    /// Whether every acknowledged write reached at least one of the nodes that gave this view.
    pub fn is_complete(&self) -> bool {
        // A catalog that is made of names is listed after its witnesses are counted, and may lose
        // some by that.
        let counts = |node: &&NodeId| {
            self.head.is_stored() || self.cluster.member(**node).readable().is_some()
        };
        let witnesses = Vec::from_iter(self.head.witnesses().iter().filter(counts).copied());
        self.cluster.roster.are_enough_witnesses(&witnesses)
    }

    /// What this view shows of which files are dead. It `is_decided` if the caller has made its
    /// commit, and still holds the lock.
    pub fn evidence(&self, is_decided: bool) -> Evidence<'_> {
        let head = &*self.head;
        Evidence {
            commit: head.commit(),
            is_decided,
            doubts: self.doubts(),
            highest_counter: head.highest_counter(),
            follows_cut_off: head.needs_migration() || head.has_cut_off_writes(),
            live_intents: head.live_intents(),
        }
    }

    /// The counters in doubt. If their record cannot be read, that is all the counters that it spans.
    pub(super) fn doubts(&self) -> Doubts {
        let span = &self.head.commit().doubtful;
        let record = if span.is_empty() {
            None
        } else {
            self.get(keys::DOUBTS, Doubts::parse).unwrap_or(None)
        };
        Doubts::of(span, record)
    }

    /// A node's files of the catalog that are of earlier and unfinished writes.
    pub fn leftovers(&self, node: NodeId) -> Vec<CatalogFile> {
        let evidence = self.evidence(false);
        let files = self.head.holding(node).files.iter().copied();
        files
            .filter(|&file| verdict(File::Catalog(file), &evidence) != Verdict::Keep)
            .collect()
    }

    /// The error for a name that has no entry.
    pub fn not_found(&self, name: Name) -> Error {
        if self.is_complete() {
            Error::NotFound { name }
        } else {
            self.cluster.too_few(Some(name))
        }
    }

    /// Whether another view is of the same commit, seen through the same nodes.
    pub fn is_same(&self, other: &Self) -> bool {
        self.head.commit() == other.head.commit() && self.has_same_nodes(other)
    }

    pub fn has_same_nodes(&self, other: &Self) -> bool {
        let summary = |member: &Member| (member.id, member.state, member.place_index());
        let ours = self.cluster.members.iter().map(summary);
        let theirs = other.cluster.members.iter().map(summary);
        ours.eq(theirs)
    }

    /// The catalog as a node that is behind has it.
    pub fn behind_on(&self, node: NodeId) -> Option<Self> {
        let latest = self.head.holding(node).latest.as_ref()?;
        let is_behind = latest.id < self.head.commit().id;
        is_behind.then(|| self.with_head(self.head.with_commit(Arc::clone(latest))))
    }

    /// Whether a node that lacks the current version of `name` has an earlier one.
    pub fn is_stale_on(&self, node: NodeId, name: &Name) -> bool {
        let has_entry = |old: Self| matches!(old.entry(name), Ok(Some(_)));
        self.head.lagging().is_stale(node, name) || self.behind_on(node).is_some_and(has_entry)
    }

    fn layers(&self) -> impl Iterator<Item = Layer> {
        let Commit { recent, runs, .. } = &**self.head.commit();
        Layer::newest_first(recent, runs)
    }

    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Option<T>) -> Result<Option<T>> {
        match find(self.layers(), &self.runs, key)? {
            Some(record) if !record.value().is_empty() => {
                let parsed = parse(record.value()).ok_or_else(|| self.cluster.catalog_lost())?;
                Ok(Some(parsed))
            }
            _ => Ok(None),
        }
    }

    pub fn entry(&self, name: &Name) -> Result<Option<Entry>> {
        let name = name.as_bytes();
        self.get(&keys::object(name), |value| Entry::parse(name, value))
    }

    pub fn entry_at(&self, key: &EntryKey) -> Result<Option<Entry>> {
        self.get(&key.to_bytes(), |value| Entry::parse_record(key, value))
    }

    pub fn extent(&self, extent: ExtentId) -> Result<Option<ExtentRecord>> {
        self.get(&keys::extent(extent), ExtentRecord::parse)
    }

    /// Where the shards of an extent lie. Only a pool has to look, and so may find that it is retired.
    pub fn placement(&self, extent: ExtentId) -> Result<Option<Placement>> {
        let roster = &self.cluster.roster;
        if !roster.is_pool {
            return Ok(Some(roster.first.clone()));
        }
        let record = self.extent(extent)?;
        Ok(record.map(|record| roster.placement(&record).clone()))
    }

    /// Whether an extent is live, and lies as `placement` says.
    pub fn has_extent_at(&self, extent: ExtentId, placement: &Placement) -> Result<bool> {
        let record = self.extent(extent)?;
        Ok(record.is_some_and(|record| self.cluster.roster.placement(&record) == placement))
    }

    /// What the nodes hold. A commit of format 2 does not say, so its extents are added up.
    pub fn usage(&self) -> Usage {
        let commit = self.head.commit();
        let mut usage = commit.usage.clone();
        if commit.roster.is_none() {
            // A lost block only makes the figures too low.
            for (_, record) in self.extents(None).flatten() {
                usage.add(self.cluster.roster.placement(&record), record.length);
            }
        }
        usage
    }

    /// The objects whose names begin with `prefix`, from the name `start` on.
    pub fn entries(&self, prefix: &[u8], start: &[u8]) -> Entries {
        self.live_records(
            keys::object(prefix),
            keys::object(prefix.max(start)),
            |record| Entry::parse(&record.key()[keys::OBJECTS.len()..], record.value()),
        )
    }

    /// The kept versions of the names that begin with `prefix`, from the name `start` on.
    pub fn kept(&self, prefix: &[u8], start: &[u8]) -> Entries {
        self.kept_records(keys::kept(prefix), keys::kept(prefix.max(start)))
    }

    /// The objects and their kept versions: by name, and then from the oldest to the current one.
    pub fn versions(
        &self,
        prefix: &[u8],
        start: &[u8],
    ) -> impl Iterator<Item = Result<Entry>> + use<> {
        let mut kept = self.kept(prefix, start).peekable();
        let mut current = self.entries(prefix, start).peekable();
        // An error comes as soon as it is met.
        std::iter::from_fn(move || match (kept.peek(), current.peek()) {
            (Some(Ok(old)), Some(Ok(new))) if new.name() < old.name() => current.next(),
            (None, _) | (_, Some(Err(_))) => current.next(),
            _ => kept.next(),
        })
    }

    /// The versions of one name, from the oldest to the current one.
    pub fn versions_of(&self, name: &Name) -> impl Iterator<Item = Result<Entry>> + use<> {
        let kept = self.kept_records(keys::kept_of(name), keys::kept_of(name));
        kept.chain(self.entry(name).transpose())
    }

    fn kept_records(&self, prefix: Vec<u8>, start: Vec<u8>) -> Entries {
        let mut records = self.live_records(prefix, start, |record| {
            Entry::parse_record(&EntryKey::parse(record.key())?, record.value())
        });
        if self.head.commit().history.versions == 0 {
            records.position = Position::End;
        }
        records
    }

    /// The extents from `start` on.
    pub fn extents(&self, start: Option<ExtentId>) -> LiveRecords<(ExtentId, ExtentRecord)> {
        let start = start.map_or(keys::EXTENTS.to_vec(), keys::extent);
        self.live_records(keys::EXTENTS.to_vec(), start, |record| {
            keys::to_extent(record.key()).zip(ExtentRecord::parse(record.value()))
        })
    }

    fn live_records<T>(
        &self,
        prefix: Vec<u8>,
        start: Vec<u8>,
        parse: fn(&Record) -> Option<T>,
    ) -> LiveRecords<T> {
        LiveRecords {
            view: self.clone(),
            prefix,
            position: Position::Before(start),
            parse,
        }
    }

    /// For each node, the runs of which it has no sound copy, leaving out those `checked` already.
    pub fn unsound_runs(&self, access: Access, checked: &[RunInfo]) -> PerNode<Vec<RunInfo>> {
        if self.head.commit().runs.is_empty() {
            return PerNode::default();
        }
        let unsound_on = |member: &Member| {
            let is_bad = |run: &RunInfo| !is_sound(member, run, access);
            let runs = self.head.commit().runs.iter().copied();
            let unsound = runs.filter(|run| !checked.contains(run) && is_bad(run));
            (member.id, unsound.collect())
        };
        let workers = &self.cluster.nodes.workers;
        workers
            .wait_for(&self.cluster.members, unsound_on)
            .into_iter()
            .collect()
    }
}

type Entries = LiveRecords<Entry>;

/// The live records whose keys have one prefix, parsed. An error ends them.
pub(in crate::store) struct LiveRecords<T> {
    view: View,
    prefix: Vec<u8>,
    position: Position,
    parse: fn(&Record) -> Option<T>,
}

enum Position {
    Before(Vec<u8>),
    Within(Records),
    End,
}

impl<T> LiveRecords<T> {
    fn advance(&mut self) -> Result<Option<T>> {
        let view = &self.view;
        let mut records = match std::mem::replace(&mut self.position, Position::End) {
            Position::Before(key) => Records::starting_at(view.layers(), &view.runs, &key)?,
            Position::Within(records) => records,
            Position::End => return Ok(None),
        };
        while let Some(record) = records.next()?
            && record.key().starts_with(&self.prefix)
        {
            if !record.value().is_empty() {
                let parsed = (self.parse)(&record).ok_or_else(|| view.cluster.catalog_lost())?;
                self.position = Position::Within(records);
                return Ok(Some(parsed));
            }
        }
        Ok(None)
    }
}

impl<T> Iterator for LiveRecords<T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}
