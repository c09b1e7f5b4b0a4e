//! Writing the catalog's files to the nodes: new runs, and copies of those that a node lacks.

use std::io;
use std::sync::Arc;

use super::deletion::{File, delete};
use super::records::{Layer, Records};
use super::state::Catalog;
use super::view::View;
use crate::code::NodeId;
use crate::node::{Node, NodeKind, NodeWriter, WriteHint};
use crate::shard::{CatalogFile, Commit, RunBuilder, RunInfo, Version};
use crate::store::cluster::{
    COMMIT_ROOM, Cluster, Member, extra_reserve, give_up_reserve, keep_reserve, replace_file,
    reserved_bytes, with_reserve, write_file,
};
use crate::store::error::{Error, Result};
use crate::sync::Unpoisoned;

/// A commit keeps this many bytes of records itself. It then comes with a remote node's first answer.
const MOST_RECENT: usize = 2048;
/// A run is merged into a newer one that is at least this fraction of its size.
const MERGE_RATIO: u64 = 3;
/// A merge of this size fits in a disk's reserve.
const SMALL_MERGE: u64 = 32 << 10;
/// A longer run is written in pieces of this size.
const CHUNK: usize = 1 << 20;

/// The room that a commit may take on a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allowance {
    /// Only what is free, since it adds content.
    Free,
    /// The reserve too. Once it is made, it gives back `freed` bytes on each node.
    Reserve { freed: u64 },
}

/// Writes the files of one commit to every writable node.
pub(super) struct Publisher<'a> {
    catalog: &'a Catalog,
    base: &'a View,
    cluster: &'a Cluster,
    allowance: Allowance,
}

/// A node that can be full.
struct Space<'a> {
    member: &'a Member,
    free: u64,
}

impl Space<'_> {
    /// Whether it has this many bytes once its reserve is given up.
    fn has(&self, bytes: u64) -> bool {
        let reserved = || self.member.readable().map_or(0, reserved_bytes);
        self.free >= bytes || self.free.saturating_add(reserved()) >= bytes
    }

    /// Gives up the reserve if fewer than `bytes` are free.
    fn make(&self, bytes: u64) {
        if let Some(node) = self.member.writable()
            && self.free < bytes
            && let Err(error) = give_up_reserve(node)
        {
            self.member.fail_write(error);
        }
    }
}

impl<'a> Publisher<'a> {
    pub fn new(catalog: &'a Catalog, base: &'a View, allowance: Allowance) -> Self {
        let cluster = &base.cluster;
        Self {
            catalog,
            base,
            cluster,
            allowance,
        }
    }

    pub fn write(&self, file: CatalogFile, bytes: &[u8]) {
        let name = file.to_string();
        self.cluster
            .write_all(|_, node| self.within_allowance(node, || write_file(node, &name, bytes)));
    }

    fn within_allowance(
        &self,
        node: &dyn Node,
        write: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        match self.allowance {
            Allowance::Free => write(),
            Allowance::Reserve { .. } => with_reserve(node, write),
        }
    }

    /// Before content is added: makes the reserves large enough to delete it again.
    pub fn grow_reserves(&self, commit: &Commit) {
        if self.allowance != Allowance::Free {
            return;
        }
        let extra = extra_reserve(commit.catalog_bytes());
        let last_given = self.catalog.extra_reserve.unpoisoned().replace(extra);
        // Another process may have used them. To look costs a round trip on a remote node.
        let is_in_doubt = last_given != Some(extra) || self.base.head.has_cut_off_writes();
        let is_due = |member: &&Member| {
            is_in_doubt
                || member.kind() == NodeKind::Disk
                || !self.base.head.is_up_to_date(member.id)
        };
        let due = self.cluster.writable().filter(is_due);
        let extra = (extra > 0).then_some(extra);
        self.cluster.nodes.workers.ask(due, |member| {
            if let Some(node) = member.writable() {
                keep_reserve(node, extra);
            }
        });
    }

