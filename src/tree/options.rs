//! The choices for storing, restoring and copying.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::{Error, Result};

/// How trees and files are stored, restored and copied.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TreeOptions {
    pub(super) force: bool,
    pub(super) delete: bool,
    pub(super) dry_run: bool,
    pub(super) salvage: bool,
    pub(super) excluded: Excluded,
}

impl TreeOptions {
    /// Storing skips what is unchanged and deletes nothing, and restoring replaces nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// When storing or copying, writes what is unchanged again. When restoring, replaces files and
    /// symbolic links that are in the way.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// When storing, deletes the objects whose files have gone from the directory, after all else
    /// is written. Nothing is deleted that is excluded, or under a path that could not be stored.
    pub fn delete(mut self, delete: bool) -> Self {
        self.delete = delete;
        self
    }

    /// When storing, leaves out what these patterns match. They are read as the lines of a
    /// `.gitignore` at the top of the tree, with no comments, and replace any given before.
    pub fn exclude(mut self, patterns: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let refused = |error| Error::invalid(format!("cannot use a pattern to exclude: {error}"));
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            let pattern = pattern.as_ref();
            let escape = if pattern.starts_with('#') { "\\" } else { "" };
            let line = format!("{escape}{pattern}");
            builder.add_line(None, &line).map_err(refused)?;
        }
        self.excluded = Excluded(Some(builder.build().map_err(refused)?));
        Ok(self)
    }

    /// When storing, takes no lock and writes nothing, and reports what would be done. It looks at
    /// no shard, and so leaves out the files that would be stored again for being damaged.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// When restoring a tree, writes a file of which some bytes are lost all the same, with zeros in
    /// their place. For one object, see [`Object::salvage`](crate::Object::salvage).
    pub fn salvage(mut self, salvage: bool) -> Self {
        self.salvage = salvage;
        self
    }
}

/// The paths to leave out. A path is relative to the tree, and a directory's ends in a slash.
#[derive(Clone, Debug, Default)]
pub(super) struct Excluded(Option<Gitignore>);

impl Excluded {
    /// Whether the patterns match this very path.
    pub fn matches(&self, path: &[u8]) -> bool {
        let directory = path.strip_suffix(b"/");
        let bare = OsStr::from_bytes(directory.unwrap_or(path));
        let matches =
            |patterns: &Gitignore| patterns.matched(bare, directory.is_some()).is_ignore();
        self.0.as_ref().is_some_and(matches)
    }

    /// Whether they match it or a directory above it.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.matches(path) || directories_of(path).any(|directory| self.matches(directory))
    }
}

/// Each beginning of `path` that ends in a slash.
pub(super) fn directories_of(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let beginnings = (1..=path.len()).map(|end| &path[..end]);
    beginnings.filter(|beginning| beginning.ends_with(b"/"))
}
