//! Changes to the catalog, and the count that they keep of each extent's live bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::shard::{
    Block, Commit, Entry, ExtentId, ExtentRecord, Name, Piece, SmallPack, StoreId, keys,
};

/// A pack of fewer bytes is worth merging with others.
pub(in crate::store) const SMALL_PACK: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Edits {
    /// The new entry of each name, and whether it had one before.
    pub objects: BTreeMap<Name, (Option<Entry>, bool)>,
    /// The new record of each extent, and whether it had one before.
    pub extents: BTreeMap<ExtentId, (ExtentRecord, bool)>,
}

impl Edits {
    /// Puts `new` in the place of `old`. The extents of both must be among the edits.
    pub fn replace(&mut self, name: &Name, old: Option<&Entry>, new: Option<Entry>) {
        for piece in new.iter().flat_map(|entry| &entry.pieces) {
            if let Some((record, _)) = self.extents.get_mut(&piece.extent) {
                record.pieces = record.pieces.saturating_add(1);
                record.live_bytes = record.live_bytes.saturating_add(piece.length);
            }
        }
        for piece in old.iter().flat_map(|entry| &entry.pieces) {
            if let Some((record, _)) = self.extents.get_mut(&piece.extent) {
                record.pieces = record.pieces.saturating_sub(1);
                record.live_bytes = record.live_bytes.saturating_sub(piece.length);
            }
        }
        let edit = self.objects.entry(name.clone());
        edit.or_insert((None, old.is_some())).0 = new;
    }

    /// The extents that no entry has a piece of any more.
    pub fn retired(&self) -> Vec<ExtentId> {
        self.extents_where(|record| record.pieces == 0)
    }

    pub fn mostly_dead(&self) -> Vec<ExtentId> {
        self.extents_where(|record| record.pieces > 0 && record.is_mostly_dead())
    }

    fn extents_where(&self, test: impl Fn(&ExtentRecord) -> bool) -> Vec<ExtentId> {
        let extents = self.extents.iter().filter(|(_, (record, _))| test(record));
        extents.map(|(&extent, _)| extent).collect()
    }

    /// `base` with these changes among its recent records.
    pub fn applied_to(&self, base: &Commit) -> Commit {
        let mut commit = base.clone();
        let mut changes = Vec::new();
        let recount = |count: &mut u64, was: bool, is: bool| {
            *count = count.saturating_add(is.into()).saturating_sub(was.into());
        };
        for (&extent, &(record, existed)) in &self.extents {
            let is_live = record.pieces > 0;
            recount(&mut commit.extents, existed, is_live);
            let value = is_live.then(|| record.to_value());
            changes.push((keys::extent(extent), value.unwrap_or_default()));
            let packs = &mut commit.small_packs;
            let is_small = record.pack && record.length < SMALL_PACK;
            if !is_live {
                packs.retain(|pack| pack.extent != extent);
            } else if is_small && !existed && packs.len() < Commit::MAX_SMALL_PACKS {
                let length = record.length;
                packs.push(SmallPack { extent, length });
            }
        }
        for (name, (entry, existed)) in &self.objects {
            recount(&mut commit.objects, *existed, entry.is_some());
            let value = entry.as_ref().map(Entry::to_value);
            changes.push((keys::object(name.as_bytes()), value.unwrap_or_default()));
        }
        let changes = changes.iter().map(|(key, value)| (&key[..], &value[..]));
        let mut records = BTreeMap::from_iter(base.recent.records());
        records.extend(changes);
        // A delete has nothing to hide where there is no run.
        records.retain(|_, value| !value.is_empty() || !base.runs.is_empty());
        commit.recent = Arc::new(Block::of(records));
        commit
    }
}

/// A commit of `entries` alone. `describe` gives the record of a piece's extent, with nothing live.
pub(in crate::store) fn tabulate(
    store: StoreId,
    entries: BTreeMap<Name, Entry>,
    describe: impl Fn(&Piece) -> ExtentRecord,
) -> Commit {
    let mut edits = Edits::default();
    for (name, entry) in entries {
        for piece in &entry.pieces {
            let record = edits.extents.entry(piece.extent);
            record.or_insert_with(|| (describe(piece), false));
        }
        edits.replace(&name, None, Some(entry));
    }
    edits.applied_to(&Commit::empty(store))
}
