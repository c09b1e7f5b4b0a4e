//! Changes to the catalog, and the count that they keep of each extent's live bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::shard::{
    Block, Commit, Doubts, Entry, EntryKey, ExtentId, ExtentRecord, History, Piece, Roster,
    SmallPack, StoreId, Usage, keys,
};

/// A pack of fewer bytes is worth merging with others.
pub(in crate::store) const SMALL_PACK: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Edits {
    pub objects: BTreeMap<EntryKey, ObjectEdit>,
    pub extents: BTreeMap<ExtentId, ExtentEdit>,
    /// The counters in doubt, if they change.
    pub doubts: Option<Doubts>,
    /// The history's times, if they change. Its counts follow from the `objects`.
    pub history: Option<History>,
    /// Set if an entry gave up a piece that its extent's record did not count.
    pub is_miscounted: bool,
}

pub(super) struct ObjectEdit {
    /// `None` deletes the entry.
    pub new: Option<Entry>,
    /// Its size in the current commit, if it is there.
    stored_size: Option<u64>,
}

pub(super) struct ExtentEdit {
    pub record: ExtentRecord,
    /// Its record in the current commit.
    pub stored: Option<ExtentRecord>,
}

impl ExtentEdit {
    pub fn new(record: ExtentRecord) -> Self {
        Self {
            record,
            stored: None,
        }
    }

    pub fn of_stored(record: ExtentRecord) -> Self {
        let stored = Some(record.clone());
        Self { record, stored }
    }

    /// Whether some entry still has a piece of the extent.
    pub fn is_live(&self) -> bool {
        self.record.pieces > 0
    }

    /// The extent's record after the edit, or `None` if the edit retires it.
    pub fn live(&self) -> Option<&ExtentRecord> {
        self.is_live().then_some(&self.record)
    }
}

impl Edits {
    /// Puts `new` in the place of `old`. The extents of both must be among the edits.
    pub fn replace(&mut self, key: EntryKey, old: Option<&Entry>, new: Option<Entry>) {
        for piece in new.iter().flat_map(|entry| &entry.pieces) {
            if let Some(ExtentEdit { record, .. }) = self.extents.get_mut(&piece.extent) {
                record.pieces = record.pieces.saturating_add(1);
                record.live_bytes = record.live_bytes.saturating_add(piece.length);
            }
        }
        for piece in old.iter().flat_map(|entry| &entry.pieces) {
            if let Some(ExtentEdit { record, .. }) = self.extents.get_mut(&piece.extent) {
                self.is_miscounted |= record.pieces == 0 || record.live_bytes < piece.length;
                record.pieces = record.pieces.saturating_sub(1);
                record.live_bytes = record.live_bytes.saturating_sub(piece.length);
            }
        }
        let first_edit = ObjectEdit {
            new: None,
            stored_size: old.map(Entry::size),
        };
        self.objects.entry(key).or_insert(first_edit).new = new;
    }

    /// The extents that no entry has a piece of any more.
    pub fn retired(&self) -> Vec<ExtentId> {
        self.extents_where(|record| record.pieces == 0)
    }

    pub fn is_retired(&self, extent: ExtentId) -> bool {
        self.extents
            .get(&extent)
            .is_some_and(|edit| !edit.is_live())
    }

    /// The length of the retired extents.
    pub fn retired_bytes(&self) -> u64 {
        let retired = self.extents.values().filter(|edit| !edit.is_live());
        retired
            .map(|edit| edit.record.length)
            .fold(0, u64::saturating_add)
    }

    pub fn mostly_dead(&self) -> Vec<ExtentId> {
        self.extents_where(|record| record.pieces > 0 && record.is_mostly_dead())
    }

    fn extents_where(&self, test: impl Fn(&ExtentRecord) -> bool) -> Vec<ExtentId> {
        let extents = self.extents.iter().filter(|(_, edit)| test(&edit.record));
        extents.map(|(&extent, _)| extent).collect()
    }

    pub fn update_usage(&self, usage: &mut Usage, roster: &Roster) {
        for edit in self.extents.values() {
            if let Some(old) = &edit.stored {
                usage.remove(roster.placement(old), old.length);
            }
            if let Some(new) = edit.live() {
                usage.add(roster.placement(new), new.length);
            }
        }
    }

    /// `base` with these changes among its recent records.
    pub fn applied_to(&self, base: &Commit) -> Commit {
        let mut commit = base.clone();
        let mut changes = Vec::new();

        for (&extent, ExtentEdit { record, stored }) in &self.extents {
            let existed = stored.is_some();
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
        commit.history = self.history.unwrap_or(base.history);
        for (key, ObjectEdit { new, stored_size }) in &self.objects {
            if key.kept.is_some() {
                let History {
                    versions, bytes, ..
                } = &mut commit.history;
                *bytes = bytes.saturating_add(new.as_ref().map_or(0, Entry::size));
                *bytes = bytes.saturating_sub(stored_size.unwrap_or(0));
                recount(versions, stored_size.is_some(), new.is_some());
            } else {
                recount(&mut commit.objects, stored_size.is_some(), new.is_some());
            }
            let value = new.as_ref().map(Entry::to_record);
            changes.push((key.to_bytes(), value.unwrap_or_default()));
        }
        if let Some(doubts) = &self.doubts {
            commit.doubtful = doubts.span();
            changes.push((keys::DOUBTS.to_vec(), doubts.to_value()));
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

fn recount(count: &mut u64, existed: bool, exists: bool) {
    *count = count
        .saturating_add(exists.into())
        .saturating_sub(existed.into());
}

/// A commit of `entries` alone. `describe` gives the record of a piece's extent, with nothing live.
pub(in crate::store) fn tabulate(
    store: StoreId,
    entries: impl IntoIterator<Item = Entry>,
    describe: impl Fn(&Piece) -> ExtentRecord,
) -> Commit {
    let mut edits = Edits::default();
    for entry in entries {
        for piece in &entry.pieces {
            let record = edits.extents.entry(piece.extent);
            record.or_insert_with(|| ExtentEdit::new(describe(piece)));
        }
        edits.replace(entry.key(), None, Some(entry));
    }
    edits.applied_to(&Commit::empty(store))
}
