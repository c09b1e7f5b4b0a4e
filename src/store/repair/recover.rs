//! Making a new catalog of what the extents say that they hold.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Mutex;

use super::catalog::pass_lost_commits;
use super::job::Job;
use super::locate::find_placement;
use crate::code::NodeId;
use crate::shard::{Entry, ExtentId, ExtentRecord, Name, Piece, Version};
use crate::store::catalog::{Session, Standing, Verdict, View, tabulate};
use crate::store::check::{Inventory, Stray};
use crate::store::cluster::Member;
use crate::store::error::{Error, Result};
use crate::store::extent::{Access, OpenExtent};
use crate::sync::Unpoisoned;

/// An extent on the nodes, as its own metadata and index describe it.
struct FoundExtent {
    extent: ExtentId,
    record: ExtentRecord,
    can_decode: bool,
    /// Whether only the index of some pack can say what it is a part of.
    is_part: bool,
    /// `None` if it has lost its metadata or its index.
    entries: Option<Vec<Entry>>,
}

impl Job<'_> {
    /// It keeps the lock throughout, since no commit can be made on a catalog that is half rebuilt.
    pub fn recover_catalog(&self, mut session: Session<'_>) -> Result<()> {
        let base = session.view().clone();
        let cluster = &base.cluster;
        cluster.check_quorum(false)?;
        if base.head.needs_migration() {
            return Err(Error::invalid(
                "a store of format 1 has no catalog to rebuild; run a plain `repair`",
            ));
        }
        let has_witnesses = has_witnesses(&base);
        if !has_witnesses && !cluster.all_writable() {
            return Err(Error::needs_all(cluster.missed()));
        }
        if cluster.nodes.options.sync {
            // What a killed writer left may be in memory only, and is about to be named by a commit.
            cluster.sync_now(true);
        }
        let found_extents = self.read_extents(&base)?;
        let dead = known_dead(&base);
        let own_record = |found: &FoundExtent| (found.extent, found.record.clone());
        let mut records: HashMap<_, _> = found_extents.iter().map(own_record).collect();
        let mut entries = latest_entries(&found_extents);
        drop_ended_uploads(&mut entries, &found_extents);
        // What can still be read of the old catalog knows more: tags, and where content has moved to.
        for entry in base.entries(&[], &[]).map_while(Result::ok) {
            let is_later = |found: &Entry| {
                let is_dead = found
                    .pieces
                    .iter()
                    .any(|piece| dead.contains(&piece.extent));
                found.version > entry.version && !is_dead
            };
            if !entries.get(entry.name()).is_some_and(is_later) {
                entries.insert(entry.name().clone(), entry);
            }
        }
        // No extent says when its objects were current, so only the old catalog has the history.
        let kept = Vec::from_iter(base.kept(&[], &[]).map_while(Result::ok));
        let history = base.head.commit().history;
        let has_all_history =
            !base.head.is_lost() && history.has_begun() && kept.len() as u64 == history.versions;
        for (extent, old) in base.extents(None).map_while(Result::ok) {
            records.entry(extent).or_insert(ExtentRecord {
                placement: old.placement,
                ..ExtentRecord::new(old.pack, old.length)
            });
        }
        let versions = entries.values().map(|entry| entry.version);
        let with_entries = found_extents.iter().filter(|found| found.entries.is_some());
        let extent_versions = with_entries.map(|found| found.extent.version);
        let highest = versions.chain(extent_versions).max().unwrap_or_default();
        self.catalog
            .counters
            .pass(highest.counter.max(cluster.roster.epoch));

        let count = entries.len();
        let mut unread = unread_extents(&found_extents, &entries);
        unread.retain(|extent| !dead.contains(extent));
        for piece in kept.iter().flat_map(|entry| &entry.pieces) {
            unread.remove(&piece.extent);
        }
        let entries = entries.into_values().chain(kept);
        let record = |piece: &Piece| {
            records
                .get(&piece.extent)
                .cloned()
                .unwrap_or(ExtentRecord::new(false, piece.range().end))
        };
        let mut transaction = session.begin();
        transaction.start_from(tabulate(self.catalog.nodes.id, entries, record));
        let loses_history = !transaction.keep().is_zero() && !has_all_history;
        if loses_history {
            transaction.begin_history();
        }
        for counter in unread.iter().map(|extent| extent.version.counter) {
            transaction.doubt(counter..counter.saturating_add(1));
        }
        if !has_witnesses {
            pass_lost_commits(&mut transaction, &self.catalog.counters);
        }
        transaction.commit()?;
        let notes = &mut self.tally().report.notes;
        notes.push(format!(
            "rebuilt the catalog from the extents; objects in it: {count}. Some that had been \
             deleted or replaced may be among them"
        ));
        if loses_history {
            notes.push("the history could not be read, and begins anew".into());
        }
        if !unread.is_empty() {
            notes.push(format!(
                "{} extents cannot be read from the nodes at hand, and are kept as they are; if nodes \
                 are away, bring them back and rebuild the catalog again",
unread.len()
));
        }
        Ok(())
    }

    fn read_extents(&self, view: &View) -> Result<Vec<FoundExtent>> {
        let cluster = &view.cluster;
        let files = cluster.extent_files("");
        let is_ours = |node: &NodeId| !view.head.has_diverged(*node);
        let shards = files
            .iter()
            .filter(|(file, node)| file.role.holds_packets() && is_ours(node));
        let mut extents = Vec::from_iter(shards.map(|(file, _)| file.extent));
        extents.dedup();
        // An extent that is being written is not for this catalog, unless the old one names it.
        let evidence = view.evidence(false);
        let is_draft = |extent: ExtentId| {
            evidence.is_being_written(extent.version.counter)
                && matches!(view.extent(extent), Ok(None))
                && view.head.is_stored()
        };
        extents.retain(|&extent| !is_draft(extent));
        let found_extents = Mutex::new(Vec::new());
        let threads = cluster.nodes.extent_threads();
        threads.for_each(extents.into_iter(), |extent| {
            let start = files.partition_point(|(file, _)| file.extent < extent);
            let own = files[start..]
                .iter()
                .take_while(|(file, _)| file.extent == extent);
            let holders = Vec::from_iter(own.map(|&(_, node)| node).filter(is_ours));
            let found = self.read_extent(view, extent, &holders)?;
            found_extents.unpoisoned().push(found);
            self.meter.advance(0)
        })?;
        if let Some(refusal) = cluster.refusal() {
            return Err(refusal);
        }
        Ok(std::mem::take(&mut *found_extents.unpoisoned()))
    }

    /// `holders` are the members that have a file of `extent`.
    fn read_extent(
        &self,
        view: &View,
        extent: ExtentId,
        holders: &[NodeId],
    ) -> Result<FoundExtent> {
        let cluster = &view.cluster;
        let placement = find_placement(view, extent, holders)?;
        let set = match &placement {
            Some(placement) => {
                OpenExtent::open(cluster, extent, placement, Access::Cached, &self.traffic)?.set
            }
            None => None,
        };
        let entries = match &set {
            Some(set) => set.entries(cluster.nodes.workers.off_pool())?,
            None => None,
        };
        let pieces = entries.iter().flatten().flat_map(|entry| &entry.pieces);
        let own_pieces = pieces.filter(|piece| piece.extent == extent);
        let listed_length = own_pieces.map(|piece| piece.range().end).max();
        let manifest = set.as_ref().map(|set| &set.manifest);
        let is_pack = manifest.is_some_and(|manifest| manifest.pack);
        let part = manifest.filter(|manifest| manifest.part);
        let length = listed_length.or(part.map(|part| part.length)).unwrap_or(0);
        Ok(FoundExtent {
            extent,
            record: ExtentRecord {
                placement: placement.filter(|placement| *placement != cluster.roster.first),
                ..ExtentRecord::new(is_pack, length)
            },
            is_part: part.is_some(),
            can_decode: set.is_some_and(|set| set.can_decode()),
            entries,
        })
    }
}

