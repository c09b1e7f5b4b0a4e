//! The part of a repair that concerns one extent: deciding what each of its shards needs.

use std::ops::Range;
use std::sync::Mutex;

use super::heal::Attempt;
use super::install::{Backlog, Mended, MendedShard, Work};
use super::job::Repairer;
use super::rebuild::Newcomer;
use crate::code::NodeId;
use crate::node::NodeKind;
use crate::shard::{ExtentId, Pack, Role};
use crate::store::check::{Inspection, WHOLE};
use crate::store::error::Result;
use crate::store::extent::{Access, OpenExtent, ShardSet};
use crate::sync::Unpoisoned;

/// An extent to mend.
pub(super) struct Case {
    pub extent: ExtentId,
    /// The content whose packets are to be checked on the targets, if any.
    pub suspect: Option<Range<u64>>,
    /// Whether it is of a write that no node at hand has committed. One that is away may have, so it
    /// must not thin out as nodes are replaced, but it is nobody's loss.
    pub is_undecided: bool,
}

impl Case {
    pub fn lacking(extent: ExtentId) -> Self {
        Self {
            extent,
            suspect: None,
            is_undecided: false,
        }
    }
}

/// What one node's shard needs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Treatment {
    Nothing,
    /// It is whole, and was left staged by a writer of format 1.
    Rename,
    Heal,
    /// There is no shard to use.
    Create,
    /// There is one, but a new one is cheaper than healing it, or it has an old Q.
    Replace,
}

