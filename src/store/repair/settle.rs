//! The end of a repair for many objects at once: sync, commit, sync, and remove what is replaced.

use std::sync::atomic::Ordering::Relaxed;

use super::Repair;
use crate::code::NodeId;
use crate::node::{Node, NodeKind};
use crate::shard::{FileName, Role};
use crate::store::catalog::{Current, Entry, History};
use crate::store::commit::{commit_file, files_on};
use crate::store::roster::Roster;
use crate::store::sink::write_file;
use crate::sync::Unpoisoned;

/// An object whose shards are written, but not yet durable or committed.
pub(super) struct Mended {
    pub history: History,
    current: Option<Current>,
    /// Whether the current version is whole enough to let go of earlier ones.
    pub recoverable: bool,
    /// The nodes whose shard has been written, healed or checked for a commit.
    pub nodes: Vec<NodeId>,
    /// Those of them that got a new file.
    pub rebuilt: Vec<NodeId>,
    pub bytes: u64,
}

impl Mended {
    pub fn new(roster: &Roster, history: History) -> Self {
        Self {
            current: history.current(roster),
            history,
            recoverable: true,
            nodes: Vec::new(),
            rebuilt: Vec::new(),
            bytes: 0,
        }
    }

    pub fn add(&mut self, node: NodeId, bytes: u64) {
        self.nodes.push(node);
        self.bytes += bytes;
    }

    pub fn has_work(&self, roster: &Roster) -> bool {
        let untidy =
            |c: Current| c.deleted || self.history.superseded_by(c.version).next().is_some();
        !self.nodes.is_empty()
            || self.current.is_some_and(untidy)
            || self.history.undecided(roster).next().is_some()
    }
}

/// The steps for a number of objects, each done for all of them before the next.
#[derive(Default)]
struct Steps {
    commit: Vec<Entry>,
    remove: Vec<Entry>,
    forget: Vec<Entry>,
}

impl Repair<'_> {
    pub(super) fn settle(&self, objects: Vec<Mended>) {
        let (store, roster) = (self.store, self.roster);
        if objects.is_empty() {
            return;
        }
        if self.options.dry_run {
            let mut steps = Steps::default();
            objects
                .iter()
                .for_each(|object| self.add_steps(object, &mut steps));
            self.report.unpoisoned().files_removed += steps.remove.len() + steps.forget.len();
            return;
        }
        store.sync(roster, Node::sync);

        let mut ledger = store.shared.ledger.unpoisoned();
        let overtaken = ledger.changes != self.expected.fetch_add(1, Relaxed);
        ledger.changes += 1;
        let mut steps = Steps::default();
        for mut object in objects {
            if overtaken {
                object.history = store.history(roster, object.history.key);
            }
            self.add_steps(&object, &mut steps);
        }
        let commit = |node: &dyn Node, file: FileName| match file.role {
            Role::Deleted => write_file(node, &file.to_string(), &[]),
            _ => commit_file(node, file),
        };
        store.on_each(roster, |node| files_on(&steps.commit, node), commit);
        store.sync(roster, Node::sync);
        store.remove(roster, &steps.remove);
        let forgotten = store.forget(roster, &steps.forget);
        drop(ledger);
        let removed = steps
            .remove
            .iter()
            .chain(steps.forget.iter().filter(|_| forgotten));
        let removed = removed.filter(|entry| roster.member(entry.node).writable().is_some());
        self.report.unpoisoned().files_removed += removed.count();
    }

    fn add_steps(&self, object: &Mended, steps: &mut Steps) {
        let (roster, history) = (self.roster, &object.history);
        let on = |file: FileName| move |node: NodeId| Entry { file, node };
        if history.current(roster) != object.current {
            // Another thread has replaced or deleted the object, so the new shards are of no use.
            if let Some(old) = object.current {
                let staged = history.file(old.version, Role::Staged);
                steps
                    .remove
                    .extend(object.rebuilt.iter().copied().map(on(staged)));
            }
            return;
        }
        let targets = Vec::from_iter(self.targets().map(|member| member.id));
        let everywhere = targets.len() == roster.members.len();
        if everywhere {
            let abandoned = history.undecided(roster).flatten();
            (steps.forget)
                .extend(abandoned.filter(|e| !self.store.is_being_written(e.file.version)));
        }
        let Some(Current { version, deleted }) = object.current else {
            return;
        };
        let committed = history.file(version, if deleted { Role::Deleted } else { Role::Shard });
        let needs_commit = |&node: &NodeId| {
            let renames = roster.member(node).kind() != NodeKind::Bucket;
            let due = deleted || object.nodes.contains(&node);
            (due && !history.is_committed_on(node, version))
                || (renames && object.rebuilt.contains(&node))
        };
        let commits = Vec::from_iter(targets.iter().copied().filter(needs_commit));
        steps
            .commit
            .extend(commits.iter().copied().map(on(committed)));
        // A node gives up an older version only when it can itself say that there is a newer one.
        let knows =
            |node: NodeId| commits.contains(&node) || history.is_committed_on(node, version);
        let staged = history.file(version, Role::Staged);
        let spare = |e: &&Entry| e.file == staged && deleted && commits.contains(&e.node);
        let useless = history
            .superseded_by(version)
            .chain(history.entries.iter().filter(spare));
        let removable =
            |e: &&Entry| object.recoverable && targets.contains(&e.node) && knows(e.node);
        steps.remove.extend(useless.filter(removable));
        if deleted && everywhere {
            steps
                .forget
                .extend(targets.iter().copied().map(on(committed)));
        }
    }
}
