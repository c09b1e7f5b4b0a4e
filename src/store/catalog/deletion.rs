//! What may be deleted. [`verdict`] is the only rule, and [`delete`] the only code that deletes a
//! file which a commit names or once named. A writer removes only its own uncommitted files.

use crate::shard::{CatalogFile, Commit, Doubts, FileName, Version};
use crate::store::cluster::Member;
use crate::store::extent::Intent;

/// What is known of the store's history, under the lock.
pub(in crate::store) struct Evidence<'a> {
    /// The current commit.
    pub commit: &'a Commit,
    /// Whether the holder of the lock has made that commit durable on a quorum. No commit that is on
    /// a node which is away can then become current.
    pub is_decided: bool,
    pub doubts: Doubts,
    /// The highest counter of any commit, or of any intent whose writer has stopped.
    pub highest_counter: u64,
    /// Whether a write has been cut off since the current commit was made.
    pub follows_cut_off: bool,
    /// The intents of the writers that are at work.
    pub live_intents: &'a [Version],
}

/// A file on a node, with what has been found out about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum File {
    Catalog(CatalogFile),
    /// A file of the catalog on a node that had diverged, and that a repair was told to overwrite.
    OfClone(CatalogFile),
    OfExtent(FileName, Standing),
}

/// How a file of an extent stands to the current commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Standing {
    /// It is its node's shard of an extent that the commit names.
    Named,
    /// It lies beside that shard, under a name that is never read.
    Spare,
    /// It is that shard under a wrong name. It `is_replaced` if the node has the shard again.
    Misnamed { is_replaced: bool },
    /// The commit gives its node no shard of the extent. It `is_replaced` if each node that should
    /// have one does.
    Displaced { is_replaced: bool },
    /// The holder of the lock has seen the catalog name its extent, and then retire it.
    Retired,
    /// The commit does not name its extent. That `is_widespread` if more nodes have it than a delete
    /// may miss, and enough to read it.
    Unnamed { is_widespread: bool },
    /// The commit does not name its extent, and no node has metadata to read it by.
    Unreadable,
    /// It says that it is of another store.
    Foreign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Verdict {
    Delete,
    /// It may be deleted once the commit has been made durable on a quorum.
    DeleteAfterCommit,
    /// The store or a writer has a use for it, or it is not the store's.
    Keep,
    /// Nothing names it, and nothing shows that it was deleted or abandoned.
    KeepUnexplained,
}

pub(in crate::store) fn verdict(file: File, evidence: &Evidence<'_>) -> Verdict {
    let dead = if evidence.is_decided {
        Verdict::Delete
    } else {
        Verdict::DeleteAfterCommit
    };
    let (name, standing) = match file {
        File::Catalog(file) | File::OfClone(file) if evidence.needs(file) => return Verdict::Keep,
        // An intent is a vote, whoever left it.
        File::Catalog(_) | File::OfClone(CatalogFile::Intent(_)) => return dead,
        File::OfClone(_) => return Verdict::Delete,
        File::OfExtent(name, standing) => (name, standing),
    };
    let counter = name.extent.version.counter;
    match standing {
        Standing::Named | Standing::Foreign => Verdict::Keep,
        Standing::Misnamed { is_replaced } | Standing::Displaced { is_replaced } if is_replaced => {
            dead
        }
        Standing::Misnamed { .. } | Standing::Displaced { .. } => Verdict::Keep,
        Standing::Spare | Standing::Retired => dead,
        Standing::Unreadable | Standing::Unnamed { .. } if evidence.is_being_written(counter) => {
            Verdict::Keep
        }
        Standing::Unreadable => dead,
        Standing::Unnamed { is_widespread } if evidence.explains(counter, is_widespread) => dead,
        Standing::Unnamed { .. } => Verdict::KeepUnexplained,
    }
}

impl Evidence<'_> {
    fn needs(&self, file: CatalogFile) -> bool {
        match file {
            CatalogFile::Commit(id) => id == self.commit.id,
            CatalogFile::Run(id) => self.commit.runs.iter().any(|run| run.id == id),
            CatalogFile::Intent(id) => self.live_intents.contains(&id),
            CatalogFile::Staged(_) => false,
        }
    }

    pub fn is_being_written(&self, counter: u64) -> bool {
        let covers = |intent: &Version| Intent::counters_of(*intent).contains(&counter);
        self.live_intents.iter().any(covers)
    }

    /// Whether an extent's write came before some commit or intent of this store's history, no commit
    /// of that time is in doubt, and there is a reason why its files were left.
    fn explains(&self, counter: u64, is_widespread: bool) -> bool {
        let may_be_abandoned = self.follows_cut_off || counter <= self.commit.cut_off;
        counter <= self.highest_counter
            && !self.doubts.contains(counter)
            && (may_be_abandoned || !is_widespread)
    }
}

