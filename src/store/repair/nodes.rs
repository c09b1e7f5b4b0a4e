//! The part of a repair that concerns whole nodes: which to restore, their markers and matrices.

use std::sync::Arc;

use super::job::Job;
use super::plans::take_cheapest;
use crate::code::{Layout, NodeId, rank};
use crate::shard::{FileName, Marker, PerNode, ShardNumber};
use crate::store::catalog::{Head, Session, View, mark_diverged};
use crate::store::cluster::{Cluster, Member, Turn, read_header};
use crate::store::error::Result;
use crate::store::status::NodeState;

/// With more extents than this, a node is listed whole only if its first folder has no shard.
const MANY_EXTENTS: u64 = 10_000;
const FEW_FILES: usize = 64;

impl<'a> Job<'a> {
    /// Locks the nodes, and leaves each target marked and writable or else among the unfinished.
    pub fn mark_nodes(&self) -> Result<Session<'a>> {
        let turn = Turn::take(&self.catalog.nodes);
        let (mut cluster, head) = self.catalog.find_head(
            |nodes, roster| Cluster::locked(nodes, roster, &turn, Member::is_marked, self.meter),
            |cluster| self.catalog.read_for_writer(cluster),
        )?;
        mark_diverged(&mut cluster, head.diverged());
        let ruling = head.ruling(&cluster)?;
        let mut head = head.distrusting_unmarked(&cluster);
        let targets = self.choose_targets(&cluster, &head)?;
        let is_new =
            |member: &Member| targets.contains(&member.id) && member.state != NodeState::Online;
        let new_members = cluster.members.iter().filter(|member| is_new(member));
        let new = Vec::from_iter(new_members.map(|member| member.id));
        let is_missing = |&node: &NodeId| cluster.member(node).state == NodeState::Missing;
        let blank = Vec::from_iter(new.iter().copied().filter(is_missing));
        for &node in &blank {
            if let Some((_, node)) = &cluster.member(node).place {
                cluster.copy_access_to(&**node);
            }
        }
        cluster.lock(&turn, is_new, self.meter)?;
        cluster.try_out(&blank);