    /// Restores the reserves that a commit may have used, to the size that the `current` one needs.
    pub fn refill_reserves(&self, current: &Commit) {
        if self.allowance == Allowance::Free || current.id == Version::default() {
            return;
        }
        let extra = extra_reserve(current.catalog_bytes());
        let had_extra = extra_reserve(self.base.head.commit().catalog_bytes()) > 0;
        *self.catalog.extra_reserve.unpoisoned() = Some(extra);
        let members = self.cluster.members.iter();
        let usable = members.filter(|member| member.is_in_service() || member.is_full());
        let extra = (had_extra || extra > 0).then_some(extra);
        self.cluster.nodes.workers.ask(usable, |member| {
            if let Some(node) = member.permitted() {
                keep_reserve(node, extra);
            }
        });
    }

    /// Gives every node the runs of `commit`, after moving its records into one if they are many.
    pub fn write_runs(&self, commit: &mut Commit) -> Result<()> {
        self.flush(commit)?;
        self.cluster.write_all(|member, node| {
            let holding = self.base.head.holding(member.id);
            let mut lacking = commit
                .runs
                .iter()
                .filter(|run| run.id != commit.id && !holding.has_run(run.id));
            lacking
                .try_for_each(|run| self.within_allowance(node, || copy_run(self.base, node, run)))
        });
        Ok(())
    }

    /// Moves the recent records of `commit` into a run if they are many, merged with the runs that
    /// are not much larger.
    fn flush(&self, commit: &mut Commit) -> Result<()> {
        let mut merged = self.runs_to_merge(commit);
        let is_whole_merge = merged > 0 && merged == commit.runs.len() && is_mostly_dead(commit);
        if commit.recent.as_bytes().len() <= MOST_RECENT && !is_whole_merge {
            return Ok(());
        }
        if let Allowance::Reserve { freed } = self.allowance
            && self.make_room(commit, freed)
        {
            merged = commit.runs.len();
        }
        match self.merge(commit, merged) {
            // A block that is lost must not stop the writes that do not need it.
            Err(Error::CatalogLost { .. }) if commit.runs.len() < Commit::MAX_RUNS => {
                self.merge(commit, 0)
            }
            outcome => outcome,
        }
    }

    /// Sees to it that deletes never use up the room that later deletes need. Returns whether all
    /// runs are to be merged, which is how a delete gives back room on a full disk.
    fn make_room(&self, commit: &Commit, freed: u64) -> bool {
        const FOR_COMMIT: u64 = COMMIT_ROOM / 4;
        let growth = commit.recent.as_bytes().len() as u64;
        let spaces = self.spaces();
        let for_growth = growth + FOR_COMMIT;
        let for_later_merge = commit
            .catalog_bytes()
            .saturating_add(for_growth + FOR_COMMIT);
        let is_short =
            |space: &Space<'_>| space.free < growth + COMMIT_ROOM && !space.has(for_later_merge);
        let can_grow = |space: &Space<'_>| freed >= growth || space.has(growth + COMMIT_ROOM);

        if spaces.iter().any(is_short)
            && let Ok(size) = self.merged_size(commit)
        {
            let for_merge = size.saturating_add(FOR_COMMIT);
            let gains_by_merge = |space: &Space<'_>| is_short(space) && space.has(for_merge);
            let loses_by_merge = |space: &Space<'_>| !space.has(for_merge) && can_grow(space);
            if spaces.iter().any(gains_by_merge) && !spaces.iter().any(loses_by_merge) {
                for space in &spaces {
                    space.make(for_merge);
                }
                return true;
            }
        }
        for space in &spaces {
            if can_grow(space) || !is_short(space) {
                space.make(for_growth);
            } else {
                let cause = "what is left of its reserve is kept for deleting a large object";
                let full = io::Error::new(io::ErrorKind::StorageFull, cause);
                space.member.fail_write(full);
            }
        }
        false
    }

