//! Finding the stored object of a file that was moved or renamed, so that its content is not written again.
//!
//! A file is taken for a stored one on the same evidence as an unchanged file is: its size and time,
//! and either its stamp or its checksum.

use std::fs::{File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::Mutex;

use super::marks::source_of;
use super::source::{Tree, unreadable};
use super::spool::Spool;
use super::stored::lookup;
use crate::shard::FileStamp;
use crate::store::checksum_of_start;
use crate::sync::Unpoisoned;
use crate::{ObjectInfo, ObjectKind, Result, Snapshot, Store};

/// This many clues take 64 MiB. Each file has two, and beyond that the smallest files are left out.
const MOST_CLUES: usize = 4 << 20;
/// How many names at the top of a store are looked at, to find a tree that has been renamed.
const MOST_AT_TOP: usize = 10_000;

/// The stored files that a file of the tree may have been.
#[derive(Default)]
pub(super) struct Candidates {
    /// Sorted, for binary search.
    clues: Vec<Clue>,
    names: Mutex<Spool>,
    /// The lowest [class](Clue::class) that is taken in.
    lowest_class: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Clue {
    /// A hash of the size and the time.
    size_and_time: u32,
    /// A hash of the stamp, or of the checksum.
    proof: u32,
    /// The class in the top byte, and the position of the name in the rest.
    place: u64,
}

impl Clue {
    const CLASS_SHIFT: u32 = 56;

    /// The logarithm of the size.
    fn class(self) -> u8 {
        (self.place >> Self::CLASS_SHIFT) as u8
    }

    fn position(self) -> u64 {
        self.place % (1 << Self::CLASS_SHIFT)
    }
}

fn hash(value: impl Hash) -> u32 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish() as u32
}

impl Candidates {
    /// Collects the stored files of `tree`. If it is new to the store, it may have been renamed, so
    /// the files of every tree whose directory has gone are collected.
    pub fn gather(snapshot: &Snapshot, tree: &Tree) -> Result<Self> {
        let is_new = snapshot.scan(tree.prefix).next().is_none();
        let prefixes = if is_new {
            trees_that_may_have_moved(snapshot, &tree.real)?
        } else {
            vec![tree.prefix.to_vec()]
        };
        let mut candidates = Self::default();
        for info in prefixes.iter().flat_map(|prefix| snapshot.scan(prefix)) {
            candidates.add(&info?)?;
        }
        candidates.clues.sort_unstable();
        Ok(candidates)
    }

    fn add(&mut self, info: &ObjectInfo) -> Result<()> {
        let Some(class) = info.size.checked_ilog2() else {
            return Ok(());
        };
        if info.kind != ObjectKind::File || class < self.lowest_class.into() {
            return Ok(());
        }
        let position = self.names.unpoisoned().push(info.name.as_bytes())?;
        let proofs = [hash(info.checksum), hash(info.source)];
        self.clues.extend(proofs.map(|proof| Clue {
            size_and_time: hash((info.size, info.modified)),
            proof,
            place: u64::from(class) << Clue::CLASS_SHIFT | position,
        }));
        while self.clues.len() >= MOST_CLUES {
            self.lowest_class += 1;
            self.clues.retain(|clue| clue.class() >= self.lowest_class);
        }
        Ok(())
    }

    /// The object that has the content of `file`, which is as `found` says. `store` may cancel that.
    pub fn find(
        &self,
        snapshot: &Snapshot,
        store: &Store,
        file: &File,
        path: &Path,
        found: &Metadata,
    ) -> Result<Option<ObjectInfo>> {
        let size = found.len();
        let Ok(modified) = found.modified() else {
            return Ok(None);
        };
        let wanted = hash((size, modified));
        let start = self
            .clues
            .partition_point(|clue| clue.size_and_time < wanted);
        let end = self
            .clues
            .partition_point(|clue| clue.size_and_time <= wanted);
        let alike = &self.clues[start..end];
        if alike.is_empty() {
            return Ok(None);
        }
        // A hash only says where to look.
        let find_by = |proof: u32, is_proven: &dyn Fn(&ObjectInfo) -> bool| -> Result<_> {
            let first = alike.get(alike.partition_point(|clue| clue.proof < proof));
            let Some(clue) = first.filter(|clue| clue.proof == proof) else {
                return Ok(None);
            };
            let name = self.names.unpoisoned().name_at(clue.position())?;
            let is_alike = |info: &ObjectInfo| {
                info.size == size && info.modified == modified && info.kind == ObjectKind::File
            };
            Ok(lookup(snapshot, &name)?.filter(|info| is_alike(info) && is_proven(info)))
        };
        let stamp = Some(FileStamp::of(found));
        if let Some(info) = find_by(hash(stamp), &|info| info.source == stamp)? {
            return Ok(Some(info));
        }
        match checksum_of_start(file, size, || store.advance(0)).map_err(unreadable(path))? {
            Some(checksum) => find_by(hash(checksum), &|info| info.checksum == checksum),
            None => Ok(None),
        }
    }
}

/// The prefixes of the trees at the top of the store that were stored from `real`, or from a path that has gone.
fn trees_that_may_have_moved(snapshot: &Snapshot, real: &Path) -> Result<Vec<Vec<u8>>> {
    let mut prefixes = Vec::new();
    let mut scan = snapshot.scan("");
    for _ in 0..MOST_AT_TOP {
        let Some(info) = scan.next().transpose()? else {
            break;
        };
        let name = info.name.as_bytes();
        if source_of(&info).is_some_and(|source| source == real || !source.exists()) {
            prefixes.push(name.to_vec());
        }
        if let Some(slash) = name.iter().position(|&byte| byte == b'/') {
            scan.skip_to([&name[..slash], &[b'/' + 1]].concat());
        }
    }
    Ok(prefixes)
}
