//! The commit protocol: make durable all that a commit names, commit, and only then drop what it
//! replaces. `docs/reliability.md` says why each step is safe to be cut off at.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::absence;
use super::deletion::{Evidence, File, Standing, delete};
use super::edits::{Edits, ExtentEdit};
use super::format1::{self, NAMELESS};
use super::invariants;
use super::publish::{Allowance, Publisher, has_room_to_commit};
use super::state::Catalog;
use super::view::View;
use crate::code::NodeId;
use crate::shard::{CatalogFile, Commit, Doubts, ExtentId, Pack, Placement, Role, Version};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};
use crate::store::extent::{Encoding, WrittenExtent};
use crate::store::status::{NodeStatus, one_per_node};

/// What a commit came to.
#[derive(Clone, Default)]
pub(in crate::store) struct Outcome {
    /// The nodes that did not get it, or some extent of it.
    pub missed: Vec<NodeStatus>,
    /// The packs that it left over half dead.
    pub mostly_dead: Vec<ExtentId>,
    pub files_removed: usize,
}

/// The nodes that a commit must reach.
pub(super) enum Quorum {
    Usual,
    /// All but these. In a pool it is the usual quorum, and every node of each new extent.
    AllBut(Vec<NodeId>),
    /// The usual quorum, and these.
    Reaching(Vec<NodeId>),
}

/// A commit that is about to be made.
pub(super) struct Proposal<'a> {
    pub catalog: &'a Catalog,
    pub base: &'a View,
    pub edits: &'a Edits,
    pub extents: Vec<WrittenExtent>,
    pub quorum: Quorum,
}

/// A new extent, and those of its nodes that would take the commit and lack its shard.
struct NewExtent {
    placement: Placement,
    faults: Vec<NodeStatus>,
}

/// The pack that is written along with the commit.
pub(super) struct PlacedPack {
    pub pack: Pack,
    pub placement: Placement,
}

