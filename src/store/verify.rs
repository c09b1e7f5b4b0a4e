//! Checking a store without changing it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::catalog::History;
use super::inspect::Inspector;
use super::roster::{Member, Roster};
use super::shards::Traffic;
use super::{NodeState, NodeStatus, ObjectHealth, ProblemKind, Result, Store, checked_name};
use crate::code::NodeId;
use crate::shard::Key;
use crate::sync::Unpoisoned;

/// What [`Store::verify`] looks at. By default, every byte of every object.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct VerifyOptions {
    names: Vec<Vec<u8>>,
    quick: bool,
}

impl VerifyOptions {
    /// Everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only this object, and any others named by further calls.
    pub fn object(mut self, name: impl AsRef<[u8]>) -> Self {
        self.names.push(name.as_ref().to_vec());
        self
    }

    /// Reads metadata and file sizes only, and so misses damage inside packets.
    pub fn quick(mut self, quick: bool) -> Self {
        self.quick = quick;
        self
    }
}

/// One node, and the number of objects that have each kind of [problem](ProblemKind) on it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeHealth {
    /// The node as a whole.
    pub status: NodeStatus,
    /// Objects that it has no shard of.
    pub missing: usize,
    /// Objects of which it has an outdated shard, deleted ones included.
    pub stale: usize,
    /// Objects whose shard is damaged.
    pub damaged: usize,
    /// Objects whose shard is staged but not committed.
    pub uncommitted: usize,
}

impl NodeHealth {
    /// Whether it is online and nothing on it is wrong.
    pub fn is_healthy(&self) -> bool {
        self.status.state == NodeState::Online
            && self.missing + self.stale + self.damaged + self.uncommitted == 0
    }
}

/// What [`Store::verify`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// Every node, in order.
    pub nodes: Vec<NodeHealth>,
    /// The objects with a problem, by name.
    pub objects: Vec<ObjectHealth>,
    /// Objects looked at.
    pub objects_checked: usize,
    /// The size of their contents.
    pub content_bytes: u64,
    /// Bytes read from the nodes' storage.
    pub bytes_read: u64,
    /// Everything survives the loss of any this many more nodes. `None` if something is lost
    /// already, or if too few nodes are at hand to tell.
    pub bearable_losses: Option<usize>,
    /// Files of old or abandoned versions. They cost only space, and a repair removes them.
    pub leftover_files: usize,
    /// Anything else that a person should know.
    pub notes: Vec<String>,
}

impl Health {
    /// Whether the store has all its redundancy.
    pub fn is_healthy(&self) -> bool {
        self.objects.is_empty() && self.nodes.iter().all(NodeHealth::is_healthy)
    }

    /// Whether everything can be read from the nodes at hand.
    pub fn is_recoverable(&self) -> bool {
        self.bearable_losses.is_some()
    }

    fn add(&mut self, object: ObjectHealth) {
        self.objects_checked += 1;
        self.bearable_losses = self.bearable_losses.min(object.bearable_losses);
        for problem in &object.problems {
            let node = &mut self.nodes[problem.node.index()];
            match problem.kind {
                ProblemKind::Missing => node.missing += 1,
                ProblemKind::Stale => node.stale += 1,
                ProblemKind::Damaged => node.damaged += 1,
                ProblemKind::Uncommitted => node.uncommitted += 1,
                ProblemKind::Unavailable => {}
            }
        }
        if !object.problems.is_empty() {
            self.objects.push(object);
        }
    }

    /// Counts the files of an object that are not those of its live version.
    fn add_remains(&mut self, roster: &Roster, history: &History) {
        let mut stale: BTreeSet<NodeId> = history.ghosts(roster).map(|e| e.node).collect();
        self.leftover_files += history.undecided(roster).flatten().count();
        if let Some(current) = history.current(roster) {
            self.leftover_files += history.superseded_by(current.version).count();
            let missed = |&node: &NodeId| history.is_stale_on(node, current.version);
            stale.extend(
                roster
                    .layout
                    .nodes()
                    .filter(|n| current.deleted && missed(n)),
            );
        }
        for node in stale {
            self.nodes[node.index()].stale += 1;
        }
    }
}

impl Store {
    /// Checks the nodes and their shards, in parallel and on the far side of ssh nodes. It writes
    /// nothing. Damage is in the result, not an error.
    pub fn verify(&self, options: &VerifyOptions) -> Result<Health> {
        let roster = self.survey()?;
        // Looking a name up lists a share of the store, which for many names is quadratic.
        let listed = (options.names.len() > 64).then(|| self.catalog(&roster, None));
        let mut named = Vec::new();
        for name in &options.names {
            let name = checked_name(name)?;
            let history = match &listed {
                Some(catalog) => catalog.history(Key::of(&name)),
                None => self.history(&roster, Key::of(&name)),
            };
            if history.live(&roster).is_none() {
                return Err(roster.not_found(name, false));
            }
            named.push(history);
        }
        let catalog = named.is_empty().then(|| self.catalog(&roster, None));
        let histories = catalog.iter().flat_map(|c| c.histories()).chain(named);

        let inspector = Inspector::new(self, &roster);
        let traffic = Arc::new(Traffic::default());
        let health = Mutex::new(self.empty_health(&roster));
        self.for_each(histories, |history| {
            let found = self.locate(&roster, history, &traffic)?;
            let (history, set) = (&found.history, found.set.as_ref());
            let inspect = |version| inspector.inspect(history, version, set, |_, _| !options.quick);
            let inspection = found.version.map(inspect).transpose()?;
            let mut health = health.unpoisoned();
            health.add_remains(&roster, history);
            health.content_bytes += set.map_or(0, |set| set.manifest.length);
            inspection.into_iter().for_each(|i| health.add(i.health));
            drop(health);
            self.advance(0)
        })?;

        let mut health = health.into_inner().unwrap_or_else(|e| e.into_inner());
        health
            .objects
            .sort_by(|a, b| (&a.name, &a.key).cmp(&(&b.name, &b.key)));
        health.bytes_read = traffic.read.load(Relaxed);
        for (node, member) in health.nodes.iter_mut().zip(&roster.members) {
            node.status = member.status();
        }
        if health.objects_checked == 0 {
            let spare = roster.readable().count().saturating_sub(self.layout().k());
            health.bearable_losses = Some(spare);
        }
        if !roster.sees_every_write() && options.names.is_empty() {
            health.bearable_losses = None;
        }
        for node in roster.code().weak_nodes() {
            health.nodes[node.index()].stale = health.objects_checked;
            health.notes.push(format!(
                "node {node} was rebuilt unaware of another repair, so not every {} nodes decode; \
                 `repair` gives it a new matrix",
                self.layout().k()
            ));
        }
        Ok(health)
    }

    fn empty_health(&self, roster: &Roster) -> Health {
        let node = |member: &Member| NodeHealth {
            status: member.status(),
            missing: 0,
            stale: 0,
            damaged: 0,
            uncommitted: 0,
        };
        Health {
            nodes: roster.members.iter().map(node).collect(),
            objects: Vec::new(),
            objects_checked: 0,
            content_bytes: 0,
            bytes_read: 0,
            bearable_losses: Some(self.layout().n() - self.layout().k()),
            leftover_files: 0,
            notes: roster.strays.clone(),
        }
    }
}
