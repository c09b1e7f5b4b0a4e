//! Giving an object or a tree the state that it had at an earlier time.

use std::iter::Peekable;
use std::time::SystemTime;

use super::changed::is_copy;
use super::options::TreeOptions;
use super::report::{Planned, Tally, TreeReport};
use super::stored::prefix_of;
use crate::{Batch, Error, Name, ObjectInfo, PutOptions, Result, Snapshot, Store};

impl Store {
    /// Makes the object `name`, and all under `name/`, as they were at `time`: what was replaced or deleted
    /// since then comes back, and what was added goes. The empty name stands for the whole store.
    ///
    /// It copies no content, and needs the store's [history](Self::set_keep). That keeps what it replaces
    /// too, so an undo can be undone. Of the `options`, only [`dry_run`](TreeOptions::dry_run) counts.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// use std::time::{Duration, SystemTime};
    ///
    /// let store = lrrc::Store::create(dir.path(), Default::default())?;
    /// store.set_keep(Duration::from_secs(30 * 86_400))?;
    /// store.put("notes", "precious")?;
    /// let before = SystemTime::now();
    /// store.delete("notes")?;
    /// store.undo("notes", before, &lrrc::TreeOptions::new())?;
    /// assert_eq!(store.get("notes")?, b"precious");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn undo(
        &self,
        name: impl AsRef<[u8]>,
        time: SystemTime,
        options: &TreeOptions,
    ) -> Result<TreeReport> {
        let name = name.as_ref();
        let now = if options.dry_run {
            self.snapshot()?
        } else {
            self.durable_snapshot()?
        };
        if !now.is_complete() {
            return Err(now.too_few(None));
        }
        let then = now.as_of(time)?;
        let undo = Undo {
            store: self,
            batch: (!options.dry_run).then(|| self.batch()).transpose()?,
            tally: Tally::default(),
        };
        let outcome = undo.undo_all(
            objects_at(&then, name).peekable(),
            objects_at(&now, name).peekable(),
        );
        drop((then, now));
        let finished = undo.batch.map(Batch::finish_shares).transpose();
        let is_found = outcome?;
        let (committed, unshared) = finished?.unzip();
        if !is_found && let Some(name) = Name::new(name) {
            return Err(Error::NotFound { name });
        }
        for name in unshared.into_iter().flatten() {
            undo.tally.fail(name.as_bytes(), removed(&name));
        }
        let mut report = undo.tally.finish();
        report.missed = committed.map(|done| done.missed).unwrap_or_default();
        Ok(report)
    }
}

/// The object `name`, and then those under it.
fn objects_at(
    snapshot: &Snapshot,
    name: &[u8],
) -> impl Iterator<Item = Result<ObjectInfo>> + use<> {
    let prefix = prefix_of(name);
    // An error is kept, so that the caller meets it.
    let has_the_name = |first: &Result<ObjectInfo>| match first {
        Ok(info) => info.name.as_bytes() == name,
        Err(_) => true,
    };
    let own = (prefix != name).then(|| snapshot.scan(name).next().filter(has_the_name));
    let is_upload = |info: &ObjectInfo| info.name.as_bytes().starts_with(Name::UPLOADS.as_bytes());
    let under = snapshot
        .scan(prefix)
        .filter(move |info| !info.as_ref().is_ok_and(is_upload));
    own.flatten().into_iter().chain(under)
}

fn removed(name: &Name) -> Error {
    let cause = std::io::Error::other("that version has just been removed from the history");
    Error::io(format_args!("bring back {name:?}"))(cause)
}

struct Undo<'a> {
    store: &'a Store,
    /// `None` in a dry run.
    batch: Option<Batch>,
    tally: Tally,
}

impl Undo<'_> {
    /// Returns whether there was any object, then or now.
    fn undo_all<I: Iterator<Item = Result<ObjectInfo>>>(
        &self,
        mut then: Peekable<I>,
        mut now: Peekable<I>,
    ) -> Result<bool> {
        let is_found = then.peek().is_some() || now.peek().is_some();
        for old in then {
            let old = old?;
            let is_before = |next: &Result<ObjectInfo>| match next {
                Ok(next) => next.name < old.name,
                // It is taken, so that it ends the undo.
                Err(_) => true,
            };
            while let Some(added) = now.next_if(is_before) {
                self.delete(&added?.name)?;
            }
            let current = now.next_if(|next| next.as_ref().is_ok_and(|next| next.name == old.name));
            self.bring_back(&old, current.transpose()?)?;
        }
        now.try_for_each(|added| self.delete(&added?.name))?;
        Ok(is_found)
    }

    fn bring_back(&self, old: &ObjectInfo, current: Option<ObjectInfo>) -> Result<()> {
        let name = old.name.as_bytes();
        if current
            .as_ref()
            .is_some_and(|current| is_copy(current, old))
        {
            self.tally.report().unchanged += 1;
            return self.store.advance(0);
        }
        match &self.batch {
            Some(batch) => {
                let is_shared = batch.share(name, old, &PutOptions::like(old), None)?;
                if !is_shared {
                    self.tally.fail(name, removed(&old.name));
                    return Ok(());
                }
            }
            None if current.is_some() => self.tally.plan(Planned::Replace(name.into())),
            None => self.tally.plan(Planned::Add(name.into())),
        }
        self.tally.written(old.kind, old.size, current.is_some());
        self.store.advance(0)
    }

    fn delete(&self, name: &Name) -> Result<()> {
        match &self.batch {
            Some(batch) => batch.delete_if_present(name)?,
            None => self.tally.plan(Planned::Delete(name.as_bytes().into())),
        }
        self.tally.report().deleted += 1;
        self.store.advance(0)
    }
}
