//! The commit protocol: sync what is staged, commit it, sync, and only then drop what it replaces.
//!
//! `docs/reliability.md` says why each step is safe to be cut off at.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::catalog::{Entry, History};
use super::probe::{read_marker, write_marker};
use super::roster::{Member, Roster};
use super::session::{Draft, Session};
use super::sink::write_file;
use super::{Committed, Condition, Result, Store};
use crate::code::NodeId;
use crate::node::{Node, NodeKind};
use crate::shard::{FileName, Marker, Role, Version};
use crate::sync::Unpoisoned;

/// What the threads of one process need to know of each other's changes.
#[derive(Default)]
pub(super) struct Ledger {
    /// Counts commits and marker changes. A listing is up to date while this stands still.
    pub changes: u64,
    /// Each node that has been given a new Q, and the count when that last happened.
    pub redrawn: std::collections::BTreeMap<NodeId, u64>,
}

/// Work that waits for a sync until enough of it has gathered.
pub(super) struct Queue<T>(Mutex<(Vec<T>, u64)>);

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Queue<T> {
    const ITEMS: usize = 16_384;
    const BYTES: u64 = 1 << 30;

    /// Returns all that waits, if it is now enough.
    pub fn push(&self, item: T, bytes: u64) -> Option<Vec<T>> {
        let mut queue = self.0.unpoisoned();
        queue.0.push(item);
        queue.1 += bytes;
        let due = queue.0.len() >= Self::ITEMS || queue.1 >= Self::BYTES;
        due.then(|| std::mem::take(&mut *queue).0)
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut *self.0.unpoisoned()).0
    }
}

impl Draft {
    pub fn commit(self) -> Result<Committed> {
        Arc::clone(&self.session).commit(vec![self])
    }

    fn committed_role(&self) -> Role {
        if self.deletes {
            Role::Deleted
        } else {
            Role::Shard
        }
    }
}

impl Session {
    pub fn commit(&self, mut drafts: Vec<Draft>) -> Result<Committed> {
        let Self { store, roster, .. } = self;
        store.sync(roster, Node::sync);

        let mut ledger = store.shared.ledger.unpoisoned();
        for (&node, _) in ledger.redrawn.iter().filter(|(_, at)| **at > self.began) {
            roster
                .member(node)
                .leave_out("was rebuilt during this write");
        }
        let overtaken = ledger.changes != self.expected.load(Relaxed);
        for draft in drafts
            .iter()
            .filter(|d| overtaken && d.condition != Condition::Always)
        {
            let live = store.history(roster, draft.staged.key).live(roster);
            draft.condition.check(&draft.name, live)?;
        }
        self.check_quorum(false)?;
        ledger.changes += 1;
        self.expected.fetch_add(1, Relaxed);

        // Even one node's commit makes a version current, so from here nothing may be taken back.
        drafts.iter_mut().for_each(|draft| draft.kept = true);
        let files = drafts
            .iter()
            .map(|d| d.staged.with_role(d.committed_role()));
        let files: Vec<FileName> = files.collect();
        store.on_each(roster, |_| files.clone(), commit_file);
        store.sync(roster, Node::sync);
        self.check_quorum(true)?;

        // Dropping the drafts ends their protection, so that one can supersede another.
        let histories = Vec::from_iter(drafts.into_iter().map(|draft| {
            let listed = (!overtaken && !draft.repeated).then(|| draft.history.clone());
            (draft.staged, listed)
        }));
        let mut superseded = Vec::new();
        for (ours, listed) in histories {
            let history = listed.unwrap_or_else(|| store.history(roster, ours.key));
            let newest = self.newest_acknowledged(&history).max(Some(ours.version));
            superseded.extend(newest.into_iter().flat_map(|v| history.superseded_by(v)));
        }
        store.remove(roster, &superseded);
        let tombstones = files.iter().filter(|file| file.role == Role::Deleted);
        let everywhere = |&file| roster.layout.nodes().map(move |node| Entry { file, node });
        store.forget(roster, &Vec::from_iter(tombstones.flat_map(everywhere)));
        let missed = roster.missed();
        Ok(Committed { missed })
    }

    /// The newest version that a quorum has committed.
    fn newest_acknowledged(&self, history: &History) -> Option<Version> {
        let mut versions = history.versions().map(|files| files[0].file.version);
        versions.rfind(|&version| {
            let committed = |node: &NodeId| history.is_committed_on(*node, version);
            self.roster.layout.nodes().filter(committed).count() >= self.quorum()
        })
    }
}

/// Turns the staged file of a version into `file`, or on a bucket does what means the same.
pub(super) fn commit_file(node: &dyn Node, file: FileName) -> io::Result<()> {
    let staged = file.with_role(Role::Staged).to_string();
    match (node.kind(), file.role) {
        (NodeKind::Bucket, Role::Deleted) => {
            write_file(node, &file.to_string(), &[])?;
            node.remove(&staged)
        }
        (NodeKind::Bucket, _) => write_file(node, &file.with_role(Role::Commit).to_string(), &[]),
        _ => node.rename(&staged, &file.to_string()),
    }
}

