//! Carrying out moves, a batch at a time: write the new shards, sync, commit, and only then remove
//! the old ones. The lock is held only to begin a batch and to commit it.

use std::sync::Mutex;

use super::job::MoveJob;
use super::loads::{Move, total_bytes};
use super::transfer::{Transferred, Transfers, abandon, new_file};
use crate::shard::{PerNode, Role};
use crate::store::catalog::{Session, View};
use crate::store::check::REPAIR_CLAIM;
use crate::store::cluster::{Claims, Cluster, Unclaimed};
use crate::store::error::Result;
use crate::store::progress::Meter;
use crate::store::repair::{Plans, is_whole_file};
use crate::store::write::Writing;
use crate::sync::Unpoisoned;

/// The most extents in one commit: on disks, and on remote nodes.
const MOST_EXTENTS: usize = 512;
const MOST_REMOTE_EXTENTS: usize = 128;
/// The most bytes in one commit, and so the most work that is lost if the process is killed.
const MOST_BYTES: u64 = 1 << 30;
/// Enough to keep a dozen disks busy, since each extent is on only some of them.
const EXTENTS_IN_FLIGHT: usize = 16;

/// A move whose new shards have been written.
struct WrittenMove<'a> {
    planned: &'a Move,
    bytes: u64,
}

impl MoveJob<'_> {
    /// Goes on until the time is up. Returns how many of the extents it has moved.
    pub fn move_all(&mut self, mut moves: &[Move]) -> Result<u64> {
        let Writing { catalog, meter, .. } = self.writing;
        // A repair would take the new shards for leftovers.
        let mut claims = Claims::exclusive(&catalog.nodes, REPAIR_CLAIM, meter)?;
        meter.expect(total_bytes(moves));
        let before = self.report.extents;
        while !moves.is_empty() && !self.is_out_of_time() {
            let (batch, rest) = moves.split_at(self.batch_size(moves));
            self.move_batch(batch, &mut claims)?;
            moves = rest;
        }
        Ok(self.report.extents - before)
    }

    fn batch_size(&self, moves: &[Move]) -> usize {
        let is_remote = self.writing.catalog.nodes.workers.is_remote();
        let most = if is_remote {
            MOST_REMOTE_EXTENTS
        } else {
            MOST_EXTENTS
        };
        let mut bytes = 0;
        let fits = |planned: &&Move| {
            let has_room = bytes < MOST_BYTES;
            bytes += planned.bytes();
            has_room
        };
        moves.iter().take(most).take_while(fits).count()
    }

    /// Finished work is kept also after an error or a cancellation.
    fn move_batch(&mut self, batch: &[Move], claims: &mut Claims) -> Result<()> {
        let Writing { catalog, meter, .. } = self.writing;
        let mut session = Session::open(catalog, meter)?;
        // A move that was cut off must not take effect later, when its copy has been written over.
        let mut transaction = session.begin();
        for planned in batch {
            transaction.expect_copies_of(planned.extent);
        }
        transaction.commit_unless_idle()?;
        let mut due = Vec::new();
        for planned in batch {
            if is_due(session.view(), planned)? {
                due.push(planned);
            }
        }
        let hold = session.hold(claims, Unclaimed::KeepLock);
        drop(session);

        let mut load = PerNode::default();
        for planned in &due {
            for node in planned.targets() {
                load[node] += planned.shard_bytes;
            }
        }
        let transfers = Transfers {
            cluster: &hold.cluster,
            meter,
            traffic: &self.traffic,
            plans: Plans::default(),
            load: Mutex::new(load),
        };
        let done = Mutex::new(Vec::new());
        let in_flight = EXTENTS_IN_FLIGHT.min(catalog.nodes.extents_at_once());
        let threads = catalog.nodes.workers.for_disks(in_flight);
        let outcome = threads.for_each(due.into_iter(), |planned| {
            if self.begin_extent() {
                let transferred = transfers.carry_out(planned)?;
                done.unpoisoned().push((planned, transferred));
            }
            meter.advance(0)
        });
        let mut written = Vec::new();
        for (planned, transferred) in std::mem::take(&mut *done.unpoisoned()) {
            match transferred {
                Transferred::Written(bytes) => written.push(WrittenMove { planned, bytes }),
                Transferred::Unreadable => _ = self.unreadable.insert(planned.extent),
                Transferred::TargetFailed => {}
            }
        }
        let committed = self.commit(&hold.cluster, written);
        for member in &hold.cluster.members {
            if member.has_failed() {
                self.report.missed.push(member.status());
            }
        }
        committed.and(outcome)
    }

    /// Syncs the shards that were `written` to `cluster`, and commits the moves that are still due.
    fn commit(&mut self, cluster: &Cluster, written: Vec<WrittenMove<'_>>) -> Result<()> {
        if written.is_empty() {
            return Ok(());
        }
        cluster.sync_now(false);
        let abandon_all = |_: &_| {
            for WrittenMove { planned, .. } in &written {
                abandon(cluster, planned);
            }
        };
        // A job that is told to stop keeps what it has finished.
        let mut session =
            Session::open(&self.writing.catalog, &Meter::default()).inspect_err(abandon_all)?;
        let view = session.view().clone();
        let workers = &cluster.nodes.workers;
        let mut transaction = session.begin();
        let mut extents = 0;
        let mut bytes_written = 0;
        for group in written.chunks(workers.width()) {
            let named = workers.ask(group, |moved| name_shards(&view, cluster, moved.planned));
            for (&WrittenMove { planned, bytes }, is_named) in group.iter().zip(named) {
                if is_named? {
                    transaction.move_extent(planned.extent, &planned.to)?;
                    extents += 1;
                    bytes_written += bytes;
                }
            }
        }
        if extents > 0 {
            self.report.missed.extend(transaction.commit()?.missed);
            self.report.extents += extents;
            self.report.bytes_written += bytes_written;
        }
        Ok(())
    }
}

/// Whether an extent lies as it did when its move was planned, and its targets take shards.
fn is_due(view: &View, planned: &Move) -> Result<bool> {
    let cluster = &view.cluster;
    let takes_it =
        |node| cluster.roster.is_staying(node) && cluster.member(node).writable().is_some();
    Ok(planned.targets().all(takes_it)
        && view.unless_overtaken(view.has_extent_at(planned.extent, &planned.from))?)
}

/// Under the lock: gives the new shards their names, if the move is still due and they are still
/// there. They were written to the `earlier` nodes, and synced.
fn name_shards(view: &View, earlier: &Cluster, planned: &Move) -> Result<bool> {
    let is_durable = |node| {
        let target = view.cluster.member(node);
        earlier.member(node).is_in_service()
            && is_whole_file(target, new_file(target, planned.extent))
    };
    if !is_due(view, planned)? || !planned.targets().all(is_durable) {
        let now = view.unless_overtaken(view.placement(planned.extent))?;
        // A process that got past the claim may have made the same move.
        let is_in_use = now.is_some_and(|now| planned.targets().any(|node| now.has(node)));
        if !is_in_use {
            abandon(earlier, planned);
        }
        return Ok(false);
    }
    Ok(planned.targets().all(|node| {
        let target = view.cluster.member(node);
        let new = new_file(target, planned.extent);
        let shard = planned.extent.file(Role::Shard);
        if new == shard {
            return true;
        }
        let renamed = target.write(|node| node.rename(&new.to_string(), &shard.to_string()));
        renamed.is_some()
    }))
}
