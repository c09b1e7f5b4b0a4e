//! Writing the new shards of one move: each a copy of the old one, or rebuilt if that is not at hand.

use std::sync::{Arc, Mutex};

use super::loads::Move;
use crate::code::{CodingMatrix, NodeId};
use crate::node::{NodeKind, WriteHint};
use crate::shard::{ExtentId, FileName, PerNode, Role, ShardNumber};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;
use crate::store::extent::{Access, Gather, OpenExtent, Output, Shard, ShardSet, Sink, Traffic};
use crate::store::progress::Meter;
use crate::store::repair::{Plans, helpers_among};
use crate::sync::Unpoisoned;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transferred {
    /// The new shards are whole, and have this many bytes. They are not yet durable.
    Written(u64),
    /// Some of the extent cannot be read. Its old shards may hold what is missing, so it stays.
    Unreadable,
    TargetFailed,
}

/// The file that a new shard is written to. A bucket makes one in a single step, and cannot rename.
pub(super) fn new_file(target: &Member, extent: ExtentId) -> FileName {
    extent.file(if target.kind() == NodeKind::Bucket {
        Role::Shard
    } else {
        Role::Staged
    })
}

/// Removes the new shards of a move that no commit has been tried for.
pub(super) fn abandon(cluster: &Cluster, planned: &Move) {
    for node in planned.targets() {
        let file = new_file(cluster.member(node), planned.extent);
        // If this fails too, the next repair finds the file.
        cluster.discard_from(&[node], &[file.to_string()]);
    }
}

pub(super) struct Transfers<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub meter: &'a Meter,
    pub traffic: &'a Arc<Traffic>,
    pub plans: Plans,
    /// The bytes that each node is to write, and has been asked to read. The least busy ones help.
    pub load: Mutex<PerNode<u64>>,
}

/// A shard that is to be made.
struct Wanted<'a> {
    number: ShardNumber,
    matrix: CodingMatrix,
    target: &'a Member,
}

/// Shards that are made together.
struct Pass<'a> {
    /// The node to copy from, or `None` if they have to be rebuilt.
    source: Option<NodeId>,
    wanted: Vec<Wanted<'a>>,
}

