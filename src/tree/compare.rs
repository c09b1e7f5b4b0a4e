//! Going through a directory tree and its stored objects side by side, by their names alone.

use std::io;

use super::marks::{Marks, has_lost_mount, marks_of, source_of, stored_marks};
use super::options::TreeOptions;
use super::report::Tally;
use super::source::{Tree, has_vanished};
use super::stored::{Stored, fingerprint};
use super::walk::{Directory, Found, Walk};
use crate::{Error, Name, ObjectInfo, Result, Snapshot};

/// A path of the tree, and what the store has for it.
pub(super) struct Pair {
    pub name: Vec<u8>,
    pub stored: Option<ObjectInfo>,
    /// The fingerprint of an object that has this path as the other kind.
    pub supersedes: Option<String>,
    pub marks: Marks,
}

impl Pair {
    /// Takes the path's object from `stored`, which must have passed all earlier names.
    pub fn take_from(stored: &mut Stored, name: Vec<u8>) -> Result<Self> {
        Ok(Self {
            stored: stored.take_if(|other| *other == *name)?,
            supersedes: stored.rival_of(&name)?.as_ref().map(fingerprint),
            marks: Marks::new(),
            name,
        })
    }
}

pub(super) enum Step {
    Path(Box<Pair>),
    /// An object that only the store has, and that is to be deleted.
    Gone(Name),
}

pub(super) struct Comparison<'a> {
    tree: &'a Tree<'a>,
    options: &'a TreeOptions,
    tally: &'a Tally,
    stored: Stored<'a>,
    /// Nothing under this prefix is deleted, since what it holds is not known.
    unknown: Option<Vec<u8>>,
    /// The last directory that was found empty, until something is deleted from it.
    empty: Option<Vec<u8>>,
}

impl<'a> Comparison<'a> {
    pub fn new(
        tree: &'a Tree<'a>,
        snapshot: &'a Snapshot,
        options: &'a TreeOptions,
        tally: &'a Tally,
    ) -> Result<Self> {
        Ok(Self {
            tree,
            options,
            tally,
            stored: Stored::new(snapshot, tree.prefix)?,
            unknown: None,
            empty: None,
        })
    }

    pub fn for_each(mut self, mut each: impl FnMut(Step) -> Result<()>) -> Result<()> {
        let mut walk = Walk::new(self.tree, self.options);
        while let Some(found) = walk.next() {
            let (name, directory) = match found {
                Found::Leaf(name) => (name, None),
                Found::Directory(name, directory) => (name, Some(directory)),
                Found::Excluded => {
                    self.tally.report().excluded += 1;
                    continue;
                }
                Found::Unreadable(name, error) => {
                    self.pass(Some(&name), &mut each)?;
                    self.unknown = Some(name.clone());
                    if has_vanished(&error) {
                        self.tally.report().vanished += 1;
                    } else {
                        self.tally.fail(&name, error);
                    }
                    continue;
                }
            };
            self.pass(Some(&name), &mut each)?;
            let mut pair = Box::new(Pair::take_from(&mut self.stored, name)?);
            let is_to_be_stored = match directory {
                Some(directory) => self.enter(&mut pair, directory),
                None => true,
            };
            if is_to_be_stored {
                each(Step::Path(pair))?;
            } else {
                walk.skip_contents();
            }
        }
        self.pass(None, &mut each)
    }

    /// Goes past the stored objects that come before `name`, or past all.
    fn pass(
        &mut self,
        name: Option<&[u8]>,
        each: &mut impl FnMut(Step) -> Result<()>,
    ) -> Result<()> {
        if name.is_none() && !self.options.delete {
            return Ok(());
        }
        let comes_before = |other: &[u8]| name.is_none_or(|name| other < name);
        while let Some(passed) = self.stored.take_if(comes_before)? {
            if self.options.delete && self.may_delete(&passed) {
                let emptied = self
                    .empty
                    .take_if(|empty| passed.name.as_bytes().starts_with(empty));
                self.tally.report().emptied.extend(emptied);
                each(Step::Gone(passed.name))?;
            }
        }
        Ok(())
    }

    fn may_delete(&mut self, stored: &ObjectInfo) -> bool {
        let name = stored.name.as_bytes();
        let is_unknown = self
            .unknown
            .as_ref()
            .is_some_and(|unknown| name.starts_with(unknown));
        if is_unknown || self.options.excluded.covers(self.tree.relative(name)) {
            return false;
        }
        // An automounter takes the directory away with the disk.
        if !self.options.force && has_lost_mount(self.tree, stored, None) {
            self.refuse_lost_mount(name);
            return false;
        }
        true
    }

    /// Gives a directory its marks. Returns whether it is to be stored.
    fn enter(&mut self, pair: &mut Pair, directory: Directory) -> bool {
        let Pair {
            name,
            stored,
            marks,
            ..
        } = pair;
        *marks = marks_of(self.tree, name, directory);
        if directory.is_left_out {
            self.unknown = Some(name.clone());
            self.tally.report().excluded += 1;
        }
        if directory.is_empty {
            self.empty = Some(name.clone());
        }
        let Some(stored) = stored else {
            return true;
        };
        if !self.options.force && has_lost_mount(self.tree, stored, Some(directory)) {
            // The mark stays until a person has accepted its loss.
            *marks = stored_marks(stored);
            if self.options.delete {
                self.refuse_lost_mount(name);
                return false;
            }
        }
        if name == self.tree.prefix
            && let Some(earlier) = source_of(stored)
            && earlier != self.tree.real
        {
            self.tally.report().warnings.push(format!(
                "{:?} was last stored from {}, and now from {}; if these are two different folders, \
                 give each a name of its own",
                stored.name,
                earlier.display(),
                self.tree.real.display()
            ));
        }
        true
    }

    fn refuse_lost_mount(&mut self, name: &[u8]) {
        self.unknown = Some(name.to_vec());
        let cause = io::Error::other(
            "it was on a mounted disk when it was stored, and is not now, so nothing in it was \
             changed or deleted; mount the disk, or accept its loss with --force",
        );
        let error = Error::io(format_args!("mirror {}", self.tree.path(name).display()))(cause);
        self.tally.fail(name, error);
    }
}
