//! Changing the layout: first that of new extents, and then each old extent for a new one.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::job::MoveJob;
use super::limits::{check_fits, in_words, layouts_in_use, most_max_away};
use super::loads::Loads;
use super::members::edit_config;
use super::options::{MoveOptions, MoveReport};
use crate::code::Layout;
use crate::shard::{ExtentId, ExtentRecord, Placement, Roster, Usage};
use crate::store::catalog::{Session, View};
use crate::store::cluster::{Rooms, first_fit};
use crate::store::error::{Error, Result};
use crate::store::read::{Owners, Reading, Versions, Walk};
use crate::store::write::{Recode, Repack, Writing};

/// How often it looks for old extents again, since writers move pieces from one to another.
const MOST_PASSES: usize = 4;
/// The most content that is converted between two commits.
const MOST_BYTES: u64 = 1 << 30;
/// That content also takes at most one part in this many of the free room.
const SHARE_OF_ROOM: u64 = 8;

pub(in crate::store) fn convert(
    writing: &Writing,
    layout: Layout,
    options: &MoveOptions,
) -> Result<MoveReport> {
    writing.catalog.nodes.options.cut(layout)?;
    let mut job = MoveJob::new(writing, options);
    let first = job.reading()?.look_up(|view| {
        let backlog = Backlog::of(view, layout)?;
        backlog.check_room(view, &with_layout(view, layout)?)?;
        Ok(backlog)
    })?;
    if options.dry_run {
        return job.forecast(first.extents, first.new_bytes);
    }
    job.set_layout(layout)?;
    writing.meter.expect(first.content_bytes);

    // Writes that began earlier still have the old layout, so those come between two rounds.
    job.convert_until_stuck(layout)?;
    if !job.is_out_of_time() && job.wait_for_older_writes()? {
        job.convert_until_stuck(layout)?;
    }
    let left = job.backlog(layout)?;
    job.report.extents = first.extents.saturating_sub(left.extents);
    job.report.bytes_written = first.new_bytes.saturating_sub(left.new_bytes);
    job.report.bytes_left = left.new_bytes;
    job.report.is_finished = left.extents == 0 && !job.has_older_writes()?;
    job.finish()
}

/// The roster in which new extents have `layout`.
fn with_layout(view: &View, layout: Layout) -> Result<Roster> {
    let mut roster = Roster::clone(&view.cluster.roster);
    if roster.layout == layout {
        return Ok(roster);
    }
    roster.is_pool = true;
    roster.layout = layout;
    roster.homes = None;
    check_fits(&roster, layout)?;
    if layout.redraws() {
        let mut largest_first = Loads::new(view, &roster).before.emptied().all().to_vec();
        largest_first.sort_by_key(|room| (Reverse(room.free), room.node));
        let mut nodes = first_fit(layout, largest_first);
        nodes.sort_by_key(|&node| view.cluster.member(node).distance());
        roster.homes = Some(Placement::new(layout, nodes).ok_or_else(|| too_few(view))?);
    }
    let mut layouts = layouts_in_use(view)?;
    layouts.push(layout);
    roster.max_away = roster.max_away.min(most_max_away(&roster, &layouts));
    Ok(roster)
}

fn too_few(view: &View) -> Error {
    let members = view.cluster.members.iter().filter(|m| !m.takes_writes());
    Error::needs_all(members.map(|member| member.status()).collect())
}

/// The extents that have another layout than the one that is wanted.
#[derive(Default)]
struct Backlog {
    extents: u64,
    content_bytes: u64,
    /// The size of all the shards that would take their place.
    new_bytes: u64,
    /// The size of the longest of those shards.
    longest_shard: u64,
    /// What each position would hold at the end, along with the extents that have the layout already.
    final_per_position: u64,
    packs: Vec<ExtentId>,
}