impl Proposal<'_> {
    /// Makes the commit, and returns the view that has it.
    pub fn carry_out(
        mut self,
        commit: Commit,
        pack: Option<PlacedPack>,
    ) -> Result<(View, Outcome)> {
        let id = commit.id;
        let adds_content = pack.is_some() || !self.extents.is_empty();
        let may_use_tombstones = !adds_content && self.only_deletes_from_format_1();
        let outcome = if may_use_tombstones && !has_room_to_commit(self.cluster()) {
            self.delete_by_tombstones(id)
        } else {
            match self.make(commit, pack) {
                Err(Error::NodesUnavailable {
                    undecided: false, ..
                }) if may_use_tombstones && self.cluster().members.iter().any(Member::is_full) => {
                    self.delete_by_tombstones(id)
                }
                outcome => outcome,
            }
        };
        outcome.inspect_err(|error| tracing::warn!(commit = %id, %error, "a commit failed"))
    }

    fn cluster(&self) -> &Cluster {
        &self.base.cluster
    }

    fn make(&mut self, mut commit: Commit, pack: Option<PlacedPack>) -> Result<(View, Outcome)> {
        let View { cluster, head, .. } = self.base;
        self.check_intents()?;
        let mut new_extents = self.find_faults();
        new_extents.extend(pack.iter().map(|placed| NewExtent {
            placement: placed.placement.clone(),
            faults: Vec::new(),
        }));
        self.check_quorum(&new_extents, false)?;
        if head.needs_migration() {
            let nameless = self.base.entries(NAMELESS.as_bytes(), &[]).flatten();
            if format1::would_lose_a_name(cluster, nameless) {
                return Err(Error::needs_all(cluster.missed()));
            }
            format1::shut_out_old_releases(&cluster.nodes);
        }
        let allowance = if pack.is_some() || !self.extents.is_empty() {
            Allowance::Free
        } else {
            let freed = self.edits.retired_bytes() / cluster.members.len() as u64;
            Allowance::Reserve { freed }
        };
        let publisher = Publisher::new(self.catalog, self.base, allowance);
        publisher.grow_reserves(&commit);

        let own_pack = pack.as_ref().map(|placed| placed.pack.extent);
        let prepared = self.prepare(&publisher, &mut commit, pack).and_then(|()| {
            self.check_quorum(&new_extents, false)?;
            let bytes = commit.to_bytes();
            invariants::check_bytes(&commit, &bytes).map(|()| bytes)
        });
        let bytes = prepared.inspect_err(|_| {
            self.withdraw(commit.id, own_pack);
            publisher.refill_reserves(head.commit());
        })?;

        // Even one node's commit is current, so from here nothing may be taken back.
        self.extents.iter_mut().for_each(WrittenExtent::keep);
        publisher.write(CatalogFile::Commit(commit.id), &bytes);
        self.end_step(commit.id, false);
        self.write_markers();
        self.check_quorum(&new_extents, true)?;
        let missed = self.missed(new_extents.iter().flat_map(|extent| &extent.faults));
        tracing::info!(
            commit = %commit.id,
            base = %head.commit().id,
            objects = self.edits.objects.len(),
            missed = missed.len(),
            "committed"
        );

        self.base.close_runs();
        let files_removed = self.remove_replaced(&commit);
        publisher.refill_reserves(&commit);
        if cluster
            .writable()
            .any(|member| !head.is_up_to_date(member.id))
        {
            absence::forget(cluster);
        }
        if head.needs_migration() {
            format1::announce(&cluster.nodes);
        }
        let written = cluster.writable().map(|member| member.id).collect();
        let outcome = Outcome {
            missed: self.missed(missed.iter()),
            mostly_dead: self.edits.mostly_dead(),
            files_removed,
        };
        let view = self.base.with_head(head.after(Arc::new(commit), written));
        Ok((view, outcome))
    }

    fn check_intents(&self) -> Result<()> {
        let mut intents = Vec::from_iter(self.extents.iter().map(WrittenExtent::intent));
        intents.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let live = self.base.head.live_intents();
        if intents
            .iter()
            .any(|intent| intent.is_given_up(self.cluster(), live))
        {
            let location = "it, and has taken this write for abandoned".into();
            return Err(Error::Locked { location });
        }
        Ok(())
    }

    /// Looks at each shard that was written before the lock was taken.
    fn find_faults(&self) -> Vec<NewExtent> {
        let cluster = self.cluster();
        let workers = &cluster.nodes.workers;
        let is_named = |extent: &&WrittenExtent| !self.edits.is_retired(extent.id());
        let named = Vec::from_iter(self.extents.iter().filter(is_named));
        let look_at = |extent: &&WrittenExtent| {
            let placement = extent.placement().clone();
            let faults = workers.ask(placement.nodes(), |&node| extent.fault_on(cluster, node));
            let faults = faults.into_iter().flatten().collect();
            NewExtent { placement, faults }
        };
        let groups = named.chunks(workers.width());
        groups
            .flat_map(|group| workers.ask(group, look_at))
            .collect()
    }

    /// After a commit, gives new markers to the nodes that took it and were unconfirmed, of format 1,
    /// or marked under another roster.
    fn write_markers(&self) {
        let cluster = self.cluster();
        if cluster.has_new_markers.swap(true, Relaxed) {
            return;
        }
        cluster.write_markers(|member| {
            let is_current = format1::is_migrated(member) && cluster.is_marked_with_roster(member);
            (member.writable().is_some() && !is_current).then(|| cluster.marker_for(member.id))
        });
    }

    /// The nodes that do not take the commit, and those in `gaps`.
    fn missed<'g>(&self, gaps: impl Iterator<Item = &'g NodeStatus>) -> Vec<NodeStatus> {
        let mut missed = self.cluster().missed();
        missed.extend(gaps.cloned());
        one_per_node(missed)
    }

    /// The commit may miss w members, and each extent as many of its own nodes. `undecided` says that
    /// the commit may have taken effect all the same.
    fn check_quorum(&self, new_extents: &[NewExtent], undecided: bool) -> Result<()> {
        let cluster = self.cluster();
        cluster.check_quorum(undecided)?;
        for NewExtent { placement, faults } in new_extents {
            cluster.check_gaps(placement, faults, undecided)?;
        }
        if undecided {
            return Ok(());
        }
        let gaps = new_extents
            .iter()
            .flat_map(|new| cluster.gaps(&new.placement, &new.faults));
        let lacking = match &self.quorum {
            Quorum::Usual => Vec::new(),
            Quorum::AllBut(_) if cluster.roster.is_pool => gaps.collect(),
            Quorum::AllBut(excused) => {
                let missed = cluster.missed().into_iter().chain(gaps);
                missed
                    .filter(|status| !excused.contains(&status.node))
                    .collect()
            }
            Quorum::Reaching(nodes) => {
                let members = nodes.iter().map(|&node| cluster.member(node));
                members
                    .filter(|member| member.writable().is_none())
                    .map(Member::status)
                    .collect()
            }
        };
        if lacking.is_empty() {
            Ok(())
        } else {
            Err(Error::needs_all(one_per_node(lacking)))
        }
    }

    /// The first step: the intent, the pack and the runs, all durable.
    fn prepare(
        &self,
        publisher: &Publisher<'_>,
        commit: &mut Commit,
        pack: Option<PlacedPack>,
    ) -> Result<()> {
        let View { cluster, head, .. } = self.base;
        let workers = &cluster.nodes.workers;
        let id = commit.id;
        let write_intent = || publisher.write(CatalogFile::Intent(id), &[]);
        let write_runs = || publisher.write_runs(commit);
        let write_pack = || match pack {
            Some(PlacedPack { pack, placement }) => {
                let encoders = &self.catalog.encoders;
                Encoding::write_pack(cluster, encoders, pack, &placement, workers.off_pool())
                    .map(drop)
            }
            None => Ok(()),
        };
        let ((), (runs, pack)) =
            workers.both(write_intent, || workers.both(write_runs, write_pack));
        runs.and(pack)?;
        // This commit relies on what earlier writers left: extents, and the markers of a migration.
        let may_be_unsynced = !head.commit().synced || head.has_cut_off_writes();
        self.end_step(id, commit.synced && may_be_unsynced);
        Ok(())
    }

    /// Syncs each node, with `everything` also for other processes. Then it leaves out any node that
    /// another committer has written to since the base was read, as one could that got past the lock.
    /// Two quorums share a node, so of two such committers at least one fails.
    fn end_step(&self, id: Version, everything: bool) {
        let View { cluster, head, .. } = self.base;
        let look_for_rival = |member: &Member| {
            if member.write(|_| head.has_rival_on(cluster, member, id)) == Some(true) {
                member.leave_out("was written by another process in spite of the lock; try again");
            }
        };
        let workers = &cluster.nodes.workers;
        if cluster.nodes.options.sync || !matches!(self.quorum, Quorum::Usual) {
            workers.wait_for(cluster.writable(), |member| {
                member.sync(everything);
                look_for_rival(member);
            });
        } else {
            workers.ask(cluster.writable(), look_for_rival);
        }
    }

    /// Removes what a commit that was never made has written.
    fn withdraw(&self, id: Version, pack: Option<ExtentId>) {
        let shard = pack.map(|pack| pack.file(Role::Shard).to_string());
        let files = Vec::from_iter(shard.into_iter().chain([CatalogFile::Run(id).to_string()]));
        // The intent is what tells a repair that the other files were abandoned.
        if self.cluster().discard(&files) {
            self.cluster()
                .discard(&[CatalogFile::Intent(id).to_string()]);
        }
    }

    /// The extents whose shards on `node` are dead once the commit is made.
    fn dead_on(&self, node: NodeId) -> Vec<(ExtentId, Standing)> {
        let cluster = self.cluster();
        let has_taken_it = |holder: NodeId| cluster.member(holder).writable().is_some();
        let standing = |edit: &ExtentEdit| {
            let new = cluster.roster.placement(&edit.record);
            if edit.live().is_none() {
                return new.has(node).then_some(Standing::Retired);
            }
            let old = cluster.roster.placement(edit.stored.as_ref()?);
            (old.has(node) && !new.has(node)).then(|| Standing::Displaced {
                is_replaced: new.nodes_not_in(old).all(has_taken_it),
            })
        };
        let edits = self.edits.extents.iter();
        edits
            .filter_map(|(&extent, edit)| Some((extent, standing(edit)?)))
            .collect()
    }

    fn evidence_of<'e>(&'e self, commit: &'e Commit) -> Evidence<'e> {
        Evidence {
            commit,
            is_decided: true,
            doubts: Doubts::of(&commit.doubtful, None),
            highest_counter: commit.id.counter,
            follows_cut_off: false,
            live_intents: self.base.head.live_intents(),
        }
    }

    /// The last step: dead extents, earlier commits, their runs, and the intents that they answer.
    /// Returns the number of files that were there before.
    fn remove_replaced(&self, commit: &Commit) -> usize {
        let View { cluster, head, .. } = self.base;
        let evidence = self.evidence_of(commit);
        let remove_from = |member: &Member| {
            // A node that is too full for the commit gets its room back all the same.
            let dead = self.dead_on(member.id);
            let shards = files_of(&dead);
            if member.writable().is_none() {
                return delete(member, shards, &evidence).min(dead.len());
            }
            let own_intent = CatalogFile::Intent(commit.id);
            let listed = head.holding(member.id).files.iter().copied();
            let files = Vec::from_iter(shards.chain(listed.chain([own_intent]).map(File::Catalog)));
            // The count leaves out this commit's own intent, and has one file for each extent.
            let uncounted = 1 + files_of(&dead).count() - dead.len();
            let removed = delete(member, files, &evidence).saturating_sub(uncounted);
            // A clone's commit that a power loss brought back could make its node diverge again.
            if commit.synced && head.has_diverged(member.id) {
                member.sync(false);
            }
            removed
        };
        let marked = cluster.members.iter().filter(|member| member.is_marked());
        let removed = cluster.nodes.workers.ask(marked, remove_from);
        removed.into_iter().sum()
    }

    /// Such a change can be made without migrating a store that is too full for that.
    fn only_deletes_from_format_1(&self) -> bool {
        self.base.head.needs_migration()
            && !self.edits.objects.is_empty()
            && self.edits.objects.values().all(|edit| edit.new.is_none())
    }

    fn delete_by_tombstones(&self, id: Version) -> Result<(View, Outcome)> {
        let View { cluster, head, .. } = self.base;
        let reached = format1::write_tombstones(cluster, &self.edits.retired(), id)?;
        let commit = self.edits.applied_to(head.commit());
        let evidence = self.evidence_of(&commit);
        for member in &reached {
            delete(member, files_of(&self.dead_on(member.id)), &evidence);
        }
        let mut missed = cluster.missed();
        missed.retain(|status| reached.iter().all(|member| member.id != status.node));
        let view = self.base.with_head(head.with_commit(Arc::new(commit)));
        let outcome = Outcome {
            missed,
            ..Outcome::default()
        };
        Ok((view, outcome))
    }
}

fn files_of(extents: &[(ExtentId, Standing)]) -> impl Iterator<Item = File> {
    extents.iter().flat_map(|&(extent, standing)| {
        let roles = extent.written_roles().iter();
        roles.map(move |&role| File::OfExtent(extent.file(role), standing))
    })
}
