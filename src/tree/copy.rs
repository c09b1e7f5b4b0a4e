//! Copying every object of one store to another.

use super::changed::is_copy;
use super::options::TreeOptions;
use super::report::{Tally, TreeReport};
use super::stored::{Stored, WINDOW, lookup};
use crate::shard::Pack;
use crate::store::Place;
use crate::{Batch, Error, Object, ObjectInfo, PutOptions, Result, Snapshot, Source, Store};

impl Store {
    /// Copies every object to `other`, with its metadata, in bounded memory. The two stores may
    /// differ in layout and nodes. Nothing is written to this one, and its history is not copied.
    ///
    /// An object that `other` has with the same size, checksum and metadata, and with its shards in
    /// place, is skipped, so a copy that was cut off resumes. One that cannot be read is in the
    /// report, and the rest go on.
    pub fn copy_to(&self, other: &Store) -> Result<TreeReport> {
        self.copy_with(other, &TreeOptions::new())
    }

    /// As [`copy_to`](Self::copy_to). With [`force`](TreeOptions::force), nothing is skipped.
    pub fn copy_with(&self, other: &Store, options: &TreeOptions) -> Result<TreeReport> {
        if self.id() == other.id() {
            return Err(Error::invalid(
                "the source and the destination are the same store; name a new directory to copy to",
            ));
        }
        let copy = Copy {
            source: self.snapshot()?,
            batch: other.batch()?,
            before: other.snapshot()?,
            force: options.force,
            tally: Tally::default(),
        };
        let outcome = copy.copy_all(self, other);
        let committed = copy.batch.finish();
        outcome?;
        let mut report = copy.tally.finish();
        report.missed = committed?.missed;
        report.unlisted = !copy.source.is_complete();
        report.away = copy.source.away();
        Ok(report)
    }
}

struct Copy {
    source: Snapshot,
    batch: Batch,
    /// The destination as it was.
    before: Snapshot,
    force: bool,
    tally: Tally,
}

impl Copy {
    fn copy_all(&self, from: &Store, to: &Store) -> Result<()> {
        let mut stored = Stored::new(&self.source, b"")?;
        while stored.peek().is_some() {
            let next = std::iter::from_fn(|| stored.take().transpose());
            let mut window: Vec<(ObjectInfo, Place)> = next.take(WINDOW).collect::<Result<_>>()?;
            window.sort_by_key(|(_, place)| place.order());
            let is_worth_reading_ahead = |(listed, _): &&(ObjectInfo, Place)| {
                listed.size <= Pack::MAX_BYTES
                    && from.waits_for_disks()
                    && !self.may_be_there(listed)
            };
            let to_read = window.iter().filter(is_worth_reading_ahead);
            let mut ahead = self.source.read_ahead(to_read.map(|(_, place)| *place));
            let tasks = window.iter().map(|(listed, place)| {
                ahead.reach(*place);
                listed
            });
            from.for_each_object(
                to,
                tasks,
                |listed| listed.size,
                |listed| {
                    self.tally
                        .go_on(listed.name.as_bytes(), self.copy_one(listed))?;
                    from.advance(0)
                },
            )?;
        }
        Ok(())
    }

    /// Whether the object is likely to be skipped, since the destination lists a copy of it.
    fn may_be_there(&self, listed: &ObjectInfo) -> bool {
        let Ok(Some(there)) = lookup(&self.before, listed.name.as_bytes()) else {
            return false;
        };
        !self.force && is_copy(&there, listed)
    }

    fn copy_one(&self, listed: &ObjectInfo) -> Result<()> {
        let there = lookup(&self.before, listed.name.as_bytes())?;
        let is_there = there.as_ref().is_some_and(|there| is_copy(there, listed));
        if is_there && !self.force && self.batch.settled(&listed.name)?.is_some() {
            self.tally.report().unchanged += 1;
            return Ok(());
        }
        let object = self.source.object(&listed.name)?;
        let copied = copy_object(&object, &self.batch);
        self.tally.add_problems_of(&object);
        copied.map(|info| self.tally.written(info.kind, info.size, there.is_some()))
    }
}

fn copy_object(object: &Object, batch: &Batch) -> Result<ObjectInfo> {
    let info = object.info();
    let about = PutOptions::like(object.info());
    match info.size {
        ..=Pack::LARGEST_IN_BATCH => {
            batch.put(&info.name, Source::Bytes(&object.read_range(..)?), &about)
        }
        _ => batch.put(&info.name, Source::Reader(&mut object.reader()), &about),
    }
}