impl Store {
    /// Waits until the writable nodes have made their changes durable.
    pub(super) fn sync(&self, roster: &Roster, sync: fn(&(dyn Node + 'static)) -> io::Result<()>) {
        if self.shared.options.sync {
            let workers = &self.shared.workers;
            workers.wait_for(roster.writable(), |member| member.write(sync));
        }
    }

    /// Does one thing to some files on each writable node.
    pub(super) fn on_each(
        &self,
        roster: &Roster,
        files_on: impl Fn(NodeId) -> Vec<FileName>,
        act: impl Fn(&dyn Node, FileName) -> io::Result<()> + Sync,
    ) {
        /// Local renames are quick enough that fewer are not worth a thread.
        const MANY: usize = 64;
        let workers = &self.shared.workers;
        let mut jobs = Vec::from_iter(roster.writable().map(|m| (m, files_on(m.id))));
        jobs.retain(|(_, files)| !files.is_empty());
        let run = |(member, files): &(&Member, Vec<FileName>)| {
            workers.pipeline(files, |&file| _ = member.write(|node| act(node, file)));
        };
        match jobs.iter().any(|(_, files)| files.len() >= MANY) {
            true => workers.wait_for(&jobs, run),
            false => workers.ask(&jobs, run),
        };
    }

    /// Removes files, except those that another thread is still writing.
    pub(super) fn remove(&self, roster: &Roster, entries: &[Entry]) {
        let mut entries = entries.to_vec();
        entries.retain(|entry| !self.is_being_written(entry.file.version));
        let remove = |node: &dyn Node, file: FileName| node.remove(&file.to_string());
        self.on_each(roster, |node| files_on(&entries, node), remove);
    }

    /// Removes the last trace of some versions: tombstones, or drafts that nobody committed. That
    /// is safe only with every node at hand, and after the floor has risen past their counters.
    /// Returns whether it was done. The ledger must be held.
    pub(super) fn forget(&self, roster: &Roster, entries: &[Entry]) -> bool {
        let counters = entries.iter().map(|entry| entry.file.version.counter);
        let Some(highest) = counters.max().filter(|_| roster.all_writable()) else {
            return false;
        };
        // What a tombstone hides must be gone for good before the tombstone goes.
        self.sync(roster, Node::sync);
        // Read afresh: another thread may have changed them since the survey.
        let workers = &self.shared.workers;
        let markers = workers.ask(&roster.members, |m| read_marker(m.writable()?).ok()?.ok());
        let markers: Vec<Marker> = markers.into_iter().flatten().collect();
        // A node that is behind must stay so until a repair has cleared it of old versions.
        let level = |marker: &Marker| marker.floor == markers[0].floor;
        if markers.len() < roster.members.len() || !markers.iter().all(level) {
            return false;
        }
        let floor = highest.max(markers[0].floor.saturating_add(1));
        let mut drafts = self.shared.drafts.unpoisoned();
        drafts.last_counter = drafts.last_counter.max(floor);
        drop(drafts);
        workers.wait_for(roster.members.iter().zip(markers), |(member, marker)| {
            let marker = Marker { floor, ..marker };
            member.write(|node| write_marker(node, &marker, self.shared.options.sync))
        });
        let raised = roster.all_writable();
        if raised {
            self.remove(roster, entries);
        }
        raised
    }

    /// Gives every locked node a marker with the roster's code state. A marked node keeps its own
    /// floor unless `raise` says otherwise.
    pub(super) fn refresh_markers(&self, roster: &mut Roster, raise: impl Fn(NodeId) -> bool) {
        let (code, floor) = (roster.code().to_bytes(), roster.floor());
        let locked = roster
            .members
            .iter_mut()
            .filter(|m| m.lock.is_some() && !m.has_failed());
        let changes = locked.filter_map(|member| {
            let kept = member.marker.as_ref().filter(|_| !raise(member.id));
            let marker = Marker {
                store: self.shared.id,
                node: member.id,
                layout: self.layout(),
                floor: kept.map_or(floor, |marker| marker.floor),
                code: code.clone(),
            };
            (member.marker.as_ref() != Some(&marker)).then_some((member, marker))
        });
        self.shared.workers.wait_for(changes, |(member, marker)| {
            let Some((_, node)) = &member.place else {
                return;
            };
            match write_marker(&**node, &marker, self.shared.options.sync) {
                Ok(()) => member.mark(marker),
                Err(error) => member.fail_write(error),
            }
        });
    }
}

pub(super) fn files_on(entries: &[Entry], node: NodeId) -> Vec<FileName> {
    let here = entries.iter().filter(|entry| entry.node == node);
    here.map(|entry| entry.file).collect()
}
