//! Storing one path of a tree: looking whether it has changed, and writing it.

use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::changed::{has_content, has_target, kind_of, looks_like};
use super::compare::Pair;
use super::marks::stored_marks;
use super::moved::Candidates;
use super::report::{NotKept, Planned, Skipped, Tally};
use super::source::{Tree, unreadable};
use super::stored::SUPERSEDES;
use crate::shard::FileStamp;
use crate::{Batch, Error, ObjectInfo, ObjectKind, PutOptions, Result, Snapshot, Source, Store};

/// The stamp of a file that has just been written cannot be trusted yet. This is the longest wait
/// for it to settle.
const LONGEST_SETTLING: Duration = Duration::from_millis(25);

/// What is at a path that has to be written.
pub(super) struct Due {
    pub kind: ObjectKind,
    pub found: Metadata,
}

pub(super) struct Writes<'a> {
    pub store: &'a Store,
    pub tree: &'a Tree<'a>,
    /// The store as the run began.
    pub snapshot: &'a Snapshot,
    /// `None` in a dry run.
    pub batch: Option<&'a Batch>,
    pub force: bool,
    pub tally: &'a Tally,
}

impl Writes<'_> {
    /// Returns what is at the path, if that has to be written.
    pub fn look(&self, pair: &Pair) -> Result<Option<Box<Due>>> {
        let path = self.tree.path(&pair.name);
        let found = fs::symlink_metadata(&path).map_err(unreadable(&path))?;
        let Some(kind) = kind_of(&found) else {
            self.ignore(pair);
            return Ok(None);
        };
        if found.is_dir() != pair.name.ends_with(b"/") {
            return Err(Error::SourceChanged { path });
        }
        if self.force || !self.is_unchanged(pair, &path, &found)? {
            return Ok(Some(Box::new(Due { kind, found })));
        }
        // New marks are no change that a person has made.
        if let Some(batch) = self.batch
            && let Some(stored) = &pair.stored
            && kind == ObjectKind::Directory
            && stored_marks(stored) != pair.marks
        {
            put_without_content(batch, pair, kind, &path, &found)?;
        }
        self.tally.report().unchanged += 1;
        Ok(None)
    }

    fn ignore(&self, pair: &Pair) {
        let path = self.tree.path(&pair.name);
        let error = Error::invalid(format!(
            "{} is a pipe, socket or device, and is not stored",
            path.display()
        ));
        let name = pair.name.clone();
        self.tally.report().ignored.push(Skipped { name, error });
    }

    fn is_unchanged(&self, pair: &Pair, path: &Path, found: &Metadata) -> Result<bool> {
        let Some(stored) = pair.stored.as_ref().filter(|old| looks_like(old, found)) else {
            return Ok(false);
        };
        let rival = pair.supersedes.as_ref();
        if rival.is_some() && rival != stored.attributes.get(SUPERSEDES) {
            return Ok(false);
        }
        if let Some(batch) = self.batch
            && batch.settled(&pair.name)?.is_none()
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
        if stored.source == Some(FileStamp::of(found)) {
            return Ok(true);
        }
        let (file, opened) = self.open(stored.name.as_bytes(), path)?;
        let stamp = FileStamp::if_settled(&opened);
        let is_same = looks_like(stored, &opened)
            && has_content(stored, &file, self.store).map_err(unreadable(path))?;
        if is_same
            && let Some(batch) = self.batch
            && let Some(stamp) = stamp
        {
            batch.restamp(stored, stamp)?;
        }
        Ok(is_same)
    }

    fn open(&self, name: &[u8], path: &Path) -> Result<(File, Metadata)> {
        let file = self.tree.open(name).map_err(unreadable(path))?;
        let found = file.metadata().map_err(unreadable(path))?;
        let wait = FileStamp::time_to_settle(&found);
        if wait <= LONGEST_SETTLING {
            std::thread::sleep(wait);
        }
        Ok((file, found))
    }

    /// Stores the path. A file that matches one of the `candidates` shares its stored content.
    pub fn write(&self, pair: &Pair, due: &Due, candidates: Option<&Candidates>) -> Result<()> {
        let path = self.tree.path(&pair.name);
        let mut size = due.found.len();
        if due.kind == ObjectKind::File {
            let (file, found) = self.open(&pair.name, &path)?;
            match (kind_of(&found), self.batch) {
                (Some(ObjectKind::File), None) => {}
                (Some(ObjectKind::File), Some(batch)) => {
                    if self.share(batch, pair, &file, &path, &found, candidates)? {
                        self.tally.report().moved += 1;
                        self.count_written(pair, due, 0);
                        return Ok(());
                    }
                    size = batch
                        .put_opened(&pair.name, file, &path, &attributes_of(pair))?
                        .size;
                }
                (Some(_), _) => return Err(Error::SourceChanged { path }),
                (None, _) => {
                    self.ignore(pair);
                    return Ok(());
                }
            }
            if size == 0 && pair.stored.as_ref().is_some_and(|stored| stored.size > 0) {
                self.tally.report().emptied.push(pair.name.clone());
            }
        } else if let Some(batch) = self.batch {
            put_without_content(batch, pair, due.kind, &path, &due.found)?;
        }
        self.count_written(pair, due, size);
        Ok(())
    }

    /// Returns whether the file had only moved, and now shares the content of its old object.
    fn share(
        &self,
        batch: &Batch,
        pair: &Pair,
        file: &File,
        path: &Path,
        found: &Metadata,
        candidates: Option<&Candidates>,
    ) -> Result<bool> {
        let Some(candidates) = candidates else {
            return Ok(false);
        };
        // Only a stamp that could be trusted before the file was read may be recorded.
        let stamp = FileStamp::if_settled(found);
        let Some(source) = candidates.find(self.snapshot, self.store, file, path, found)? else {
            return Ok(false);
        };
        let about = with_mode_and_time(attributes_of(pair), path, found)?;
        Ok(batch.is_sound(&source)? && batch.share(&pair.name, &source, &about, stamp)?)
    }

    fn count_written(&self, pair: &Pair, due: &Due, bytes_written: u64) {
        let replaces = pair.stored.is_some();
        if self.batch.is_none() {
            let change = if replaces {
                Planned::Replace
            } else {
                Planned::Add
            };
            self.tally.plan(change(pair.name.clone()));
        }
        self.tally.written(due.kind, bytes_written, replaces);
        let not_kept = NotKept::of(&self.tree.path(&pair.name), &due.found);
        self.tally.report().not_kept += not_kept;
    }
}

fn attributes_of(pair: &Pair) -> PutOptions {
    let mut options = PutOptions::new();
    for (key, value) in &pair.marks {
        options = options.attribute(*key, value);
    }
    if let Some(rival) = &pair.supersedes {
        options = options.attribute(SUPERSEDES, rival);
    }
    options
}

fn with_mode_and_time(about: PutOptions, path: &Path, found: &Metadata) -> Result<PutOptions> {
    let modified = found.modified().map_err(unreadable(path))?;
    Ok(about.mode(found.permissions().mode()).modified(modified))
}

/// Stores a directory, or a link with its target.
fn put_without_content(
    batch: &Batch,
    pair: &Pair,
    kind: ObjectKind,
    path: &Path,
    found: &Metadata,
) -> Result<()> {
    let target = match kind {
        ObjectKind::Symlink => fs::read_link(path).map_err(unreadable(path))?,
        _ => PathBuf::new(),
    };
    let about = with_mode_and_time(attributes_of(pair).kind(kind), path, found)?;
    let content = Source::Bytes(target.as_os_str().as_bytes());
    batch.put(&pair.name, content, &about).map(drop)
}
