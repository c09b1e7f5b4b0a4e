//! The commit protocol: make durable all that a commit names, commit, and only then drop what it
//! replaces. `docs/reliability.md` says why each step is safe to be cut off at.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use super::edits::Edits;
use super::format1::{NAMELESS, is_nameless};
use super::head::{Basis, Head};
use super::holding::Holding;
use super::publish::{Publisher, copy_run};
use super::state::{Catalog, Turn};
use super::view::View;
use crate::node::Node;
use crate::shard::{
    CatalogFile, Commit, Entry, ExtentId, ExtentRecord, FORMAT, Marker, Name, Role, Version,
};
use crate::store::cluster::config::Config;
use crate::store::cluster::{Cluster, Member, keep_reserve};
use crate::store::error::{Error, Result};
use crate::store::extent::Draft;
use crate::store::status::NodeStatus;
use crate::sync::Unpoisoned;

/// The commit that a session builds on, and the count of changes when it was current.
pub(super) struct Base {
    pub view: View,
    pub changes: u64,
}

/// What a commit came to.
#[derive(Default)]
pub(in crate::store) struct Outcome {
    /// The nodes that did not get it.
    pub missed: Vec<NodeStatus>,
    /// The packs that it left over half dead.
    pub mostly_dead: Vec<ExtentId>,
    pub files_removed: usize,
}

