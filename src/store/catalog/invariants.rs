//! What must be true of a commit before any of it is written. `catalog/mod.rs` has the list.

use std::io;

use super::edits::{Edits, ExtentEdit};
use crate::shard::Commit;
use crate::store::cluster::Cluster;
use crate::store::error::{Error, Result};

/// A broken invariant is a fault of lrrc or of the stored catalog, so the commit stops there.
fn require(holds: bool, invariant: &str) -> Result<()> {
    if holds {
        return Ok(());
    }
    tracing::error!(invariant, "a commit was stopped");
    let cause = io::Error::other(format!(
        "an invariant of the catalog is broken: {invariant}. Nothing was changed or deleted; \
         `lrrc repair STORE --rebuild-catalog` makes a new catalog"
    ));
    Err(Error::io("commit")(cause))
}

pub(super) fn check_locked(cluster: &Cluster) -> Result<()> {
    let is_locked = cluster.writable().all(|member| member.is_locked());
    require(is_locked, "a commit is made under the lock")
}

/// `commit` is `base` with the `edits`.
pub(super) fn check_edits(base: &Commit, edits: &Edits, commit: &Commit) -> Result<()> {
    let new_entries = || edits.objects.values().filter_map(|edit| edit.new.as_ref());
    let new_extents = edits
        .extents
        .iter()
        .filter(|(_, edit)| edit.stored.is_none());
    let of_entries = new_entries().map(|entry| entry.version.counter);
    let of_extents = new_extents.map(|(extent, _)| extent.version.counter);
    let highest = of_entries.chain(of_extents).fold(base.id.counter, u64::max);
    require(
        highest < commit.id.counter,
        "a commit's counter is above all that it names",
    )?;

    let is_live = |extent| edits.extents.get(&extent).is_some_and(ExtentEdit::is_live);
    let mut pieces = new_entries().flat_map(|entry| &entry.pieces);
    require(
        pieces.all(|piece| is_live(piece.extent)),
        "every piece lies in a live extent",
    )?;

    let mut records = edits.extents.values().map(|edit| &edit.record);
    let are_counted =
        !edits.is_miscounted && records.all(|record| record.pieces > 0 || record.live_bytes == 0);
    require(
        are_counted,
        "an extent's record counts the pieces that objects have of it",
    )
}

/// `bytes` are what is about to be written for `commit`.
pub(super) fn check_bytes(commit: &Commit, bytes: &[u8]) -> Result<()> {
    let reads_back = bytes.len() as u64 <= Commit::MAX_BYTES
        && Commit::parse(bytes).is_ok_and(|parsed| parsed == *commit);
    require(reads_back, "a commit reads back as itself")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shard::{Description, Entry, ExtentId, ExtentRecord, Name, Piece, StoreId, Version};

    fn version(counter: u64) -> Version {
        Version {
            counter,
            id: 7 << 56,
        }
    }

    fn entry(counter: u64) -> Entry {
        let extent = ExtentId::new(version(1));
        Entry {
            pieces: vec![Piece {
                extent,
                offset: 0,
                length: 5,
            }],
            ..Entry::new(
                version(counter),
                Description::bare(Name::new(b"a").unwrap()),
            )
        }
    }

    fn with_empty_extent() -> Edits {
        let mut edits = Edits::default();
        let record = ExtentRecord::new(true, 5);
        edits
            .extents
            .insert(ExtentId::new(version(1)), ExtentEdit::of_stored(record));
        edits
    }

    fn outcome(mut edits: Edits, old: Option<Entry>, new: Option<Entry>) -> String {
        edits.replace(entry(1).key(), old.as_ref(), new);
        let base = Commit::empty(StoreId([0; 16]));
        let commit = Commit {
            id: version(10),
            ..edits.applied_to(&base)
        };
        check_edits(&base, &edits, &commit).map_or_else(|error| error.to_string(), |()| "ok".into())
    }

    #[test]
    fn each_broken_invariant_is_an_error_that_names_it() {
        assert_eq!(outcome(with_empty_extent(), None, Some(entry(2))), "ok");
        assert!(outcome(with_empty_extent(), None, Some(entry(10))).contains("counter"));
        assert!(outcome(Edits::default(), None, Some(entry(2))).contains("live extent"));
        assert!(outcome(with_empty_extent(), Some(entry(2)), None).contains("counts the pieces"));
    }

    #[test]
    fn a_commit_that_would_not_parse_is_stopped() {
        let nameless = Commit::empty(StoreId([0; 16]));
        assert!(check_bytes(&nameless, &nameless.to_bytes()).is_err());
        let sound = Commit {
            id: version(1),
            ..nameless
        };
        assert!(check_bytes(&sound, &sound.to_bytes()).is_ok());
    }
}
