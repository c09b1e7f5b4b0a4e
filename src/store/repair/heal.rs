//! Mending a shard where it lies.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Repair;
use super::settle::Mended;
use crate::shard::Role;
use crate::store::Result;
use crate::store::gather::Gather;
use crate::store::inspect::{Finding, lost_ranges};
use crate::store::rows::Rows;
use crate::store::shards::{Shard, ShardSet};
use crate::store::sink::Sink;
use crate::sync::Unpoisoned;

impl Repair<'_> {
    /// Writes the bad packets and the metadata of a shard again where they are. Its good packets
    /// are not touched, so a cut-off leaves it no worse. Returns what was lost.
    pub(super) fn heal(
        &self,
        set: &ShardSet,
        shard: &Shard,
        finding: &Finding,
        mended: &mut Mended,
    ) -> Result<Vec<Range<u64>>> {
        let (store, geometry) = (self.store, set.geometry);
        let member = self.roster.member(shard.node);
        let version = set.manifest.version;
        let role = mended.history.shard_role(shard.node, version);
        let file = mended.history.file(version, role.unwrap_or(Role::Shard));
        // A dry run has locked nothing, so it gets no sink.
        let sink = Sink::edit(member, file, &set.manifest, &shard.matrix);
        let gather = |column: &[u8]| {
            Gather::new(set, store.kernel(), vec![column.to_vec()]).mending(shard.node, None)
        };
        let gathers: Vec<Gather<'_>> = shard.matrix.columns().map(gather).collect();
        let (written, lost) = (AtomicU64::new(0), Mutex::new(Vec::new()));
        let bad = finding.bad.iter().take_while(|_| !member.has_failed());
        store
            .shared
            .workers
            .run(bad, |rows: &mut Rows, &position| {
                let (stripe, column) = geometry.place(position);
                let mut gathered = gathers[column].run(stripe..stripe + 1, rows)?;
                if !gathered.lost.is_empty() {
                    lost.unpoisoned().push(stripe);
                    return Ok(());
                }
                let slot = gathered.row_mut(0);
                shard.seal.stamp(position, slot);
                if let Some(sink) = &sink {
                    sink.write(member, &geometry, (stripe, column), slot);
                }
                written.fetch_add(slot.len() as u64, Relaxed);
                store.advance(slot.len() as u64)
            })?;
        let lost = std::mem::take(&mut *lost.unpoisoned());
        let healed = (finding.bad.len() - lost.len()) as u64;
        let ends = sink.and_then(|sink| sink.finish(member, &set.manifest, &geometry));
        if !member.has_failed() && (healed > 0 || !finding.ends_whole) {
            let bytes = written.into_inner() + ends.unwrap_or(0);
            self.credit(shard.node, bytes, |work| {
                work.shards_mended += 1;
                work.packets_healed += healed;
            });
            mended.add(shard.node, bytes);
            if !self.options.dry_run {
                shard.bad_packets.store(lost.len() as u64, Relaxed);
            }
        }
        Ok(lost_ranges(&geometry, lost))
    }
}
