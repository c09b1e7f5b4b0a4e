//! The choices for storing, restoring and copying.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::source::Tree;
use crate::{Error, Result};

/// How trees and files are stored, restored and copied.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TreeOptions {
    pub(super) force: bool,
    pub(super) delete: bool,
    pub(super) dry_run: bool,
    pub(super) salvage: bool,
    pub(super) one_file_system: bool,
    pub(super) max_delete: Option<usize>,
    pub(super) as_of: Option<SystemTime>,
    pub(super) excluded: Excluded,
}

impl TreeOptions {
    /// Storing skips what is unchanged and deletes nothing, and restoring replaces nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// When storing or copying, writes what is unchanged again. When restoring, replaces files and
    /// symbolic links that are in the way. With [`delete`](Self::delete) it also accepts that a mount has gone.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// When storing, deletes the objects whose files have gone from the directory, after all else
    /// is written. Nothing is deleted that is excluded, or under a path that could not be stored.
    /// A directory that was a mount point when it was stored, and is none now, is such a failure.
    pub fn delete(mut self, delete: bool) -> Self {
        self.delete = delete;
        self
    }

    /// When storing, fails with [`Error::TooManyDeletes`] and changes nothing if more objects than this
    /// would be deleted. Directories count, and so do the old names of what was moved.
    pub fn max_delete(mut self, objects: usize) -> Self {
        self.max_delete = Some(objects);
        self
    }

    /// When storing, enters no other file system than that of the tree's top. What the store has of one stays.
    pub fn one_file_system(mut self, one_file_system: bool) -> Self {
        self.one_file_system = one_file_system;
        self
    }

    /// When restoring, gives the tree as it was at this time: see [`Snapshot::as_of`](crate::Snapshot::as_of).
    pub fn as_of(mut self, time: SystemTime) -> Self {
        self.as_of = Some(time);
        self
    }

    /// Whether the patterns leave out the directory at this path, counted from the tree's top.
    pub fn excludes_directory(&self, relative: &Path) -> bool {
        let relative = relative.as_os_str().as_bytes();
        !relative.is_empty() && self.excluded.covers(&[relative, b"/"].concat())
    }

    /// When storing, leaves out what these patterns match. They are read as the lines of a
    /// `.gitignore` at the top of the tree, with no comments, and replace any given before.
    pub fn exclude(mut self, patterns: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let refused = |error| Error::invalid(format!("cannot use a pattern to exclude: {error}"));
        let mut builder = GitignoreBuilder::new(".");
        let patterns = Vec::from_iter(
            patterns
                .into_iter()
                .map(|pattern| pattern.as_ref().to_owned()),
        );
        for pattern in &patterns {
            let escape = if pattern.starts_with('#') { "\\" } else { "" };
            let line = format!("{escape}{}", with_plain_braces(pattern));
            builder.add_line(None, &line).map_err(refused)?;
        }
        self.excluded = Excluded {
            matcher: Some(builder.build().map_err(refused)?),
            patterns,
        };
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
pub(super) struct Excluded {
    matcher: Option<Gitignore>,
    patterns: Vec<String>,
}

impl Excluded {
    /// Whether the patterns match this very path.
    pub fn matches(&self, path: &[u8]) -> bool {
        let directory = path.strip_suffix(b"/");
        let bare = OsStr::from_bytes(directory.unwrap_or(path));
        let matches =
            |patterns: &Gitignore| patterns.matched(bare, directory.is_some()).is_ignore();
        self.matcher.as_ref().is_some_and(matches)
    }

    /// Tells of each pattern that begins with the tree's own path, and so matches nothing.
    pub fn warnings(&self, tree: &Tree) -> Vec<String> {
        let warning = |pattern: &String| {
            let path = Path::new(pattern);
            let tops = [&tree.real, tree.directory, Path::new(".")];
            let inside = tops
                .into_iter()
                .find_map(|top| path.strip_prefix(top).ok())?;
            // The tree may have a directory of its own name.
            let first = path.strip_prefix("/").unwrap_or(path).iter().next()?;
            (first == "." || !tree.real.join(first).exists()).then(|| format!(
                "the pattern {pattern} leaves out nothing, since a pattern starts from inside {}; write /{}",
                tree.directory.display(),
                inside.display()
            ))
        };
        self.patterns.iter().filter_map(warning).collect()
    }

    /// Whether they match it or a directory above it.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.matches(path) || directories_of(path).any(|directory| self.matches(directory))
    }
}

/// To git, braces are ordinary characters. The matcher would take them for a choice.
fn with_plain_braces(pattern: &str) -> String {
    let mut escaped = String::new();
    let mut is_escaped = false;
    let mut is_in_class = false;
    for c in pattern.chars() {
        match c {
            _ if is_escaped => {}
            '{' | '}' if !is_in_class => escaped.push('\\'),
            '[' | ']' => is_in_class = c == '[',
            _ => {}
        }
        is_escaped = c == '\\' && !is_escaped;
        escaped.push(c);
    }
    escaped
}

/// Each beginning of `path` that ends in a slash.
pub(super) fn directories_of(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let beginnings = (1..=path.len()).map(|end| &path[..end]);
    beginnings.filter(|beginning| beginning.ends_with(b"/"))
}
