//! A write in progress: the locked nodes, and the versions staged on them but not yet committed.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use super::catalog::History;
use super::encode::Encoder;
use super::roster::Roster;
use super::{Condition, Error, Result, Store};
use crate::shard::{FileName, Name, Role, Version};
use crate::sync::Unpoisoned;

/// The versions that this process is writing, whose staged files are not litter.
#[derive(Default)]
pub(super) struct Drafts {
    /// No version begun here has a higher counter.
    pub last_counter: u64,
    pub open: HashSet<Version>,
}

pub(super) struct Session {
    pub store: Store,
    pub roster: Roster,
    /// The ledger's count of changes when the session began.
    pub began: u64,
    /// The count that it would have now if nobody else had changed anything.
    pub expected: AtomicU64,
    encoder: OnceLock<Encoder>,
}

impl Store {
    /// Locks the nodes for a write, or refuses if too many are away.
    pub(super) fn session(&self) -> Result<Arc<Session>> {
        let began = self.shared.ledger.unpoisoned().changes;
        let session = Session {
            store: self.clone(),
            roster: self.lock_nodes()?,
            began,
            expected: AtomicU64::new(began),
            encoder: OnceLock::new(),
        };
        session.check_quorum(false)?;
        Ok(Arc::new(session))
    }

    pub(super) fn is_being_written(&self, version: Version) -> bool {
        self.shared.drafts.unpoisoned().open.contains(&version)
    }
}

impl Session {
    pub fn encoder(&self) -> &Encoder {
        let make = || Encoder::new(self.roster.code(), self.store.kernel());
        self.encoder.get_or_init(make)
    }

    /// The nodes that a write must reach.
    pub fn quorum(&self) -> usize {
        self.roster.layout.n() - self.roster.layout.max_away()
    }

    pub fn check_quorum(&self, undecided: bool) -> Result<()> {
        if self.roster.writable().count() >= self.quorum() {
            return Ok(());
        }
        Err(Error::NodesUnavailable {
            nodes: self.roster.missed(),
            allowed: self.roster.layout.max_away(),
            undecided,
        })
    }

    /// Begins the next version of the object whose files are `history`.
    pub fn draft(
        self: &Arc<Self>,
        name: Name,
        history: History,
        condition: Condition,
    ) -> Result<Draft> {
        // Listing may have taken nodes out, and only a quorum is sure to know the highest counter.
        self.check_quorum(false)?;
        condition.check(&name, history.live(&self.roster))?;
        let id = u64::from_le_bytes(random()?);
        let mut drafts = self.store.shared.drafts.unpoisoned();
        let seen = history.highest_counter().max(self.roster.floor());
        let counter = seen.max(drafts.last_counter).checked_add(1);
        let counter = counter
            .ok_or_else(|| Error::invalid(format!("{name:?} has no version numbers left")))?;
        let version = Version { counter, id };
        drafts.last_counter = counter;
        drafts.open.insert(version);
        Ok(Draft {
            session: Arc::clone(self),
            staged: history.file(version, Role::Staged),
            name,
            history,
            condition,
            deletes: false,
            repeated: false,
            kept: false,
        })
    }
}

/// A version from its first staged byte to its commit. Dropped before that, it removes its files.
pub(super) struct Draft {
    pub session: Arc<Session>,
    pub name: Name,
    pub staged: FileName,
    /// The object's files when the draft began.
    pub history: History,
    pub condition: Condition,
    pub deletes: bool,
    /// Whether its own session has written this name before, so that `history` is out of date.
    pub repeated: bool,
    /// Set once a commit has been tried anywhere. From then on the staged files may count.
    pub kept: bool,
}

impl Draft {
    /// Removes the staged file from a node that will not commit it, to give the space back.
    pub fn discard(&self, also_from_writable: bool) {
        let Session { store, roster, .. } = &*self.session;
        let locked = roster.members.iter().filter(|m| m.lock.is_some());
        let nodes = locked.filter(|m| also_from_writable || m.has_failed());
        store.shared.workers.ask(nodes, |member| {
            // What cannot be removed now is litter that a repair removes.
            let _ = member
                .readable()
                .map(|node| node.remove(&self.staged.to_string()));
        });
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.kept {
            self.discard(true);
        }
        let mut drafts = self.session.store.shared.drafts.unpoisoned();
        drafts.open.remove(&self.staged.version);
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::io("get random bytes")(std::io::Error::other(error.to_string())))?;
    Ok(bytes)
}