    fn spaces(&self) -> Vec<Space<'a>> {
        let workers = &self.cluster.nodes.workers;
        let spaces = workers.ask(self.cluster.writable(), |member| {
            let free = member.free_bytes()?;
            Some(Space { member, free })
        });
        spaces.into_iter().flatten().collect()
    }

    /// How many of the newest runs are to be merged with the recent records.
    fn runs_to_merge(&self, commit: &Commit) -> usize {
        let are_all_due = is_mostly_dead(commit);
        let mut count = 0;
        let mut size = commit.recent.as_bytes().len() as u64;
        // The nodes are asked for their room at most once, and only for a large merge.
        let mut largest = None;
        let mut fits = |size: u64| {
            size <= SMALL_MERGE || size < *largest.get_or_insert_with(|| self.largest_merge())
        };
        for run in &commit.runs {
            let has_too_many = commit.runs.len() - count >= Commit::MAX_RUNS;
            let is_due = are_all_due || run.size <= size.saturating_mul(MERGE_RATIO);
            let merged_size = size.saturating_add(run.size);
            let is_merged = has_too_many || (is_due && fits(merged_size));
            if !is_merged {
                break;
            }
            count += 1;
            size = merged_size;
        }
        count
    }

    /// The size of a run that leaves free space on every node.
    fn largest_merge(&self) -> u64 {
        let least_free = self.spaces().iter().map(|space| space.free).min();
        least_free.unwrap_or(u64::MAX) / 2
    }

    /// The size of the one run that would hold all of `commit`.
    fn merged_size(&self, commit: &Commit) -> Result<u64> {
        let (run, _) = self.build_run(commit, commit.runs.len(), drop)?;
        Ok(run.map_or(0, |run| run.size))
    }

    /// Replaces the recent records and the newest `count` runs with one run.
    fn merge(&self, commit: &mut Commit, count: usize) -> Result<()> {
        let file = CatalogFile::Run(commit.id);
        let mut run_writer = None;
        let (run, rest) = self.build_run(commit, count, |chunk| {
            let run_writer =
                run_writer.get_or_insert_with(|| RunWriter::create(self.cluster, file));
            run_writer.append(&chunk);
        })?;
        match run_writer {
            Some(run_writer) => run_writer.finish(&rest),
            None if run.is_some() => self.write(file, &rest),
            None => {}
        }
        commit.runs.splice(..count, run);
        commit.recent = Arc::default();
        Ok(())
    }

    /// Builds one run of the recent records and the newest `count` runs, and hands its bytes to `take`
    /// in chunks. Returns the run, unless it is empty, and its last bytes, which `take` has not had.
    fn build_run(
        &self,
        commit: &Commit,
        count: usize,
        mut take: impl FnMut(Vec<u8>),
    ) -> Result<(Option<RunInfo>, Vec<u8>)> {
        let layers = Layer::newest_first(&commit.recent, &commit.runs[..count]);
        let mut records = Records::starting_at(layers, &self.base.runs, &[])?;
        let is_oldest = count == commit.runs.len();
        let mut builder = RunBuilder::new(commit.store, commit.id);
        while let Some(record) = records.next()? {
            let is_needless_delete = is_oldest && record.value().is_empty();
            if !is_needless_delete {
                builder.push(record.key(), record.value());
            }
            if builder.output.len() >= CHUNK {
                take(std::mem::take(&mut builder.output));
            }
        }
        Ok((builder.finish(), builder.output))
    }
}

/// Whether each node has room for a commit's own files, as far as it can tell.
pub(super) fn has_room_to_commit(cluster: &Cluster) -> bool {
    let workers = &cluster.nodes.workers;
    let free_bytes = workers.ask(cluster.writable(), Member::free_bytes);
    free_bytes
        .into_iter()
        .flatten()
        .all(|free| free >= COMMIT_ROOM)
}

/// Whether most records in the runs have been replaced or deleted.
fn is_mostly_dead(commit: &Commit) -> bool {
    let stored = commit.runs.iter().map(|run| run.records).sum::<u64>();
    let live = [commit.objects, commit.history.versions, commit.extents];
    stored / 2 > live.into_iter().fold(0, u64::saturating_add)
}

