//! Reading the shards of one extent to find what is wrong with each.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::margin::{Margin, Soundness};
use crate::code::NodeId;
use crate::shard::Geometry;
use crate::store::catalog::HalfCommitted;
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};
use crate::store::extent::{OpenExtent, Shard, ShardSet};
use crate::store::progress::Meter;
use crate::store::read::{Problem, ProblemKind, absence};
use crate::sync::Unpoisoned;

/// All the content of an extent, however long.
pub(in crate::store) const WHOLE: Range<u64> = 0..u64::MAX;

/// What was found in one shard.
#[derive(Default)]
pub(in crate::store) struct Finding {
    /// Positions of bad packets, in order.
    pub bad: Vec<u64>,
    /// Whether both copies of the metadata, the padding and the file's size are right.
    pub ends_whole: bool,
}

impl Finding {
    pub fn is_whole(&self) -> bool {
        self.ends_whole && self.bad.is_empty()
    }
}

pub(in crate::store) struct Inspection {
    /// One for each shard that still answers.
    pub findings: BTreeMap<NodeId, Finding>,
    pub health: ExtentHealth,
}

#[derive(Clone)]
pub(in crate::store) struct ExtentHealth {
    pub problems: Vec<Problem>,
    pub margin: Margin,
}

impl ExtentHealth {
    pub fn is_lost(&self) -> bool {
        self.margin.has_broken_stripe || !self.margin.lost.is_empty()
    }

    /// A sound shard of format 1 is of no use once every node that committed it has gone.
    pub(super) fn add_uncommitted(&mut self, version: &HalfCommitted) {
        self.margin.bearable_losses = self.margin.bearable_losses.min(version.spare);
        for &node in &version.uncommitted {
            if let Err(place) = self.problems.binary_search_by_key(&node, |p| p.node) {
                let problem = Problem::new(node, ProblemKind::Uncommitted, 0);
                self.problems.insert(place, problem);
            }
        }
    }
}

/// Judges extents against one cluster.
pub(in crate::store) struct Inspector<'a> {
    cluster: &'a Cluster,
    meter: &'a Meter,
    /// Whether any k nodes with their present Q decode. Only diverged histories break that.
    any_k_decode: bool,
}

impl<'a> Inspector<'a> {
    pub fn new(cluster: &'a Cluster, meter: &'a Meter) -> Self {
        Self {
            cluster,
            meter,
            any_k_decode: cluster.code().weak_nodes().is_empty(),
        }
    }

    /// Checks the metadata of every shard. Of those that `is_read` picks, and those whose metadata
    /// is bad, it checks the packets that hold `content` too.
    pub fn inspect(
        &self,
        extent: &OpenExtent,
        content: &Range<u64>,
        is_read: impl Fn(NodeId) -> bool,
    ) -> Result<Inspection> {
        let set = extent.set.as_ref();
        let findings = set
            .map(|set| self.examine(set, content, is_read))
            .transpose()?;
        let findings = findings.unwrap_or_default();
        let problem = |node: NodeId| {
            let shard = set.and_then(|set| set.on(node).map(|shard| (set, shard)));
            let Some(((set, shard), finding)) = shard.zip(findings.get(&node)) else {
                return Some(Problem::new(node, absence(self.cluster, extent, node), 0));
            };
            let kind = match finding.is_whole() {
                false => ProblemKind::Damaged,
                true if set.is_outdated(shard) => ProblemKind::Stale,
                true => return None,
            };
            Some(Problem::new(node, kind, finding.bad.len() as u64))
        };
        let margin = set.map_or_else(Margin::unknown, |set| {
            let bad = findings
                .iter()
                .map(|(&node, finding)| (node, &finding.bad[..]));
            Soundness::new(set, self.any_k_decode, bad.collect()).margin()
        });
        let problems = self.cluster.layout().nodes().filter_map(problem).collect();
        let health = ExtentHealth { problems, margin };
        if health.is_lost() {
            self.check_limits(extent)?;
        }
        Ok(Inspection { findings, health })
    }

    /// Fails if a limit of this process kept it from opening a shard, which is then no loss.
    fn check_limits(&self, extent: &OpenExtent) -> Result<()> {
        let is_limit = |error: &Error| match error {
            Error::Io { cause, .. } => cause.kind() != ErrorKind::PermissionDenied,
            _ => false,
        };
        let members = extent.refused.iter().map(|&node| self.cluster.member(node));
        let mut refusals = members.filter_map(Member::refusal);
        refusals.find(is_limit).map_or(Ok(()), Err)
    }

    fn examine(
        &self,
        set: &ShardSet,
        content: &Range<u64>,
        is_read: impl Fn(NodeId) -> bool,
    ) -> Result<BTreeMap<NodeId, Finding>> {
        let (workers, geometry) = (&self.cluster.nodes.workers, set.geometry);
        let stripe_at = |offset: u64| (offset / geometry.stripe_bytes()).min(set.stored_stripes());
        let stripes = stripe_at(content.start)..stripe_at(content.end);
        let ends = workers.ask(&set.shards, |shard| ends_are_whole(set, shard));
        let (mut findings, mut to_read) = (BTreeMap::new(), Vec::new());
        for (shard, ends_whole) in set.shards.iter().zip(ends) {
            if is_read(shard.node) || !ends_whole {
                to_read.push(shard);
            }
            let bad = Vec::new();
            findings.insert(shard.node, Finding { bad, ends_whole });
        }

        let findings = Mutex::new(findings);
        let every_column = vec![1; geometry.columns()];
        (self.meter)
            .expect((to_read.len() * geometry.columns()) as u64 * geometry.run_bytes(&stripes));
        // Group by group and not shard by shard, so that all the disks work at once.
        let groups = geometry.pieces(stripes, geometry.group_stripes());
        let groups = groups.take_while(|_| !to_read.is_empty());
        let tasks = groups.flat_map(|group| to_read.iter().map(move |&s| (s, group.clone())));
        let crew = workers.for_disks(to_read.len());
        crew.for_each(tasks, |(shard, group)| {
            let request = set.request(shard, group, &every_column);
            if !shard.has_failed() {
                let outcome = shard.file.check(&request);
                let bad = set.note(shard, outcome.and_then(|bad| request.vouch(bad)));
                set.traffic.read.fetch_add(request.stored_bytes(), Relaxed);
                let mut findings = findings.unpoisoned();
                let finding = findings.entry(shard.node).or_default();
                finding.bad.extend(bad.into_iter().flatten());
            }
            self.meter.advance(request.stored_bytes())
        })?;
        let mut findings = std::mem::take(&mut *findings.unpoisoned());
        findings.retain(|&node, _| set.on(node).is_some_and(|shard| !shard.has_failed()));
        findings.values_mut().for_each(|f| f.bad.sort_unstable());
        Ok(findings)
    }
}

fn ends_are_whole(set: &ShardSet, shard: &Shard) -> bool {
    let [head, tail] = set.manifest.ends(&set.geometry, shard.node, &shard.matrix);
    let holds = |offset: u64, expected: &[u8]| {
        let mut found = vec![0; expected.len()];
        set.traffic.read.fetch_add(found.len() as u64, Relaxed);
        shard.file.read_at(offset, &mut found).is_ok() && found == expected
    };
    // Opening the shard has checked the first copy, but not the padding after it.
    let padded = head.len() + Geometry::FOOTER > tail.len();
    shard.looks_whole && (!padded || holds(0, &head)) && holds(set.geometry.tail_offset(), &tail)
}