impl Repairer<'_> {
    /// Finished work is kept also after an error or a cancellation.
    pub fn mend_all(&self, cases: impl Iterator<Item = Case> + Send) -> Result<()> {
        let (nodes, backlog) = (&self.view.cluster.nodes, Backlog::default());
        let mend = |case: Case, objects| {
            let due = self
                .mend(&case, objects)?
                .and_then(|mended| backlog.push(mended));
            due.map_or(Ok(()), |due| self.install(due))?;
            self.job.meter.advance(0)
        };
        // Remote nodes buffer what they are sent, so with those the large extents go one at a time.
        let large = Mutex::new(Vec::new());
        let outcome = nodes.extent_crew().for_each(cases, |case| {
            let record = match self.session {
                Some(session) => session.look_up(|view| view.extent(case.extent))?,
                None => self.view.extent(case.extent)?,
            };
            let objects = record.map(|record| record.pieces);
            match record {
                None if !case.is_undecided => Ok(()),
                Some(record)
                    if nodes.workers.is_remote()
                        && record.length > 4 * Pack::LARGEST_OBJECT as u64 =>
                {
                    large.unpoisoned().push((case, objects));
                    Ok(())
                }
                _ => mend(case, objects),
            }
        });
        let mut large = std::mem::take(&mut *large.unpoisoned()).into_iter();
        let outcome =
            outcome.and_then(|()| large.try_for_each(|(case, objects)| mend(case, objects)));
        self.install(backlog.take()).and(outcome)
    }

    fn mend(&self, case: &Case, objects: Option<u64>) -> Result<Option<Mended>> {
        let access = Access::for_check(case.suspect.is_none());
        let mut extent =
            OpenExtent::open(&self.view.cluster, case.extent, access, &self.job.traffic)?;
        // A staged shard may be the torn work of a cut-off repair, so it is never taken on trust.
        let is_staged = |node: NodeId| {
            let is_disk = self.view.cluster.member(node).kind() != NodeKind::Bucket;
            is_disk && extent.files.get(&node) == Some(&Role::Staged)
        };
        let has_staged = self.targets().any(|member| is_staged(member.id));
        let content = case
            .suspect
            .as_ref()
            .filter(|_| !has_staged)
            .unwrap_or(&WHOLE);
        let is_read = |node| self.is_target(node) && (case.suspect.is_some() || is_staged(node));
        let found = self.inspector.inspect(&extent, content, is_read)?;
        for &node in extent.refused.iter().filter(|&&node| self.is_target(node)) {
            let member = self.view.cluster.member(node);
            member
                .refusal()
                .inspect(|cause| self.job.leave_unfinished(member, cause.to_string()));
        }
        let done = match extent.set.take().filter(ShardSet::can_decode) {
            Some(set) => self.treat(set, &extent, &found)?,
            None => Attempt::default(),
        };
        // Shards that were not checked beforehand may have turned out bad.
        if !case.is_undecided && (found.health.is_lost() || !done.lost.is_empty()) {
            self.job.note_lost(case.extent, found.health, done.lost);
        }
        let (extent, shards) = (case.extent, done.written);
        Ok((!shards.is_empty()).then_some(Mended {
            extent,
            objects,
            shards,
        }))
    }

    /// Gives each target's shard what it needs.
    fn treat(&self, mut set: ShardSet, extent: &OpenExtent, found: &Inspection) -> Result<Attempt> {
        let treatments = Vec::from_iter(self.targets().map(|member| {
            let newcomer = Newcomer {
                member,
                old: extent.files.get(&member.id).copied(),
            };
            (newcomer, treatment(newcomer, &set, extent, found))
        }));
        let needing = |wanted: Treatment| {
            let chosen = treatments
                .iter()
                .filter(|(_, treatment)| *treatment == wanted);
            Vec::from_iter(chosen.map(|&(newcomer, _)| newcomer))
        };
        let mut done = Attempt::default();
        for Newcomer { member, .. } in needing(Treatment::Rename) {
            done.written.push(MendedShard {
                node: member.id,
                work: Work::Healed,
                role: Role::Staged,
                bytes_written: 0,
                bad_packets: 0,
            });
        }
        self.heal_all(&set, &needing(Treatment::Heal), found, &mut done)?;
        // New shards before replacements, so that redundancy rises before any is given up.
        let (created, replaced) = (needing(Treatment::Create), needing(Treatment::Replace));
        for newcomers in [&created, &replaced] {
            let Attempt { mut written, lost } = self.rebuild_all(&mut set, newcomers.clone())?;
            for shard in &mut written {
                shard.bad_packets = found
                    .findings
                    .get(&shard.node)
                    .map_or(0, |f| f.bad.len() as u64);
            }
            done.written.extend(written);
            done.lost.extend(lost);
        }
        // A new shard may not have fitted beside the old one, or have lacked some stripe.
        let is_written =
            |n: &Newcomer<'_>| done.written.iter().any(|shard| shard.node == n.member.id);
        let can_heal =
            |n: &Newcomer<'_>| n.member.kind() != NodeKind::Bucket && self.is_target(n.member.id);
        let unreplaced = replaced.iter().filter(|n| !is_written(n) && can_heal(n));
        let unreplaced = Vec::from_iter(unreplaced.map(|&n| Newcomer {
            old: Some(Role::Shard),
            ..n
        }));
        self.heal_all(&set, &unreplaced, found, &mut done)?;

        let tried = created
            .iter()
            .chain(&replaced)
            .map(|newcomer| newcomer.member.id);
        let tried = Vec::from_iter(tried);
        if !tried.is_empty() {
            self.job
                .tally()
                .attempted
                .entry(extent.id)
                .or_default()
                .extend(tried);
        }
        Ok(done)
    }

    fn heal_all(
        &self,
        set: &ShardSet,
        shards: &[Newcomer<'_>],
        found: &Inspection,
        done: &mut Attempt,
    ) -> Result<()> {
        for &Newcomer { member, old } in shards {
            let finding = found
                .findings
                .get(&member.id)
                .filter(|finding| !finding.is_whole());
            if let (Some(shard), Some(role), Some(finding)) = (set.on(member.id), old, finding) {
                let attempt = self.heal(set, shard, role, finding)?;
                done.written.extend(attempt.written);
                done.lost.extend(attempt.lost);
            }
        }
        Ok(())
    }
}

/// While some of an extent is lost, no file of it is replaced: it may hold what is missing.
fn treatment(
    Newcomer { member, old }: Newcomer<'_>,
    set: &ShardSet,
    extent: &OpenExtent,
    found: &Inspection,
) -> Treatment {
    let recoverable = !found.health.is_lost();
    let Some((shard, finding)) = set.on(member.id).zip(found.findings.get(&member.id)) else {
        return match (recoverable || old.is_none()) && !extent.refused.contains(&member.id) {
            true => Treatment::Create,
            false => Treatment::Nothing,
        };
    };
    let (bad, packets) = (
        finding.bad.len() as u64,
        set.geometry.position(set.geometry.stripes(), 0),
    );
    let editable = shard.kind != NodeKind::Bucket;
    let beyond_healing = bad * 4 > packets || !(editable || finding.is_whole());
    // With no metadata and no good packet, it may be some other shard in the wrong place.
    let surely_ours = shard.has_metadata || bad < packets;
    if recoverable && (beyond_healing || set.is_outdated(shard)) {
        Treatment::Replace
    } else if finding.is_whole() && editable && old == Some(Role::Staged) {
        Treatment::Rename
    } else if !finding.is_whole() && editable && (recoverable || surely_ours) {
        Treatment::Heal
    } else {
        Treatment::Nothing
    }
}
