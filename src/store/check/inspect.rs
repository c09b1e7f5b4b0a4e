//! Reading the shards of one extent to find what is wrong with each.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::margin::{Margin, Soundness};
use super::packets::find_bad_packets;
use crate::code::{Layout, NodeId};
use crate::shard::{Geometry, Placement};
use crate::store::catalog::HalfCommitted;
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};
use crate::store::extent::{OpenExtent, Shard, ShardSet};
use crate::store::progress::Meter;
use crate::store::read::{Problem, ProblemKind, absence};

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
    /// Where its shards were looked for.
    pub placement: Placement,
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
            let found = self
                .problems
                .binary_search_by_key(&node, |problem| problem.node);
            if let Err(index) = found {
                let problem = Problem::new(node, ProblemKind::Uncommitted, 0);
                self.problems.insert(index, problem);
            }
        }
    }
}

/// Judges extents against one cluster.
pub(in crate::store) struct Inspector<'a> {
    cluster: &'a Cluster,
    meter: &'a Meter,
    /// The layouts of which some k present matrices do not decode. Only diverged histories make one.
    weak: Arc<[Layout]>,
    reads_every_tail: bool,
}

impl<'a> Inspector<'a> {
    pub fn new(cluster: &'a Cluster, meter: &'a Meter) -> Self {
        let weak = cluster
            .codes()
            .into_iter()
            .filter(|code| !code.weak_nodes().is_empty());
        Self {
            cluster,
            meter,
            weak: weak.map(|code| code.layout()).collect(),
            reads_every_tail: true,
        }
    }

    /// An inspector that checks only the start and the size of the shards whose packets it does not
    /// read. That spares a helper the seek to its end, where a scrub is yet to come.
    pub fn sparing_helpers(&self) -> Self {
        Self {
            reads_every_tail: false,
            weak: Arc::clone(&self.weak),
            ..*self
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
        let findings = match set {
            Some(set) => self.examine(set, content, is_read)?,
            None => BTreeMap::new(),
        };
        let problem = |node: NodeId| {
            let shard = set.and_then(|set| set.on(node));
            let (Some(set), Some(shard), Some(finding)) = (set, shard, findings.get(&node)) else {
                return Some(Problem::new(node, absence(self.cluster, extent, node), 0));
            };
            let kind = if !finding.is_whole() {
                ProblemKind::Damaged
            } else if set.is_outdated(shard) {
                ProblemKind::Stale
            } else {
                return None;
            };
            Some(Problem::new(node, kind, finding.bad.len() as u64))
        };
        let margin = set.map_or_else(Margin::unknown, |set| {
            let bad = findings
                .iter()
                .map(|(&node, finding)| (node, &finding.bad[..]));
            let any_k_decode = !self.weak.contains(&set.manifest.layout);
            Soundness::new(set, any_k_decode, bad.collect()).margin()
        });
        let nodes = extent.placement.sorted_nodes();
        let health = ExtentHealth {
            placement: extent.placement.clone(),
            problems: nodes.into_iter().filter_map(problem).collect(),
            margin,
        };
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
        let stripe_at =
            |offset: u64| (offset / set.geometry.stripe_bytes()).min(set.stored_stripes());
        let stripes = stripe_at(content.start)..stripe_at(content.end);
        let (read, unread): (Vec<&Shard>, Vec<&Shard>) = set
            .shards
            .iter()
            .partition(|shard| is_read(shard.node) || !shard.looks_whole);
        // The packets come before the ends, as they do in the file.
        let mut bad = find_bad_packets(set, &read, &stripes, self.meter)?;
        let unread_with_ends = if self.reads_every_tail {
            &unread[..]
        } else {
            &[]
        };
        let with_ends = read.iter().chain(unread_with_ends);
        let bad_end = |shard: &&Shard| (!ends_are_whole(set, shard)).then_some(shard.node);
        let bad_ends = self.cluster.nodes.workers.ask(with_ends, bad_end);
        let has_bad_end = |shard: &Shard| bad_ends.contains(&Some(shard.node));
        let suspect = Vec::from_iter(unread.into_iter().filter(|shard| has_bad_end(shard)));
        bad.append(&mut find_bad_packets(set, &suspect, &stripes, self.meter)?);

        let finding = |shard: &Shard| {
            let finding = Finding {
                bad: bad.remove(&shard.node).unwrap_or_default(),
                ends_whole: !has_bad_end(shard),
            };
            (shard.node, finding)
        };
        Ok(set.live().map(finding).collect())
    }
}

fn ends_are_whole(set: &ShardSet, shard: &Shard) -> bool {
    let [head, tail] = set
        .manifest
        .ends(&set.geometry, shard.number, &shard.matrix);
    let holds = |offset: u64, expected: &[u8]| {
        let mut found = vec![0; expected.len()];
        set.traffic.read.fetch_add(found.len() as u64, Relaxed);
        shard.file.read_at(offset, &mut found).is_ok() && found == expected
    };
    // Opening the shard has checked the first copy, but not the padding after it.
    let padded = head.len() + Geometry::FOOTER > tail.len();
    let is_head_whole = shard.looks_whole && (!padded || holds(0, &head));
    is_head_whole && holds(set.geometry.tail_offset(), &tail)
}
