//! Changing the layout: first that of new extents, and then each old extent for a new one.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::limits::{check_fits, in_words, layouts_in_use, most_max_away};
use super::loads::Loads;
use super::members::edit_config;
use super::options::{MoveOptions, MoveReport};
use super::run::Run;
use crate::code::Layout;
use crate::shard::{ExtentId, ExtentRecord, Placement, Roster, Usage};
use crate::store::catalog::{Session, View};
use crate::store::cluster::{Rooms, first_fit};
use crate::store::error::{Error, Result};
use crate::store::read::{Owners, Reading, Versions, Walk};
use crate::store::write::{Recode, Repack, Writing};

/// How often it looks for old extents again, since writers move pieces from one to another.
const MOST_PASSES: usize = 4;
/// The most content that is converted between two commits, and the most of the free room that it takes.
const MOST_BYTES: u64 = 1 << 30;
const SHARE_OF_ROOM: u64 = 8;

pub(in crate::store) fn convert(
    writing: &Writing,
    layout: Layout,
    options: &MoveOptions,
) -> Result<MoveReport> {
    writing.catalog.nodes.options.cut(layout)?;
    let mut run = Run::new(writing, options);
    let first = run.reading()?.look_up(|view| {
        let backlog = Backlog::of(view, layout)?;
        backlog
            .check_room(view, &with_layout(view, layout)?)
            .map(|()| backlog)
    })?;
    if options.dry_run {
        return run.foretell(first.extents, first.new_bytes);
    }
    run.set_layout(layout)?;
    writing.meter.expect(first.content_bytes);

    // Writes that began earlier still have the old layout, so those come between two rounds.
    run.convert_until_stuck(layout)?;
    if !run.is_out_of_time() && run.wait_for_older_writes()? {
        run.convert_until_stuck(layout)?;
    }
    let left = run.backlog(layout)?;
    run.report.extents = first.extents.saturating_sub(left.extents);
    run.report.bytes_written = first.new_bytes.saturating_sub(left.new_bytes);
    run.report.bytes_left = left.new_bytes;
    run.report.is_finished = left.extents == 0 && !run.has_older_writes()?;
    run.finish()
}

/// The roster in which new extents have `layout`.
fn with_layout(view: &View, layout: Layout) -> Result<Roster> {
    let mut roster = Roster::clone(&view.cluster.roster);
    if roster.layout == layout {
        return Ok(roster);
    }
    (roster.is_pool, roster.layout, roster.homes) = (true, layout, None);
    check_fits(&roster, layout)?;
    if layout.redraws() {
        let mut largest_first = Loads::new(view, &roster).before.emptied().all().to_vec();
        largest_first.sort_by_key(|room| (u64::MAX - room.free, room.node));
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
    /// Of all the shards that would take their place, and of the longest of those.
    new_bytes: u64,
    longest_shard: u64,
    /// What each position would hold at the end, along with the extents that have the layout already.
    final_level: u64,
    packs: Vec<ExtentId>,
}

impl Backlog {
    fn of(view: &View, layout: Layout) -> Result<Self> {
        let mut backlog = Self::default();
        for row in view.extents(None) {
            let (extent, record) = row?;
            if !is_old(view, &record, layout) {
                backlog.final_level += Usage::shard_bytes(layout, record.length);
                continue;
            }
            let shard = Usage::shard_bytes(layout, record.bytes_in_use());
            backlog.extents += 1;
            backlog.content_bytes += record.bytes_in_use();
            backlog.new_bytes += shard * layout.n() as u64;
            backlog.longest_shard = backlog.longest_shard.max(shard);
            backlog.final_level += shard;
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
        rooms.retain(|room| {
            roster
                .homes
                .as_ref()
                .is_none_or(|homes| homes.has(room.node))
        });
        if first_fit(layout, rooms.iter().copied()).len() < layout.n() {
            return Err(too_few(view));
        }
        let rooms = Rooms::new(layout, rooms);
        let lacking = [
            (
                self.final_level.saturating_sub(rooms.emptied().level()),
                "for the store in that layout",
            ),
            (
                self.longest_shard.saturating_sub(rooms.level()),
                "to write its longest extent anew",
            ),
        ];
        let Some((bytes, what)) = lacking.into_iter().find(|(bytes, _)| *bytes > 0) else {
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
        unmet.extend((record.pieces > 1 && is_due(view, &record)).then_some(extent));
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

impl Run<'_> {
    fn set_layout(&mut self, layout: Layout) -> Result<()> {
        let Writing { catalog, meter, .. } = self.writing;
        let mut session = Session::open(catalog, meter)?;
        let roster = session
            .view()
            .unless_overtaken(with_layout(session.view(), layout))?;
        self.report
            .missed
            .extend(session.change_roster_if_other(roster, meter)?.missed);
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
        let room = Usage::content_bytes(layout, reading.view().cluster.rooms().level());
        let mut recode = Recode::new(
            self.writing,
            MOST_BYTES.min(room / SHARE_OF_ROOM),
            &self.traffic,
        );
        let outcome = self.convert_large(layout, &reading, &mut recode);
        recode.commit().and(outcome)?;
        self.convert_packs(packs)
    }

    fn convert_large(
        &mut self,
        layout: Layout,
        reading: &Arc<Reading>,
        recode: &mut Recode<'_>,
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
                let is_due = reading.look_up(|view| {
                    Ok(view
                        .extent(piece.extent)?
                        .is_some_and(|record| is_due(view, &record)))
                })?;
                let is_shared = shared.contains(&piece.extent);
                if !is_due
                    || self.unreadable.contains(&piece.extent)
                    || (is_shared && !shared_and_done.insert(piece.extent))
                {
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
                    self.unreadable.insert(piece.extent);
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
        let mut tried = Vec::new();
        for &extent in packs
            .iter()
            .filter(|extent| !self.unreadable.contains(extent))
        {
            let Some(record) = reading.look_up(|view| view.extent(extent))? else {
                continue;
            };
            if !self.begin_extent() {
                break;
            }
            repack.add(extent, None)?;
            tried.push((extent, record.pieces));
            self.writing.meter.advance(record.bytes_in_use())?;
        }
        repack.finish()?;
        let reading = self.reading()?;
        for (extent, pieces) in tried {
            // One that has lost no piece has nothing more that can be read.
            if reading
                .look_up(|view| view.extent(extent))?
                .is_some_and(|record| record.pieces == pieces)
            {
                self.unreadable.insert(extent);
            }
        }
        Ok(())
    }
}