/// Whether some node at hand has had a part in every write, whatever has become of its catalog.
fn has_witnesses(view: &View) -> bool {
    let is_witness = |member: &&Member| member.is_confirmed() && !view.head.has_diverged(member.id);
    view.cluster.readable().filter(is_witness).count() > view.cluster.max_away()
}

/// The extents that the old catalog shows to be dead, if it is sound after all.
fn known_dead(view: &View) -> BTreeSet<ExtentId> {
    let inventory = if view.is_complete() {
        Inventory::take(view, &[]).unwrap_or_default()
    } else {
        Inventory::default()
    };
    let mut strays = inventory.strays;
    let evidence = view.evidence(true);
    let is_unnamed = |stray: &Stray| matches!(stray.standing, Standing::Unnamed { .. });
    strays.retain(|stray| is_unnamed(stray) && stray.verdict(&evidence) == Verdict::Delete);
    strays.iter().map(|stray| stray.file.extent).collect()
}

/// The extents that no object in `entries` has, and that may hold one which is not among them: they
/// do not say what they hold, or hold a later version that cannot be decoded now.
fn unread_extents(
    found_extents: &[FoundExtent],
    entries: &BTreeMap<Name, Entry>,
) -> BTreeSet<ExtentId> {
    let mut unread = BTreeSet::new();
    for found in found_extents {
        let Some(listed) = &found.entries else {
            unread.insert(found.extent);
            continue;
        };
        let is_later = |entry: &&Entry| {
            let taken = entries.get(entry.name());
            let is_newer = taken.is_none_or(|taken| taken.version < entry.version);
            is_newer && (!entry.is_upload() || !found.can_decode)
        };
        let pieces = listed
            .iter()
            .filter(is_later)
            .flat_map(|entry| &entry.pieces);
        unread.extend(pieces.map(|piece| piece.extent));
    }
    if found_extents.iter().any(|found| found.entries.is_none()) {
        let parts = found_extents.iter().filter(|found| found.is_part);
        unread.extend(parts.map(|found| found.extent));
    }
    let present = BTreeSet::from_iter(found_extents.iter().map(|found| found.extent));
    unread.retain(|extent| present.contains(extent));
    for piece in entries.values().flat_map(|entry| &entry.pieces) {
        unread.remove(&piece.extent);
    }
    unread
}