/// One long file, written to every writable node as it is made.
struct RunWriter<'a> {
    cluster: &'a Cluster,
    writers: Vec<(&'a Member, Box<dyn NodeWriter>)>,
    size: u64,
}

impl<'a> RunWriter<'a> {
    fn create(cluster: &'a Cluster, file: CatalogFile) -> Self {
        let writers = cluster.nodes.workers.ask(cluster.writable(), |member| {
            let writer = member.write(|node| node.create(&file.to_string(), WriteHint::default()));
            writer.map(|writer| (member, writer))
        });
        Self {
            cluster,
            writers: writers.into_iter().flatten().collect(),
            size: 0,
        }
    }

    fn append(&mut self, bytes: &[u8]) {
        let workers = &self.cluster.nodes.workers;
        workers.ask(&self.writers, |(member, writer)| {
            member.write(|_| writer.write_at(self.size, bytes))
        });
        self.size += bytes.len() as u64;
    }

    fn finish(mut self, last: &[u8]) {
        self.append(last);
        let workers = &self.cluster.nodes.workers;
        workers.ask(self.writers, |(member, writer)| {
            member.write(|_| writer.finish(self.size))
        });
    }
}

/// Gives a node a sound copy of a run, in one step. The caller syncs that step.
fn copy_run(view: &View, node: &dyn Node, run: &RunInfo) -> io::Result<()> {
    let staged = CatalogFile::Staged(run.id).to_string();
    let target = CatalogFile::Run(run.id).to_string();
    let durable = view.cluster.nodes.options.sync;
    replace_file(node, &staged, &target, durable, |name| {
        let writer = node.create(name, WriteHint::sized(run.size, false))?;
        let mut written = 0;
        let mut chunk = Vec::new();
        while written < run.size {
            let block = view.runs.stored_block(run.id, written + chunk.len() as u64);
            chunk.extend(block.map_err(io::Error::other)?);
            let end = written + chunk.len() as u64;
            if end > run.size {
                return Err(io::Error::other(view.cluster.catalog_lost()));
            }
            if chunk.len() >= CHUNK || end == run.size {
                writer.write_at(written, &std::mem::take(&mut chunk))?;
                written = end;
            }
        }
        writer.finish(run.size)
    })
}

/// Brings one node to the current commit without making a new one, which would take a quorum. Of
/// its runs, the `unsound` ones are copied afresh. It also learns of the writes that are pending.
pub(in crate::store) fn copy_catalog(view: &View, node: NodeId, unsound: &[RunInfo]) {
    let head = &*view.head;
    let commit = &**head.commit();
    let holding = head.holding(node);
    let durable = view.cluster.nodes.options.sync;
    let member = view.cluster.member(node);
    member.write(|disk| {
        let sync = || if durable { disk.sync() } else { Ok(()) };
        for id in head.pending() {
            // Passing on the name of a clone's commit would make that a true one.
            let is_void = head.would_be_void(&view.cluster, id);
            if !is_void && !holding.has(CatalogFile::Intent(id)) {
                write_file(disk, &CatalogFile::Intent(id).to_string(), &[])?;
            }
        }
        for run in &commit.runs {
            if !holding.has_run(run.id) || unsound.contains(run) {
                with_reserve(disk, || copy_run(view, disk, run))?;
            }
        }
        if commit.id != Version::default() && !holding.has_commit(commit.id) {
            let staged = CatalogFile::Staged(commit.id).to_string();
            let target = CatalogFile::Commit(commit.id).to_string();
            sync()?;
            let write =
                |name: &str| with_reserve(disk, || write_file(disk, name, &commit.to_bytes()));
            replace_file(disk, &staged, &target, durable, write)?;
        }
        if head.has_diverged(node) {
            sync()?;
            let files = holding.files.iter().copied().map(File::OfClone);
            delete(member, files, &view.evidence(false));
        }
        sync()
    });
}
