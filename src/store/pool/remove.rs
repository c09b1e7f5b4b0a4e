//! Removing nodes: say so in the roster, move their shards to the others, and then drop them.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::job::{MoveJob, has_older_writes};
use super::limits::{check_fits, homes_of, in_words, layouts_in_use, most_max_away};
use super::loads::{Loads, Move, total_bytes};
use super::members::edit_config;
use super::options::{MoveOptions, MoveReport};
use crate::code::NodeId;
use crate::shard::{ExtentId, FileName, Placement, Roster, ShardNumber, Tenure};
use crate::store::catalog::{Session, View};
use crate::store::cluster::{Cluster, Member, most_in_zone};
use crate::store::error::{Error, Result, check_nodes};
use crate::store::repair::{RepairOptions, repair};
use crate::store::status::NodeState;
use crate::store::write::Writing;

/// How often the moves are planned anew, for the extents that writers and failures have left.
const MOST_PASSES: usize = 4;

pub(in crate::store) fn remove(
    writing: &Writing,
    nodes: &[NodeId],
    options: &MoveOptions,
) -> Result<MoveReport> {
    if nodes.is_empty() {
        return Err(Error::invalid("no node was given"));
    }
    let mut job = MoveJob::new(writing, options);
    // What can be refused is refused before anything is written, and without the lock.
    let forecast = job.reading()?.look_up(|view| {
        let roster = without(view, nodes, Member::takes_writes)?;
        Plan::make(view, &roster, nodes, &BTreeSet::new())
    })?;
    forecast.check_room(nodes)?;
    if options.dry_run {
        return job.forecast(forecast.moves.len() as u64, total_bytes(&forecast.moves));
    }
    drop(forecast);

    job.mark_leaving(nodes)?;
    // Writes that began earlier may still give them shards, so those come between two rounds.
    job.empty(nodes)?;
    if !job.is_out_of_time() && job.wait_for_older_writes()? {
        job.empty(nodes)?;
    }
    let left = job.plan_removal(nodes)?;
    job.report.bytes_left = total_bytes(&left.moves) + left.lacking_bytes;
    if let Err(error) = left.check_room(nodes) {
        job.report.notes.push(error.to_string());
    }
    if job.report.bytes_left == 0 && job.unreadable.is_empty() {
        job.delete_old_shards(nodes)?;
    }
    job.report.is_finished = job.drop_empty(nodes)?;
    if job.report.is_finished
        && (writing.catalog.nodes.layout().redraws() || !job.has_full_redundancy()?)
    {
        // Writes that missed some node left gaps, and the next loss should find none.
        let repaired = repair(writing, &RepairOptions::new().quick(true))?;
        job.report.bytes_written += repaired.bytes_written;
        job.report.notes.extend(repaired.notes);
    }
    job.finish()
}

/// The roster in which `nodes` are on their way out. One that `is_live` stays a member until it is empty.
fn without(view: &View, nodes: &[NodeId], is_live: impl Fn(&Member) -> bool) -> Result<Roster> {
    let mut roster = Roster::clone(&view.cluster.roster);
    let never_issued = nodes
        .iter()
        .copied()
        .filter(|node| node.number() > roster.issued);
    check_nodes(&roster, &Vec::from_iter(never_issued))?;
    for &node in nodes {
        if let Some(enrolment) = roster.get_mut(node) {
            enrolment.tenure = if is_live(view.cluster.member(node)) {
                Tenure::Leaving
            } else {
                Tenure::Retired
            };
        }
    }
    let layouts = layouts_in_use(view)?;
    let homes = roster.homes.take();
    for &layout in &layouts {
        check_fits(&roster, layout)?;
    }
    if let Some(homes) = homes {
        roster.homes = Some(with_spares(view, &roster, homes)?);
    }
    roster.max_away = roster.max_away.min(most_max_away(&roster, &layouts));
    Ok(roster)
}

/// Puts a spare in the place of each of the `homes` that does not stay: the one that has most room.
fn with_spares(view: &View, roster: &Roster, mut homes: Placement) -> Result<Placement> {
    let loads = Loads::new(view, roster);
    for leaving in homes.sorted_nodes() {
        if roster.is_staying(leaving) {
            continue;
        }
        let fits = |&node: &NodeId| {
            let in_zone = loads.in_zone_of(node, &homes, |other| roster.is_staying(other));
            !homes.has(node) && in_zone < most_in_zone(homes.layout())
        };
        let spares = loads.before.all().iter().map(|room| room.node).filter(fits);
        let Some(spare) = spares.min_by_key(|&node| (Reverse(loads.free[node]), node)) else {
            return Err(Error::invalid(format!(
                "under {} a spare must take the place of node {leaving}, and none is at hand; \
                 add one with `lrrc node add`",
                homes.layout()
            )));
        };
        homes = homes.moved(leaving, spare);
    }
    Ok(homes)
}