impl Transfers<'_> {
    /// Writes the new shards of a move. It leaves no file unless all are written.
    pub fn carry_out(&self, planned: &Move) -> Result<Transferred> {
        let outcome = self.write_all(planned);
        if !matches!(outcome, Ok(Transferred::Written(_))) {
            abandon(self.cluster, planned);
        }
        outcome
    }

    fn write_all(&self, planned: &Move) -> Result<Transferred> {
        // To read a shard's metadata costs its disk a seek, so that is done for as few as will do.
        let helpers = self.choose_helpers(planned);
        let is_described = |node| !planned.to.has(node) || helpers.first() == Some(&node);
        let mut set = self.open(planned, is_described)?;
        if let Some(set) = &mut set {
            for &helper in &helpers {
                set.open_on_trust(helper);
            }
        }
        match self.write_from(planned, set)? {
            Transferred::Unreadable => {
                abandon(self.cluster, planned);
                self.write_from(planned, self.open(planned, |_| true)?)
            }
            outcome => Ok(outcome),
        }
    }

    fn open(&self, planned: &Move, chosen: impl Fn(NodeId) -> bool) -> Result<Option<ShardSet>> {
        let extent = (planned.extent, &planned.from);
        Ok(OpenExtent::open_on(self.cluster, extent, chosen, Access::Cached, self.traffic)?.set)
    }

    /// The nodes that have the shards to be copied, and the least busy ones that can rebuild the rest.
    fn choose_helpers(&self, planned: &Move) -> Vec<NodeId> {
        let from = &planned.from;
        let layout = from.layout();
        let holder = |number: NodeId| self.cluster.member(from.node_of(ShardNumber(number)));
        let is_at_hand = |number: &NodeId| holder(*number).with_shards().is_some();
        let moved = layout
            .nodes()
            .filter(|&number| !planned.to.has(holder(number).id));
        let (copied, lacking): (Vec<_>, Vec<_>) = moved.partition(is_at_hand);

        let mut load = self.load.unpoisoned();
        let mut others = Vec::from_iter(layout.nodes().filter(is_at_hand));
        others.sort_by_key(|&number| (holder(number).distance_rank(), load[holder(number).id]));
        let mut helpers = copied;
        let plan = match lacking[..] {
            [only] => self
                .plans
                .get(&self.cluster.code_of(layout), only, others.clone()),
            _ => None,
        };
        if let Some(plan) = plan {
            helpers.extend(plan.sends().iter().map(|send| send.node()));
        } else if !lacking.is_empty() {
            helpers.extend(others.iter().take(layout.k()));
        }
        let mut helpers = Vec::from_iter(helpers.into_iter().map(|number| holder(number).id));
        helpers.dedup();
        // A disk takes about as long to skip a column as to read it.
        for &node in &helpers {
            load[node] += planned.shard_bytes;
        }
        helpers
    }

    fn write_from(&self, planned: &Move, set: Option<ShardSet>) -> Result<Transferred> {
        let Some(mut set) = set.filter(|set| set.stored_stripes() == set.geometry.stripes()) else {
            return Ok(Transferred::Unreadable);
        };
        let mut passes = Vec::new();
        let mut lacking = Vec::new();
        for (number, to) in planned.to.shards().filter(|&(_, to)| !planned.from.has(to)) {
            let old = set
                .on(planned.from.node_of(number))
                .filter(|old| old.has_metadata);
            let matrix = old.map_or(set.code.matrix(number.0), |old| &old.matrix);
            let wanted = Wanted {
                number,
                matrix: matrix.clone(),
                target: self.cluster.member(to),
            };
            match old {
                Some(old) => passes.push(Pass {
                    source: Some(old.node),
                    wanted: vec![wanted],
                }),
                None => lacking.push(wanted),
            }
        }
        if !lacking.is_empty() {
            passes.push(Pass {
                source: None,
                wanted: lacking,
            });
        }
        for Pass { source, wanted } in passes {
            if let Some(failure) = self.write_some(&set, source, &wanted)? {
                return Ok(failure);
            }
            set.forget_announced();
        }
        let bytes = planned.targets().count() as u64 * set.geometry.shard_bytes();
        Ok(Transferred::Written(bytes))
    }

    /// Makes shards in one pass: from their `source`, by the layout's cheap plan, or by decoding.
    /// Returns the failure, if there is one.
    fn write_some(
        &self,
        set: &ShardSet,
        source: Option<NodeId>,
        wanted: &[Wanted<'_>],
    ) -> Result<Option<Transferred>> {
        let planner = |shards: &[&Shard]| match wanted {
            [only] if only.matrix == *set.code.matrix(only.number.0) => {
                let mut helpers = helpers_among(set, shards.iter().copied());
                helpers.retain(|&helper| helper != only.number.0);
                self.plans.get(&set.code, only.number.0, helpers)
            }
            _ => None,
        };
        let columns = wanted.iter().flat_map(|wanted| wanted.matrix.columns());
        let columns = columns.map(<[u8]>::to_vec).collect();
        let mut gather = Gather::new(set, columns).mending(&[], Some(&planner));
        if let Some(source) = source {
            gather = gather.copying(source);
        }
        if !gather.is_possible() && set.geometry.stripes() > 0 {
            return Ok(Some(Transferred::Unreadable));
        }

        let outputs = wanted
            .iter()
            .enumerate()
            .map(|(index, wanted)| Some(Output::new(self.create(set, wanted)?, index)));
        let Some(outputs) = outputs.collect::<Option<Vec<_>>>() else {
            return Ok(Some(Transferred::TargetFailed));
        };
        let threads = self.cluster.nodes.workers.off_pool();
        let lost = gather.write_shards(&outputs, threads, self.meter)?;
        if !lost.is_empty() {
            return Ok(Some(Transferred::Unreadable));
        }
        let finish = |(wanted, output): (&Wanted<'_>, Output)| {
            let finished = wanted.target.write(|node| {
                let sink = output.into_sink()?;
                sink.finish(node, &set.manifest, &set.geometry)
            });
            finished.is_some()
        };
        let are_whole = wanted.iter().zip(outputs).all(finish);
        Ok((!are_whole).then_some(Transferred::TargetFailed))
    }

    fn create(&self, set: &ShardSet, wanted: &Wanted<'_>) -> Option<Sink> {
        let file = new_file(wanted.target, set.manifest.extent());
        let hint = WriteHint::sized(set.geometry.shard_bytes(), true);
        let shard = (wanted.number, &wanted.matrix);
        wanted
            .target
            .write(|node| Sink::create(node, file, &set.manifest, shard, hint))
    }
}
