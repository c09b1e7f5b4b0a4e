//! The pack that a batch is filling.

use std::sync::MutexGuard;

use super::Batch;
use super::commit::{MOST_CHANGES, MOST_NAME_BYTES};
use crate::shard::Entry;
use crate::store::cluster::{IfFull, pack_reserve};
use crate::store::error::Result;
use crate::store::write::change::{Change, Write};
use crate::store::write::order::Begun;
use crate::store::write::packing::Filling;
use crate::sync::Unpoisoned;

/// A pack that has yet to be written, and the puts of the objects in it.
pub(super) struct OpenPack {
    pub filling: Filling,
    pub puts: Vec<Write>,
}

impl Batch {
    /// Adds an object to the open pack, and writes any pack that is full by then.
    pub(super) fn put_in_pack(
        &self,
        mut entry: Entry,
        bytes: Vec<u8>,
        begun: Begun,
    ) -> Result<Entry> {
        let catalog = &self.writing.catalog;
        let size = bytes.len() as u64;
        entry.version = catalog.counters.next_version()?;
        let mut slot = self.pack.unpoisoned();
        let has_room = |OpenPack { filling, .. }: &OpenPack| {
            let is_long = filling.has_large() || filling.is_large(size);
            !is_long || filling.has_room(&entry, size, self.limits.longest())
        };
        let mut closed = None;
        let open = match &mut *slot {
            Some(open) if has_room(open) => open,
            slot => {
                let extent = catalog.counters.next_extent()?;
                closed = slot.take();
                slot.insert(OpenPack {
                    filling: Filling::new(extent, catalog.nodes.options.largest_packed()),
                    puts: Vec::new(),
                })
            }
        };
        if open.filling.is_large(size) {
            open.filling.pack.reserve(self.limits.longest());
        }
        entry.pieces.push(open.filling.add_content(&bytes));
        drop(bytes);
        open.filling.pack.add_entry(&entry);
        let put = self.note_pending(Change::PutPlaced(entry.clone()), begun);
        open.puts.push(put);

        let is_full = |open: &mut OpenPack| {
            open.filling.is_full()
                || open.puts.len() >= MOST_CHANGES
                || open.filling.pack.index_bytes() >= MOST_NAME_BYTES
        };
        if let Some(full) = closed.or_else(|| slot.take_if(is_full)) {
            self.write_pack(full, slot)?;
        }
        Ok(entry)
    }

    /// Writes a pack and queues its puts. `slot` is released first, so that other threads can fill
    /// the next pack meanwhile.
    pub(super) fn write_pack(
        &self,
        open: OpenPack,
        slot: MutexGuard<'_, Option<OpenPack>>,
    ) -> Result<()> {
        let OpenPack { filling, puts } = open;
        let nodes = &self.writing.catalog.nodes;
        let left_without_one = filling.left_without_one();
        let write = |reserve, threads| {
            let pack = filling.pack;
            self.intent
                .write_pack(&self.writing, pack, reserve, IfFull::Refuse, threads)
        };
        let written = if let Some(left) = left_without_one {
            let mut reserved = self.reserved.unpoisoned();
            drop(slot);
            let needed = pack_reserve::room_for(nodes, left);
            let larger_reserve = (needed > *reserved).then_some(needed);
            *reserved = needed.max(*reserved);
            write(larger_reserve, nodes.workers.off_pool())
        } else {
            drop(slot);
            write(None, nodes.workers.all())
        };
        self.enqueue(vec![self.note_failure(written)?], puts)
    }
}