struct Plan {
    /// Those of the extents with the fewest shards at hand come first.
    moves: Vec<Move>,
    /// The size of the shards that no node has room for.
    lacking_bytes: u64,
}

impl Plan {
    fn make(
        view: &View,
        roster: &Roster,
        nodes: &[NodeId],
        skipped: &BTreeSet<ExtentId>,
    ) -> Result<Self> {
        let mut moves = Vec::new();
        for row in view.extents(None) {
            let (extent, record) = row?;
            let placement = roster.placement(&record);
            if nodes.iter().any(|&node| placement.has(node)) && !skipped.contains(&extent) {
                moves.push(Move::staying(extent, placement, record.length));
            }
        }
        // The longest go first, while there is still room for them.
        moves.sort_by_key(|planned| Reverse(planned.shard_bytes));
        let mut loads = Loads::new(view, roster);
        let mut lacking_bytes = 0;
        for planned in &mut moves {
            let old = planned.from.clone();
            for (number, from) in old.shards().filter(|(_, from)| nodes.contains(from)) {
                match choose_target(&loads, roster, planned, number, nodes) {
                    Some(to) => loads.shift(planned, from, to),
                    None => lacking_bytes += planned.shard_bytes,
                }
            }
        }
        moves.retain(|planned| planned.to != planned.from);
        moves.sort_by_cached_key(|planned| {
            let has_shards = |node: &&NodeId| view.cluster.member(**node).with_shards().is_some();
            let at_hand = planned.from.nodes().iter().filter(has_shards).count();
            let margin = at_hand.saturating_sub(planned.from.layout().k());
            (margin, planned.extent.version)
        });
        Ok(Self {
            moves,
            lacking_bytes,
        })
    }

    fn check_room(&self, nodes: &[NodeId]) -> Result<()> {
        if self.lacking_bytes == 0 {
            return Ok(());
        }
        let numbers = Vec::from_iter(nodes.iter().map(NodeId::to_string)).join(", ");
        let why = format!(
            "the other nodes at hand lack {} of room for the shards; add a node with `lrrc node add`, \
             or delete some objects",
            in_words(self.lacking_bytes)
        );
        Err(Error::full(format!("remove node {numbers}"), why))
    }
}

/// The node that is to take the shard `number` of an extent from one of the `leaving` nodes.
fn choose_target(
    loads: &Loads,
    roster: &Roster,
    planned: &Move,
    number: ShardNumber,
    leaving: &[NodeId],
) -> Option<NodeId> {
    let mut targets = loads.targets(planned, |node| !leaving.contains(&node));
    if let Some(homes) = homes_of(roster, planned.from.layout()) {
        let home = homes.node_of(number);
        if !planned.to.has(home) {
            return targets.find(|&node| node == home);
        }
    }
    // Each node gets a share by its room, so that all write at once and fill up together.
    targets.min_by_key(|&node| {
        let given = u128::from(loads.given[node] + planned.shard_bytes);
        (given << 60) / u128::from(loads.free[node] + loads.given[node]).max(1)
    })
}

/// The spares that `roster` puts in the place of homes whose shards cannot be read.
fn spares_for_dead_homes(cluster: &Cluster, roster: &Roster) -> Vec<NodeId> {
    let (Some(old_homes), Some(new_homes)) = (&cluster.roster.homes, &roster.homes) else {
        return Vec::new();
    };
    let mut spares = Vec::new();
    for (&old, &new) in old_homes.nodes().iter().zip(new_homes.nodes()) {
        if old != new && cluster.member(old).with_shards().is_none() {
            spares.push(new);
        }
    }
    spares
}