/// Changes to the catalog that take effect together or not at all.
pub(in crate::store) struct Transaction<'a> {
    catalog: &'a Catalog,
    turn: MutexGuard<'a, Turn>,
    session_base: &'a Mutex<Base>,
    base: View,
    edits: Edits,
    drafts: Vec<Draft>,
    doubtful: Range<u64>,
    moves_content: bool,
    is_rebuilt: bool,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(
        catalog: &'a Catalog,
        turn: MutexGuard<'a, Turn>,
        base: &'a Mutex<Base>,
    ) -> Self {
        let view = base.unpoisoned().view.clone();
        Self {
            catalog,
            turn,
            session_base: base,
            doubtful: view.head.commit.doubtful.clone(),
            base: view,
            edits: Edits::default(),
            drafts: Vec::new(),
            moves_content: false,
            is_rebuilt: false,
        }
    }

    /// The current commit, without these changes.
    pub fn base(&self) -> &View {
        &self.base
    }

    pub fn is_empty(&self) -> bool {
        self.edits.objects.is_empty() && self.edits.extents.is_empty()
    }

    /// An object as these changes leave it.
    pub fn entry(&self, name: &Name) -> Result<Option<Entry>> {
        match self.edits.objects.get(name) {
            Some((entry, _)) => Ok(entry.clone()),
            None => self.base.entry(name),
        }
    }

    /// Takes in a new extent. It is retired at once unless some entry gets a piece of it.
    pub fn add_extent(&mut self, draft: Draft, record: ExtentRecord) {
        self.edits.extents.insert(draft.extent, (record, false));
        self.drafts.push(draft);
    }

    /// Notes how long a pack has come to be, which was taken in before it was filled.
    pub fn set_length(&mut self, extent: ExtentId, length: u64) {
        if let Some((record, _)) = self.edits.extents.get_mut(&extent) {
            record.length = length;
        }
    }

    /// Notes whether some of an extent is beyond recovery, so that nobody takes it for stored.
    pub fn set_lost(&mut self, extent: ExtentId, lost: bool) -> Result<()> {
        if let Some(record) = self
            .base
            .extent(extent)?
            .filter(|record| record.lost != lost)
        {
            (self.edits.extents).insert(extent, (ExtentRecord { lost, ..record }, true));
        }
        Ok(())
    }

    /// Gives a name a new entry, or none. `old` is what [`entry`](Self::entry) gave for it.
    pub fn replace(&mut self, name: &Name, old: Option<&Entry>, new: Option<Entry>) -> Result<()> {
        for piece in old.into_iter().chain(&new).flat_map(|entry| &entry.pieces) {
            if !self.edits.extents.contains_key(&piece.extent)
                && let Some(record) = self.base.extent(piece.extent)?
            {
                self.edits.extents.insert(piece.extent, (record, true));
            }
        }
        self.edits.replace(name, old, new);
        Ok(())
    }

    /// Says that commits with these counters may have been lost, so that their extents are kept.
    pub fn doubt(&mut self, counters: Range<u64>) {
        self.doubtful = match self.doubtful.is_empty() {
            true => counters,
            false => self.doubtful.start.min(counters.start)..self.doubtful.end.max(counters.end),
        };
    }

    /// Builds on `commit`, which is only in memory, in place of the stored catalog.
    pub fn start_from(&mut self, commit: Commit) {
        (self.doubtful, self.is_rebuilt) = (commit.doubtful.clone(), true);
        let head = Arc::make_mut(&mut self.base.head);
        head.commit = Arc::new(Commit {
            id: head.commit.id,
            ..commit
        });
    }

    /// Says that objects which were safe are being moved. That must reach every node, and is synced
    /// even if the store's writes are not.
    pub fn moves_content(&mut self) {
        self.moves_content = true;
    }

    pub fn commit(self) -> Result<Outcome> {
        self.commit_beside(|| Ok(()))
    }

    /// Commits, and runs `write_extents` along with its first step.
    pub fn commit_beside(
        mut self,
        write_extents: impl FnOnce() -> Result<()> + Send,
    ) -> Result<Outcome> {
        let cluster = &*Arc::clone(&self.base.cluster);
        cluster.check_quorum(false)?;
        if self.would_lose_a_name() {
            return Err(Error::needs_all(cluster.missed()));
        }
        let publisher = Publisher {
            cluster,
            may_use_reserve: self.drafts.is_empty(),
        };
        let mut commit = self.next_commit()?;
        self.turn.note_change(&[]);
        self.shut_out_format_1();
        if !publisher.may_use_reserve {
            self.keep_reserves();
        }

        let prepared = self.prepare(publisher, &mut commit, write_extents);
        if let Err(error) = prepared {
            self.withdraw(commit.id);
            return Err(error);
        }

        // Even one node's commit is current, so from here nothing may be taken back.
        self.drafts.iter_mut().for_each(Draft::keep);
        publisher.write(CatalogFile::Commit(commit.id), &commit.to_bytes());
        self.sync(Node::sync);
        cluster.write_markers(|member| -> Option<Marker> {
            (member.writable().is_some() && !member.is_migrated())
                .then(|| cluster.marker_for(member.id))
        });
        cluster.check_quorum(true)?;

        let files_removed = self.remove_replaced(&commit);
        if publisher.may_use_reserve {
            self.catalog.has_reserves.store(false, Relaxed);
            self.keep_reserves();
        }
        self.advance_session(commit);
        Ok(Outcome {
            missed: cluster.missed(),
            mostly_dead: self.edits.mostly_dead(),
            files_removed,
        })
    }

    /// Whether this would migrate an object whose name only a node that is away may still have.
    fn would_lose_a_name(&self) -> bool {
        let mut entries = self.base.entries(NAMELESS.as_bytes(), &[]).flatten();
        self.base.head.basis == Basis::Format1
            && !self.base.cluster.away().is_empty()
            && entries.any(|entry| is_nameless(&entry))
    }

    fn next_commit(&self) -> Result<Commit> {
        let (head, cluster) = (&*self.base.head, &*self.base.cluster);
        let id = self.catalog.drafts.next_version()?;
        let named = head.undiverged().flat_map(Holding::named);
        let mut earlier = head.commit.earlier.clone();
        earlier.extend(named.chain([head.commit.id]));
        earlier.retain(|&other| {
            (1..id.counter).contains(&other.counter) && !self.catalog.drafts.is_open(other)
        });
        earlier.sort_unstable();
        earlier.dedup();
        earlier.drain(..earlier.len().saturating_sub(Commit::MAX_EARLIER));

        let found = head.diverged.iter().filter_map(|&node| {
            let latest = head.holding(node).latest.as_ref();
            latest.map(|latest| (node, latest.id))
        });
        let mut diverged = Vec::from_iter(found.chain(head.commit.diverged.iter().copied()));
        let is_written = |node| cluster.writable().any(|member| member.id == node);
        diverged.retain(|&(node, _)| !is_written(node));
        diverged.sort_by_key(|&(node, _)| node);
        diverged.dedup_by_key(|&mut (node, _)| node);
        let may_have_strays =
            head.basis != Basis::Stored || self.is_rebuilt || self.follows_cut_off();
        Ok(Commit {
            id,
            cut_off: if may_have_strays {
                id.counter
            } else {
                head.commit.cut_off
            },
            synced: self.catalog.nodes.options.sync,
            doubtful: self.doubtful.clone(),
            earlier,
            diverged,
            ..self.edits.applied_to(&head.commit)
        })
    }

    /// Whether a write that never ended has left its intent.
    fn follows_cut_off(&self) -> bool {
        let mut intents = self.base.head.intents();
        intents.any(|id| !self.catalog.drafts.is_open(id))
    }

    /// The first step: the intent, the extents and the runs, all durable on a quorum.
    fn prepare(
        &self,
        publisher: Publisher<'_>,
        commit: &mut Commit,
        write_extents: impl FnOnce() -> Result<()> + Send,
    ) -> Result<()> {
        let (base, cluster) = (&self.base, &*self.base.cluster);
        let (workers, id) = (&cluster.nodes.workers, commit.id);
        let write_runs = || {
            publisher.flush(base, commit)?;
            cluster.write_all(|member, node| {
                let holding = base.head.holding(member.id);
                let mut lacking = commit
                    .runs
                    .iter()
                    .filter(|r| r.id != id && !holding.has_run(r.id));
                lacking.try_for_each(|run| copy_run(base, node, run))
            });
            Ok(())
        };
        let write_intent = || publisher.write(CatalogFile::Intent(id), &[]);
        let ((), (runs, extents)): ((), (Result<()>, _)) =
            workers.both(write_intent, || workers.both(write_runs, write_extents));
        runs.and(extents)?;
        // This commit relies on what earlier writers left: extents, and the markers of a migration.
        let may_be_unsynced = !base.head.commit.synced || self.follows_cut_off();
        self.sync(match commit.synced && may_be_unsynced {
            true => Node::sync_all,
            false => Node::sync,
        });
        if self.moves_content && !cluster.all_writable() {
            return Err(Error::needs_all(cluster.missed()));
        }
        cluster.check_quorum(false)
    }

    /// Removes what a commit that was never made has written.
    fn withdraw(&self, id: Version) {
        let cluster = &self.base.cluster;
        let shards = self
            .drafts
            .iter()
            .map(|draft| draft.extent.file(Role::Shard).to_string());
        // The intent is what tells a repair that the rest is litter.
        if cluster.discard(&Vec::from_iter(
            shards.chain([CatalogFile::Run(id).to_string()]),
        )) {
            cluster.discard(&[CatalogFile::Intent(id).to_string()]);
        }
    }

    /// The last step: earlier commits, their runs, the intents that they answer, and dead extents.
    fn remove_replaced(&self, commit: &Commit) -> usize {
        let (head, cluster) = (&*self.base.head, &*self.base.cluster);
        let roles = |extent: ExtentId| match extent.is_format_1() {
            true => &[Role::Shard, Role::Staged, Role::Commit][..],
            false => &[Role::Shard],
        };
        let retired = self.edits.retired();
        let shards = retired
            .iter()
            .flat_map(|&e| roles(e).iter().map(move |&r| e.file(r).to_string()));
        let shards = Vec::from_iter(shards);
        let is_replaced = |file: &&CatalogFile| match **file {
            CatalogFile::Run(id) => commit.runs.iter().all(|run| run.id != id),
            CatalogFile::Intent(id) => !self.catalog.drafts.is_open(id),
            CatalogFile::Commit(_) | CatalogFile::Staged(_) => true,
        };
        cluster.write_all(|member, node| {
            let replaced = head.holding(member.id).files.iter().filter(is_replaced);
            let own_intent = [CatalogFile::Intent(commit.id)];
            let files = replaced.chain(&own_intent).map(CatalogFile::to_string);
            node.remove_all(&Vec::from_iter(shards.iter().cloned().chain(files)))?;
            // A clone's commit that a power loss brought back could make its node diverge again.
            match commit.synced && head.diverged.contains(&member.id) {
                true => node.sync(),
                false => Ok(()),
            }
        });
        let leftovers = |member: &Member| head.leftovers(member.id).count();
        cluster
            .writable()
            .map(|member| leftovers(member) + retired.len())
            .sum()
    }

    fn sync(&self, sync: fn(&(dyn Node + 'static)) -> std::io::Result<()>) {
        if self.catalog.nodes.options.sync || self.moves_content {
            self.base.cluster.sync_with(sync);
        }
    }

    fn keep_reserves(&self) {
        if !self.catalog.has_reserves.swap(true, Relaxed) {
            self.base.cluster.write_all(|_, node| {
                keep_reserve(node);
                Ok(())
            });
        }
    }

    /// Before a migration. The markers keep earlier releases out too, but only those that reach one.
    fn shut_out_format_1(&self) {
        let nodes = &self.catalog.nodes;
        if let (Basis::Format1, Some(directory)) = (self.base.head.basis, &nodes.directory) {
            let _ = Config::raise_format(directory, nodes.options.sync);
        }
    }

    /// Lets the session go on from its own commit without reading it back.
    fn advance_session(&self, commit: Commit) {
        let (cluster, commit): (&Arc<Cluster>, _) = (&self.base.cluster, Arc::new(commit));
        if self.base.head.basis == Basis::Format1 {
            cluster.nodes.notify(format!(
                "migrated the store to format {FORMAT}, with no content copied; \
                 earlier releases of lrrc will refuse it"
            ));
        }
        let runs = commit.runs.iter().map(|run| CatalogFile::Run(run.id));
        let mut files = Vec::from_iter(runs.chain([CatalogFile::Commit(commit.id)]));
        files.sort_unstable();
        let mut head = Head {
            basis: Basis::Stored,
            witnesses: cluster.writable().map(|member| member.id).collect(),
            highest_counter: commit.id.counter,
            commit: Arc::clone(&commit),
            ..Head::clone(&self.base.head)
        };
        for node in &head.witnesses {
            head.holdings[node.index()] = Holding {
                files: files.clone(),
                latest: Some(Arc::clone(&commit)),
                false_name: None,
            };
        }
        head.diverged.retain(|node| !head.witnesses.contains(node));
        *self.session_base.unpoisoned() = Base {
            view: View::new(Arc::clone(cluster), Arc::new(head), &self.catalog.blocks),
            changes: self.turn.changes,
        };
    }
}
