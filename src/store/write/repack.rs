//! Moving the live objects of some extents into new packs, so that the old ones are retired.
//!
//! Objects keep their versions. A new pack must reach every node that has the old ones, so that an
//! object never ends up on fewer nodes than it was.

use std::ops::Range;
use std::sync::Arc;

use super::context::{IntentSlot, Writing};
use super::packing::Filling;
use crate::code::NodeId;
use crate::shard::{Entry, ExtentId, Name, Pack, crc64};
use crate::store::catalog::{SMALL_PACK, View};
use crate::store::cluster::{IfFull, pack_reserve};
use crate::store::error::Result;
use crate::store::extent::{ShardSet, Traffic, WrittenExtent};
use crate::store::read::Reading;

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
    moves: Vec<Move>,
    files_removed: usize,
    pub traffic: Arc<Traffic>,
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
            moves: Vec::new(),
            files_removed: 0,
            traffic: Arc::default(),
        }
    }

    /// Moves what can be read of an extent. Its objects have these `names`, or those that it lists.
    pub fn add(&mut self, extent: ExtentId, names: Option<Vec<Name>>) -> Result<()> {
        self.make_room(extent)?;
        let crew = self.writing.catalog.nodes.workers.off_pool();
        let set = self.reading.open_extent(extent, &self.traffic)?.set;
        let whole = set.as_ref().map(read_whole).transpose()?.flatten();
        let mut names = match (names, &set) {
            (Some(names), _) => names,
            (None, Some(set)) => {
                let listed = set.entries(crew)?.into_iter().flatten();
                listed.map(|entry| entry.description.name).collect()
            }
            (None, None) => Vec::new(),
        };
        names.sort_unstable();
        names.dedup();
        let read = |range: Range<u64>| match (&whole, &set) {
            _ if range.is_empty() => Ok(Some(Vec::new())),
            (Some(whole), _) => Ok(whole
                .get(range.start as usize..range.end as usize)
                .map(<[u8]>::to_vec)),
            (None, Some(set)) => set.read_small(range, crew),
            (None, None) => Ok(None),
        };
        for name in names {
            let Some(entry) = self.reading.look_up(|view| view.entry(&name))? else {
                continue;
            };
            let here = entry.pieces.iter().filter(|piece| piece.extent == extent);
            let contents: Option<Vec<_>> = here
                .map(|piece| read(piece.range()))
                .collect::<Result<_>>()?;
            let is_right = |contents: &Vec<Vec<u8>>| match (&contents[..], entry.pieces.len()) {
                ([content], 1) => crc64(content) == entry.checksum,
                _ => !contents.is_empty(),
            };
            if let Some(contents) = contents.filter(is_right) {
                self.add_object(entry, extent, contents)?;
            }
        }
        // The old pack must go before there is room for the next.
        if self.uses_reserve {
            self.commit()?;
        }
        Ok(())
    }

    /// Sees to it that what lives in `extent` fits in the new pack, and that pack on the disks.
    fn make_room(&mut self, extent: ExtentId) -> Result<()> {
        let largest_small = self.writing.catalog.nodes.options.largest_packed() as u64;
        let record = self.reading.look_up(|view| view.extent(extent))?;
        let Some(record) = record.filter(|record| record.length > largest_small) else {
            return Ok(());
        };
        let cluster = self.reading.view().cluster;
        let length = self
            .filling
            .as_ref()
            .map_or(0, |filling| filling.pack.length())
            + record.live_bytes;
        if !self.uses_reserve && pack_reserve::is_needed_for(&cluster, length) {
            let held = pack_reserve::sizes(&cluster, |_| true)
                .into_iter()
                .max()
                .filter(|&bytes| bytes > 0);
            if held.is_some() {
                self.uses_reserve = true;
                self.reserve = self.reserve.max(held);
                let session = self.writing.session(false)?;
                self.writing
                    .write_after(session, |cluster| pack_reserve::set(cluster, |_| true, 0))?;
            }
        }
        // Its index comes on top of this.
        let with_index = (record.length + record.length / 8).min(Pack::MAX_BYTES);
        if self.uses_reserve || length > self.longest.max(record.length) {
            self.commit()?;
        }
        self.longest = self.longest.max(with_index);
        Ok(())
    }

    /// `contents` are those of the entry's pieces in `extent`.
    fn add_object(&mut self, old: Entry, extent: ExtentId, contents: Vec<Vec<u8>>) -> Result<()> {
        let size = contents.iter().map(|content| content.len() as u64).sum();
        if (self.filling.as_ref())
            .is_some_and(|filling| !filling.has_room(&old, size, self.longest))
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
            *piece = filling.add_content(&content);
        }
        filling.pack.add_entry(&new);
        self.moves.push(Move { old, new });
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.longest = Pack::FULL as u64;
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
        let crew = self.writing.catalog.nodes.workers.off_pool();
        let written = large.map(|pack| {
            IntentSlot::default().write_pack(self.writing, pack, None, IfFull::Try, crew)
        });
        let written = Vec::from_iter(written.transpose()?);
        WrittenExtent::sync_all(&written);
        let _intent = written.first().map(WrittenExtent::intent);
        self.reading.view().close_runs();

        let mut session = self.writing.session(false)?;
        let mut transaction = session.begin();
        transaction.moves_content(self.excused);
        small.map(|pack| transaction.add_pack(pack));
        written
            .into_iter()
            .for_each(|extent| transaction.add_extent(extent));
        let mut has_moved_any = false;
        for Move { old, new } in std::mem::take(&mut self.moves) {
            // Another writer may have replaced, deleted or moved it meanwhile.
            if transaction.entry(old.name())?.as_ref() == Some(&old) {
                transaction.replace(old.name(), Some(&old), Some(new))?;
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
        self.commit().map(|()| self.files_removed)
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
            let _ =
                (self.writing).write_after(session, |cluster| pack_reserve::grow(cluster, bytes));
        }
    }
}

fn read_whole(set: &ShardSet) -> Result<Option<Vec<u8>>> {
    let content = set.read_small(0..set.manifest.length, set.cluster.nodes.workers.off_pool())?;
    Ok(content.filter(|content| crc64(content) == set.manifest.checksum))
}
