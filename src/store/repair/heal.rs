//! Mending a shard where it lies.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use super::install::{MendedShard, Work};
use super::job::Repairer;
use crate::node::{MARKER, Node, is_full};
use crate::shard::Role;
use crate::store::check::Finding;
use crate::store::cluster::Member;
use crate::store::error::Result;
use crate::store::extent::{Gather, Rows, Shard, ShardSet, Sink, lost_ranges};
use crate::sync::Unpoisoned;

/// What became of an attempt to write shards.
#[derive(Default)]
pub(super) struct Attempt {
    pub written: Vec<MendedShard>,
    /// Content that could not be made.
    pub lost: Vec<Range<u64>>,
}

impl Repairer<'_> {
    /// Writes the bad packets and the metadata of a shard again where they are. Its good packets
    /// are not touched, so a cut-off leaves it no worse.
    pub fn heal(
        &self,
        set: &ShardSet,
        shard: &Shard,
        role: Role,
        finding: &Finding,
    ) -> Result<Attempt> {
        let (geometry, member) = (set.geometry, self.view.cluster.member(shard.node));
        let file = set.manifest.extent().file(role);
        // A dry run has locked nothing, so it gets no sink.
        let edit = |node: &(dyn Node + 'static)| {
            Sink::edit(node, file, &set.manifest, (shard.node, &shard.matrix))
        };
        let sink = match member.writable().map(edit).transpose() {
            Ok(sink) => sink,
            Err(error) => return Ok(self.give_up_file(member, error)),
        };
        let gather =
            |column: &[u8]| Gather::new(set, vec![column.to_vec()]).mending(&[shard.node], None);
        let gathers: Vec<Gather<'_>> = shard.matrix.columns().map(gather).collect();
        let (written, lost, failure) = (AtomicU64::new(0), Mutex::new(Vec::new()), OnceLock::new());
        let bad = finding.bad.iter().take_while(|_| failure.get().is_none());
        self.view
            .cluster
            .nodes
            .workers
            .all()
            .run(bad, |rows: &mut Rows, &position| {
                let (stripe, column) = geometry.place(position);
                let mut gathered = gathers[column].run(stripe..stripe + 1, rows)?;
                if !gathered.lost.is_empty() {
                    lost.unpoisoned().push(stripe);
                    return Ok(());
                }
                let slot = gathered.row_mut(0);
                shard.seal.stamp(position, slot);
                if let Some(Err(error)) = sink
                    .as_ref()
                    .map(|s| s.write(&geometry, (stripe, column), slot))
                {
                    let _ = failure.set(error);
                }
                written.fetch_add(slot.len() as u64, Relaxed);
                self.job.meter.advance(slot.len() as u64)
            })?;
        let lost = std::mem::take(&mut *lost.unpoisoned());
        let finish = |(sink, node): (Sink, _)| sink.finish(node, &set.manifest, &geometry);
        let ends = match failure.into_inner() {
            None => sink
                .zip(member.writable().map(|node| node as _))
                .map(finish)
                .transpose(),
            Some(error) => Err(error),
        };
        let ends = match ends {
            Ok(ends) => ends.unwrap_or(0),
            Err(error) => return Ok(self.give_up_file(member, error)),
        };
        let healed = (finding.bad.len() - lost.len()) as u64;
        if self.session.is_some() {
            shard.bad_packets.store(lost.len() as u64, Relaxed);
        }
        let mended = MendedShard {
            node: shard.node,
            work: Work::Healed,
            role,
            bytes_written: written.into_inner() + ends,
            bad_packets: healed,
        };
        Ok(Attempt {
            written: Vec::from_iter((healed > 0 || !finding.ends_whole).then_some(mended)),
            lost: lost_ranges(&geometry, lost),
        })
    }

    /// Takes note of a failure to write one file. Only one that speaks of all takes the node out.
    pub fn give_up_file(&self, member: &Member, error: io::Error) -> Attempt {
        match error.kind() {
            // Another thread has retired the extent.
            ErrorKind::NotFound if self.still_has_marker(member) => {}
            kind if kind == ErrorKind::PermissionDenied || is_full(&error) => {
                let why = Member::cannot_write(&error);
                self.job.leave_unfinished(member, why);
            }
            _ => member.fail_write(error),
        }
        Attempt::default()
    }

    fn still_has_marker(&self, member: &Member) -> bool {
        member
            .readable()
            .is_some_and(|node| node.open(MARKER).is_ok())
    }
}
