//! Judging one object: what is wrong on which node, what is lost, and how much more it can bear.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::History;
use super::roster::Roster;
use super::shards::{Shard, ShardSet};
use super::{NodeState, Result, Store};
use crate::code::{NodeId, rank};
use crate::shard::{Geometry, Name, Version};
use crate::sync::Unpoisoned;

/// What is wrong with one node's share of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The node cannot be asked.
    Unavailable,
    /// The node has no shard of it.
    Missing,
    /// The node has an older version, or a shard from before the node was last rebuilt.
    Stale,
    /// The shard cannot be opened, or has bad packets or bad metadata.
    Damaged,
    /// The shard was staged and counts, but its writer was cut off before committing it here.
    Uncommitted,
}

impl fmt::Display for ProblemKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unavailable => "unavailable",
            Self::Missing => "missing",
            Self::Stale => "stale",
            Self::Damaged => "damaged",
            Self::Uncommitted => "uncommitted",
        })
    }
}

/// One node's trouble with one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The node.
    pub node: NodeId,
    /// What is wrong.
    pub kind: ProblemKind,
    /// Packets that failed their checksum.
    pub bad_packets: u64,
}

impl Problem {
    pub(super) fn new(node: NodeId, kind: ProblemKind, bad_packets: u64) -> Self {
        Self {
            node,
            kind,
            bad_packets,
        }
    }
}

/// An object with something wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectHealth {
    /// Its name, unless no node at hand has its metadata.
    pub name: Option<Name>,
    /// How the names of its files begin, on every node.
    pub key: String,
    /// The nodes that have trouble with it.
    pub problems: Vec<Problem>,
    /// The bytes that cannot be recovered. Empty if none are, or if the length is unknown.
    pub lost: Vec<Range<u64>>,
    /// It survives the loss of any this many more nodes. `None` if some of it is lost already.
    pub bearable_losses: Option<usize>,
}

/// What was found in one shard.
#[derive(Default)]
pub(super) struct Finding {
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

pub(super) struct Inspection {
    /// One for each shard that still answers.
    pub findings: BTreeMap<NodeId, Finding>,
    pub health: ObjectHealth,
}

/// Judges objects against one roster.
pub(super) struct Inspector<'a> {
    store: &'a Store,
    roster: &'a Roster,
    /// Whether any k nodes with their present Q decode. Only diverged histories break that.
    pub sound: bool,
}

impl<'a> Inspector<'a> {
    pub fn new(store: &'a Store, roster: &'a Roster) -> Self {
        let sound = roster.code().weak_nodes().is_empty();
        Self {
            store,
            roster,
            sound,
        }
    }

    /// Checks the metadata of every shard, and the packets of those that `deep` picks, given
    /// whether the metadata was whole.
    pub fn inspect(
        &self,
        history: &History,
        version: Version,
        set: Option<&ShardSet>,
        deep: impl Fn(NodeId, bool) -> bool,
    ) -> Result<Inspection> {
        let findings = set.map(|set| self.examine(set, deep)).transpose()?;
        let findings = findings.unwrap_or_default();
        let problem = |node: NodeId| {
            let shard = set.and_then(|set| set.on(node));
            let Some((shard, finding)) = shard.zip(findings.get(&node)) else {
                let kind = absence(self.roster, history, node, version);
                return Some(Problem::new(node, kind, 0));
            };
            let kind = match () {
                () if !finding.is_whole() => ProblemKind::Damaged,
                () if self.is_outdated(shard) => ProblemKind::Stale,
                () if !history.is_committed_on(node, version) => ProblemKind::Uncommitted,
                () => return None,
            };
            Some(Problem::new(node, kind, finding.bad.len() as u64))
        };
        let (lost, bearable_losses) = set.map_or((Vec::new(), None), |s| self.assess(s, &findings));
        let health = ObjectHealth {
            name: set.map(|set| set.manifest.description.name.clone()),
            key: history.key.to_string(),
            problems: self.roster.layout.nodes().filter_map(problem).collect(),
            lost,
            bearable_losses,
        };
        Ok(Inspection { findings, health })
    }

    /// Whether a shard has another Q than its node has now.
    pub fn is_outdated(&self, shard: &Shard) -> bool {
        shard.matrix != *self.roster.code().matrix(shard.node)
    }

    fn examine(
        &self,
        set: &ShardSet,
        deep: impl Fn(NodeId, bool) -> bool,
    ) -> Result<BTreeMap<NodeId, Finding>> {
        let (store, geometry) = (self.store, set.geometry);
        let stored = 0..set.stored_stripes();
        let ends = store
            .shared
            .workers
            .ask(&set.shards, |s| ends_are_whole(set, s));
        let (mut findings, mut to_read) = (BTreeMap::new(), Vec::new());
        for (shard, ends_whole) in set.shards.iter().zip(ends) {
            let mut bad = Vec::new();
            if deep(shard.node, ends_whole) {
                to_read.push(shard);
            } else if shard.file.size() < geometry.tail_offset() {
                bad = cut_off(&geometry, stored.end, shard.file.size());
            }
            findings.insert(shard.node, Finding { bad, ends_whole });
        }

        let findings = Mutex::new(findings);
        let every_column = vec![1; geometry.columns()];
        store.expect((to_read.len() * geometry.columns()) as u64 * geometry.run_bytes(&stored));
        // Group by group and not shard by shard, so that all the disks work at once.
        let groups = geometry.pieces(stored, geometry.group_stripes());
        let tasks = groups.flat_map(|group| to_read.iter().map(move |&s| (s, group.clone())));
        store.for_each(tasks, |(shard, group)| {
            let request = set.request(shard, group, &every_column);
            if !shard.has_failed() {
                let outcome = shard.file.check(&request);
                let bad = shard.note(outcome.and_then(|bad| request.vouch(bad)));
                set.traffic.read.fetch_add(request.stored_bytes(), Relaxed);
                let mut findings = findings.unpoisoned();
                let finding = findings.entry(shard.node).or_default();
                finding.bad.extend(bad.into_iter().flatten());
            }
            store.advance(request.stored_bytes())
        })?;
        let mut findings = std::mem::take(&mut *findings.unpoisoned());
        findings.retain(|&node, _| set.on(node).is_some_and(|shard| !shard.has_failed()));
        findings.values_mut().for_each(|f| f.bad.sort_unstable());
        Ok(findings)
    }

