//! Copying every object of one store to another.

use super::{SMALL_OBJECT, Tally, TreeReport};
use crate::{Batch, Error, Object, ObjectInfo, PutOptions, Result, Source, Store};

impl Store {
    /// Copies every object to `other`, with its metadata, in bounded memory. The two stores may
    /// differ in layout and nodes. Nothing is written to this one.
    ///
    /// An object that `other` has with the same size, checksum and metadata is skipped, so a copy
    /// that was cut off resumes. One that cannot be read is in the report, and the rest go on.
    pub fn copy_to(&self, other: &Store) -> Result<TreeReport> {
        if self.id() == other.id() {
            return Err(Error::invalid(
                "the source and the destination are the same store; name a new directory to copy to",
            ));
        }
        let snapshot = self.snapshot()?;
        let listing = snapshot.list("")?;
        let (batch, tally) = (other.batch()?, Tally::default());
        let copy = |listed: &ObjectInfo| {
            if (batch.settled(&listed.name)?).is_some_and(|there| is_copy(&there, listed)) {
                tally.unchanged();
                return Ok(());
            }
            let object = snapshot.object(&listed.name)?;
            let copied = copy_object(&object, &batch);
            tally.read(&object);
            copied.map(|info| tally.written(&info))
        };
        let outcome = self.for_each_object(
            other,
            listing.objects.iter(),
            |listed| listed.size,
            |listed| {
                tally.go_on(listed.name.as_bytes(), copy(listed))?;
                self.advance(0)
            },
        );
        let committed = batch.finish();
        outcome?;
        let mut report = tally.finish();
        report.missed = committed?.missed;
        report.unlisted = !listing.complete;
        Ok(report)
    }
}

fn copy_object(object: &Object, batch: &Batch) -> Result<ObjectInfo> {
    let (info, about) = (object.info(), PutOptions::like(object.info()));
    match info.size {
        ..=SMALL_OBJECT => batch.put(&info.name, Source::Bytes(&object.read_range(..)?), &about),
        _ => batch.put(&info.name, Source::Reader(&mut object.reader()), &about),
    }
}

fn is_copy(a: &ObjectInfo, b: &ObjectInfo) -> bool {
    (
        a.size,
        a.checksum,
        a.kind,
        a.mode,
        a.modified,
        &a.attributes,
    ) == (
        b.size,
        b.checksum,
        b.kind,
        b.mode,
        b.modified,
        &b.attributes,
    )
}
