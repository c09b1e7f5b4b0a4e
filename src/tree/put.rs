//! Storing a directory tree.

use std::collections::HashSet;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::changed::{has_content, has_target, kind_of, looks_like};
use super::options::{TreeOptions, directories_of};
use super::report::{NotKept, Planned, Skipped, Tally, TreeReport};
use super::stored::{SUPERSEDES, Stored, WINDOW, fingerprint, prefix_of};
use super::walk::{Found, Tree, Walk, unreadable};
use crate::node::MARKER;
use crate::shard::FileStamp;
use crate::{Batch, Error, Name, ObjectInfo, ObjectKind, PutOptions, Result, Source, Store};

/// A worker looks at this many entries in a row, since one takes less time than handing it out.
const LOOKS_PER_TASK: usize = 16;

impl Store {
    /// Stores `directory` and all in it as `name/`, `name/relative/path` and so on, with modes and
    /// modification times. Symbolic links inside it are stored as links.
    ///
    /// An entry is skipped if its kind, size, mode and time are those already stored, and its
    /// shards are in place. If a file's inode or change time is not the one recorded, its checksum
    /// must match too. An entry that cannot be read is in the report, and the rest go on. What was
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
        let (prefix, directory) = (&prefix_of(name.as_ref())[..], directory.as_ref());
        if prefix.is_empty() {
            return Err(Error::invalid("a tree needs a name that is not empty"));
        }
        // The final slash refuses what is no directory.
        let root = directory.join("").canonicalize();
        self.check_apart(&root.map_err(unreadable(directory))?)?;

        let mut put = Put {
            store: self,
            tree: Tree { directory, prefix },
            options,
            batch: (!options.dry_run).then(|| self.batch()).transpose()?,
            tally: Tally::default(),
        };
        let gone = put.write_changes().map(|gone| put.deletable(gone));
        // Deletes get a batch of their own, so that a file that was moved is never in neither place.
        let is_due = put.batch.is_some() && gone.as_ref().is_ok_and(|gone| !gone.is_empty());
        let committed = put.batch.take().map(Batch::finish).transpose();
        let (gone, mut committed) = (gone?, committed?);
        if is_due {
            let batch = self.batch()?;
            let deleted = gone.iter().try_for_each(|name| {
                batch.delete_if_present(name)?;
                self.advance(0)
            });
            let finished = batch.finish();
            let mut finished = deleted.and(finished)?;
            finished.add_missed(committed.iter().flat_map(|puts| puts.missed.clone()));
            committed = Some(finished);
        }
        let mut report = put.tally.finish();
        report.missed = committed.map(|done| done.missed).unwrap_or_default();
        Ok(report)
    }

    /// A tree that overlaps the store would be read while its own shards are written into it.
    fn check_apart(&self, root: &Path) -> Result<()> {
        let directories = self.directories().into_iter();
        for own in directories.filter_map(|path| path.canonicalize().ok()) {
            if own.starts_with(root) || (root.starts_with(&own) && own.join(MARKER).exists()) {
                let (own, root) = (own.display(), root.display());
                return Err(Error::invalid(format!(
                    "{root} overlaps {own}, which belongs to the store; \
                     name a directory that holds no part of the store"
                )));
            }
        }
        Ok(())
    }
}

/// A path of the tree, and what the store has for it.
struct Entry {
    name: Vec<u8>,
    stored: Option<ObjectInfo>,
    /// The fingerprint of an object that has this path as the other kind.
    supersedes: Option<String>,
    /// What is at the path, once that is known to need writing.
    due: Option<(ObjectKind, Box<Metadata>)>,
}

struct Put<'a> {
    store: &'a Store,
    tree: Tree<'a>,
    options: &'a TreeOptions,
    /// `None` in a dry run.
    batch: Option<Batch>,
    tally: Tally,
}