/// Takes out the uploads that have been completed or aborted, whose parts nothing would ever remove.
/// An upload is the object `/uploads/ID`, and its parts are `/uploads/ID/N`. This `ID` may begin with the target.
fn drop_ended_uploads(entries: &mut BTreeMap<Name, Entry>, found_extents: &[FoundExtent]) {
    fn upload_id(name: &Name) -> Option<&[u8]> {
        let rest = name.as_bytes().strip_prefix(Name::UPLOADS.as_bytes())?;
        rest.split(|&byte| byte == b'/').next()
    }
    let listed = found_extents
        .iter()
        .flat_map(|found| found.entries.iter().flatten());
    let joined = Vec::from_iter(
        listed.filter(|entry| upload_id(entry.name()).is_none() && entry.pieces.len() > 1),
    );
    let joined_pieces = joined
        .iter()
        .flat_map(|entry| &entry.pieces)
        .filter(|piece| piece.length > 0);
    let joined_places =
        BTreeSet::from_iter(joined_pieces.map(|piece| (piece.extent, piece.offset)));
    // The gateway notes in an attribute which upload made an object.
    let attributes = joined
        .iter()
        .flat_map(|entry| entry.description.attributes.values());
    let mut ended = BTreeSet::from_iter(attributes.map(|value| value.as_bytes().to_vec()));

    let is_all_read = found_extents
        .iter()
        .all(|found| found.can_decode && found.entries.is_some());
    for (name, entry) in &*entries {
        let Some(id) = upload_id(name) else { continue };
        let record = Name::new(&[Name::UPLOADS.as_bytes(), id].concat());
        let has_record = record.is_some_and(|record| entries.contains_key(&record));
        let mut with_content = entry.pieces.iter().filter(|piece| piece.length > 0);
        let is_joined =
            with_content.any(|piece| joined_places.contains(&(piece.extent, piece.offset)));
        if is_joined || (is_all_read && !has_record) {
            ended.insert(id.to_vec());
        }
    }
    // The attribute has only what follows the target in a record's name.
    let is_among_ended = |id: &[u8]| {
        let without_target = id.rsplit(|&byte| byte == b'-').next().unwrap_or(id);
        ended.contains(id) || ended.contains(without_target)
    };
    let has_ended = |name: &Name| upload_id(name).is_some_and(is_among_ended);
    entries.retain(|name, _| !has_ended(name));
}

/// Orders the entries of one name: by their version, and then by that of the extent that lists them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Recency {
    of_entry: Version,
    of_extent: Version,
}

/// The highest version of each name whose extents are all there. One that was moved is in two
/// packs, of which the later is taken.
fn latest_entries(found_extents: &[FoundExtent]) -> BTreeMap<Name, Entry> {
    let decodes: HashMap<_, _> = found_extents
        .iter()
        .map(|found| (found.extent, found.can_decode))
        .collect();
    let can_decode = |piece: &Piece| decodes.get(&piece.extent) == Some(&true);
    let is_there = |entry: &&Entry| entry.pieces.iter().all(can_decode);
    let mut latest: BTreeMap<Name, (Recency, &Entry)> = BTreeMap::new();
    for found in found_extents {
        for entry in found.entries.iter().flatten().filter(is_there) {
            let recency = Recency {
                of_entry: entry.version,
                of_extent: found.extent.version,
            };
            let so_far = latest.get(entry.name());
            if so_far.is_none_or(|(other, _)| *other < recency) {
                latest.insert(entry.name().clone(), (recency, entry));
            }
        }
    }
    latest
        .into_iter()
        .map(|(name, (_, entry))| (name, entry.clone()))
        .collect()
}
