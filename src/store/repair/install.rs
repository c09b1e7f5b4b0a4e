//! The end of a repair for many extents at once: sync, give new shards their names under the lock,
//! sync, and only then count them.

use std::io::{self, ErrorKind};
use std::sync::Mutex;

use super::job::Repairer;
use crate::code::{Fallback, NodeId};
use crate::node::{Node, NodeKind};
use crate::shard::{ExtentId, FileName, Role};
use crate::store::catalog::{File, Standing, delete};
use crate::store::cluster::{Cluster, Member, read_header};
use crate::store::error::Result;
use crate::store::progress::Meter;
use crate::sync::Unpoisoned;

/// The most extents that get their names under one hold of the lock: on disks, and on remote nodes.
const NAMED_AT_ONCE: usize = 512;
const NAMED_AT_ONCE_REMOTELY: usize = 128;

/// An extent whose shards are written, but not yet durable.
pub(super) struct Mended {
    pub extent: ExtentId,
    /// The objects in it. `None` if no commit at hand names it.
    pub objects: Option<u64>,
    pub shards: Vec<MendedShard>,
}

pub(super) struct MendedShard {
    pub node: NodeId,
    pub work: Work,
    /// The file that it is in, which is to be renamed if it is staged on a disk.
    pub role: Role,
    pub bytes_written: u64,
    pub bad_packets: u64,
}

