//! Storing a directory tree.

use std::collections::HashSet;
use std::path::Path;

use super::compare::{Comparison, Pair, Step};
use super::entry::{Due, Writes};
use super::moved::Candidates;
use super::options::{TreeOptions, directories_of};
use super::report::{Planned, Tally, TreeReport};
use super::source::{Tree, has_vanished};
use super::spool::Spool;
use super::stored::{Stored, WINDOW, prefix_of};
use crate::node::MARKER;
use crate::{Batch, Committed, Error, Name, ObjectKind, Result, Snapshot, Store};

/// A window of long names ends at this many bytes of them.
const WINDOW_BYTES: usize = 1 << 20;
/// A worker looks at this many entries in a row, since one takes less time than handing it out.
const LOOKS_PER_TASK: usize = 16;

impl Store {
    /// Stores `directory` and all in it as `name/`, `name/relative/path` and so on, with modes and
    /// modification times. Symbolic links inside it are stored as links.
    ///
    /// An entry is skipped if its kind, size, mode and time are those already stored, and its
    /// shards are in place. If a file's inode or change time is not the one recorded, its checksum
    /// must match too. A file that was moved or renamed is found in the same way, and keeps its stored
    /// content. An entry that cannot be read is in the report, and the rest go on. What was
    /// finished is kept if the work is cancelled.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let [vault, photos, copy] = ["vault", "photos", "copy"].map(|n| dir.path().join(n));
    /// # std::fs::create_dir(&photos)?;
    /// # std::fs::write(photos.join("cat.jpg"), "meow")?;
    /// use lrrc::{Layout, Store, TreeOptions};
    ///
    /// let store = Store::create(&vault, Layout::default())?;
    /// assert!(store.put_tree("photos", &photos, &TreeOptions::new())?.is_complete());
    /// assert!(store.get_tree("photos", &copy, &TreeOptions::new())?.is_complete());
    /// assert_eq!(std::fs::read(copy.join("cat.jpg"))?, b"meow");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn put_tree(
        &self,
        name: impl AsRef<[u8]>,
        directory: impl AsRef<Path>,
        options: &TreeOptions,
    ) -> Result<TreeReport> {
        let prefix = &prefix_of(name.as_ref())[..];
        let directory = directory.as_ref();
        if prefix.is_empty() {
            return Err(Error::invalid("a tree needs a name that is not empty"));
        }
        let tree = Tree::new(directory, prefix)?;
        self.check_apart(&tree.real, options)?;
        let put = Put {
            store: self,
            tree: &tree,
            options,
            tally: Tally::default(),
        };
        put.tally.report().warnings = options.excluded.warnings(&tree);
        if options.delete
            && let Some(limit) = options.max_delete
        {
            check_deletes(put.count_gone()?, limit)?;
        }
        // Expiry makes room, and is never worth failing for.
        if !options.dry_run
            && let Err(Error::Cancelled) = self.expire()
        {
            return Err(Error::Cancelled);
        }

        let mut gone = Spool::default();
        let first = put.in_batch(|writes| put.write_changes(writes, &mut gone))?;
        let mut commits = Vec::from_iter(first.committed);
        if !first.unshared.is_empty() {
            let second = put.in_batch(|writes| put.write_again(writes, &first.unshared))?;
            commits.extend(second.committed);
        }
        // Deletes get a batch of their own, so that a file that was moved is never in neither place.
        commits.extend(put.delete(&mut gone)?);
        let mut report = put.tally.finish();
        let committed = commits.into_iter().reduce(|mut all, more| {
            all.add_missed(more.missed);
            all
        });
        report.missed = committed.map(|done| done.missed).unwrap_or_default();
        Ok(report)
    }

    /// A tree that overlaps the store would be read while its own shards are written into it.
    fn check_apart(&self, root: &Path, options: &TreeOptions) -> Result<()> {
        let directories = self.directories().into_iter();
        for own in directories.filter_map(|path| path.canonicalize().ok()) {
            let is_read = own
                .strip_prefix(root)
                .is_ok_and(|inside| !options.excludes_directory(inside));
            if is_read || (root.starts_with(&own) && own.join(MARKER).exists()) {
                let own = own.display();
                let root = root.display();
                return Err(Error::invalid(format!(
                    "{root} overlaps {own}, which belongs to the store; \
                     name a directory that holds no part of the store, or exclude that part"
                )));
            }
        }
        Ok(())
    }
}

fn check_deletes(count: usize, limit: usize) -> Result<()> {
    if count > limit {
        return Err(Error::TooManyDeletes { count, limit });
    }
    Ok(())
}

struct Put<'a> {
    store: &'a Store,
    tree: &'a Tree<'a>,
    options: &'a TreeOptions,
    tally: Tally,
}

/// Paths that wait for the workers.
#[derive(Default)]
struct Window {
    paths: Vec<Pending>,
    name_bytes: usize,
}

struct Pending {
    pair: Box<Pair>,
    /// What is at the path, once it is known to need writing.
    due: Option<Box<Due>>,
}

struct FinishedBatch {
    /// `None` in a dry run.
    committed: Option<Committed>,
    /// Moved files whose stored content was removed before the commit could share it.
    unshared: Vec<Name>,
}