    /// The lost bytes, and the further losses that the weakest stripe can bear.
    fn assess(
        &self,
        set: &ShardSet,
        findings: &BTreeMap<NodeId, Finding>,
    ) -> (Vec<Range<u64>>, Option<usize>) {
        let geometry = &set.geometry;
        let live = Vec::from_iter(findings.keys().filter_map(|&node| set.on(node)));
        if geometry.length() == 0 {
            // Any one shard holds all there is to an empty object.
            let most = self.roster.layout.n() - self.roster.layout.k();
            return (
                Vec::new(),
                live.len().checked_sub(1).map(|more| more.min(most)),
            );
        }
        let mut bearable = self.tolerance(&live, &[]);
        if bearable.is_none() {
            return (Vec::from_iter(Some(0..geometry.length())), None);
        }
        let mut bad = Vec::new();
        for (&node, finding) in findings {
            let places = finding.bad.iter().map(|&at| geometry.place(at));
            bad.extend(places.map(|(stripe, column)| (stripe, node, column)));
        }
        bad.sort_unstable();
        let (mut lost, mut seen) = (Vec::new(), HashMap::new());
        for stripe in bad.chunk_by(|a, b| a.0 == b.0) {
            if seen.len() > 1024 {
                seen.clear();
            }
            let erased = Vec::from_iter(stripe.iter().map(|&(_, node, column)| (node, column)));
            let tolerance = seen.entry(erased);
            let tolerance = *tolerance.or_insert_with_key(|erased| self.tolerance(&live, erased));
            lost.extend(tolerance.is_none().then_some(stripe[0].0));
            bearable = bearable.min(tolerance);
        }
        let mut lost = lost_ranges(geometry, lost);
        let unstored = geometry.content(&(set.stored_stripes()..geometry.stripes()));
        if !unstored.is_empty() {
            match lost.last_mut().filter(|last| last.end == unstored.start) {
                Some(last) => last.end = unstored.end,
                None => lost.push(unstored),
            }
            bearable = None;
        }
        (lost, bearable)
    }

    /// How many more nodes a stripe is sure to survive the loss of. `None` if it is lost.
    fn tolerance(&self, live: &[&Shard], erased: &[(NodeId, usize)]) -> Option<usize> {
        let (k, m) = (self.roster.layout.k(), self.roster.layout.file_packets());
        let whole = |shard: &&&Shard| {
            self.sound && !self.is_outdated(shard) && erased.iter().all(|e| e.0 != shard.node)
        };
        let whole = live.iter().filter(whole).count();
        let decodes_without = |gone: Option<NodeId>| {
            let shards = live.iter().filter(|shard| Some(shard.node) != gone);
            let vectors = shards.flat_map(|shard| {
                let columns = shard.matrix.columns().enumerate();
                columns.filter(|(column, _)| !erased.contains(&(shard.node, *column)))
            });
            let vectors = Vec::from_iter(vectors.map(|(_, vector)| vector));
            vectors.len() >= m && rank(&vectors) == m
        };
        if whole > k {
            return Some(whole - k);
        }
        let one_more = || live.iter().all(|shard| decodes_without(Some(shard.node)));
        (whole == k || decodes_without(None)).then(|| usize::from(one_more()))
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

/// The positions, among the first `stripes`, that a file of `size` bytes is too short for.
fn cut_off(geometry: &Geometry, stripes: u64, size: u64) -> Vec<u64> {
    let beyond = |&position: &u64| {
        let (stripe, column) = geometry.place(position);
        let slot = geometry.slot(stripe, stripe).len();
        let mut extents = geometry
            .extents(geometry.offset(stripe, column), slot)
            .into_iter();
        extents.any(|(at, bytes)| bytes > 0 && at + bytes as u64 > size)
    };
    (0..geometry.position(stripes, 0)).filter(beyond).collect()
}

/// Why a node gave no usable shard of a version.
pub(super) fn absence(
    roster: &Roster,
    history: &History,
    node: NodeId,
    version: Version,
) -> ProblemKind {
    let member = roster.member(node);
    if member.readable().is_none() && member.state != NodeState::Missing {
        ProblemKind::Unavailable
    } else if history.shard_role(node, version).is_some() {
        ProblemKind::Damaged
    } else if history.is_stale_on(node, version) {
        ProblemKind::Stale
    } else {
        ProblemKind::Missing
    }
}

/// The content of some stripes, as few ranges as it takes.
pub(super) fn lost_ranges(geometry: &Geometry, mut stripes: Vec<u64>) -> Vec<Range<u64>> {
    stripes.sort_unstable();
    let runs = stripes.chunk_by(|a, b| a + 1 >= *b);
    runs.map(|run| geometry.content(&(run[0]..run[run.len() - 1] + 1)))
        .collect()
}