        self.redraw(&mut cluster, &head, &targets)?;
        let lacked_marker = |&node: &NodeId| cluster.member(node).marker.is_none();
        let unmarked = Vec::from_iter(new.iter().copied().filter(lacked_marker));
        // Every node at hand learns of a new Q before any shard has it.
        cluster.mark(|cluster, member| marker(cluster, member, &head, new.contains(&member.id)));
        for node in unmarked {
            if cluster.member(node).writable().is_some() {
                self.tally().node(node).marked = true;
            }
        }
        if !blank.is_empty() {
            // A node passes for blank if no shard on it has metadata, and may have other files.
            head = self
                .catalog
                .read_for_writer(&cluster)?
                .abiding_by(&cluster, &ruling)?;
        }
        let holds_nothing = |node: &NodeId| head.holding(*node).files.is_empty();
        self.tally().blank = blank.into_iter().filter(holds_nothing).collect();
        self.tally().ruling = ruling;
        self.tally().targets = targets;
        self.drop_failed_targets(&cluster, &[]);
        Ok(Session::new(self.catalog, turn, cluster, head))
    }

    /// Chooses the targets and matrices as [`mark_nodes`](Self::mark_nodes) would, for a dry run,
    /// which touches nothing.
    pub fn forecast_nodes(&self) -> Result<View> {
        let read = |cluster: &Cluster| self.catalog.read_for_writer(cluster);
        let (mut cluster, head) = self.catalog.find_head(Cluster::survey, read)?;
        mark_diverged(&mut cluster, head.diverged());
        let targets = self.choose_targets(&cluster, &head)?;
        self.redraw(&mut cluster, &head, &targets)?;
        let mut tally = self.tally();
        for &node in &targets {
            if cluster.member(node).marker.is_none() {
                tally.node(node).marked = true;
            }
        }
        tally.targets = targets;
        Ok(self.catalog.join(cluster, head))
    }

    fn choose_targets(&self, cluster: &Cluster, head: &Head) -> Result<Vec<NodeId>> {
        let layout = cluster.layout();
        let options = self.options;
        if head.is_lost() && !options.rebuild_catalog {
            return Err(cluster.catalog_lost());
        }
        let has_content = head.commit().extents > 0 || head.is_lost();
        let at_hand = cluster.readable().count();
        // So few nodes may have missed every write, and cannot tell that the store is empty.
        let may_miss_content =
            !has_content && at_hand <= cluster.max_away() && options.nodes.is_empty();
        if may_miss_content || at_hand == 0 {
            return Err(cluster.too_few(None));
        }
        let spans_all = || {
            let matrices = cluster
                .readable()
                .map(|member| cluster.code().matrix(member.id));
            let vectors = Vec::from_iter(matrices.flat_map(|matrix| matrix.columns()));
            rank(&vectors) == layout.file_packets()
        };
        // With too little left to rebuild from, the nodes' places are kept free for their return.
        let can_rebuild = !has_content
            || at_hand >= cluster.roster.least_k()
            || (!cluster.roster.is_pool && spans_all());
        let nodes = &cluster.nodes;
        let mut targets = Vec::new();
        for member in cluster.enrolled() {
            let is_named = options.nodes.contains(&member.id);
            let is_target = match (member.state, &member.place) {
                (NodeState::Missing, Some((place, _))) => {
                    is_named
                        || (can_rebuild
                            && nodes.places[*place].is_lost_if_blank(nodes.options.nodes))
                }
                (NodeState::Diverged, _) => is_named,
                _ => member.readable().is_some(),
            };
            let is_covered = options.covers(member.id);
            if is_covered && is_target {
                targets.push(member.id);
            } else if member.state == NodeState::Excluded {
                continue;
            } else if is_covered {
                self.tally().unfinished.insert(member.id, member.status());
            } else if member.state != NodeState::Online {
                self.tally().report.others.push(member.status());
            }
        }
        Ok(targets)
    }

    /// Draws new matrices for the targets that start from nothing, and for those that break the rule
    /// that any k nodes decode.
    fn redraw(&self, cluster: &mut Cluster, head: &Head, targets: &[NodeId]) -> Result<()> {
        // Elsewhere the matrices never change, and belong to no node.
        let Some(homes) = cluster.roster.fixed_placement().cloned() else {
            return Ok(());
        };
        // The codec knows each of these nodes by the number of its shards.
        let holder = |number: NodeId| cluster.member(homes.node_of(ShardNumber(number)));
        let numbers = || cluster.layout().nodes();
        let mut code = cluster.code().clone();
        let workers = &cluster.nodes.workers;
        let empty = workers.ask(numbers(), |number| (number, is_empty(holder(number), head)));
        let empty = PerNode::from_iter(empty);
        let weak = code.weak_nodes();
        // A spare is empty until it is given the shards of a node that is leaving. A new matrix would
        // make those stale.
        let is_held_elsewhere = |number: NodeId| {
            let mut others = cluster.readable().filter(|member| !homes.has(member.id));
            others.any(|member| shard_number_on(member, cluster.layout()) == Some(number))
        };
        let needs_new_matrix = |&number: &NodeId| {
            let member = holder(number);
            let starts_from_nothing = || empty[number] && !is_held_elsewhere(number);
            targets.contains(&member.id)
                && (starts_from_nothing() || weak.contains(&number))
                && !member.has_failed()
        };
        let mut pending = Vec::from_iter(numbers().filter(needs_new_matrix));
        // An old copy of a node has shards with its old Q, and cannot take part in the plan.
        let is_current = |number: NodeId| {
            let marker = holder(number).marker.as_ref();
            let own = marker.and_then(|marker| marker.code(cluster.layout()));
            own.is_none_or(|own| own.matrix(number) == cluster.code().matrix(number))
        };
        let can_help = |&number: &NodeId| {
            holder(number).readable().is_some()
                && !pending.contains(&number)
                && !empty[number]
                && is_current(number)
        };
        let mut helpers = Vec::from_iter(numbers().filter(can_help));
        loop {
            helpers.sort_by_key(|&number| (holder(number).distance_rank(), number));
            let plan = |node| code.plan_repair(node, &helpers).ok().map(Arc::new);
            let Some((node, Some(plan))) = take_cheapest(&code, &mut pending, plan) else {
                break;
            };
            code.record(&plan)?;
            self.plans.get_or(&code, node, helpers.clone(), |_| {
                Some(Arc::unwrap_or_clone(plan))
            });
            helpers.push(node);
        }
        cluster.set_code(code);
        Ok(())
    }
}

/// The number of a node's shards of `layout`, by the first that is found among a few of its files.
fn shard_number_on(member: &Member, layout: Layout) -> Option<NodeId> {
    let node = member.readable()?;
    let mut names = node.list("").ok()?;
    names.retain(|name| FileName::parse(name).is_some());
    let header_of = |name: &String| read_header(&*node.open(name).ok()?).header.ok();
    let mut headers = names.iter().take(FEW_FILES).filter_map(header_of);
    let found = headers.find(|header| header.manifest.layout == layout);
    found.map(|header| header.number.0)
}

/// Whether a node has no shard, in a store that has some.
fn is_empty(member: &Member, head: &Head) -> bool {
    let extents = head.commit().extents;
    let Some(node) = member.readable() else {
        return extents > 0;
    };
    let has_no_shard = |prefix: &str| match node.list(prefix) {
        Ok(names) => !names.iter().any(|name| FileName::parse(name).is_some()),
        // One that cannot be listed is not thereby empty.
        Err(_) => false,
    };
    extents > 0 && (extents <= MANY_EXTENTS || has_no_shard("01")) && has_no_shard("")
}

/// The marker that a locked node should have for now. One that `is_new` to the store's history is
/// unconfirmed until it has the catalog.
fn marker(cluster: &Cluster, member: &Member, head: &Head, is_new: bool) -> Option<Marker> {
    let fresh = cluster.marker_for(member.id);
    match (&member.marker, member.state) {
        (_, NodeState::Diverged) if !is_new => None,
        (Some(own), NodeState::Online | NodeState::Unconfirmed) => Some(Marker {
            codes: fresh.codes,
            ..own.clone()
        }),
        (_, NodeState::Unmarked) if head.is_witness(member.id) => {
            Some(head.marker_for_witness(cluster, member.id))
        }
        _ => Some(Marker {
            confirmed: false,
            ..fresh
        }),
    }
}
