//! The part of a repair that concerns whole nodes: markers, matrices and old copies.

use std::sync::Arc;

use super::plans::{Plans, take_cheapest};
use super::{RepairOptions, RepairReport};
use crate::code::{NodeId, rank};
use crate::node::Node;
use crate::store::catalog::{Catalog, Entry};
use crate::store::places::Origin;
use crate::store::probe::MARKER_DRAFT;
use crate::store::roster::{Member, Roster};
use crate::store::{NodeState, Result, Store};
use crate::sync::Unpoisoned;

pub(super) struct Ready {
    pub roster: Roster,
    pub catalog: Catalog,
    pub targets: Vec<NodeId>,
    pub plans: Plans,
    pub report: RepairReport,
    /// The ledger's count of changes that the catalog is true for.
    pub changes: u64,
}

impl Store {
    pub(super) fn prepare(&self, options: &RepairOptions) -> Result<Ready> {
        let mut ledger = self.shared.ledger.unpoisoned();
        let roster = match options.dry_run {
            true => self.survey()?,
            false => self.lock_nodes()?,
        };
        let catalog = self.catalog(&roster, None);
        let has_objects = catalog.histories().any(|h| h.live(&roster).is_some());
        let blind = !has_objects && !roster.sees_every_write() && options.nodes.is_empty();
        if blind || roster.readable().next().is_none() {
            return Err(roster.too_few(None));
        }
        let mut ready = Ready {
            targets: self.choose_targets(&roster, options, has_objects),
            roster,
            catalog,
            plans: Plans::default(),
            report: RepairReport::default(),
            changes: ledger.changes,
        };
        for &node in &ready.targets {
            let member = &mut ready.roster.members[node.index()];
            if member.state != NodeState::Online {
                ready.report.nodes.entry(node).or_default().marked = true;
                if !options.dry_run {
                    self.lock(member)?;
                }
            }
        }
        let redrawn = ready.redraw(has_objects)?;
        if options.dry_run {
            return Ok(ready);
        }
        ledger.changes += 1;
        ready.changes = ledger.changes;
        let redrawn = redrawn.into_iter().map(|node| (node, ready.changes));
        ledger.redrawn.extend(redrawn);
        let is_blank = |node: &NodeId| ready.roster.member(*node).state == NodeState::Missing;
        let blank = Vec::from_iter(ready.targets.iter().copied().filter(is_blank));
        // Every node at hand learns of a new Q before any shard has it.
        self.refresh_markers(&mut ready.roster, |_| false);
        let roster = &ready.roster;
        (ready.report.nodes).retain(|&node, _| roster.member(node).writable().is_some());
        self.take_stock(&mut ready, blank);
        self.catch_up(&mut ready);
        Ok(ready)
    }

    /// Makes sure that the catalog has all the files of the targets, and that they are durable.
    fn take_stock(&self, ready: &mut Ready, mut blank: Vec<NodeId>) {
        let roster = &ready.roster;
        // A node passes for blank if no file on it has metadata, which tombstones never do.
        let count = blank.len();
        blank.retain(|&node| roster.member(node).write(|node| node.list("")) == Some(Vec::new()));
        if blank.len() < count {
            ready.catalog = self.catalog(roster, None);
        }
        let tidy = |node: &(dyn Node + 'static)| {
            node.remove(MARKER_DRAFT)?;
            // What a killed process wrote may be in memory only, and look whole all the same.
            match self.shared.options.sync {
                true => node.sync_all(),
                false => Ok(()),
            }
        };
        let used = ready.targets.iter().filter(|node| !blank.contains(node));
        let workers = &self.shared.workers;
        workers.wait_for(used, |&node| roster.member(node).write(tidy));
    }

    fn choose_targets(
        &self,
        roster: &Roster,
        options: &RepairOptions,
        has_objects: bool,
    ) -> Vec<NodeId> {
        let matrices = roster
            .readable()
            .map(|member| roster.code().matrix(member.id));
        let vectors = Vec::from_iter(matrices.flat_map(|matrix| matrix.columns()));
        // With too little left to rebuild from, the nodes' places are kept free for their return.
        let can_rebuild = !has_objects || rank(&vectors) == self.layout().file_packets();
        let is_target = |member: &&Member| match (member.state, &member.place) {
            _ if !options.covers(member.id) => false,
            (NodeState::Missing, Some((place, _))) => {
                let inside = self.shared.places[*place].origin == Origin::Inside;
                options.nodes.contains(&member.id) || (inside && can_rebuild)
            }
            _ => member.readable().is_some(),
        };
        roster
            .members
            .iter()
            .filter(is_target)
            .map(|m| m.id)
            .collect()
    }

    /// Clears old copies of nodes of the versions that the store has forgotten, and only then
    /// raises their floors, which are the evidence.
    fn catch_up(&self, ready: &mut Ready) {
        let (roster, targets) = (&ready.roster, &ready.targets);
        let any_behind = targets.iter().any(|&node| roster.is_behind(node));
        if !any_behind || roster.readable().count() < roster.members.len() {
            return;
        }
        let mut ghosts: Vec<Entry> = Vec::new();
        for history in ready.catalog.histories() {
            ghosts.extend(history.ghosts(roster).filter(|e| targets.contains(&e.node)));
        }
        self.remove(roster, &ghosts);
        self.sync(roster, Node::sync);
        self.refresh_markers(&mut ready.roster, |node| targets.contains(&node));
        ready.report.files_removed += ghosts.len();
        ready.catalog = self.catalog(&ready.roster, None);
    }
}

impl Ready {
    /// Plans the nodes that start from nothing, and those that break the rule that any k decode.
    /// Returns the nodes whose Q changed, which with exact repair is none.
    fn redraw(&mut self, has_objects: bool) -> Result<Vec<NodeId>> {
        let roster = &self.roster;
        let mut code = roster.code().clone();
        let weak = code.weak_nodes();
        let is_empty = |node: NodeId| has_objects && !self.catalog.has_files_on(node);
        let mut pending = self.targets.clone();
        pending.retain(|&node| {
            (is_empty(node) || weak.contains(&node)) && !roster.member(node).has_failed()
        });
        // An old copy of a node has shards with its old Q, and cannot take part in the plan.
        let is_current = |member: &Member| {
            let own = member.marker.as_ref().and_then(|marker| marker.code());
            own.is_none_or(|own| own.matrix(member.id) == roster.code().matrix(member.id))
        };
        let can_help = |m: &&Member| !pending.contains(&m.id) && !is_empty(m.id) && is_current(m);
        let mut helpers = Vec::from_iter(roster.readable().filter(can_help).map(|m| m.id));
        let mut redrawn = Vec::new();
        loop {
            helpers.sort_by_key(|&node| roster.member(node).distance());
            let plan = |node| code.plan_repair(node, &helpers).ok().map(Arc::new);
            let Some((node, Some(plan))) = take_cheapest(&code, &mut pending, plan) else {
                break;
            };
            if plan.matrix() != code.matrix(node) {
                redrawn.push(node);
            }
            code.record(&plan)?;
            self.plans
                .get_or(node, helpers.clone(), |_| Some(Arc::unwrap_or_clone(plan)));
            helpers.push(node);
        }
        self.roster.set_code(code);
        Ok(redrawn)
    }
}
