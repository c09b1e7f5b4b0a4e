//! Writing whole shards: each by the layout's cheap plan, or several from one decode.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::heal::Attempt;
use super::install::{MendedShard, Work, name_shard};
use super::job::Repairer;
use super::plans::take_cheapest;
use crate::code::{Fallback, NodeId, RepairPlan, rank};
use crate::node::{NodeKind, WriteHint, is_full};
use crate::shard::{Role, ShardNumber};
use crate::store::cluster::Member;
use crate::store::error::Result;
use crate::store::extent::{Gather, Output, Shard, ShardSet, Sink};

/// A node that is to get a new shard, and the file that it has now.
#[derive(Clone, Copy)]
pub(super) struct Newcomer<'a> {
    pub member: &'a Member,
    pub number: ShardNumber,
    pub old: Option<Role>,
}

impl Newcomer<'_> {
    /// A bucket replaces a file in one step. On a disk the new one is written beside the old.
    fn role(self) -> Role {
        match self.member.kind() {
            NodeKind::Bucket => self.old.unwrap_or(Role::Shard),
            _ => Role::Staged,
        }
    }
}

/// Shards that are made in one pass over their helpers.
pub(super) struct Rebuild<'a> {
    pub newcomers: Vec<Newcomer<'a>>,
    fallback: Option<Fallback>,
}

impl Rebuild<'_> {
    pub fn result(&self, set: &ShardSet, newcomer: Newcomer<'_>) -> MendedShard {
        MendedShard {
            node: newcomer.member.id,
            work: Work::Rebuilt(self.fallback.filter(|_| set.geometry.length() > 0)),
            role: newcomer.role(),
            bytes_written: set.geometry.shard_bytes(),
            bad_packets: 0,
        }
    }
}

