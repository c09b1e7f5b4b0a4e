//! The part of a repair that concerns one object: deciding what each of its shards needs.

use std::ops::Range;

use super::Repair;
use super::settle::Mended;
use crate::code::NodeId;
use crate::node::NodeKind;
use crate::shard::Version;
use crate::store::Result;
use crate::store::catalog::History;
use crate::store::inspect::{Finding, Inspection};
use crate::store::shards::{Shard, ShardSet};
use crate::sync::Unpoisoned;

/// What one node's shard needs.
enum Treatment<'a> {
    Nothing,
    Commit,
    Heal(&'a Shard, &'a Finding),
    /// There is no shard to use.
    Create,
    /// There is one, but a new one is cheaper than healing it, or it has an old Q.
    Replace,
}

impl Repair<'_> {
    /// Returns what is left to do once the writes are durable, if anything.
    pub(super) fn mend(&self, history: History) -> Result<Option<Mended>> {
        let found = self.store.locate(self.roster, history, &self.traffic)?;
        let mut mended = Mended::new(self.roster, found.history);
        // Another thread is committing this version, and the files are its own until it is done.
        if found
            .version
            .is_some_and(|v| self.store.is_being_written(v))
        {
            return Ok(None);
        }
        if let Some(version) = found.version {
            self.mend_version(version, found.set, &mut mended)?;
        }
        self.preserve_undecided(&mended.history)?;
        Ok(mended.has_work(self.roster).then_some(mended))
    }

    fn mend_version(
        &self,
        version: Version,
        set: Option<ShardSet>,
        mended: &mut Mended,
    ) -> Result<()> {
        let history = &mended.history;
        // A staged shard may be the torn work of a cut-off repair, so it is never taken on trust.
        let deep = |node: NodeId, ends_whole: bool| {
            let suspect = !ends_whole || !history.is_committed_on(node, version);
            self.options.covers(node) && (suspect || !self.options.quick)
        };
        let found = (self.inspector).inspect(history, version, set.as_ref(), deep)?;
        mended.recoverable = found.health.bearable_losses.is_some();
        let has_every_stripe = |set: &ShardSet| {
            let stripes = set.geometry.stripes();
            set.stored_stripes() == stripes && (stripes == 0 || set.can_decode())
        };
        let treat = |set| self.treat(set, &found, mended);
        let lost = set.filter(has_every_stripe).map(treat).transpose()?;

        let (mut health, mut lost) = (found.health, lost.unwrap_or_default());
        // Shards that were not checked beforehand may have turned out bad.
        if mended.recoverable && !lost.is_empty() {
            lost.sort_by_key(|range| range.start);
            lost.dedup();
            (health.lost, health.bearable_losses) = (lost, None);
            mended.recoverable = false;
        }
        let mut report = self.report.unpoisoned();
        report.objects_checked += 1;
        report.objects_repaired += usize::from(!mended.nodes.is_empty());
        report.lost.extend((!mended.recoverable).then_some(health));
        Ok(())
    }

    /// Gives each target's shard what it needs. Returns the bytes that could not be made.
    fn treat(
        &self,
        mut set: ShardSet,
        found: &Inspection,
        mended: &mut Mended,
    ) -> Result<Vec<Range<u64>>> {
        let (mut created, mut replaced, mut lost) = (Vec::new(), Vec::new(), Vec::new());
        for node in self.targets().map(|member| member.id) {
            match self.treatment(node, &set, found, mended) {
                Treatment::Nothing => {}
                Treatment::Commit => {
                    self.credit(node, 0, |work| work.shards_mended += 1);
                    mended.add(node, 0);
                }
                Treatment::Heal(shard, finding) => {
                    lost.extend(self.heal(&set, shard, finding, mended)?)
                }
                Treatment::Create => created.push(node),
                Treatment::Replace => replaced.push(node),
            }
        }
        // New shards before replacements, so that redundancy rises before any is given up.
        for nodes in [created, replaced] {
            lost.extend(self.rebuild_all(&mut set, nodes, &found.health.lost, mended)?);
        }
        Ok(lost)
    }

    /// While some of an object is lost, no file of it is replaced: it may hold what is missing.
    fn treatment<'a>(
        &self,
        node: NodeId,
        set: &'a ShardSet,
        found: &'a Inspection,
        mended: &Mended,
    ) -> Treatment<'a> {
        let (history, version) = (&mended.history, set.manifest.version);
        let Some((shard, finding)) = set.on(node).zip(found.findings.get(&node)) else {
            return match mended.recoverable || history.shard_role(node, version).is_none() {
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
        let surely_ours = shard.looks_whole || bad < packets;
        if mended.recoverable && (beyond_healing || self.inspector.is_outdated(shard)) {
            Treatment::Replace
        } else if finding.is_whole() && !history.is_committed_on(node, version) {
            Treatment::Commit
        } else if !finding.is_whole() && editable && (mended.recoverable || surely_ours) {
            Treatment::Heal(shard, finding)
        } else {
            Treatment::Nothing
        }
    }
}
