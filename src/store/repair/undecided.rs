//! The part of a repair that concerns versions which no node at hand has committed.
//!
//! A node that is away may have, or an old copy of one. The version is current on that node's
//! return, so until the store forgets it, it must not thin out as nodes rot and are replaced.

use super::Repair;
use super::rebuild::Outcome;
use super::settle::Mended;
use crate::node::NodeKind;
use crate::shard::{Role, Version};
use crate::store::Result;
use crate::store::catalog::History;
use crate::store::sink::write_file;

impl Repair<'_> {
    pub(super) fn preserve_undecided(&self, history: &History) -> Result<()> {
        // A repair of every node forgets these versions instead.
        if self.options.dry_run || self.targets().count() == self.roster.members.len() {
            return Ok(());
        }
        let versions = history.undecided(self.roster).map(|f| f[0].file.version);
        let mut abandoned = versions.filter(|&version| !self.store.is_being_written(version));
        abandoned.try_for_each(|version| self.preserve(history, version))
    }

    fn preserve(&self, history: &History, version: Version) -> Result<()> {
        let file = history.file(version, Role::Staged);
        let set = (self.store).open_version(self.roster, history, version, &self.traffic)?;
        let set = set.filter(|set| set.stored_stripes() == set.geometry.stripes());
        let deep = |node, ends_whole: bool| {
            self.options.covers(node) && !(ends_whole && self.options.quick)
        };
        let found = (self.inspector).inspect(history, version, set.as_ref(), deep)?;
        let set = set.filter(|_| found.health.bearable_losses.is_some());
        for member in self.targets() {
            let listed = history.has(member.id, version, Role::Staged);
            let mut written = false;
            if let Some(set) = &set {
                let bucket = member.kind() == NodeKind::Bucket;
                match set.on(member.id).zip(found.findings.get(&member.id)) {
                    Some((_, finding)) if finding.is_whole() => {}
                    Some((shard, finding)) if !bucket => {
                        // The work is not to be committed, so no note of it is kept.
                        let note = &mut Mended::new(self.roster, history.clone());
                        self.heal(set, shard, finding, note)?;
                    }
                    _ => {
                        let outcome = self.rebuild(set, member, file, &[], listed && bucket)?;
                        written = matches!(outcome, Outcome::Written);
                    }
                }
            }
            if !listed && !written {
                // The name alone still keeps its counter from being used again.
                member.write(|node| write_file(node, &file.to_string(), &[]));
            }
        }
        Ok(())
    }
}
