//! The objects that a check or a repair is about, their extents, and what damage means to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::health::ObjectHealth;
use super::inspect::ExtentHealth;
use crate::shard::{Entry, ExtentId, ExtentRecord};
use crate::store::error::{Result, checked_name};
use crate::store::read::{Problem, Reading, Versions, Walk};

/// The extents that are taken from the catalog at a time, along with the rest of their last folder.
const PAGE: usize = 1024;

/// With no name and no prefix, it is every object.
#[derive(Clone, Debug, Default)]
pub(in crate::store) struct Selection {
    pub names: Vec<Vec<u8>>,
    pub prefixes: Vec<Vec<u8>>,
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        self.names.is_empty() && self.prefixes.is_empty()
    }

    /// Calls `each` with every selected entry, kept versions included. A name that has no version at
    /// all is an error, but a prefix need not match anything.
    pub fn for_each_entry(
        &self,
        reading: &Arc<Reading>,
        mut each: impl FnMut(Entry),
    ) -> Result<()> {
        for name in &self.names {
            let name = checked_name(name)?;
            let versions: Vec<_> = reading.look_up(|view| view.versions_of(&name).collect())?;
            if versions.is_empty() {
                return Err(reading.view().not_found(name));
            }
            versions.into_iter().for_each(&mut each);
        }
        let everything = self.is_everything().then(Vec::new);
        for prefix in self.prefixes.iter().chain(&everything) {
            for entry in Walk::new(reading, prefix, Versions::All) {
                reading.meter.advance(0)?;
                each(entry?);
            }
        }
        Ok(())
    }

    /// The extents that hold the selected objects. `None` stands for all.
    pub fn extent_ids(&self, reading: &Arc<Reading>) -> Result<Option<BTreeSet<ExtentId>>> {
        if self.is_everything() {
            return Ok(None);
        }
        let mut ids = BTreeSet::new();
        self.for_each_entry(reading, |entry| {
            ids.extend(entry.pieces.iter().map(|piece| piece.extent))
        })?;
        Ok(Some(ids))
    }

    /// The extents of the selected objects in the order of the disks, a page at a time, from the
    /// folder of `start` on.
    pub fn extents(&self, reading: &Arc<Reading>, start: Option<ExtentId>) -> Result<Pages> {
        Ok(Pages {
            only: self.extent_ids(reading)?,
            reading: Arc::clone(reading),
            next: Some(start.map_or(0, ExtentId::folder)),
        })
    }
}

pub(in crate::store) struct Pages {
    reading: Arc<Reading>,
    only: Option<BTreeSet<ExtentId>>,
    /// The folder that the next page begins with. `None` after the last.
    next: Option<u8>,
}

type Page = Vec<(ExtentId, ExtentRecord)>;

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        let start = ExtentId::start_of_folder(self.next.take()?);
        let page = self.reading.look_up(|view| match &self.only {
            None => take_page(view.extents(Some(start))),
            Some(only) => {
                let row = |&id| Ok(view.extent(id)?.map(|record| (id, record)));
                take_page(only.range(start..).map(row).filter_map(Result::transpose))
            }
        });
        Some(page.map(|(mut page, next)| {
            self.next = next;
            page.sort_unstable_by_key(|(id, _)| id.disk_order());
            page
        }))
    }
}

/// Returns whole folders, and the folder that comes after them.
fn take_page(
    rows: impl Iterator<Item = Result<(ExtentId, ExtentRecord)>>,
) -> Result<(Page, Option<u8>)> {
    let mut page = Page::new();
    for row in rows {
        let (id, record) = row?;
        if page.len() >= PAGE
            && let Some((last, _)) = page.last()
            && last.folder() != id.folder()
        {
            return Ok((page, Some(id.folder())));
        }
        page.push((id, record));
    }
    Ok((page, None))
}

/// What the `troubled` extents mean to one object. `None` if it has no piece of any. An object in a
/// pack has the problems of the pack, but has lost only its own bytes.
pub(in crate::store) fn object_health(
    entry: &Entry,
    troubled: &BTreeMap<ExtentId, ExtentHealth>,
    most_losses: usize,
) -> Option<ObjectHealth> {
    let first = entry
        .pieces
        .iter()
        .find(|piece| troubled.contains_key(&piece.extent))?;
    let mut problems: Vec<Problem> = Vec::new();
    let mut lost = Vec::new();
    let mut bearable = most_losses;
    for (start, piece) in entry.placed_pieces() {
        let Some(extent) = troubled.get(&piece.extent) else {
            continue;
        };
        for problem in &extent.problems {
            match problems.iter_mut().find(|known| known.node == problem.node) {
                Some(known) => known.bad_packets += problem.bad_packets,
                None => problems.push(*problem),
            }
        }
        // An empty object needs only the catalog, which in format 1 is its shards.
        if piece.length > 0 || piece.extent.has_named_key() {
            bearable = bearable.min(extent.margin.bearable_losses);
        }
        let in_object =
            |at: u64| start + (at.clamp(piece.offset, piece.range().end) - piece.offset);
        let lost_in_extent = extent.margin.lost.iter();
        let ranges = lost_in_extent.map(|range| in_object(range.start)..in_object(range.end));
        lost.extend(ranges.filter(|range| !range.is_empty()));
    }
    problems.sort_by_key(|problem| problem.node);
    Some(ObjectHealth {
        name: Some(entry.name().clone()),
        until: entry.kept.map(|kept| kept.until.into()),
        key: first.extent.key.to_string(),
        problems,
        bearable_losses: lost.is_empty().then_some(bearable),
        lost,
    })
}