impl MoveJob<'_> {
    /// Commits the roster in which `nodes` take no more shards.
    fn mark_leaving(&mut self, nodes: &[NodeId]) -> Result<()> {
        let Writing { catalog, meter, .. } = self.writing;
        let mut session = Session::open_for_roster(catalog, meter)?;
        let view = session.view().clone();
        let roster =
            view.unless_overtaken(without(&view, nodes, |member| member.writable().is_some()))?;
        let newcomers = spares_for_dead_homes(&view.cluster, &roster);
        session.change_roster_if_other(roster, meter)?;
        drop(view);
        drop(session);
        if !newcomers.is_empty() {
            // It draws their matrices, without which their shards could only be made by decoding.
            let options = RepairOptions::new().quick(true).nodes(newcomers);
            repair(self.writing, &options)?;
        }
        Ok(())
    }

    fn empty(&mut self, nodes: &[NodeId]) -> Result<()> {
        for _ in 0..MOST_PASSES {
            let moves = self.plan_removal(nodes)?.moves;
            if moves.is_empty() || self.is_out_of_time() || self.move_all(&moves)? == 0 {
                break;
            }
        }
        Ok(())
    }

    fn plan_removal(&self, nodes: &[NodeId]) -> Result<Plan> {
        self.reading()?.look_up(|view| {
            let roster = &view.cluster.roster;
            // Another process may have called the removal off.
            let mut leaving = nodes.to_vec();
            leaving.retain(|&node| !roster.is_staying(node));
            Plan::make(view, roster, &leaving, &self.unreadable)
        })
    }

    /// A job that was cut off just after a commit has left the old shards. Only a member's can be deleted.
    fn delete_old_shards(&self, nodes: &[NodeId]) -> Result<()> {
        let cluster = self.reading()?.view().cluster;
        let has_shards = |&node: &NodeId| {
            let Some(node) = cluster.member(node).readable() else {
                return false;
            };
            let names = node.list("").unwrap_or_default();
            names.iter().any(|name| FileName::parse(name).is_some())
        };
        let holders = Vec::from_iter(nodes.iter().copied().filter(has_shards));
        if !holders.is_empty() {
            let options = RepairOptions::new().quick(true).nodes(holders);
            repair(self.writing, &options)?;
        }
        Ok(())
    }

    /// Drops those of `nodes` that no extent names, one at a time. Returns whether all have gone.
    fn drop_empty(&mut self, nodes: &[NodeId]) -> Result<bool> {
        let Writing { catalog, meter, .. } = self.writing;
        let mut have_all_gone = true;
        for &node in nodes {
            let mut session = Session::open(catalog, meter)?;
            let old = Arc::clone(session.cluster());
            let mut roster = Roster::clone(&old.roster);
            let view = session.view();
            if roster.get(node).is_some()
                && (roster.is_staying(node)
                    || has_older_writes(view)
                    || view.unless_overtaken(is_named(view, node))?)
            {
                have_all_gone = false;
                continue;
            }
            roster.nodes.retain(|enrolment| enrolment.node != node);
            let member = old.member(node);
            let own_place = member.place_index();
            if member.state == NodeState::Retired && member.with_shards().is_none() {
                // Once it has been dropped, a job that is cut off could no longer tell its line.
                unlist(&old, own_place.as_slice())?;
            }
            session.change_roster_if_other(roster, meter)?;
            drop(old);
            self.release(session.cluster(), node, own_place)?;
        }
        Ok(have_all_gone)
    }

    /// Clears what is left of a node that has been dropped, and takes its location off the list.
    fn release(&mut self, cluster: &Cluster, node: NodeId, own_place: Option<usize>) -> Result<()> {
        let mut places = cluster.remains_of(node);
        for &place in &places {
            let location = cluster.nodes.places[place].node.location();
            self.report.notes.extend(match clear(cluster, place) {
                Ok(0) => None,
                Ok(files) => Some(format!(
                    "{location} still has {files} shards, which the store does not need"
                )),
                Err(error) => Some(format!(
                    "{location} still has files, which the store does not need: {error}"
                )),
            });
        }
        let is_taken = |place: &usize| {
            cluster
                .member_at(*place)
                .is_some_and(|member| member.readable().is_some())
        };
        places.extend(own_place.filter(|place| !is_taken(place)));
        unlist(cluster, &places)?;
        for place in places {
            cluster.nodes.forget(place);
        }
        Ok(())
    }
}

/// Removes the store's files from a place, and returns how many shards it keeps. Its marker goes
/// last, so that it is known for as long as it is listed.
fn clear(cluster: &Cluster, place: usize) -> Result<usize> {
    let outside = cluster.lock_outside(place)?;
    let shards = outside.clear().map_err(Error::io("clear it"))?;
    if shards == 0 {
        unlist(cluster, &[place])?;
        outside.remove_marker().map_err(Error::io("clear it"))?;
    }
    Ok(shards)
}

/// Takes `places` out of `lrrc.toml`.
fn unlist(cluster: &Cluster, places: &[usize]) -> Result<()> {
    let nodes = &cluster.nodes;
    let texts = Vec::from_iter(places.iter().map(|&place| &nodes.places[place].text));
    edit_config(nodes, |config| {
        config.nodes.retain(|text| !texts.contains(&text))
    })
}

/// Whether some extent has a shard on `node`.
fn is_named(view: &View, node: NodeId) -> Result<bool> {
    for row in view.extents(None) {
        let (_, record) = row?;
        if view.cluster.roster.placement(&record).has(node) {
            return Ok(true);
        }
    }
    Ok(false)
}