impl Put<'_> {
    /// How many objects would be deleted. It writes nothing, and opens no file.
    fn count_gone(&self) -> Result<usize> {
        let snapshot = self.store.snapshot()?;
        let mut count = 0;
        let tally = Tally::default();
        let comparison = Comparison::new(self.tree, &snapshot, self.options, &tally)?;
        comparison.for_each(|step| {
            count += usize::from(matches!(step, Step::Gone(_)));
            self.store.advance(0)
        })?;
        Ok(count)
    }

    /// Commits what `write` has finished, also after an error.
    fn in_batch(&self, write: impl FnOnce(&Writes) -> Result<()>) -> Result<FinishedBatch> {
        let batch = (!self.options.dry_run)
            .then(|| self.store.batch())
            .transpose()?;
        let outcome = self.snapshot().and_then(|snapshot| {
            write(&Writes {
                store: self.store,
                tree: self.tree,
                snapshot: &snapshot,
                batch: batch.as_ref(),
                force: self.options.force,
                tally: &self.tally,
            })
        });
        let finished = batch.map(Batch::finish_shares).transpose();
        let (committed, unshared) = outcome.and(finished)?.unzip();
        Ok(FinishedBatch {
            committed,
            unshared: unshared.unwrap_or_default(),
        })
    }

    fn snapshot(&self) -> Result<Snapshot> {
        // That nothing is left to delete is an answer too, and must be durable.
        if self.options.delete && !self.options.dry_run {
            self.store.durable_snapshot()
        } else {
            self.store.snapshot()
        }
    }

    /// Adds the objects that only the store has to `gone`, if they are to be deleted.
    fn write_changes(&self, writes: &Writes, gone: &mut Spool) -> Result<()> {
        let mut window = Window::default();
        let mut candidates = None;
        let comparison = Comparison::new(self.tree, writes.snapshot, self.options, &self.tally)?;
        comparison.for_each(|step| {
            match step {
                Step::Gone(name) => return gone.push(name.as_bytes()).map(drop),
                Step::Path(pair) => {
                    window.name_bytes += pair.name.len();
                    window.paths.push(Pending { pair, due: None });
                }
            }
            if window.paths.len() < WINDOW && window.name_bytes < WINDOW_BYTES {
                return Ok(());
            }
            self.write_window(writes, std::mem::take(&mut window), &mut candidates)
        })?;
        self.write_window(writes, window, &mut candidates)
    }

    /// The `candidates` are gathered when the first file turns out to need writing.
    fn write_window(
        &self,
        writes: &Writes,
        mut window: Window,
        candidates: &mut Option<Candidates>,
    ) -> Result<()> {
        let store = self.store;
        store.for_each(window.paths.chunks_mut(LOOKS_PER_TASK), |paths| {
            for Pending { pair, due } in paths {
                *due = self.go_on(pair, writes.look(pair))?.flatten();
            }
            store.advance(0)
        })?;
        let due = window
            .paths
            .iter()
            .filter_map(|Pending { pair, due }| Some((pair, due.as_deref()?)));
        let may_share = !self.options.force && !self.options.dry_run;
        if may_share
            && candidates.is_none()
            && due.clone().any(|(_, due)| due.kind == ObjectKind::File)
        {
            *candidates = Some(Candidates::gather(writes.snapshot, self.tree)?);
        }
        store.for_each_object(
            store,
            due,
            |(_, due)| due.found.len(),
            |(pair, due)| {
                self.go_on(pair, writes.write(pair, due, candidates.as_ref()))?;
                store.advance(0)
            },
        )
    }

    /// Writes the content of files that were counted as moved.
    fn write_again(&self, writes: &Writes, names: &[Name]) -> Result<()> {
        let recount = Tally::default();
        let writes = Writes {
            tally: &recount,
            force: true,
            ..*writes
        };
        for name in names.iter().map(Name::as_bytes) {
            let mut stored = Stored::new(writes.snapshot, name)?;
            let pair = Pair::take_from(&mut stored, name.to_vec())?;
            let write =
                |due: Option<Box<Due>>| due.map(|due| writes.write(&pair, &due, None)).transpose();
            self.go_on(&pair, writes.look(&pair).and_then(write))?;
        }
        let mut report = self.tally.report();
        report.moved -= names.len();
        report.bytes += recount.finish().bytes;
        Ok(())
    }

    /// A path that has gone by its turn is no failure, since nothing that exists has been missed.
    fn go_on<T>(&self, pair: &Pair, outcome: Result<T>) -> Result<Option<T>> {
        if outcome.as_ref().is_err_and(has_vanished) {
            self.tally.report().vanished += 1;
            return Ok(None);
        }
        self.tally.go_on(&pair.name, outcome)
    }

    fn delete(&self, gone: &mut Spool) -> Result<Option<Committed>> {
        // Whether what failed is a directory, and what it holds, may not be known.
        let failed: HashSet<Vec<u8>> = self
            .tally
            .report()
            .failed
            .iter()
            .map(|failure| prefix_of(&failure.name))
            .collect();
        let mut for_each_due = |each: &mut dyn FnMut(Vec<u8>) -> Result<()>| {
            gone.for_each(|name| {
                let is_in_doubt =
                    directories_of(&prefix_of(&name)).any(|path| failed.contains(path));
                if is_in_doubt { Ok(()) } else { each(name) }
            })
        };
        let mut count = 0;
        for_each_due(&mut |name| {
            count += 1;
            if self.options.dry_run {
                self.tally.plan(Planned::Delete(name));
            }
            Ok(())
        })?;
        // More may have gone while the rest was being written.
        check_deletes(count, self.options.max_delete.unwrap_or(usize::MAX))?;
        self.tally.report().deleted = count;
        if count == 0 || self.options.dry_run {
            return Ok(None);
        }
        let batch = self.store.batch()?;
        let deleted = for_each_due(&mut |name| {
            batch.delete_if_present(name)?;
            self.store.advance(0)
        });
        let finished = batch.finish();
        deleted.and(finished).map(Some)
    }
}
