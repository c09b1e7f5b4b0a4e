//! Mending a shard where it lies.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use super::install::{MendedShard, Work};
use super::job::Repairer;
use super::rebuild::Newcomer;
use crate::code::{Code, Layout};
use crate::node::{MARKER, is_full};
use crate::shard::{Marker, Role};
use crate::store::check::{Finding, Inspection};
use crate::store::cluster::{Member, read_file};
use crate::store::error::Result;
use crate::store::extent::{Gather, Rows, Shard, ShardSet, Sink, lost_ranges};
use crate::sync::Unpoisoned;

/// What became of an attempt to write shards.
#[derive(Default)]
pub(super) struct Attempt {
    pub written: Vec<MendedShard>,
    /// Content that could not be made.
    pub lost: Vec<Range<u64>>,
}

impl Attempt {
    pub fn add(&mut self, other: Self) {
        self.written.extend(other.written);
        self.lost.extend(other.lost);
    }
}

/// A shard that has something to heal.
struct Damaged<'a> {
    shard: &'a Shard,
    role: Role,
    finding: &'a Finding,
}

/// What making a shard's bad packets again came to.
struct Remade {
    bytes: u64,
    lost_stripes: Vec<u64>,
    failure: Option<io::Error>,
}

impl<'a> Damaged<'a> {
    fn find(set: &'a ShardSet, file: Newcomer<'_>, found: &'a Inspection) -> Option<Self> {
        let node = file.member.id;
        let finding = found.findings.get(&node)?;
        if finding.is_whole() {
            return None;
        }
        Some(Self {
            shard: set.on(node)?,
            role: file.old?,
            finding,
        })
    }

    fn result(&self, set: &ShardSet, remade: Remade) -> Attempt {
        let healed = (self.finding.bad.len() - remade.lost_stripes.len()) as u64;
        let mended = MendedShard {
            node: self.shard.node,
            work: Work::Healed,
            role: self.role,
            bytes_written: remade.bytes,
            bad_packets: healed,
        };
        let has_mended = healed > 0 || !self.finding.ends_whole;
        Attempt {
            written: Vec::from_iter(has_mended.then_some(mended)),
            lost: lost_ranges(&set.geometry, remade.lost_stripes),
        }
    }
}

impl Repairer<'_> {
    /// Writes the bad packets and the metadata of a shard again where they are. Its good packets
    /// are not touched, so a cut-off leaves it no worse.
    pub fn heal(&self, set: &ShardSet, file: Newcomer<'_>, found: &Inspection) -> Result<Attempt> {
        let member = file.member;
        let (Some(damaged), Some(node)) = (Damaged::find(set, file, found), member.writable())
        else {
            return Ok(Attempt::default());
        };
        let Damaged { shard, role, .. } = damaged;
        let name = set.manifest.extent().file(role);
        let sink = match Sink::edit(node, name, &set.manifest, shard.number, &shard.matrix) {
            Ok(sink) => sink,
            Err(error) => return Ok(self.give_up_file(member, error)),
        };
        if has_new_matrix(member, set.manifest.layout) {
            member.leave_out("was rebuilt by another process meanwhile; run `repair` again");
            return Ok(Attempt::default());
        }
        let mut remade = self.remake(set, &damaged, |stripe, column, slot| {
            sink.write(&set.geometry, stripe, column, slot)
        })?;
        let finished = match remade.failure.take() {
            Some(error) => {
                drop(sink);
                Err(error)
            }
            None => sink.finish(node, &set.manifest, &set.geometry),
        };
        match finished {
            Ok(metadata_bytes) => remade.bytes += metadata_bytes,
            Err(error) => return Ok(self.give_up_file(member, error)),
        }
        let still_bad = remade.lost_stripes.len() as u64;
        shard.bad_packets.store(still_bad, Relaxed);
        Ok(damaged.result(set, remade))
    }

    /// Finds out which packets [`heal`](Self::heal) could make, and writes none.
    pub fn forecast_heal(
        &self,
        set: &ShardSet,
        file: Newcomer<'_>,
        found: &Inspection,
    ) -> Result<Attempt> {
        let Some(damaged) = Damaged::find(set, file, found) else {
            return Ok(Attempt::default());
        };
        let remade = self.remake(set, &damaged, |_, _, _| Ok(()))?;
        Ok(damaged.result(set, remade))
    }

    /// Makes the bad packets again. `write` gets the stripe, column and slot of each, until it fails.
    fn remake(
        &self,
        set: &ShardSet,
        Damaged { shard, finding, .. }: &Damaged<'_>,
        write: impl Fn(u64, usize, &[u8]) -> io::Result<()> + Sync,
    ) -> Result<Remade> {
        let gather =
            |column: &[u8]| Gather::new(set, vec![column.to_vec()]).mending(&[shard.node], None);
        let gathers: Vec<Gather<'_>> = shard.matrix.columns().map(gather).collect();
        let bytes = AtomicU64::new(0);
        let lost_stripes = Mutex::new(Vec::new());
        let failure = OnceLock::new();
        let bad = finding.bad.iter().take_while(|_| failure.get().is_none());
        let threads = self.view.cluster.nodes.workers.all();
        threads.run(bad, |rows: &mut Rows, &position| {
            let (stripe, column) = set.geometry.place(position);
            let mut gathered = gathers[column].make(stripe..stripe + 1, rows)?;
            if !gathered.lost.is_empty() {
                lost_stripes.unpoisoned().push(stripe);
                return Ok(());
            }
            let slot = gathered.row_mut(0);
            shard.seal.stamp(position, slot);
            if let Err(error) = write(stripe, column, slot) {
                let _ = failure.set(error);
            }
            bytes.fetch_add(slot.len() as u64, Relaxed);
            self.job.meter.advance(slot.len() as u64)
        })?;
        Ok(Remade {
            bytes: bytes.into_inner(),
            lost_stripes: std::mem::take(&mut *lost_stripes.unpoisoned()),
            failure: failure.into_inner(),
        })
    }

    /// Takes note of a failure to write one file. The node is taken out only if the failure would
    /// meet every file.
    pub fn give_up_file(&self, member: &Member, error: io::Error) -> Attempt {
        match error.kind() {
            // A writer has retired the extent.
            ErrorKind::NotFound if self.still_has_marker(member) => {}
            kind if kind == ErrorKind::PermissionDenied || is_full(&error) => {
                let why = Member::cannot_write(&error);
                self.job.leave_unfinished(member, why);
            }
            _ => member.fail_write(error),
        }
        Attempt::default()
    }

    fn still_has_marker(&self, member: &Member) -> bool {
        member
            .readable()
            .is_some_and(|node| node.open(MARKER).is_ok())
    }
}

/// Whether a repair of release 0.2, which knows of no claims, has given the node another Q since it
/// was surveyed. The file that is open for healing may then be a new one.
fn has_new_matrix(member: &Member, layout: Layout) -> bool {
    let read = |node| read_file(node, MARKER, Marker::MAX_BYTES).ok();
    let bytes = member.readable().and_then(read);
    let now = bytes.and_then(|bytes| Marker::parse(&bytes).ok());
    let (Some(now), Some(then)) = (now, &member.marker) else {
        return false;
    };
    let code = |marker: &Marker| marker.code(layout).unwrap_or_else(|| Code::new(layout));
    now.codes != then.codes && code(&now) != code(then)
}
