//! Moving the live objects of some extents into new packs, so that the old ones are retired.
//!
//! Objects keep their versions. A new pack must reach every node that has the old ones, so that an
//! object never ends up on fewer nodes than it was.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::context::{IntentSlot, Writing};
use super::packing::Filling;
use crate::code::NodeId;
use crate::shard::{Entry, EntryKey, ExtentId, Pack, Piece, crc64};
use crate::store::catalog::{SMALL_PACK, View};
use crate::store::cluster::{Cluster, IfFull, pack_reserve};
use crate::store::error::Result;
use crate::store::extent::{ShardSet, Traffic, WrittenExtent};
use crate::store::read::{Owners, Reading};

pub(in crate::store) struct Repack<'a> {
    writing: &'a Writing,
    reading: Arc<Reading>,
    /// The nodes that lack the old extents.
    excused: &'a [NodeId],
    filling: Option<Filling>,
    /// How long the new pack may grow: as long as any old one that goes into it.
    longest: u64,
    /// The reserve that the disks are to have at the end, if that may be more than they have.
    reserve: Option<u64>,
    /// Whether their reserve has been given up to make room.
    uses_reserve: bool,
    moves: BTreeMap<EntryKey, Move>,
    /// Where each piece lies in the new pack, so that entries which share one still do.
    copied: HashMap<Piece, Piece>,
    files_removed: usize,
    pub traffic: Arc<Traffic>,
    pub owners: Owners,
}

/// An entry that has pieces in the new pack, as it was and as it is to be.
struct Move {
    old: Entry,
    new: Entry,
}

impl<'a> Repack<'a> {
    pub fn new(writing: &'a Writing, view: View, excused: &'a [NodeId]) -> Self {
        writing.catalog.counters.pass(view.head.commit().id.counter);
        Self {
            writing,
            reading: Reading::new(&writing.catalog, &writing.meter, view),
            excused,
            filling: None,
            longest: Pack::FULL as u64,
            reserve: None,
            uses_reserve: false,
            moves: BTreeMap::new(),
            copied: HashMap::new(),
            files_removed: 0,
            traffic: Arc::default(),
            owners: Owners::default(),
        }
    }

    /// Moves what can be read of an extent: for the entries with these `keys`, or else for all.
    /// Returns whether all of that could be read.
    pub fn add(&mut self, extent: ExtentId, keys: Option<Vec<EntryKey>>) -> Result<bool> {
        self.make_room(extent)?;
        let threads = self.writing.catalog.nodes.workers.off_pool();
        let set = self.reading.open_extent(extent, &self.traffic)?.set;
        let whole = match &set {
            Some(set) => read_whole(set)?,
            None => None,
        };
        let mut keys = match (keys, &set) {
            (Some(keys), _) => keys,
            (None, Some(set)) => self.owners_of(extent, set)?,
            (None, None) => Vec::new(),
        };
        keys.sort_unstable();
        keys.dedup();
        let read = |range: Range<u64>| match (&whole, &set) {
            _ if range.is_empty() => Ok(Some(Vec::new())),
            (Some(whole), _) => {
                let bytes = whole.get(range.start as usize..range.end as usize);
                Ok(bytes.map(<[u8]>::to_vec))
            }
            (None, Some(set)) => set.read_small(range, threads),
            (None, None) => Ok(None),
        };
        let mut has_read_all = set.is_some();
        for key in keys {
            // It may have pieces in an extent that has gone into the new pack already.
            let found = match self.moves.get(&key) {
                Some(earlier) => Some(earlier.new.clone()),
                None => self.reading.look_up(|view| view.entry_at(&key))?,
            };
            let Some(entry) = found else {
                continue;
            };
            let here = entry.pieces.iter().filter(|piece| piece.extent == extent);
            let contents: Option<Vec<_>> = here
                .map(|piece| read(piece.range()))
                .collect::<Result<_>>()?;
            let is_right = |contents: &Vec<Vec<u8>>| match &contents[..] {
                [content] if content.len() as u64 == entry.size() => {
                    crc64(content) == entry.checksum
                }
                _ => !contents.is_empty(),
            };
            match contents.filter(is_right) {
                Some(contents) => self.add_object(entry, extent, contents)?,
                None => has_read_all = false,
            }
        }
        // The old pack must go before there is room for the next.
        if self.uses_reserve {
            self.commit()?;
        }
        Ok(has_read_all)
    }

    /// The versions of the names that the extent lists. The whole catalog is searched only if the
    /// extent's record counts more pieces than those have.
    fn owners_of(&mut self, extent: ExtentId, set: &ShardSet) -> Result<Vec<EntryKey>> {
        let threads = self.writing.catalog.nodes.workers.off_pool();
        let listed = set.entries(threads)?.into_iter().flatten();
        let names = BTreeSet::from_iter(listed.map(|entry| entry.description.name));
        let (keys, pieces) = self.reading.look_up(|view| {
            let mut keys = Vec::new();
            for entry in names.iter().flat_map(|name| view.versions_of(name)) {
                let entry = entry?;
                let here = entry.pieces.iter().filter(|piece| piece.extent == extent);
                keys.extend(here.map(|_| entry.key()));
            }
            Ok((keys, view.extent(extent)?.map_or(0, |record| record.pieces)))
        })?;
        if keys.len() as u64 >= pieces {
            return Ok(keys);
        }
        self.owners.of(&self.reading, extent)
    }