impl Put<'_> {
    /// Goes through the tree and the store side by side. If objects are to be deleted, returns
    /// those that only the store has.
    fn write_changes(&self) -> Result<Vec<Name>> {
        // That nothing is left to delete is an answer too, and must be durable.
        let snapshot = if self.options.delete && self.batch.is_some() {
            self.store.durable_snapshot()?
        } else {
            self.store.snapshot()?
        };
        let mut stored = Stored::new(&snapshot, self.tree.prefix)?;
        let (mut window, mut gone) = (Vec::new(), Vec::new());
        for found in Walk::new(self.tree, &self.options.excluded) {
            match found {
                Found::Excluded => self.tally.report().excluded += 1,
                Found::Unreadable(name, error) => {
                    self.tally.report().failed.push(Skipped { name, error });
                }
                Found::Entry(name) => {
                    while let Some(passed) = stored.take_if(|other| *other < *name)? {
                        gone.extend(self.options.delete.then_some(passed.name));
                    }
                    window.push(Entry {
                        stored: stored.take_if(|other| *other == *name)?,
                        supersedes: stored.rival_of(&name)?.as_ref().map(fingerprint),
                        name,
                        due: None,
                    });
                }
            }
            if window.len() == WINDOW {
                self.write_window(&mut window)?;
            }
        }
        self.write_window(&mut window)?;
        while let Some(passed) = stored.take_if(|_| self.options.delete)? {
            gone.push(passed.name);
        }
        Ok(gone)
    }

    fn write_window(&self, window: &mut Vec<Entry>) -> Result<()> {
        let store = self.store;
        store.for_each(window.chunks_mut(LOOKS_PER_TASK), |entries| {
            for entry in entries {
                entry.due = self.tally.go_on(&entry.name, self.look(entry))?.flatten();
            }
            store.advance(0)
        })?;
        let due = (window.iter()).filter_map(|entry| Some((entry, entry.due.as_ref()?)));
        store.for_each_object(
            store,
            due,
            |(_, (_, found))| found.len(),
            |(entry, (kind, found))| {
                let written = self.write(entry, *kind, found);
                self.tally.go_on(&entry.name, written)?;
                store.advance(0)
            },
        )?;
        window.clear();
        Ok(())
    }

    /// What is at the entry's path, if it has to be written.
    fn look(&self, entry: &Entry) -> Result<Option<(ObjectKind, Box<Metadata>)>> {
        let path = self.tree.path(&entry.name);
        let found = fs::symlink_metadata(&path).map_err(unreadable(&path))?;
        let Some(kind) = kind_of(&found) else {
            let error = Error::invalid(format!(
                "{} is a pipe, socket or device, and is not stored",
                path.display()
            ));
            let name = entry.name.clone();
            self.tally.report().ignored.push(Skipped { name, error });
            return Ok(None);
        };
        if found.is_dir() != entry.name.ends_with(b"/") {
            return Err(Error::SourceChanged { path });
        }
        if !self.options.force && self.is_unchanged(entry, &path, &found)? {
            self.tally.report().unchanged += 1;
            return Ok(None);
        }
        Ok(Some((kind, found.into())))
    }

    fn is_unchanged(&self, entry: &Entry, path: &Path, found: &Metadata) -> Result<bool> {
        let Some(stored) = entry.stored.as_ref().filter(|old| looks_like(old, found)) else {
            return Ok(false);
        };
        let rival = entry.supersedes.as_ref();
        if rival.is_some() && rival != stored.attributes.get(SUPERSEDES) {
            return Ok(false);
        }
        if let Some(batch) = &self.batch
            && batch.settled(&entry.name)?.is_none()
        {
            return Ok(false);
        }
        match stored.kind {
            ObjectKind::Directory => Ok(true),
            ObjectKind::Symlink => Ok(has_target(stored, path)),
            ObjectKind::File => self.is_same_file(stored, path, found),
        }
    }

    /// An object from format 1 or a copy has no stamp, and a file that was moved or put back has a
    /// new one. The checksum decides, and the stamp is recorded to spare the next run that read.
    fn is_same_file(&self, stored: &ObjectInfo, path: &Path, found: &Metadata) -> Result<bool> {
        let stamp = FileStamp::of(found);
        if stored.source == Some(stamp) {
            return Ok(true);
        }
        let same = File::open(path).and_then(|file| has_content(stored, &file, self.store));
        let same = same.map_err(unreadable(path))?;
        if let Some(batch) = self.batch.as_ref().filter(|_| same) {
            batch.restamp(stored, stamp)?;
        }
        Ok(same)
    }

    fn write(&self, entry: &Entry, kind: ObjectKind, found: &Metadata) -> Result<()> {
        let (path, replaces) = (self.tree.path(&entry.name), entry.stored.is_some());
        let size = match &self.batch {
            Some(batch) => put_entry(batch, entry, kind, &path, found)?.size,
            None => {
                if found.is_file() {
                    File::open(&path).map_err(unreadable(&path))?;
                }
                let change = if replaces {
                    Planned::Replace
                } else {
                    Planned::Add
                };
                self.tally.report().planned.push(change(entry.name.clone()));
                found.len()
            }
        };
        self.tally.written(kind, size, replaces);
        let not_kept = NotKept::of(&path, found);
        self.tally.report().not_kept += not_kept;
        Ok(())
    }

    /// Those of `gone` that are to be deleted, which it also counts.
    fn deletable(&self, mut gone: Vec<Name>) -> Vec<Name> {
        // Whether what failed is a directory, and what it holds, may not be known.
        let failed: HashSet<Vec<u8>> = (self.tally.report().failed.iter())
            .map(|failure| prefix_of(&failure.name))
            .collect();
        gone.retain(|name| {
            let path = prefix_of(name.as_bytes());
            let in_doubt = directories_of(&path).any(|directory| failed.contains(directory));
            !in_doubt && !(self.options.excluded).covers(self.tree.relative(name.as_bytes()))
        });
        self.tally.report().deleted = gone.len();
        if self.options.dry_run {
            let changes = gone
                .iter()
                .map(|name| Planned::Delete(name.as_bytes().into()));
            self.tally.report().planned.extend(changes);
        }
        gone
    }
}

fn put_entry(
    batch: &Batch,
    entry: &Entry,
    kind: ObjectKind,
    path: &Path,
    found: &Metadata,
) -> Result<ObjectInfo> {
    let about = match &entry.supersedes {
        Some(rival) => PutOptions::new().attribute(SUPERSEDES, rival),
        None => PutOptions::new(),
    };
    let target = match kind {
        ObjectKind::File => return batch.put(&entry.name, Source::File(path), &about),
        ObjectKind::Symlink => fs::read_link(path).map_err(unreadable(path))?,
        ObjectKind::Directory => PathBuf::new(),
    };
    let about = about
        .kind(kind)
        .mode(found.permissions().mode())
        .modified(found.modified().map_err(unreadable(path))?);
    let content = Source::Bytes(target.as_os_str().as_bytes());
    batch.put(&entry.name, content, &about)
}
