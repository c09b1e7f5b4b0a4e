//! Changes to the catalog that take effect together or not at all.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::edits::{Edits, ExtentEdit};
use super::holding::Holding;
use super::invariants;
use super::protocol::{Outcome, PlacedPack, Proposal, Quorum};
use super::state::Catalog;
use super::view::View;
use crate::code::NodeId;
use crate::shard::{
    Commit, Entry, EntryKey, ExtentId, ExtentRecord, History, Name, Pack, Placement, Roster, Usage,
    Version,
};
use crate::store::cluster::IfFull;
use crate::store::error::{Error, Result};
use crate::store::extent::WrittenExtent;

pub(in crate::store) struct Transaction<'a> {
    catalog: &'a Catalog,
    /// The session's, which moves on to the new commit.
    view: &'a mut View,
    edits: Edits,
    extents: Vec<WrittenExtent>,
    /// A pack that is written along with the commit.
    pack: Option<Pack>,
    quorum: Quorum,
    is_rebuilt: bool,
    changes_roster: bool,
    expects_copies: bool,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(catalog: &'a Catalog, view: &'a mut View) -> Self {
        Self {
            catalog,
            view,
            edits: Edits::default(),
            extents: Vec::new(),
            pack: None,
            quorum: Quorum::Usual,
            is_rebuilt: false,
            changes_roster: false,
            expects_copies: false,
        }
    }

    /// The current commit, without these changes.
    pub fn base(&self) -> &View {
        self.view
    }

    pub fn is_empty(&self) -> bool {
        self.edits.objects.is_empty()
            && self.edits.extents.is_empty()
            && self.edits.history.is_none()
    }

    /// A version that is above all in the catalog.
    pub fn next_version(&self) -> Result<Version> {
        self.catalog.counters.next_version()
    }

    /// An object as these changes leave it.
    pub fn entry(&self, name: &Name) -> Result<Option<Entry>> {
        self.entry_at(&EntryKey::current(name))
    }

    /// An object or a kept version, as these changes leave it.
    pub fn entry_at(&self, key: &EntryKey) -> Result<Option<Entry>> {
        match self.edits.objects.get(key) {
            Some(edit) => Ok(edit.new.clone()),
            None => self.view.unless_overtaken(self.view.entry_at(key)),
        }
    }

    /// Whether the current commit has this extent.
    pub fn has_extent(&self, extent: ExtentId) -> Result<bool> {
        Ok(self.edits.extents.contains_key(&extent) || self.stored_extent(extent)?.is_some())
    }

    fn stored_extent(&self, extent: ExtentId) -> Result<Option<ExtentRecord>> {
        self.view.unless_overtaken(self.view.extent(extent))
    }

    /// `record` with its `placement`. The catalog leaves out a placement that is the store's first.
    fn placed(&self, record: ExtentRecord, placement: &Placement) -> ExtentRecord {
        let placement = (*placement != self.view.cluster.roster.first).then(|| placement.clone());
        ExtentRecord {
            placement,
            ..record
        }
    }

    /// Takes in a new extent, which has been synced. It is retired at once unless some entry gets a
    /// piece of it.
    pub fn add_extent(&mut self, mut extent: WrittenExtent) {
        // A catalog that was rebuilt meanwhile may have taken it in. A lost block only hides that.
        let known = self.view.extent(extent.id()).ok().flatten();
        if known.is_some() {
            extent.keep();
        }
        let edit = match known {
            Some(record) => ExtentEdit::of_stored(record),
            None => ExtentEdit::new(self.placed(extent.record.clone(), extent.placement())),
        };
        self.edits.extents.insert(extent.id(), edit);
        self.extents.push(extent);
    }

    /// Takes in a pack that has not been written. There can be only one.
    pub fn add_pack(&mut self, pack: Pack) -> &mut Pack {
        self.edits
            .extents
            .entry(pack.extent)
            .or_insert(ExtentEdit::new(ExtentRecord::new(true, 0)));
        self.pack.insert(pack)
    }

    /// The pack that is written along with the commit, begun if there is none.
    pub fn pack(&mut self) -> Result<&mut Pack> {
        let pack = match self.pack.take() {
            Some(pack) => pack,
            None => Pack::new(self.catalog.counters.next_extent()?),
        };
        Ok(self.add_pack(pack))
    }

    /// Corrects the length of an extent that is among the changes.
    pub fn set_length(&mut self, extent: ExtentId, length: u64) {
        if let Some(edit) = self.edits.extents.get_mut(&extent) {
            edit.record.length = length;
        }
    }

    /// Notes whether some of an extent is beyond recovery, so that nobody takes it for stored.
    pub fn set_lost(&mut self, extent: ExtentId, lost: bool) -> Result<()> {
        if let Some(record) = self.stored_extent(extent)?
            && record.lost != lost
        {
            let edit = self.edits.extents.entry(extent);
            edit.or_insert(ExtentEdit::of_stored(record)).record.lost = lost;
        }
        Ok(())
    }

    /// Gives an extent other nodes, which have their shards under their names. The commit must
    /// reach those nodes, and is synced even if the store's writes are not. It then removes the old shards.
    pub fn move_extent(&mut self, extent: ExtentId, to: &Placement) -> Result<()> {
        let Some(old) = self.stored_extent(extent)? else {
            return Ok(());
        };
        let targets = to.nodes_not_in(self.view.cluster.roster.placement(&old));
        match &mut self.quorum {
            Quorum::Reaching(nodes) => nodes.extend(targets),
            other => *other = Quorum::Reaching(targets.collect()),
        }
        let edit = ExtentEdit {
            record: self.placed(old.clone(), to),
            stored: Some(old),
        };
        self.edits.extents.insert(extent, edit);
        Ok(())
    }

    /// Puts `new` in the place of `old`, which is what [`entry_at`](Self::entry_at) gave for its key.
    /// It makes no history: a user's write goes through [`supersede`](Self::supersede).
    pub fn replace(&mut self, old: Option<&Entry>, new: Option<Entry>) -> Result<()> {
        let Some(key) = old.or(new.as_ref()).map(Entry::key) else {
            return Ok(());
        };
        for piece in old.into_iter().chain(&new).flat_map(|entry| &entry.pieces) {
            if !self.edits.extents.contains_key(&piece.extent)
                && let Some(record) = self.stored_extent(piece.extent)?
            {
                self.edits
                    .extents
                    .insert(piece.extent, ExtentEdit::of_stored(record));
            }
        }
        self.edits.replace(key, old, new);
        Ok(())
    }

    /// How long the store keeps what is replaced.
    pub fn keep(&self) -> Duration {
        self.view.cluster.roster.keep
    }

    /// The history as these changes leave it, with its clock moved on to now.
    pub fn tick(&mut self) -> &mut History {
        let keep = self.keep();
        let stored = self.view.head.commit().history;
        let history = self.edits.history.get_or_insert(stored);
        history.tick(self.catalog.nodes.options.now(), keep);
        history
    }

    /// Makes the history begin now, since earlier versions were not all kept.
    pub fn begin_history(&mut self) {
        let history = self.tick();
        history.begins = history.clock;
    }

    /// Says that commits with these counters may have been lost, so that their extents are kept.
    pub fn doubt(&mut self, counters: Range<u64>) {
        let doubts = self.edits.doubts.get_or_insert_with(|| self.view.doubts());
        doubts.add(counters);
    }

    /// Builds on the objects and extents of `rebuilt`, which is only in memory, in place of the
    /// stored ones. The history of commits stays.
    pub fn start_from(&mut self, rebuilt: Commit) {
        let old = self.view.head.commit();
        let commit = Commit {
            id: old.id,
            earlier: old.earlier.clone(),
            diverged: old.diverged.clone(),
            history: History {
                versions: rebuilt.history.versions,
                bytes: rebuilt.history.bytes,
                oldest: 0,
                ..old.history
            },
            ..rebuilt
        };
        let head = self.view.head.with_commit(Arc::new(commit));
        *self.view = self.view.with_head(head);
        self.is_rebuilt = true;
    }

    /// Says that objects which were safe are being moved. That must reach every node but those that
    /// are `excused`, which lack them as it is, and in a pool every node of the new extents. It is
    /// synced even if the store's writes are not.
    pub fn moves_content(&mut self, excused: &[NodeId]) {
        self.quorum = Quorum::AllBut(excused.to_vec());
    }

    /// Says that shards of `extent` are about to be copied to other nodes. A delete does not know of a
    /// copy that is left behind, so the extent may then outlive its delete on more than w nodes.
    pub fn expect_copies_of(&mut self, extent: ExtentId) {
        self.expects_copies |= extent.version.counter > self.view.head.commit().cut_off;
    }

    /// Says that the roster which the nodes were found by is to replace that of the current commit.
    pub(super) fn changes_roster(&mut self) {
        self.changes_roster = true;
    }

    /// Commits, unless nothing changes and the current commit is durable already. Either way, what
    /// the transaction has read is durable on a quorum when this succeeds.
    pub fn commit_unless_idle(self) -> Result<Outcome> {
        let View { cluster, head, .. } = &*self.view;
        let is_due = self.expects_copies || head.has_former_rules();
        if !self.is_empty() || !head.is_settled(cluster) || is_due {
            return self.commit();
        }
        Ok(Outcome {
            missed: cluster.missed(),
            ..Outcome::default()
        })
    }

    /// If the commit has to keep former rules, a second one follows that drops them, since they let
    /// a write miss fewer nodes. The first stands even if that fails.
    pub fn commit(self) -> Result<Outcome> {
        let catalog = self.catalog;
        let (view, outcome) = self.commit_once()?;
        if view.head.has_former_rules()
            && let Ok(Some(later)) = drop_former_rules(catalog, view)
        {
            *view = later;
        }
        Ok(outcome)
    }

    /// Makes one commit. Returns the session's view, which then has it.
    fn commit_once(mut self) -> Result<(&'a mut View, Outcome)> {
        let pack = match self.pack.take() {
            Some(pack) => Some(self.place_pack(pack)?),
            None => None,
        };
        self.check_placements()?;
        let commit = self.next_commit()?;
        invariants::check_locked(&self.view.cluster)?;
        invariants::check_edits(self.view.head.commit(), &self.edits, &commit)?;
        let proposal = Proposal {
            catalog: self.catalog,
            base: self.view,
            edits: &self.edits,
            extents: self.extents,
            quorum: self.quorum,
        };
        let (view, outcome) = proposal.carry_out(commit, pack)?;
        *self.view = view;
        Ok((self.view, outcome))
    }

    fn place_pack(&mut self, pack: Pack) -> Result<PlacedPack> {
        let if_full = match self.quorum {
            Quorum::Usual if self.edits.retired_bytes() < pack.object_bytes() => IfFull::Refuse,
            _ => IfFull::Try,
        };
        let placement = self.view.cluster.place(pack.object_bytes(), if_full)?;
        if let Some(mut edit) = self.edits.extents.remove(&pack.extent) {
            edit.record = self.placed(edit.record, &placement);
            edit.record.length = pack.object_bytes();
            self.edits.extents.insert(pack.extent, edit);
        }
        Ok(PlacedPack { pack, placement })
    }

    /// Extents are placed before the lock is taken, by a roster that may have been replaced since.
    fn check_placements(&self) -> Result<()> {
        let roster = &self.view.cluster.roster;
        let mut records = self.edits.extents.values().filter_map(ExtentEdit::live);
        let is_possible = |record: &ExtentRecord| {
            roster.enrols_all(roster.placement(record))
                && (roster.is_pool || record.placement.is_none())
        };
        if records.all(is_possible) {
            return Ok(());
        }
        let location = "it, and has changed its nodes during this write".into();
        Err(Error::Locked { location })
    }

    /// The roster of the next commit. `None` for a store of format 2.
    fn next_roster(&self) -> Result<Option<Arc<Roster>>> {
        let View { cluster, head, .. } = &*self.view;
        let mut roster = Arc::clone(&cluster.roster);
        if !self.changes_roster && !self.is_rebuilt {
            if let Some(own) = head.other_roster(cluster) {
                // Only this session's own commit may have made the two differ.
                if *own != roster.without_former() {
                    return Err(Error::overtaken());
                }
                roster = own;
            }
            if !roster.former.is_empty() && head.is_settled(cluster) {
                roster = Arc::new(roster.without_former());
            }
        }
        Ok((!roster.is_implied()).then_some(roster))
    }

    fn next_usage(&self, roster: &Roster) -> Usage {
        let mut usage = self.view.usage();
        self.edits.update_usage(&mut usage, roster);
        usage
    }

    /// The commits and intents that come before the commit `id`, as many as a commit lists.
    fn next_earlier(&self, id: Version) -> Vec<Version> {
        let head = &self.view.head;
        let base = head.commit();
        let named = head.undiverged().flat_map(Holding::named);
        let mut earlier = base.earlier.clone();
        earlier.extend(named.chain([base.id]));
        earlier.retain(|other| (1..id.counter).contains(&other.counter));
        earlier.sort_unstable();
        earlier.dedup();
        earlier.drain(..earlier.len().saturating_sub(Commit::MAX_EARLIER));
        earlier
    }

    /// The members that have diverged and do not take the next commit, each with its own latest.
    fn next_diverged(&self) -> Vec<(NodeId, Version)> {
        let View { cluster, head, .. } = &*self.view;
        let base = head.commit();
        let with_latest = |&node: &NodeId| Some((node, head.holding(node).latest_id()?));
        let found = head.diverged().iter().filter_map(with_latest);
        let mut diverged = Vec::from_iter(found.chain(base.diverged.iter().copied()));
        let is_written = |node| cluster.writable().any(|member| member.id == node);
        diverged.retain(|&(node, _)| !is_written(node) && cluster.roster.is_member(node));
        diverged.sort_by_key(|&(node, _)| node);
        diverged.dedup_by_key(|&mut (node, _)| node);
        diverged
    }

    /// Whether whole extents that the next commit does not name may be left on the nodes.
    fn may_have_strays(&self) -> bool {
        let View { cluster, head, .. } = &*self.view;
        // Under a higher w, a delete may have missed so many nodes that its extent looks undeleted.
        let old_roster = head.other_roster(cluster);
        let lowers_max_away = old_roster.is_some_and(|old| old.max_away > cluster.max_away());
        !head.is_stored()
            || self.is_rebuilt
            || head.has_cut_off_writes()
            || lowers_max_away
            || self.expects_copies
    }

    fn next_commit(&self) -> Result<Commit> {
        let base = self.view.head.commit();
        let id = self.next_version()?;
        let earlier = self.next_earlier(id);
        let diverged = self.next_diverged();
        let cut_off = if self.may_have_strays() {
            id.counter
        } else {
            base.cut_off
        };
        let roster = self.next_roster()?;
        let usage = match &roster {
            Some(roster) => self.next_usage(roster),
            None => Usage::default(),
        };
        Ok(Commit {
            id,
            usage,
            roster,
            cut_off,
            synced: self.catalog.nodes.options.sync,
            earlier,
            diverged,
            ..self.edits.applied_to(base)
        })
    }
}

/// Drops the former rules by an empty commit, if the nodes show the commit of `view` to be settled.
fn drop_former_rules(catalog: &Catalog, view: &View) -> Result<Option<View>> {
    let head = catalog.read_for_writer(&view.cluster)?;
    if head.commit().id != view.head.commit().id || !head.is_settled(&view.cluster) {
        return Ok(None);
    }
    catalog.counters.pass(head.highest_counter());
    let mut later = view.with_head(head);
    Transaction::new(catalog, &mut later).commit_once()?;
    Ok(Some(later))
}
