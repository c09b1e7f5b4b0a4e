//! Writing whole shards, by the layout's cheap plan where its helpers are to be had.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::Repair;
use super::plans::take_cheapest;
use super::settle::Mended;
use crate::code::{Fallback, NodeId, RepairPlan, rank};
use crate::node::{NodeFile, NodeKind, WriteHint};
use crate::shard::{FileName, Role};
use crate::store::Result;
use crate::store::gather::Gather;
use crate::store::inspect::lost_ranges;
use crate::store::roster::Member;
use crate::store::rows::Rows;
use crate::store::shards::{Shard, ShardSet};
use crate::store::sink::Sink;
use crate::sync::Unpoisoned;

/// What became of an attempt to write a shard.
pub(super) enum Outcome {
    Written,
    /// These bytes of the content could not be made, and the shard is as it was.
    Lost(Vec<Range<u64>>),
    NodeFailed,
}

impl Repair<'_> {
    /// Rebuilds the shards of `nodes`, the cheapest first. Returns the bytes that could not be made.
    pub(super) fn rebuild_all(
        &self,
        set: &mut ShardSet,
        mut nodes: Vec<NodeId>,
        known_lost: &[Range<u64>],
        mended: &mut Mended,
    ) -> Result<Vec<Range<u64>>> {
        let (code, mut lost) = (self.roster.code(), Vec::new());
        while let Some((node, plan)) =
            take_cheapest(code, &mut nodes, |node| self.plan(node, &usable(set)))
        {
            let fallback = plan.map_or(Some(Fallback::Decode), |plan| plan.fallback());
            lost.extend(self.replace(set, node, known_lost, fallback, mended)?);
        }
        Ok(lost)
    }

    /// The plan for `node` from those of `shards` that have their node's present Q.
    fn plan(&self, node: NodeId, shards: &[&Shard]) -> Option<Arc<RepairPlan>> {
        let helps = |shard: &&&Shard| shard.node != node && !self.inspector.is_outdated(shard);
        let helpers = shards.iter().filter(helps).map(|shard| shard.node);
        self.plans.get(self.roster.code(), node, helpers.collect())
    }

    /// Rebuilds the shard of `node` and adds it to `set` as a helper. Returns what was lost.
    fn replace(
        &self,
        set: &mut ShardSet,
        node: NodeId,
        known_lost: &[Range<u64>],
        fallback: Option<Fallback>,
        mended: &mut Mended,
    ) -> Result<Vec<Range<u64>>> {
        let (member, version) = (self.roster.member(node), set.manifest.version);
        let matrix = self.roster.code().matrix(node);
        if set.on(node).is_some_and(|old| old.matrix != *matrix) && set.geometry.length() > 0 {
            let others = usable(set).into_iter().filter(|shard| shard.node != node);
            let after = others.flat_map(|shard| shard.matrix.columns());
            if rank(&Vec::from_iter(after.chain(matrix.columns()))) < set.geometry.file_packets() {
                self.leave_unfinished(
                    node,
                    "has old shards that are needed until other nodes return",
                );
                return Ok(Vec::new());
            }
        }
        let listed = mended.history.shard_role(node, version);
        let in_place = member.kind() == NodeKind::Bucket && listed.is_some();
        let role = listed.filter(|_| in_place).unwrap_or(Role::Staged);
        let file = mended.history.file(version, role);
        if listed == Some(Role::Staged) && !in_place && !self.options.dry_run {
            // The old file's good packets may be needed until the new one is whole.
            let aside = file.with_role(Role::Shard).to_string();
            member.write(|disk| disk.rename(&file.to_string(), &aside));
        }
        match self.rebuild(set, member, file, known_lost, in_place)? {
            Outcome::Written => {}
            Outcome::Lost(ranges) => return Ok(ranges),
            Outcome::NodeFailed => return Ok(Vec::new()),
        }
        let bytes = set.geometry.shard_bytes();
        self.credit(node, bytes, |work| {
            work.shards_rebuilt += 1;
            work.fallback = work
                .fallback
                .or(fallback.filter(|_| set.geometry.length() > 0));
        });
        mended.add(node, bytes);
        mended.rebuilt.push(node);
        set.shards.retain(|shard| shard.node != node);
        if self.targets.len() > 1 {
            let opened = match self.options.dry_run {
                true => Some(Box::new(Unwritten(bytes)) as Box<dyn NodeFile>),
                false => member
                    .readable()
                    .and_then(|disk| disk.open(&file.to_string()).ok()),
            };
            let shard = |file| Shard::new(&set.manifest, node, member.kind(), file, matrix.clone());
            let shard = opened.map(shard);
            set.shards.extend(shard);
            set.shards
                .sort_by_key(|shard| self.roster.member(shard.node).distance());
        }
        Ok(Vec::new())
    }

    /// Writes a whole shard as `file`. The stripes in `known_lost` get slots that fail their
    /// check, and any other loss undoes the attempt.
    pub(super) fn rebuild(
        &self,
        set: &ShardSet,
        member: &Member,
        file: FileName,
        known_lost: &[Range<u64>],
        in_place: bool,
    ) -> Result<Outcome> {
        let (store, geometry) = (self.store, set.geometry);
        let (matrix, stripes) = (self.roster.code().matrix(member.id), 0..geometry.stripes());
        let planner = |shards: &[&Shard]| self.plan(member.id, shards);
        let wanted = matrix.columns().map(<[u8]>::to_vec).collect();
        let gather = Gather::new(set, store.kernel(), wanted).mending(member.id, Some(&planner));
        if self.options.dry_run {
            let run = geometry.run_bytes(&stripes);
            for (shard, b) in gather.recipe().iter().flat_map(|recipe| &recipe.asks) {
                let columns = b.iter().filter(|&&coefficient| coefficient != 0).count();
                set.traffic
                    .add(&set.shards[*shard], columns as u64 * run, run);
            }
            return Ok(Outcome::Written);
        }

        let hint = WriteHint::sized(geometry.shard_bytes(), store.shared.options.sync);
        let write = || {
            let Some(sink) = Sink::create(member, file, &set.manifest, matrix, hint) else {
                return Ok(Outcome::NodeFailed);
            };
            store.expect(geometry.columns() as u64 * geometry.run_bytes(&stripes));
            let workers = &store.shared.workers;
            let pieces = geometry.pieces(stripes.clone(), workers.piece(&geometry, gather.rows()));
            let pieces = pieces.take_while(|_| !member.has_failed());
            let lost = Mutex::new(Vec::new());
            workers.run(pieces, |rows: &mut Rows, piece: Range<u64>| {
                let mut gathered = gather.run(piece.clone(), rows)?;
                let holes = std::mem::take(&mut gathered.lost);
                for column in 0..geometry.columns() {
                    let row = gathered.row_mut(column);
                    for stripe in piece.clone() {
                        let slot = &mut row[geometry.slot(piece.start, stripe)];
                        match holes.contains(&stripe) {
                            true => slot.fill(0),
                            false => drop(sink.seal.stamp(geometry.position(stripe, column), slot)),
                        }
                    }
                    sink.write(member, &geometry, (piece.start, column), row);
                }
                lost.unpoisoned().extend(holes);
                store.advance(geometry.columns() as u64 * geometry.run_bytes(&piece))
            })?;
            let lost = lost_ranges(&geometry, std::mem::take(&mut lost.unpoisoned()));
            let known = |r: &Range<u64>| {
                known_lost
                    .iter()
                    .any(|k| k.start <= r.start && r.end <= k.end)
            };
            if !lost.iter().all(known) {
                return Ok(Outcome::Lost(lost));
            }
            let finished = sink.finish(member, &set.manifest, &geometry);
            Ok(finished.map_or(Outcome::NodeFailed, |_| Outcome::Written))
        };
        let outcome = write();
        if !in_place && !matches!(outcome, Ok(Outcome::Written)) {
            // If this fails too, the next repair finds the file and checks it.
            let _ = member.readable().map(|disk| disk.remove(&file.to_string()));
        }
        outcome
    }
}

fn usable(set: &ShardSet) -> Vec<&Shard> {
    set.shards
        .iter()
        .filter(|shard| !shard.has_failed())
        .collect()
}

/// Stands in a dry run for a shard that would have been rebuilt, so that later plans can count on it.
struct Unwritten(u64);

impl NodeFile for Unwritten {
    fn size(&self) -> u64 {
        self.0
    }

    fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }
}
