//! Files that the catalog has no use for: misnamed shards, and those of dead extents.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;

use super::job::Repairer;
use crate::code::NodeId;
use crate::node::NodeKind;
use crate::shard::{ExtentId, Header, Role};
use crate::store::catalog::View;
use crate::store::check::Stray;
use crate::store::cluster::{move_file, read_header};
use crate::store::error::Result;

/// What a repair is to do with the stray files of its targets.
#[derive(Default)]
pub(super) struct Sorted {
    /// Those that nothing shows to be dead but the catalog.
    pub suspects: Vec<Stray>,
    /// Those that hold nothing that could be read, and ones that are spare beside a live shard.
    pub worthless: Vec<Stray>,
    /// Those that are a shard of this live extent under a wrong name, and could not be renamed.
    pub misnamed: Vec<(Stray, ExtentId)>,
}

impl Repairer<'_> {
    /// Goes by what each file says of itself, and gives misnamed shards their names back.
    pub fn sort_strays(&self, mut strays: Vec<Stray>) -> Result<Sorted> {
        let (view, mut sorted) = (self.view, Sorted::default());
        strays.retain(|s| {
            self.is_target(s.node) && !self.job.catalog.drafts.is_open(s.file.extent.version)
        });
        if let Some(session) = self.session {
            // Other threads may have committed extents since the catalog was read.
            let is_new = |now: &View, stray: &Stray| {
                let has = |view: &View| {
                    view.extent(stray.file.extent)
                        .ok()
                        .map(|found| found.is_some())
                };
                !Arc::ptr_eq(&now.head, &view.head)
                    && has(now) != Some(false)
                    && has(view) != Some(true)
            };
            let turn = self.job.catalog.turn();
            let now = session.current(&turn)?;
            strays.retain(|stray| !is_new(&now, stray));
        }
        let nodes = &view.cluster.nodes;
        let mut described = BTreeSet::new();
        let mut nameless = Vec::new();
        for chunk in strays.chunks(nodes.workers.width()) {
            for (&stray, header) in chunk
                .iter()
                .zip(nodes.workers.ask(chunk, |stray| self.header(stray)))
            {
                self.job.meter.advance(0)?;
                let own = header.as_ref().map(|header| header.manifest.extent());
                match (header, own) {
                    (Some(header), _) if header.manifest.store != nodes.id => {}
                    (Some(header), Some(own))
                        if own != stray.file.extent && header.node == stray.node =>
                    {
                        match view.extent(own)? {
                            Some(_) if self.rename(stray, own) => {}
                            Some(_) => sorted.misnamed.push((stray, own)),
                            None => sorted.suspects.push(stray),
                        }
                    }
                    _ if view.extent(stray.file.extent)?.is_some() => sorted.worthless.push(stray),
                    (Some(_), _) => {
                        described.insert(stray.file.extent);
                        sorted.suspects.push(stray);
                    }
                    (None, _) => nameless.push(stray),
                }
            }
        }
        // No packet can be read without metadata, but a node that was not asked may have that.
        let has_asked_all = self.targets().count() == view.cluster.members.len()
            && view.cluster.refusal().is_none();
        for stray in nameless {
            match has_asked_all && !described.contains(&stray.file.extent) {
                true => sorted.worthless.push(stray),
                false => sorted.suspects.push(stray),
            }
        }
        Ok(sorted)
    }

    fn header(&self, stray: &Stray) -> Option<Header> {
        let member = self.view.cluster.member(stray.node);
        let node = member
            .readable()
            .filter(|_| stray.file.role.holds_packets())?;
        let file = node
            .open(&stray.file.to_string())
            .map_err(|error| member.fail_file(&error));
        read_header(&*file.ok()?).header.ok()
    }

    /// Returns false if that fails, or the node has a file of the right name already.
    fn rename(&self, stray: Stray, extent: ExtentId) -> bool {
        let member = self.view.cluster.member(stray.node);
        let [from, to] = [stray.file, extent.file(Role::Shard)].map(|file| file.to_string());
        let renamed = member.write(|node| {
            let lacks = |name: &str| {
                node.open(name)
                    .is_err_and(|e| e.kind() == ErrorKind::NotFound)
            };
            // Format 1 left its shards staged on buckets.
            let staged = extent.file(Role::Staged).to_string();
            let is_free = lacks(&to) && (!extent.is_format_1() || lacks(&staged));
            match node.kind() {
                _ if !is_free => Ok(false),
                NodeKind::Bucket => move_file(node, &from, &to),
                _ => node.rename(&from, &to).map(|()| true),
            }
        });
        let renamed = renamed == Some(true);
        if renamed {
            self.view.cluster.sync();
            self.job
                .tally()
                .report
                .nodes
                .entry(stray.node)
                .or_default()
                .shards_mended += 1;
        }
        renamed
    }

    /// Removes files that a commit on a quorum has shown to be dead.
    pub fn remove_strays(&self, mut dead: Vec<Stray>) {
        if self.session.is_some() {
            let names_on = |node: NodeId| {
                let own = dead.iter().filter(|stray| stray.node == node);
                Vec::from_iter(own.map(|stray| stray.file.to_string()))
            };
            self.view
                .cluster
                .write_all(|member, node| match &names_on(member.id)[..] {
                    [] => Ok(()),
                    names => node.remove_all(names),
                });
        }
        dead.retain(|stray| self.is_target(stray.node));
        self.job.tally().report.files_removed += dead.len();
    }
}