/// Removes those of a node's `files` that may be deleted, in order, and returns how many. A node that
/// has failed a write keeps them, unless it is full.
pub(in crate::store) fn delete(
    member: &Member,
    files: impl IntoIterator<Item = File>,
    evidence: &Evidence<'_>,
) -> usize {
    let may_delete = member.is_locked() && (member.is_in_service() || member.is_full());
    let Some(node) = member.readable().filter(|_| may_delete) else {
        return 0;
    };
    let dead = files
        .into_iter()
        .filter(|&file| verdict(file, evidence) == Verdict::Delete);
    let names = Vec::from_iter(dead.map(|file| {
        let (name, standing) = match file {
            File::Catalog(file) | File::OfClone(file) => (file.to_string(), None),
            File::OfExtent(file, standing) => (file.to_string(), Some(standing)),
        };
        let commit = evidence.commit.id;
        tracing::info!(node = %member.id, file = %name, standing = standing.map(tracing::field::debug), %commit, "deleting");
        name
    }));
    if names.is_empty() {
        return 0;
    }
    match node.remove_all(&names) {
        Ok(()) => names.len(),
        Err(error) => {
            member.fail_write(error);
            0
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Standing::*;
    use super::Verdict::*;
    use super::*;
    use crate::shard::{ExtentId, Role, RunInfo, StoreId};

    const CUT_OFF: u64 = 10;
    const DOUBTED: u64 = 20;
    const COMMIT: u64 = 100;
    const LIVE_INTENT: u64 = 500_000;

    fn id(counter: u64) -> Version {
        Version {
            counter,
            id: 7 << 56,
        }
    }

    fn shard(counter: u64, standing: Standing) -> File {
        File::OfExtent(ExtentId::new(id(counter)).file(Role::Shard), standing)
    }

    fn judge(file: File, change: impl FnOnce(&mut Evidence<'_>)) -> Verdict {
        let run = RunInfo {
            id: id(90),
            size: 0,
            root: 0,
            records: 0,
            checksum: 0,
        };
        let commit = Commit {
            id: id(COMMIT),
            cut_off: CUT_OFF,
            runs: vec![run],
            ..Commit::empty(StoreId([0; 16]))
        };
        let mut evidence = Evidence {
            commit: &commit,
            is_decided: true,
            doubts: Doubts::of(&(DOUBTED..DOUBTED + 1), None),
            highest_counter: COMMIT,
            follows_cut_off: false,
            live_intents: &[id(LIVE_INTENT)],
        };
        change(&mut evidence);
        verdict(file, &evidence)
    }

    const FEW: Standing = Unnamed {
        is_widespread: false,
    };
    const MANY: Standing = Unnamed {
        is_widespread: true,
    };

    fn table() -> Vec<(File, Verdict)> {
        use CatalogFile as C;
        vec![
            (File::Catalog(C::Commit(id(COMMIT))), Keep),
            (File::Catalog(C::Commit(id(99))), Delete),
            (File::Catalog(C::Run(id(90))), Keep),
            (File::Catalog(C::Run(id(80))), Delete),
            (File::Catalog(C::Intent(id(LIVE_INTENT))), Keep),
            (File::Catalog(C::Intent(id(COMMIT))), Delete),
            (File::Catalog(C::Staged(id(90))), Delete),
            (File::OfClone(C::Commit(id(COMMIT))), Keep),
            (File::OfClone(C::Intent(id(200))), Delete),
            (shard(50, Named), Keep),
            (shard(50, Foreign), Keep),
            (shard(50, Spare), Delete),
            (shard(50, Misnamed { is_replaced: false }), Keep),
            (shard(50, Misnamed { is_replaced: true }), Delete),
            (shard(50, Displaced { is_replaced: false }), Keep),
            (shard(50, Displaced { is_replaced: true }), Delete),
            (shard(50, Retired), Delete),
            (shard(DOUBTED, Retired), Delete),
            (shard(LIVE_INTENT - 1, Retired), Delete),
            (shard(50, Unreadable), Delete),
            (shard(LIVE_INTENT - 1, Unreadable), Keep),
            (shard(LIVE_INTENT - 1, MANY), Keep),
            (shard(50, FEW), Delete),
            (shard(50, MANY), KeepUnexplained),
            (shard(CUT_OFF, MANY), Delete),
            (shard(DOUBTED, FEW), KeepUnexplained),
            (shard(COMMIT + 1, FEW), KeepUnexplained),
        ]
    }

    #[test]
    fn each_kind_of_file_has_its_verdict() {
        for (file, expected) in table() {
            assert_eq!(judge(file, |_| ()), expected, "{file:?}");
        }
    }

    #[test]
    fn without_a_commit_on_a_quorum_only_a_clones_catalog_goes() {
        for (file, decided) in table() {
            let expected = if decided == Delete {
                DeleteAfterCommit
            } else {
                decided
            };
            assert_eq!(judge(file, |e| e.is_decided = false), expected, "{file:?}");
        }
        let clones = File::OfClone(CatalogFile::Commit(id(200)));
        assert_eq!(judge(clones, |e| e.is_decided = false), Delete);
    }

    #[test]
    fn a_write_that_was_cut_off_explains_a_whole_extent_unless_that_is_in_doubt() {
        let after_cut_off = |file| judge(file, |e| e.follows_cut_off = true);
        assert_eq!(after_cut_off(shard(50, MANY)), Delete);
        assert_eq!(after_cut_off(shard(DOUBTED, MANY)), KeepUnexplained);
        assert_eq!(after_cut_off(shard(LIVE_INTENT - 1, MANY)), Keep);
    }
}
