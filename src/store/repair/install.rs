//! The end of a repair for many extents at once: sync, give new shards their names, sync, and only
//! then count them.

use std::io::{self, ErrorKind};
use std::sync::Mutex;

use super::job::Repairer;
use crate::code::{Fallback, NodeId};
use crate::node::Node;
use crate::shard::{ExtentId, Role};
use crate::store::error::Result;
use crate::sync::Unpoisoned;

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

#[derive(Clone, Copy)]
pub(super) enum Work {
    Healed,
    Rebuilt(Option<Fallback>),
}

/// Work that waits for a sync until enough of it has gathered.
#[derive(Default)]
pub(super) struct Backlog(Mutex<(Vec<Mended>, u64)>);

impl Backlog {
    const EXTENTS: usize = 4096;
    const BYTES: u64 = 1 << 30;

    /// Returns all that waits, if it is now enough.
    pub fn push(&self, mended: Mended) -> Option<Vec<Mended>> {
        let (waiting, bytes) = &mut *self.0.unpoisoned();
        *bytes += mended
            .shards
            .iter()
            .map(|shard| shard.bytes_written)
            .sum::<u64>();
        waiting.push(mended);
        if waiting.len() < Self::EXTENTS && *bytes < Self::BYTES {
            return None;
        }
        *bytes = 0;
        Some(std::mem::take(waiting))
    }

    pub fn take(&self) -> Vec<Mended> {
        std::mem::take(&mut *self.0.unpoisoned()).0
    }
}

impl Repairer<'_> {
    pub fn install(&self, mut extents: Vec<Mended>) -> Result<()> {
        let cluster = &self.view.cluster;
        if let Some(session) = self.session.filter(|_| !extents.is_empty()) {
            cluster.sync();
            // With the turn, so that no other thread retires an extent between the look and the rename.
            let turn = self.job.catalog.turn();
            let view = session.current(&turn)?;
            let is_retired =
                |m: &Mended| m.objects.is_some() && matches!(view.extent(m.extent), Ok(None));
            let (retired, live): (Vec<_>, Vec<_>) = extents.into_iter().partition(is_retired);
            cluster.nodes.workers.wait_for(self.targets(), |member| {
                let on_it = |mended: &'_ [Mended]| {
                    let all = mended
                        .iter()
                        .flat_map(|m| m.shards.iter().map(|s| (m.extent.file(s.role), s.node)));
                    Vec::from_iter(
                        all.filter(|&(_, node)| node == member.id)
                            .map(|(file, _)| file),
                    )
                };
                member.write(|node| {
                    on_it(&retired)
                        .iter()
                        .try_for_each(|file| node.remove(&file.to_string()))?;
                    let mut staged = on_it(&live)
                        .into_iter()
                        .filter(|file| file.role == Role::Staged);
                    staged.try_for_each(|file| name_shard(node, file.extent))
                })
            });
            drop(turn);
            cluster.sync();
            extents = live;
        }
        extents.iter().for_each(|mended| self.credit(mended));
        Ok(())
    }

    fn credit(&self, mended: &Mended) {
        let durable = mended
            .shards
            .iter()
            .filter(|shard| self.is_target(shard.node));
        let mut tally = self.job.tally();
        for shard in durable {
            tally
                .repaired
                .insert(mended.extent, mended.objects.unwrap_or(0));
            *tally.healed.entry(shard.node).or_default() += shard.bad_packets;
            tally.report.bytes_written += shard.bytes_written;
            let node = tally.report.nodes.entry(shard.node).or_default();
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

/// Gives a staged shard its name, on a node that can rename.
pub(super) fn name_shard(node: &dyn Node, extent: ExtentId) -> io::Result<()> {
    if node.kind() == crate::node::NodeKind::Bucket {
        return Ok(());
    }
    let [staged, shard] = [Role::Staged, Role::Shard].map(|role| extent.file(role).to_string());
    match node.rename(&staged, &shard) {
        // Another thread has retired the extent.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