impl Backlog {
    fn of(view: &View, layout: Layout) -> Result<Self> {
        let mut backlog = Self::default();
        for row in view.extents(None) {
            let (extent, record) = row?;
            if !is_old(view, &record, layout) {
                backlog.final_per_position += Usage::shard_bytes(layout, record.length);
                continue;
            }
            let shard = Usage::shard_bytes(layout, record.bytes_in_use());
            backlog.extents += 1;
            backlog.content_bytes += record.bytes_in_use();
            backlog.new_bytes += shard * layout.n() as u64;
            backlog.longest_shard = backlog.longest_shard.max(shard);
            backlog.final_per_position += shard;
            backlog.packs.extend(record.pack.then_some(extent));
        }
        // In the order of their writing, which keeps neighbours together.
        backlog.packs.sort_by_key(|extent| extent.version);
        Ok(backlog)
    }

    /// Fails unless all would fit at the end, and the longest extent fits beside its old self now.
    fn check_room(&self, view: &View, roster: &Roster) -> Result<()> {
        if self.extents == 0 {
            return Ok(());
        }
        let layout = roster.layout;
        let mut rooms = Loads::new(view, roster).before.all().to_vec();
        if let Some(homes) = &roster.homes {
            rooms.retain(|room| homes.has(room.node));
        }
        if first_fit(layout, rooms.iter().copied()).len() < layout.n() {
            return Err(too_few(view));
        }
        let rooms = Rooms::new(layout, rooms);
        let lacking_at_end = self
            .final_per_position
            .saturating_sub(rooms.emptied().room_per_position());
        let lacking_now = self.longest_shard.saturating_sub(rooms.room_per_position());
        let (bytes, what) = if lacking_at_end > 0 {
            (lacking_at_end, "for the store in that layout")
        } else if lacking_now > 0 {
            (lacking_now, "to write its longest extent anew")
        } else {
            return Ok(());
        };
        let why = format!(
            "the nodes at hand lack {} of room {what}; add a node with `lrrc node add`, or delete some objects",
            in_words(bytes.saturating_mul(layout.n() as u64))
        );
        Err(Error::full(format!("convert to {layout}"), why))
    }
}

fn is_old(view: &View, record: &ExtentRecord, layout: Layout) -> bool {
    view.cluster.roster.placement(record).layout() != layout
}

/// The extents that `is_due` picks and that several entries share, in the order in which a walk meets them.
fn shared_extents(
    view: &View,
    is_due: impl Fn(&View, &ExtentRecord) -> bool,
) -> Result<Vec<ExtentId>> {
    let mut unmet = BTreeSet::new();
    for row in view.extents(None) {
        let (extent, record) = row?;
        if record.pieces > 1 && is_due(view, &record) {
            unmet.insert(extent);
        }
    }
    let mut in_order = Vec::new();
    let mut entries = view.versions(&[], &[]);
    while !unmet.is_empty()
        && let Some(entry) = entries.next().transpose()?
    {
        let extents = entry.pieces.iter().map(|piece| piece.extent);
        in_order.extend(extents.filter(|extent| unmet.remove(extent)));
    }
    Ok(in_order)
}

