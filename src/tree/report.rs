//! What was done for a tree, and what was not.

use std::sync::{Mutex, MutexGuard};

use super::salvage::Salvaged;
use crate::sync::Unpoisoned;
use crate::{Error, NodeStatus, Object, ObjectKind, Problem, Result};

/// A file or object that was left out, and why.
#[derive(Debug)]
#[non_exhaustive]
pub struct Skipped {
    /// The name that it has, or would have had, in the store.
    pub name: Vec<u8>,
    /// The cause.
    pub error: Error,
}

/// How many of the entries written had something that a store does not keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NotKept {
    /// Files with several names. Each name comes back as a file of its own.
    pub hard_links: usize,
    /// Entries whose owner or group is not that of this process.
    pub owners: usize,
    /// Entries with extended attributes or access lists, other than the system's own labels.
    pub extended_attributes: usize,
}

impl std::ops::AddAssign for NotKept {
    fn add_assign(&mut self, more: Self) {
        self.hard_links += more.hard_links;
        self.owners += more.owners;
        self.extended_attributes += more.extended_attributes;
    }
}

/// A change that a [dry run](crate::TreeOptions::dry_run) found to be due, with the object's name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Planned {
    /// The name is new to the store.
    Add(Vec<u8>),
    /// The object would be written again.
    Replace(Vec<u8>),
    /// Its file has gone.
    Delete(Vec<u8>),
}

impl Planned {
    /// The name in the store.
    pub fn name(&self) -> &[u8] {
        let (Self::Add(name) | Self::Replace(name) | Self::Delete(name)) = self;
        name
    }
}

/// What was done for a tree, or for a whole store. In a dry run, what would be done.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct TreeReport {
    /// Files written.
    pub files: usize,
    /// Directories written.
    pub directories: usize,
    /// Symbolic links written.
    pub symlinks: usize,
    /// The size of the files written.
    pub bytes: u64,
    /// Entries of any kind that were there already, and were not written again.
    pub unchanged: usize,
    /// Files and links that took the place of an object in the store.
    pub replaced: usize,
    /// Objects deleted because their files have gone.
    pub deleted: usize,
    /// Those of the `files` that had only been moved or renamed. Their content is not in `bytes`.
    pub moved: usize,
    /// Entries that went between their listing and their turn.
    pub vanished: usize,
    /// Files that had content and now have none, and directories that had entries, by name.
    pub emptied: Vec<Vec<u8>>,
    /// What is likely to be a slip, in words for a person.
    pub warnings: Vec<String>,
    /// Entries that a pattern left out, and other file systems. A directory counts once.
    pub excluded: usize,
    /// Objects not restored because their path has since changed between file and directory.
    pub superseded: usize,
    /// What the store does not keep of the entries written.
    pub not_kept: NotKept,
    /// In a dry run, every change, by name.
    pub planned: Vec<Planned>,
    /// What could not be read or written, by name.
    pub failed: Vec<Skipped>,
    /// Pipes, sockets and devices, which are never stored as part of a tree.
    pub ignored: Vec<Skipped>,
    /// Files that were restored with zeros for their lost bytes, by name.
    pub salvaged: Vec<Salvaged>,
    /// Whether the store that was read may hold more objects than the nodes at hand can name.
    pub unlisted: bool,
    /// The nodes that did not get what was stored. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
    /// The nodes that could not be read, each with its cause.
    pub away: Vec<NodeStatus>,
    /// The damage that reads met, once for each node and kind.
    pub problems: Vec<Problem>,
}

impl TreeReport {
    /// Whether nothing failed, no byte is lost and nothing can have been overlooked.
    pub fn is_complete(&self) -> bool {
        self.failed.is_empty() && self.salvaged.is_empty() && !self.unlisted
    }
}

/// A report that several workers add to.
#[derive(Default)]
pub(super) struct Tally(Mutex<TreeReport>);

impl Tally {
    pub fn report(&self) -> MutexGuard<'_, TreeReport> {
        self.0.unpoisoned()
    }

    /// Counts an entry that was written. `replaces` says whether the store had an object of its name.
    pub fn written(&self, kind: ObjectKind, size: u64, replaces: bool) {
        let mut report = self.report();
        match kind {
            ObjectKind::Directory => report.directories += 1,
            ObjectKind::Symlink => report.symlinks += 1,
            ObjectKind::File => {
                report.files += 1;
                report.bytes += size;
            }
        }
        report.replaced += usize::from(replaces && kind != ObjectKind::Directory);
    }

    pub fn fail(&self, name: &[u8], error: Error) {
        let name = name.to_vec();
        self.report().failed.push(Skipped { name, error });
    }

    /// Records a change that a dry run has found to be due.
    pub fn plan(&self, change: Planned) {
        self.report().planned.push(change);
    }

    /// Records the damage that reading `object` has met.
    pub fn add_problems_of(&self, object: &Object) {
        for problem in object.problems() {
            let known = &mut self.report().problems;
            let same =
                |other: &&mut Problem| other.node == problem.node && other.kind == problem.kind;
            match known.iter_mut().find(same) {
                // Each object of a pack tells of all that is known to be bad in it.
                Some(other) if object.is_packed() => {
                    other.bad_packets = other.bad_packets.max(problem.bad_packets);
                }
                Some(other) => other.bad_packets += problem.bad_packets,
                None => known.push(problem),
            }
        }
    }

    /// Notes an error that concerns one object, and passes on one that would meet every other too.
    pub fn go_on<T>(&self, name: &[u8], outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(_) | Err(Error::Cancelled | Error::NodesUnavailable { .. }) => outcome.map(Some),
            Err(error) => {
                self.fail(name, error);
                Ok(None)
            }
        }
    }

    pub fn finish(&self) -> TreeReport {
        let mut report = std::mem::take(&mut *self.report());
        report.planned.sort_by(|a, b| a.name().cmp(b.name()));
        report.emptied.sort();
        report.failed.sort_by(|a, b| a.name.cmp(&b.name));
        report.ignored.sort_by(|a, b| a.name.cmp(&b.name));
        report.salvaged.sort_by(|a, b| a.name.cmp(&b.name));
        report
            .problems
            .sort_by_key(|problem| (problem.node, problem.kind));
        report
    }
}
