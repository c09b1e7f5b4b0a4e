//! Files that the catalog has no use for: misnamed shards, and those of dead extents.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use super::job::{Job, Repairer};
use crate::node::NodeKind;
use crate::shard::{ExtentId, Header, Role};
use crate::store::catalog::{Session, Standing, Verdict, delete};
use crate::store::check::Stray;
use crate::store::cluster::{move_file, read_header};
use crate::store::error::{Error, Result};

/// The most files that are deleted under one hold of the lock.
pub(super) const DELETED_AT_ONCE: usize = 2048;

impl Repairer<'_> {
    /// The strays of the targets, each with the standing that its own metadata gives it.
    pub fn examine_strays(&self, all: &[Stray]) -> Result<Vec<Stray>> {
        let cluster = &self.view.cluster;
        let evidence = self.view.evidence(false);
        let is_due = |stray: &Stray| {
            self.is_target(stray.node)
                && (stray.awaits_replacement() || stray.verdict(&evidence) != Verdict::Keep)
        };
        let mut strays = Vec::from_iter(all.iter().copied().filter(is_due));
        let mut described = BTreeSet::new();
        let mut without_metadata = Vec::new();
        let workers = &cluster.nodes.workers;
        let width = workers.width();
        for start in (0..strays.len()).step_by(width) {
            self.job.meter.advance(0)?;
            let some = start..strays.len().min(start + width);
            let headers = workers.ask(&strays[some.clone()], |stray| self.header(stray));
            for (index, header) in some.zip(headers) {
                match header {
                    Some(header) => described.extend(self.describe(&mut strays[index], &header)?),
                    None => without_metadata.push(index),
                }
            }
        }
        // No packet can be read without metadata, but a node that was not asked may have that.
        if self.targets().count() == cluster.roster.nodes.len() && cluster.refusal().is_none() {
            for index in without_metadata {
                let stray = &mut strays[index];
                let is_of_live_extent =
                    matches!(stray.standing, Standing::Spare | Standing::Displaced { .. });
                if !is_of_live_extent && !described.contains(&stray.file.extent) {
                    stray.standing = Standing::Unreadable;
                }
            }
        }
        Ok(strays)
    }

    /// Updates the standing of `stray` by its `header`. Returns the extent that the file's name gives,
    /// if the header may serve to read that extent.
    fn describe(&self, stray: &mut Stray, header: &Header) -> Result<Option<ExtentId>> {
        let own = header.manifest.extent();
        if header.manifest.store != self.view.cluster.nodes.id {
            stray.standing = Standing::Foreign;
            return Ok(None);
        }
        let placement = self.reading.look_up(|view| view.placement(own))?;
        let is_out_of_place = placement
            .is_some_and(|placement| placement.number_on(stray.node) != Some(header.number));
        if own == stray.file.extent || is_out_of_place {
            return Ok(Some(stray.file.extent));
        }
        if self.reading.look_up(|view| view.extent(own))?.is_some() {
            stray.standing = Standing::Misnamed { is_replaced: false };
            stray.copy_of = Some(own);
        }
        Ok(None)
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

    /// Gives misnamed shards their names back, and takes those out of `strays`.
    pub fn rename_misnamed(&self, strays: &mut Vec<Stray>) {
        strays.retain(|stray| {
            let is_renamed = stray.copy_of.is_some_and(|own| self.rename(stray, own));
            !is_renamed
        });
    }

    /// Returns false if that fails, or the node has a file of the right name already.
    fn rename(&self, stray: &Stray, extent: ExtentId) -> bool {
        let member = self.view.cluster.member(stray.node);
        let from = stray.file.to_string();
        let to = extent.file(Role::Shard).to_string();
        let renamed = member.write(|node| {
            let lacks = |role: &Role| {
                let opened = node.open(&extent.file(*role).to_string());
                opened.is_err_and(|error| error.kind() == ErrorKind::NotFound)
            };
            match node.kind() {
                _ if !extent.shard_roles().iter().all(lacks) => Ok(false),
                NodeKind::Bucket => move_file(node, &from, &to),
                _ => node.rename(&from, &to).map(|()| true),
            }
        });
        let renamed = renamed == Some(true);
        if renamed {
            self.view.cluster.sync();
            self.job.tally().node(stray.node).shards_mended += 1;
        }
        renamed
    }
}

impl Job<'_> {
    /// Deletes those of `strays` that are dead. The `session` has just made a commit on a quorum.
    pub fn delete_strays(&self, session: &Session<'_>, strays: &[Stray]) -> Result<()> {
        let view = session.view();
        let strays = strays
            .iter()
            .map(|stray| stray.as_of(view))
            .collect::<Result<Vec<_>>>()?;
        let evidence = view.evidence(true);
        let workers = &view.cluster.nodes.workers;
        let removed = workers.ask(&view.cluster.members, |member| {
            let own = strays.iter().filter(|stray| stray.node == member.id);
            delete(member, own.map(Stray::as_file), &evidence)
        });
        self.tally().report.files_removed += removed.into_iter().sum::<usize>();
        Ok(())
    }

    /// Deletes the dead `strays` some at a time, each time after a commit of its own. If the nodes are
    /// no longer enough for that, the rest is left to the next repair.
    pub fn delete_more_strays(&self, strays: &[Stray]) -> Result<()> {
        for some in strays.chunks(DELETED_AT_ONCE) {
            self.meter.advance(0)?;
            let mut session = self.session(self.meter)?;
            if !session.view().is_complete() {
                break;
            }
            match session.begin().commit() {
                Err(Error::NodesUnavailable { .. }) => break,
                outcome => outcome?,
            };
            self.delete_strays(&session, some)?;
        }
        Ok(())
    }
}
