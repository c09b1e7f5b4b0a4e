//! Many writes that share one listing and their syncs.

use std::collections::HashSet;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::catalog::{Catalog, History};
use super::commit::Queue;
use super::session::{Draft, Session};
use super::{
    Committed, Condition, Error, ObjectInfo, PutOptions, Result, Source, Store, checked_name,
};
use crate::node::Node;
use crate::shard::{Key, Name};
use crate::sync::Unpoisoned;

/// Writes that are made durable together, which is far faster for small objects. It can be used
/// from several threads at once, and holds the store's lock.
///
/// Each object changes in one step, but the batch as a whole does not: it commits as it goes, every
/// few thousand objects or every GiB. Nothing is certain before [`finish`](Self::finish) returns.
/// Dropping the batch discards what it has not yet committed.
pub struct Batch {
    session: Arc<Session>,
    catalog: Catalog,
    written: Mutex<HashSet<Key>>,
    queue: Queue<Draft>,
    /// Whether `settled` has vouched for an object that another process wrote.
    vouched: AtomicBool,
}

impl Store {
    /// Starts a batch. This lists the whole store, so for a few objects [`put`](Self::put) is faster.
    pub fn batch(&self) -> Result<Batch> {
        let session = self.session()?;
        let catalog = self.catalog(&session.roster, None);
        session.check_quorum(false)?;
        Ok(Batch {
            session,
            catalog,
            written: Mutex::default(),
            queue: Queue::default(),
            vouched: AtomicBool::new(false),
        })
    }
}

impl Batch {
    /// As [`Store::put_with`], except that it takes no condition. If the source fails, the batch
    /// can go on without that object.
    pub fn put(
        &self,
        name: impl AsRef<[u8]>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<ObjectInfo> {
        if options.condition != Condition::Always {
            return Err(Error::invalid(
                "a batch takes no conditions; use `put_with`",
            ));
        }
        let name = checked_name(name.as_ref())?;
        let (history, repeated) = self.claim(&name);
        let draft = self.session.draft(name, history, Condition::Always)?;
        let (draft, info) = draft.stage(source, options)?;
        self.enqueue(draft, repeated, info.size)?;
        Ok(info)
    }

    /// As [`Store::delete`].
    pub fn delete(&self, name: impl AsRef<[u8]>) -> Result<()> {
        let name = checked_name(name.as_ref())?;
        let (mut history, repeated) = self.claim(&name);
        if repeated {
            self.session.commit(self.queue.take())?;
            history = self
                .session
                .store
                .history(&self.session.roster, history.key);
        }
        self.enqueue(self.session.stage_delete(name, history)?, repeated, 0)
    }

    /// An object's metadata as of the start of the batch, if writing it again would add nothing:
    /// every node that this batch reaches has committed it and holds nothing else of it.
    pub fn settled(&self, name: impl AsRef<[u8]>) -> Result<Option<ObjectInfo>> {
        let Session { store, roster, .. } = &*self.session;
        let history = self.catalog.history(Key::of(&checked_name(name.as_ref())?));
        let everywhere = history.live(roster).is_some_and(|version| {
            let has = |node| {
                history.is_committed_on(node, version)
                    && history.shard_role(node, version).is_some()
            };
            history.versions().count() == 1 && roster.writable().all(|member| has(member.id))
        });
        self.vouched.fetch_or(everywhere, Relaxed);
        match everywhere {
            true => store.info(roster, history),
            false => Ok(None),
        }
    }

    /// Commits the rest. Every write that returned `Ok` is then durable, and so is every object that
    /// was found [`settled`](Self::settled).
    pub fn finish(self) -> Result<Committed> {
        if self.vouched.into_inner() {
            // Its writer may have been killed between committing and syncing.
            let Session { store, roster, .. } = &*self.session;
            store.sync(roster, Node::sync_all);
        }
        self.session.commit(self.queue.take())
    }

    fn claim(&self, name: &Name) -> (History, bool) {
        let key = Key::of(name);
        let repeated = !self.written.unpoisoned().insert(key);
        (self.catalog.history(key), repeated)
    }

    /// A commit fails only for want of nodes, which do not come back within a session. So if one
    /// fails here, `finish` fails too.
    fn enqueue(&self, mut draft: Draft, repeated: bool, bytes: u64) -> Result<()> {
        draft.repeated = repeated;
        match self.queue.push(draft, bytes) {
            Some(due) => self.session.commit(due).map(drop),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batch").field(&self.session.store).finish()
    }
}
