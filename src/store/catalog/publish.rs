//! Writing the catalog's files to the nodes: new runs, and copies of those that a node lacks.

use std::io;
use std::sync::Arc;

use super::records::{Layer, Records};
use super::view::View;
use crate::code::NodeId;
use crate::node::{Node, NodeWriter, WriteHint};
use crate::shard::{CatalogFile, Commit, RunBuilder, RunInfo, Version};
use crate::store::cluster::{Cluster, Member, replace_file, with_reserve, write_file};
use crate::store::error::{Error, Result};

/// A commit keeps this many bytes of records itself. It then comes with a remote node's first answer.
const MOST_RECENT: usize = 2048;
/// A run is merged into a newer one that is at least this fraction of its size.
const MERGE_RATIO: u64 = 3;
/// A merge of this size fits in a disk's reserve.
const SMALL_MERGE: u64 = 32 << 10;
/// A longer run is written in pieces of this size.
const CHUNK: usize = 1 << 20;

/// Writes small files to every writable node.
#[derive(Clone, Copy)]
pub(super) struct Publisher<'a> {
    pub cluster: &'a Cluster,
    /// Whether a full disk gives up its reserve, which is only for commits that add no content.
    pub may_use_reserve: bool,
}

impl Publisher<'_> {
    pub fn write(self, file: CatalogFile, bytes: &[u8]) {
        let name = file.to_string();
        self.cluster
            .write_all(|_, node| match self.may_use_reserve {
                true => with_reserve(node, || write_file(node, &name, bytes)),
                false => write_file(node, &name, bytes),
            });
    }

    /// Moves the recent records of `commit` into a run if they are many, merged with the runs that
    /// are not much larger.
    pub fn flush(self, base: &View, commit: &mut Commit) -> Result<()> {
        let merged = self.runs_to_merge(commit);
        let is_whole_merge = merged > 0 && merged == commit.runs.len() && is_mostly_dead(commit);
        if commit.recent.as_bytes().len() <= MOST_RECENT && !is_whole_merge {
            return Ok(());
        }
        match self.merge(base, commit, merged) {
            // A block that is lost must not stop the writes that do not need it.
            Err(Error::CatalogLost { .. }) if commit.runs.len() < Commit::MAX_RUNS => {
                self.merge(base, commit, 0)
            }
            outcome => outcome,
        }
    }

    fn runs_to_merge(self, commit: &Commit) -> usize {
        let (mut count, mut size) = (0, commit.recent.as_bytes().len() as u64);
        let (all, mut room) = (is_mostly_dead(commit), None);
        for run in &commit.runs {
            let must = commit.runs.len() - count >= Commit::MAX_RUNS;
            let is_due = all || run.size <= size.saturating_mul(MERGE_RATIO);
            let merged = size.saturating_add(run.size);
            let mut fits =
                || merged <= SMALL_MERGE || merged < *room.get_or_insert_with(|| self.room());
            if !(must || (is_due && fits())) {
                break;
            }
            (count, size) = (count + 1, merged);
        }
        count
    }

    /// The size of a run that leaves free space on every node.
    fn room(self) -> u64 {
        let free = self
            .cluster
            .nodes
            .workers
            .ask(self.cluster.writable(), |member| {
                member.readable()?.storage().ok()?.free_bytes
            });
        free.into_iter().flatten().min().unwrap_or(u64::MAX) / 2
    }

    fn merge(self, base: &View, commit: &mut Commit, count: usize) -> Result<()> {
        let recent = Layer::Recent(Arc::clone(&commit.recent));
        let runs = commit.runs[..count].iter().copied().map(Layer::Run);
        let mut records = Records::starting_at([recent].into_iter().chain(runs), &base.runs, &[])?;
        let is_oldest = count == commit.runs.len();
        let file = CatalogFile::Run(commit.id);
        let mut builder = RunBuilder::new(commit.store, commit.id);
        let mut run_writer = None;
        while let Some(record) = records.next()? {
            if !(is_oldest && record.value().is_empty()) {
                builder.push(record.key(), record.value());
            }
            if builder.output.len() >= CHUNK {
                let run_writer =
                    run_writer.get_or_insert_with(|| RunWriter::create(self.cluster, file));
                run_writer.append(&std::mem::take(&mut builder.output));
            }
        }
        let run = builder.finish();
        match run_writer {
            Some(run_writer) => run_writer.finish(&builder.output),
            None if run.is_some() => self.write(file, &builder.output),
            None => {}
        }
        commit.runs.splice(..count, run);
        commit.recent = Arc::default();
        Ok(())
    }
}

/// Whether most records in the runs have been replaced or deleted.
fn is_mostly_dead(commit: &Commit) -> bool {
    let stored = commit.runs.iter().map(|run| run.records).sum::<u64>();
    stored / 2 > commit.objects.saturating_add(commit.extents)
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
        self.cluster
            .nodes
            .workers
            .ask(&self.writers, |(member, writer)| {
                member.write(|_| writer.write_at(self.size, bytes))
            });
        self.size += bytes.len() as u64;
    }

    fn finish(mut self, last: &[u8]) {
        self.append(last);
        self.cluster
            .nodes
            .workers
            .ask(self.writers, |(member, writer)| {
                member.write(|_| writer.finish(self.size))
            });
    }
}

/// Gives a node a sound copy of a run, in one step. The caller syncs that step.
pub(super) fn copy_run(view: &View, node: &dyn Node, run: &RunInfo) -> io::Result<()> {
    let names = [CatalogFile::Staged(run.id), CatalogFile::Run(run.id)].map(|f| f.to_string());
    let durable = view.cluster.nodes.options.sync;
    replace_file(node, [&names[0], &names[1]], durable, |name| {
        let writer = node.create(name, WriteHint::sized(run.size, false))?;
        let (mut written, mut chunk) = (0, Vec::new());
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
    let (head, durable) = (&*view.head, view.cluster.nodes.options.sync);
    let (holding, commit) = (head.holding(node), &*head.commit);
    view.cluster.member(node).write(|disk| {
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
                copy_run(view, disk, run)?;
            }
        }
        if commit.id != Version::default() && !holding.has_commit(commit.id) {
            let files = [
                CatalogFile::Staged(commit.id),
                CatalogFile::Commit(commit.id),
            ];
            let names = files.map(|file| file.to_string());
            sync()?;
            let write = |name: &str| write_file(disk, name, &commit.to_bytes());
            replace_file(disk, [&names[0], &names[1]], durable, write)?;
        }
        if head.diverged.contains(&node) {
            sync()?;
            let foreign = head
                .leftovers(node)
                .filter(|f| !matches!(f, CatalogFile::Intent(_)));
            disk.remove_all(&Vec::from_iter(foreign.map(|file| file.to_string())))?;
        }
        sync()
    });
}