impl MoveJob<'_> {
    fn set_layout(&mut self, layout: Layout) -> Result<()> {
        let Writing { catalog, meter, .. } = self.writing;
        let mut session = Session::open(catalog, meter)?;
        let view = session.view();
        let roster = view.unless_overtaken(with_layout(view, layout))?;
        let outcome = session.change_roster_if_other(roster, meter)?;
        self.report.missed.extend(outcome.missed);
        edit_config(&catalog.nodes, |config| {
            config.layout = config.layout.map(|_| layout)
        })
    }

    fn backlog(&self, layout: Layout) -> Result<Backlog> {
        self.reading()?.look_up(|view| Backlog::of(view, layout))
    }

    fn convert_until_stuck(&mut self, layout: Layout) -> Result<()> {
        let mut before = u64::MAX;
        for _ in 0..MOST_PASSES {
            let Backlog { extents, packs, .. } = self.backlog(layout)?;
            if extents == 0 || extents >= before || self.is_out_of_time() {
                break;
            }
            self.convert_all(layout, &packs)?;
            before = extents;
        }
        Ok(())
    }

    /// Finished work is kept also after an error or a cancellation.
    fn convert_all(&mut self, layout: Layout, packs: &[ExtentId]) -> Result<()> {
        let reading = self.reading()?;
        if reading.view().cluster.layout() != layout {
            let location = "it, and has begun to convert it to another layout".into();
            return Err(Error::Locked { location });
        }
        let room = Usage::content_bytes(layout, reading.view().cluster.rooms().room_per_position());
        let bytes_per_commit = MOST_BYTES.min(room / SHARE_OF_ROOM);
        let mut recode = Recode::new(self.writing, bytes_per_commit, &self.traffic);
        let mut failed = Vec::new();
        let outcome = self.convert_large(layout, &reading, &mut recode, &mut failed);
        recode.commit().and(outcome)?;
        self.note_unreadable(&failed)?;
        self.convert_packs(packs)
    }

    /// Adds to `failed` the extents that could not be read.
    fn convert_large(
        &self,
        layout: Layout,
        reading: &Arc<Reading>,
        recode: &mut Recode<'_>,
        failed: &mut Vec<(ExtentId, ExtentRecord)>,
    ) -> Result<()> {
        let is_due =
            |view: &View, record: &ExtentRecord| !record.pack && is_old(view, record, layout);
        // The extents that several entries share are written anew once, for all of those.
        let shared = reading.look_up(|view| shared_extents(view, is_due))?;
        let mut owners = Owners::expecting(shared.clone());
        let shared = BTreeSet::from_iter(shared);
        let mut shared_and_done = BTreeSet::new();
        for entry in Walk::new(reading, &[], Versions::All) {
            let entry = entry?;
            self.writing.meter.advance(0)?;
            for &piece in &entry.pieces {
                let due = reading.look_up(|view| {
                    let record = view.extent(piece.extent)?;
                    Ok(record.filter(|record| is_due(view, record)))
                })?;
                let Some(record) = due.filter(|_| !self.unreadable.contains(&piece.extent)) else {
                    continue;
                };
                let is_shared = shared.contains(&piece.extent);
                if is_shared && !shared_and_done.insert(piece.extent) {
                    continue;
                }
                if !self.begin_extent() {
                    return Ok(());
                }
                let keys = if is_shared {
                    owners.of(reading, piece.extent)?
                } else {
                    vec![entry.key()]
                };
                if !recode.add(reading, &entry, piece, keys)? {
                    failed.push((piece.extent, record));
                }
            }
        }
        Ok(())
    }

    fn convert_packs(&mut self, packs: &[ExtentId]) -> Result<()> {
        let reading = self.reading()?;
        let mut repack = Repack::new(self.writing, reading.view(), &[]);
        repack.traffic = Arc::clone(&self.traffic);
        repack.owners = Owners::expecting(packs.to_vec());
        let mut failed = Vec::new();
        for &extent in packs {
            if self.unreadable.contains(&extent) {
                continue;
            }
            let Some(record) = reading.look_up(|view| view.extent(extent))? else {
                continue;
            };
            if !self.begin_extent() {
                break;
            }
            let has_read_all = repack.add(extent, None)?;
            self.writing.meter.advance(record.bytes_in_use())?;
            if !has_read_all {
                failed.push((extent, record));
            }
        }
        repack.finish()?;
        self.note_unreadable(&failed)
    }

    /// Takes the extents whose reading `failed`, each with its record from before that. One is worth
    /// another try if it has lost a piece since, or was moved while it was being read.
    fn note_unreadable(&mut self, failed: &[(ExtentId, ExtentRecord)]) -> Result<()> {
        if failed.is_empty() {
            return Ok(());
        }
        let reading = self.reading()?;
        for (extent, before) in failed {
            let is_unchanged = |now: ExtentRecord| {
                now.pieces == before.pieces && now.placement == before.placement
            };
            if reading
                .look_up(|view| view.extent(*extent))?
                .is_some_and(is_unchanged)
            {
                self.unreadable.insert(*extent);
            }
        }
        Ok(())
    }
}