impl MendedShard {
    /// One that is whole, and only lacks its name.
    pub fn renamed(node: NodeId) -> Self {
        Self {
            node,
            work: Work::Healed,
            role: Role::Staged,
            bytes_written: 0,
            bad_packets: 0,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Work {
    Healed,
    Rebuilt(Option<Fallback>),
}

/// Work that waits for a sync until enough of it has gathered.
#[derive(Default)]
pub(super) struct Backlog(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    extents: Vec<Mended>,
    bytes: u64,
}

impl Backlog {
    const EXTENTS: usize = 4096;
    /// A repair that is killed does as much again. Long shards go to the disks as they are written,
    /// so other writers' syncs do not wait for all of it.
    const BYTES: u64 = 512 << 20;

    /// Returns all that waits, if it is now enough.
    pub fn push(&self, mended: Mended) -> Option<Vec<Mended>> {
        let mut waiting = self.0.unpoisoned();
        for shard in &mended.shards {
            waiting.bytes += shard.bytes_written;
        }
        waiting.extents.push(mended);
        let is_due = waiting.extents.len() >= Self::EXTENTS || waiting.bytes >= Self::BYTES;
        is_due.then(|| std::mem::take(&mut *waiting).extents)
    }

    pub fn take(&self) -> Vec<Mended> {
        std::mem::take(&mut *self.0.unpoisoned()).extents
    }
}

impl Repairer<'_> {
    pub fn install(&self, mut extents: Vec<Mended>) -> Result<()> {
        if extents.is_empty() {
            return Ok(());
        }
        let cluster = &self.view.cluster;
        cluster.sync();
        let is_remote = cluster.nodes.workers.is_remote();
        let at_once = if is_remote {
            NAMED_AT_ONCE_REMOTELY
        } else {
            NAMED_AT_ONCE
        };
        for some in extents.chunks_mut(at_once) {
            self.name_shards(some)?;
        }
        cluster.sync();
        for mended in &extents {
            self.add_to_report(mended);
        }
        Ok(())
    }

    /// Takes out of `extents` the shards that get no name. No lock was held while they were written,
    /// so their extents may have been retired, and their nodes rebuilt or replaced.
    fn name_shards(&self, extents: &mut [Mended]) -> Result<()> {
        // A repair that is told to stop keeps what it has finished.
        let session = self.job.session(&Meter::default())?;
        let view = session.view();
        let present: &Cluster = session.cluster();
        for member in self.targets() {
            let now = present.member(member.id);
            if now.writable().is_none() {
                member.leave_out(&now.status().detail);
            } else if present.has_redrawn(&self.view.cluster, member.id) {
                member.leave_out("was rebuilt by another process meanwhile; run `repair` again");
            }
        }
        // These files are this repair's own, so no other commit can have a use for them.
        let evidence = view.evidence(true);
        let is_retired = |mended: &Mended| {
            mended.objects.is_some() && matches!(view.extent(mended.extent), Ok(None))
        };
        for mended in extents.iter_mut().filter(|mended| is_retired(mended)) {
            for shard in std::mem::take(&mut mended.shards) {
                let file = File::OfExtent(mended.extent.file(shard.role), Standing::Retired);
                delete(present.member(shard.node), [file], &evidence);
            }
        }
        for Mended { extent, shards, .. } in extents.iter_mut() {
            // The next repair clears away a shard for a node that the extent has left.
            if let Ok(Some(placement)) = view.placement(*extent) {
                shards.retain(|shard| placement.has(shard.node));
            }
        }
        let workers = &present.nodes.workers;
        for some in extents.chunks_mut(workers.width()) {
            workers.ask(some, |Mended { extent, shards, .. }| {
                shards.retain(|shard| self.name(present, *extent, shard));
            });
        }
        Ok(())
    }

    /// Renames a shard if it is staged on a disk. Returns whether it now has its name.
    fn name(&self, present: &Cluster, extent: ExtentId, shard: &MendedShard) -> bool {
        let member = self.view.cluster.member(shard.node);
        if shard.role != Role::Staged || member.kind() == NodeKind::Bucket {
            return true;
        }
        let is_rebuilt = matches!(shard.work, Work::Rebuilt(_));
        if is_rebuilt && !is_whole_file(present.member(shard.node), extent.file(Role::Staged)) {
            let why = "has lost a shard that was being rebuilt; run `repair` again";
            self.job.leave_unfinished(member, why);
            if let Some(node) = member.permitted() {
                let _ = node.remove(&extent.file(Role::Staged).to_string());
            }
            return false;
        }
        member.write(|node| name_shard(node, extent)).is_some()
    }

    /// Counts the shards of `mended` whose nodes are still targets.
    pub fn add_to_report(&self, mended: &Mended) {
        let durable = mended
            .shards
            .iter()
            .filter(|shard| self.is_target(shard.node));
        let mut tally = self.job.tally();
        for shard in durable {
            let objects = mended.objects.unwrap_or(0);
            tally.repaired.insert(mended.extent, objects);
            *tally.healed.entry(shard.node).or_default() += shard.bad_packets;
            tally.report.bytes_written += shard.bytes_written;
            let node = tally.node(shard.node);
            match shard.work {
                Work::Healed => {
                    node.shards_mended += 1;
                    node.packets_healed += shard.bad_packets;
                }
                Work::Rebuilt(fallback) => {
                    node.shards_rebuilt += 1;
                    node.fallback = node.fallback.or(fallback);
                }
            }
        }
    }
}

/// Whether a new shard is still there. A repair of release 0.2 knows of no claims, and may have removed
/// the file, or begun it again and been killed. A shard's first metadata is written last.
pub(in crate::store) fn is_whole_file(member: &Member, file: FileName) -> bool {
    let name = file.to_string();
    let Some(Ok(file)) = member.readable().map(|node| node.open(&name)) else {
        return false;
    };
    let read = read_header(&*file);
    let Ok(header) = read.header else {
        return false;
    };
    read.from_head && header.geometry.shard_bytes() == file.size()
}

/// Gives a staged shard its name, on a node that can rename.
pub(super) fn name_shard(node: &dyn Node, extent: ExtentId) -> io::Result<()> {
    if node.kind() == NodeKind::Bucket {
        return Ok(());
    }
    let staged = extent.file(Role::Staged).to_string();
    let shard = extent.file(Role::Shard).to_string();
    match node.rename(&staged, &shard) {
        // A writer has retired the extent.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