    /// Sees to it that what lives in `extent` fits in the new pack, and that pack on the disks.
    fn make_room(&mut self, extent: ExtentId) -> Result<()> {
        let largest_small = self.writing.catalog.nodes.options.largest_packed() as u64;
        let record = self.reading.look_up(|view| view.extent(extent))?;
        let Some(record) = record.filter(|record| record.length > largest_small) else {
            return Ok(());
        };
        let cluster = self.reading.view().cluster;
        let filling = self.filling.as_ref();
        let filled = filling.map_or(0, |filling| filling.pack.length());
        let length = filled + record.bytes_in_use();
        if !self.uses_reserve && pack_reserve::is_needed_for(&cluster, length) {
            self.give_up_reserve(&cluster)?;
        }
        // Its index comes on top of this.
        let with_index = (record.length + record.length / 8).min(Pack::MAX_BYTES);
        if self.uses_reserve || length > self.longest.max(record.length) {
            self.commit()?;
        }
        self.longest = self.longest.max(with_index);
        Ok(())
    }

    /// Frees the disks' reserve, if they have any. They get it back when the repack is dropped.
    fn give_up_reserve(&mut self, cluster: &Cluster) -> Result<()> {
        let sizes = pack_reserve::sizes(cluster, |_| true);
        let held = sizes.into_iter().max().unwrap_or(0);
        if held == 0 {
            return Ok(());
        }
        self.uses_reserve = true;
        self.reserve = self.reserve.max(Some(held));
        let session = self.writing.session(false)?;
        self.writing
            .write_after(session, |cluster| pack_reserve::set(cluster, |_| true, 0))?;
        Ok(())
    }

    /// `contents` are those of the entry's pieces in `extent`.
    fn add_object(&mut self, old: Entry, extent: ExtentId, contents: Vec<Vec<u8>>) -> Result<()> {
        let is_new = |piece: &&Piece| piece.extent == extent && !self.copied.contains_key(piece);
        let new_pieces = old.pieces.iter().filter(is_new);
        let size = new_pieces.map(|piece| piece.length).sum();
        if let Some(filling) = &self.filling
            && !filling.has_room(&old, size, self.longest)
        {
            let longest = self.longest;
            self.commit()?;
            self.longest = longest;
        }
        let catalog = &self.writing.catalog;
        let filling = match &mut self.filling {
            Some(filling) => filling,
            none => none.insert(Filling::new(
                catalog.counters.next_extent()?,
                catalog.nodes.options.largest_packed(),
            )),
        };
        let mut new = old.clone();
        let pieces = new.pieces.iter_mut().filter(|piece| piece.extent == extent);
        for (piece, content) in pieces.zip(contents) {
            let copy = self.copied.entry(*piece);
            *piece = *copy.or_insert_with(|| filling.add_content(&content));
        }
        filling.pack.add_entry(&new);
        let old = match self.moves.remove(&old.key()) {
            Some(earlier) => earlier.old,
            None => old,
        };
        self.moves.insert(new.key(), Move { old, new });
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.longest = Pack::FULL as u64;
        self.copied.clear();
        let Some(filling) = self.filling.take() else {
            return Ok(());
        };
        let nodes = &self.writing.catalog.nodes;
        let reserve = filling
            .left_without_one()
            .map(|left| pack_reserve::room_for(nodes, left));
        self.reserve = self.reserve.max(reserve);
        // A small pack is written along with its commit, which saves taking the lock twice.
        let mut small = Some(filling.pack);
        let large = small.take_if(|pack| pack.object_bytes() >= SMALL_PACK);
        let threads = self.writing.catalog.nodes.workers.off_pool();
        let written = large.map(|pack| {
            IntentSlot::default().write_pack(self.writing, pack, None, IfFull::Try, threads)
        });
        let written = Vec::from_iter(written.transpose()?);
        WrittenExtent::sync_all(&written);
        let _intent = written.first().map(WrittenExtent::intent);
        self.reading.view().close_runs();

        let mut session = self.writing.session(false)?;
        let mut transaction = session.begin();
        transaction.moves_content(self.excused);
        if let Some(pack) = small {
            transaction.add_pack(pack);
        }
        for extent in written {
            transaction.add_extent(extent);
        }
        let mut has_moved_any = false;
        for (key, Move { old, new }) in std::mem::take(&mut self.moves) {
            // Another writer may have replaced, deleted or moved it meanwhile.
            if transaction.entry_at(&key)?.as_ref() == Some(&old) {
                transaction.replace(Some(&old), Some(new))?;
                has_moved_any = true;
            }
        }
        if has_moved_any {
            self.files_removed += transaction.commit()?.files_removed;
        }
        let Writing { catalog, meter, .. } = self.writing;
        self.reading = Reading::new(catalog, meter, session.view().clone());
        Ok(())
    }

    /// Returns the number of files that were removed.
    pub fn finish(mut self) -> Result<usize> {
        self.commit()?;
        Ok(self.files_removed)
    }
}

impl Drop for Repack<'_> {
    /// However it has ended, the disks get their reserve. A repair makes up for a failure of that.
    fn drop(&mut self) {
        let is_short = |bytes: &u64| {
            let sizes = pack_reserve::sizes(&self.reading.view().cluster, |_| true);
            sizes.iter().any(|size| size < bytes)
        };
        if let Some(bytes) = self.reserve.filter(is_short)
            && let Ok(session) = self.writing.session(false)
        {
            let grow = |cluster: &Cluster| pack_reserve::grow(cluster, bytes);
            let _ = self.writing.write_after(session, grow);
        }
    }
}

fn read_whole(set: &ShardSet) -> Result<Option<Vec<u8>>> {
    let content = set.read_small(0..set.manifest.length, set.cluster.nodes.workers.off_pool())?;
    Ok(content.filter(|content| crc64(content) == set.manifest.checksum))
}
