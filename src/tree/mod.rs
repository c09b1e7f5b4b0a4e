//! Many objects at once: directory trees into and out of a store, and one store into another.
//!
//! A tree named `dir` is the objects whose names begin with `dir/`. A directory is an empty object
//! whose name ends in `/`, and a symbolic link is an object that holds its target.
//!
//! `put` walks a tree and `get` restores one, an object at a time through `save` and `staged`.
//! `copy` goes from store to store. This folder may import `store` and all below it.

mod copy;
mod get;
mod put;
mod save;
mod staged;

use std::sync::Mutex;

use crate::sync::Unpoisoned;
use crate::{Error, NodeStatus, Object, ObjectInfo, ObjectKind, Problem, Result};

/// How trees and files are stored and restored.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TreeOptions {
    force: bool,
}

impl TreeOptions {
    /// Storing skips what is unchanged, and restoring replaces nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// When storing, stores unchanged files again. When restoring, replaces files and symbolic
    /// links that are in the way.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }
}

/// A file or object that was left out, and why.
#[derive(Debug)]
#[non_exhaustive]
pub struct Skipped {
    /// The name that it has, or would have had, in the store.
    pub name: Vec<u8>,
    /// The cause.
    pub error: Error,
}

/// What was done for a tree, or for a whole store.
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
    /// What could not be read or written, by name.
    pub failed: Vec<Skipped>,
    /// Pipes, sockets and devices, which are never stored as part of a tree.
    pub ignored: Vec<Skipped>,
    /// Whether the store that was read may hold more objects than the nodes at hand can name.
    pub unlisted: bool,
    /// The nodes that did not get what was stored. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
    /// The damage that reads met, once for each node and kind.
    pub problems: Vec<Problem>,
}

impl TreeReport {
    /// Whether nothing failed and nothing can have been overlooked.
    pub fn is_complete(&self) -> bool {
        self.failed.is_empty() && !self.unlisted
    }
}

/// A report that several workers add to.
#[derive(Default)]
struct Tally(Mutex<TreeReport>);

impl Tally {
    fn written(&self, info: &ObjectInfo) {
        let mut report = self.0.unpoisoned();
        match info.kind {
            ObjectKind::Directory => report.directories += 1,
            ObjectKind::Symlink => report.symlinks += 1,
            ObjectKind::File => {
                report.files += 1;
                report.bytes += info.size;
            }
        }
    }

    fn unchanged(&self) {
        self.0.unpoisoned().unchanged += 1;
    }

    fn read(&self, object: &Object) {
        for problem in object.problems() {
            let known = &mut self.0.unpoisoned().problems;
            let same =
                |other: &&mut Problem| (other.node, other.kind) == (problem.node, problem.kind);
            match known.iter_mut().find(same) {
                Some(other) => other.bad_packets += problem.bad_packets,
                None => known.push(problem),
            }
        }
    }

    /// Notes an error that concerns one object, and passes on one that would meet every other too.
    fn go_on(&self, name: &[u8], outcome: Result<()>) -> Result<()> {
        match outcome {
            Ok(()) | Err(Error::Cancelled | Error::NodesUnavailable { .. }) => outcome,
            Err(error) => {
                let name = name.to_vec();
                self.0.unpoisoned().failed.push(Skipped { name, error });
                Ok(())
            }
        }
    }

    fn finish(self) -> TreeReport {
        let mut report = std::mem::take(&mut *self.0.unpoisoned());
        report.failed.sort_by(|a, b| a.name.cmp(&b.name));
        report.ignored.sort_by(|a, b| a.name.cmp(&b.name));
        report.problems.sort_by_key(|p| (p.node, p.kind));
        report
    }
}

/// An object up to this size is read into memory whole, which takes the fewest calls.
const SMALL_OBJECT: u64 = 256 << 10;

/// How the names in the tree called `name` begin.
fn prefix_of(name: &[u8]) -> Vec<u8> {
    match name.last() {
        None | Some(b'/') => name.to_vec(),
        Some(_) => [name, b"/"].concat(),
    }
}