impl Repairer<'_> {
    /// Plans separate repairs or one decode, whichever moves less. Each shard may help the next.
    pub fn order_rebuilds<'n>(
        &self,
        set: &ShardSet,
        newcomers: &[Newcomer<'n>],
    ) -> Vec<Rebuild<'n>> {
        let mut newcomers = newcomers.to_vec();
        newcomers.retain(|newcomer| self.may_replace(set, newcomer));
        let layout = set.code.layout();
        // The codec knows each shard by its number.
        let mut nodes = Vec::from_iter(newcomers.iter().map(|newcomer| newcomer.number.0));
        let mut helpers = helpers_among(set, set.live());
        // None need cost more than the layout's usual repair.
        let cost = |&node: &NodeId| {
            let plan = self.plan(set, node, &helpers);
            let packets = plan.map_or(usize::MAX, |plan| plan.sends().len());
            packets.min(layout.repair_packets())
        };
        if nodes.len() > 1 && nodes.iter().map(cost).sum::<usize>() > layout.file_packets() {
            let is_usual = layout.repair_packets() == layout.file_packets();
            let fallback = (!is_usual).then_some(Fallback::Decode);
            return vec![Rebuild {
                newcomers,
                fallback,
            }];
        }
        let mut rebuilds = Vec::new();
        while let Some((node, plan)) =
            take_cheapest(&set.code, &mut nodes, |node| self.plan(set, node, &helpers))
        {
            let chosen = newcomers
                .iter()
                .filter(|newcomer| newcomer.number.0 == node);
            rebuilds.push(Rebuild {
                newcomers: chosen.copied().collect(),
                fallback: match plan {
                    Some(plan) => plan.fallback(),
                    None => Some(Fallback::Decode),
                },
            });
            helpers.retain(|&helper| helper != node);
            helpers.push(node);
            let holder = |number| {
                set.cluster
                    .member(set.placement.node_of(ShardNumber(number)))
            };
            helpers.sort_by_key(|&helper| (holder(helper).distance_rank(), helper));
        }
        rebuilds
    }

    fn plan(&self, set: &ShardSet, node: NodeId, helpers: &[NodeId]) -> Option<Arc<RepairPlan>> {
        let others = helpers.iter().copied().filter(|&helper| helper != node);
        self.job.plans.get(&set.code, node, others.collect())
    }

    /// A shard with an old Q stays for as long as the extent would not decode with the new one.
    fn may_replace(&self, set: &ShardSet, &Newcomer { member, number, .. }: &Newcomer<'_>) -> bool {
        let has_old_matrix = set.on(member.id).is_some_and(|old| set.is_outdated(old));
        if !has_old_matrix || set.geometry.length() == 0 {
            return true;
        }
        let others = set.live().filter(|shard| shard.node != member.id);
        let after = others.flat_map(|shard| shard.matrix.columns());
        let after = Vec::from_iter(after.chain(set.code.matrix(number.0).columns()));
        let decodes = rank(&after) == set.geometry.file_packets();
        if !decodes {
            let why = "has old shards that are needed until other nodes return";
            self.job.leave_unfinished(member, why);
        }
        decodes
    }

    /// Calls `work` with what gathers the new shards' packets.
    pub fn with_gather<T>(
        &self,
        set: &ShardSet,
        rebuild: &Rebuild<'_>,
        work: impl FnOnce(&Gather<'_>) -> T,
    ) -> T {
        let nodes = Vec::from_iter(rebuild.newcomers.iter().map(|newcomer| newcomer.member.id));
        let matrices = rebuild
            .newcomers
            .iter()
            .map(|newcomer| set.code.matrix(newcomer.number.0));
        let columns = matrices.flat_map(|matrix| matrix.columns());
        let planner = |shards: &[&Shard]| match rebuild.newcomers[..] {
            [only] => {
                let helpers = helpers_among(set, shards.iter().copied());
                self.plan(set, only.number.0, &helpers)
            }
            _ => None,
        };
        let wanted = columns.map(<[u8]>::to_vec).collect();
        let gather = Gather::new(set, wanted).mending(&nodes, Some(&planner));
        let outcome = work(&gather);
        if self.job.options.explain {
            self.job.explanations.note(set, rebuild, &gather);
        }
        outcome
    }

    /// Writes the shards, and adds them to `set` as helpers in turn.
    pub fn rebuild(&self, set: &mut ShardSet, rebuild: &Rebuild<'_>) -> Result<Attempt> {
        let write = |gather: &Gather<'_>| self.write_shards(set, gather, &rebuild.newcomers);
        let (written, lost) = self.with_gather(set, rebuild, write)?;
        set.forget_announced();
        for &newcomer in &written {
            self.add_helper(set, newcomer);
        }
        let result = |newcomer| rebuild.result(set, newcomer);
        let written = written.into_iter().map(result).collect();
        Ok(Attempt { written, lost })
    }

    fn add_helper(&self, set: &mut ShardSet, newcomer: Newcomer<'_>) {
        let member = newcomer.member;
        set.shards.retain(|shard| shard.node != member.id);
        let name = set.manifest.extent().file(newcomer.role()).to_string();
        let node = member.readable().filter(|_| self.targets().count() > 1);
        if let Some(Ok(file)) = node.map(|node| node.open(&name)) {
            let matrix = set.code.matrix(newcomer.number.0).clone();
            let shard = Shard::new(&set.manifest, member, newcomer.number, file, matrix);
            set.insert(shard);
        }
    }

    /// Returns the newcomers that have their shard, and the content that could not be made. Its
    /// slots fail their check. A shard with such slots never takes the place of an old one, whose
    /// good packets there may be needed when some node returns.
    fn write_shards<'n>(
        &self,
        set: &ShardSet,
        gather: &Gather<'_>,
        newcomers: &[Newcomer<'n>],
    ) -> Result<(Vec<Newcomer<'n>>, Vec<Range<u64>>)> {
        let mut created = Vec::new();
        let mut outputs = Vec::new();
        for (index, &newcomer) in newcomers.iter().enumerate() {
            if let Some(output) = self.create(set, newcomer, index) {
                created.push(newcomer);
                outputs.push(output);
            }
        }
        let meter = self.job.meter;
        meter.expect(outputs.len() as u64 * set.slot_bytes());
        let lost = gather.write_shards(&outputs, set.cluster.nodes.workers.all(), meter);
        let mut written = Vec::new();
        for (newcomer, output) in created.into_iter().zip(outputs) {
            let is_wanted = lost
                .as_ref()
                .is_ok_and(|lost| lost.is_empty() || newcomer.old.is_none());
            let outcome = match (output.into_sink(), newcomer.member.writable()) {
                (Ok(sink), Some(node)) if is_wanted => {
                    sink.finish(node, &set.manifest, &set.geometry).map(Some)
                }
                (sink, _) => sink.map(|_| None),
            };
            match outcome {
                Ok(Some(_)) => written.push(newcomer),
                outcome => self.abandon(set, newcomer, outcome.err()),
            }
        }
        Ok((written, lost?))
    }

    fn create(&self, set: &ShardSet, newcomer: Newcomer<'_>, index: usize) -> Option<Output> {
        let member = newcomer.member;
        let extent = set.manifest.extent();
        if newcomer.old == Some(Role::Staged) {
            // The old file's good packets may be needed until the new one is whole.
            member.write(|node| name_shard(node, extent));
        }
        let hint = WriteHint::sized(set.geometry.shard_bytes(), set.cluster.nodes.options.sync);
        let file = extent.file(newcomer.role());
        let shard = (newcomer.number, set.code.matrix(newcomer.number.0));
        match Sink::create(member.writable()?, file, &set.manifest, shard, hint) {
            Ok(sink) => Some(Output::new(sink, index)),
            Err(error) => {
                self.abandon(set, newcomer, Some(error));
                None
            }
        }
    }

    fn abandon(&self, set: &ShardSet, newcomer: Newcomer<'_>, failure: Option<io::Error>) {
        let member = newcomer.member;
        if member.kind() != NodeKind::Bucket {
            // If this fails too, the next repair finds the file.
            let staged = set.manifest.extent().file(Role::Staged).to_string();
            let _ = member.readable().map(|node| node.remove(&staged));
        }
        // Where there is no room for a second copy, the old one is healed in place.
        let can_heal = member.kind() != NodeKind::Bucket
            && set.on(member.id).is_some_and(|old| !set.is_outdated(old));
        match failure {
            Some(error) if can_heal && is_full(&error) => {}
            Some(error) => _ = self.give_up_file(member, error),
            None => {}
        }
    }
}

/// The numbers of those `shards` that have their present Q.
pub(in crate::store) fn helpers_among<'s>(
    set: &ShardSet,
    shards: impl Iterator<Item = &'s Shard>,
) -> Vec<NodeId> {
    let current = shards.filter(|shard| !set.is_outdated(shard));
    current.map(|shard| shard.number.0).collect()
}
