//! Storing a directory tree.

use std::fs::{self, Metadata, ReadDir};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::{Skipped, Tally, TreeOptions, TreeReport, prefix_of};
use crate::node::MARKER;
use crate::sync::Unpoisoned;
use crate::{Batch, Error, ObjectInfo, ObjectKind, PutOptions, Result, Source, Store};

impl Store {
    /// Stores `directory` and all in it as `name/`, `name/relative/path` and so on, with modes and
    /// modification times. Symbolic links inside it are stored as links.
    ///
    /// An entry whose kind, size, mode and time are those already stored is skipped. One that
    /// cannot be read is in the report, and the rest go on. Objects whose files have gone from the
    /// directory stay in the store. What was finished is kept if the work is cancelled.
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
        let (prefix, directory) = (prefix_of(name.as_ref()), directory.as_ref());
        if prefix.is_empty() {
            return Err(Error::invalid("a tree needs a name that is not empty"));
        }
        // The final slash follows a link at the root, and refuses what is no directory.
        let root = directory.join("");
        self.check_apart(&root.canonicalize().map_err(unreadable(directory))?)?;

        let (batch, tally) = (self.batch()?, Tally::default());
        let size = |(_, path): &(_, Result<PathBuf>)| {
            let metadata = path.iter().find_map(|path| path.symlink_metadata().ok());
            metadata.map_or(0, |metadata| metadata.len())
        };
        let outcome = self.for_each_object(self, Walk::new(prefix, root), size, |(name, path)| {
            let stored = path.and_then(|path| put_entry(&batch, &name, &path, options, &tally));
            tally.go_on(&name, stored)?;
            self.advance(0)
        });
        let committed = batch.finish();
        outcome?;
        let mut report = tally.finish();
        report.missed = committed?.missed;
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

fn put_entry(
    batch: &Batch,
    name: &[u8],
    path: &Path,
    options: &TreeOptions,
    tally: &Tally,
) -> Result<()> {
    let metadata = fs::symlink_metadata(path).map_err(unreadable(path))?;
    let kind = match metadata.file_type() {
        found if found.is_file() => ObjectKind::File,
        found if found.is_dir() => ObjectKind::Directory,
        found if found.is_symlink() => ObjectKind::Symlink,
        _ => {
            let error = Error::invalid(format!(
                "{} is a pipe, socket or device, and is not stored",
                path.display()
            ));
            let name = name.to_vec();
            tally.0.unpoisoned().ignored.push(Skipped { name, error });
            return Ok(());
        }
    };
    if (kind == ObjectKind::Directory) != name.ends_with(b"/") {
        let path = path.to_owned();
        return Err(Error::SourceChanged { path });
    }
    if !options.force && (batch.settled(name)?).is_some_and(|old| is_same(&old, kind, &metadata)) {
        tally.unchanged();
        return Ok(());
    }
    let info = if kind == ObjectKind::File {
        batch.put(name, Source::File(path), &PutOptions::new())?
    } else {
        let target = match kind {
            ObjectKind::Symlink => fs::read_link(path).map_err(unreadable(path))?,
            _ => PathBuf::new(),
        };
        let about = PutOptions::new()
            .kind(kind)
            .mode(metadata.permissions().mode())
            .modified(metadata.modified().map_err(unreadable(path))?);
        batch.put(name, Source::Bytes(target.as_os_str().as_bytes()), &about)?
    };
    tally.written(&info);
    Ok(())
}

fn is_same(stored: &ObjectInfo, kind: ObjectKind, found: &Metadata) -> bool {
    stored.kind == kind
        && (kind == ObjectKind::Directory || stored.size == found.len())
        && stored.mode == found.permissions().mode() & 0o7777
        && found.modified().is_ok_and(|time| time == stored.modified)
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(format_args!("read {}", path.display()))(cause)
}

/// Every entry of a tree with its name in the store. One directory is open at a time, and only
/// the directories still to be read are held in memory.
struct Walk {
    waiting: Vec<(Vec<u8>, PathBuf)>,
    open: Option<(Vec<u8>, PathBuf, ReadDir)>,
}

impl Walk {
    fn new(name: Vec<u8>, root: PathBuf) -> Self {
        Self {
            waiting: vec![(name, root)],
            open: None,
        }
    }
}

impl Iterator for Walk {
    type Item = (Vec<u8>, Result<PathBuf>);

    fn next(&mut self) -> Option<Self::Item> {
        while let Some((prefix, directory, entries)) = &mut self.open {
            match entries.next() {
                Some(Ok(entry)) => {
                    let name = [prefix, entry.file_name().as_bytes()].concat();
                    if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                        return Some((name, Ok(entry.path())));
                    }
                    self.waiting.push((prefix_of(&name), entry.path()));
                }
                Some(Err(cause)) => {
                    let failure = (prefix.clone(), Err(unreadable(directory)(cause)));
                    self.open = None;
                    return Some(failure);
                }
                None => self.open = None,
            }
        }
        let (name, path) = self.waiting.pop()?;
        let opened = fs::read_dir(&path).map_err(unreadable(&path));
        let found = opened.map(|entries| {
            self.open = Some((name.clone(), path.clone(), entries));
            path
        });
        Some((name, found))
    }
}
