//! Moving shards so that the most content fits, with as few moves as that takes.

use std::collections::BTreeSet;

use super::loads::{Loads, Move, total_bytes};
use super::options::{MoveOptions, MoveReport};
use super::run::Run;
use crate::code::NodeId;
use crate::shard::{ExtentId, PerNode};
use crate::store::catalog::View;
use crate::store::cluster::{Member, most_in_zone};
use crate::store::error::{Error, Result};
use crate::store::write::Writing;

/// How often the moves are planned anew, with the room that the nodes then report.
const MOST_PASSES: usize = 4;

pub(in crate::store) fn rebalance(writing: &Writing, options: &MoveOptions) -> Result<MoveReport> {
    let mut run = Run::new(writing, options);
    let plan_now = |run: &Run<'_>| run.reading()?.look_up(|view| plan(view, &run.unreadable));
    let mut moves = plan_now(&run)?;
    if writing.catalog.nodes.last_roster().homes.is_some() {
        let layout = writing.catalog.nodes.layout();
        let note = format!(
            "under {layout} all extents lie on the same {} nodes, and any others are spares",
            layout.n()
        );
        run.report.notes.push(note);
    }
    if options.dry_run {
        return run.foretell(moves.len() as u64, total_bytes(&moves));
    }
    let mut tried = BTreeSet::new();
    for _ in 0..MOST_PASSES {
        if moves.is_empty() || run.is_out_of_time() {
            break;
        }
        run.move_all(&moves)?;
        tried = moves.iter().map(starting_point).collect();
        moves = plan_now(&run)?;
    }
    // Beside steady writes each new plan finds something. Only a move that failed is work left undone.
    if !run.is_out_of_time() {
        moves.retain(|planned| tried.contains(&starting_point(planned)));
    }
    run.report.bytes_left = total_bytes(&moves);
    run.report.is_finished = moves.is_empty();
    run.finish()
}

fn starting_point(planned: &Move) -> (ExtentId, Vec<NodeId>) {
    (planned.extent, planned.from.nodes().to_vec())
}

fn plan(view: &View, skipped: &BTreeSet<ExtentId>) -> Result<Vec<Move>> {
    let (cluster, roster) = (&view.cluster, &view.cluster.roster);
    if roster.fixed_placement().is_some() {
        return Ok(Vec::new());
    }
    let away = cluster.takers().into_iter().filter(|m| !m.takes_writes());
    let away = Vec::from_iter(away.map(Member::status));
    if !away.is_empty() {
        return Err(Error::needs_all(away));
    }
    let mut moves = Vec::new();
    for row in view.extents(None) {
        let (extent, record) = row?;
        let placement = roster.placement(&record);
        // The others are for a removal or a conversion to move.
        let is_ours = placement.layout() == roster.layout
            && placement
                .nodes()
                .iter()
                .all(|&node| roster.is_staying(node));
        if is_ours && !record.lost && !skipped.contains(&extent) {
            moves.push(Move::staying(extent, placement, record.length));
        }
    }
    // The longest first, so that short ones make up the rest.
    moves.sort_by_key(|planned| u64::MAX - planned.shard_bytes);
    let mut loads = Loads::new(view, roster);
    let mut goal = Goal::new(&loads, view);
    moves
        .iter_mut()
        .for_each(|planned| thin_out_zones(&mut loads, planned));
    for planned in &mut moves {
        while let Some((from, to)) = goal.best_shift(&loads, planned) {
            loads.shift(planned, from, to);
        }
    }
    moves.retain(|planned| planned.to != planned.from);
    Ok(moves)
}

/// Moves shards out of each zone that has more of an extent than that can lose.
fn thin_out_zones(loads: &mut Loads, planned: &mut Move) {
    let mut holders = planned.from.nodes().to_vec();
    holders.sort_by_key(|&node| loads.free[node]);
    for from in holders {
        if loads.in_zone_of(from, &planned.to, |_| true) > most_in_zone(planned.to.layout()) {
            let targets = loads.targets(planned, |node| node != from);
            if let Some(to) = targets.max_by_key(|&node| loads.free[node]) {
                loads.shift(planned, from, to);
            }
        }
    }
}

enum Goal {
    /// That every position has this much room. A zone gives it `most_in_zone` times at most.
    Level {
        level: u64,
        most_in_zone: u64,
        wanted: u128,
        /// What the nodes of each zone give, by the number of the zone.
        gifts: Vec<u128>,
    },
    /// That each node holds this much, as it would if all had been there from the start. That spreads
    /// a rebuild over all, and is cheap while they are under half full.
    Shares(PerNode<u64>),
}

impl Goal {
    fn new(loads: &Loads, view: &View) -> Self {
        let (rooms, layout) = (&loads.before, view.cluster.layout());
        if rooms.all().iter().all(|room| room.used <= room.free) {
            let weights = Vec::from_iter(rooms.emptied().weights().into_iter().flatten());
            let all = weights
                .iter()
                .map(|(_, weight)| weight)
                .sum::<u128>()
                .max(1);
            let used = rooms
                .all()
                .iter()
                .map(|room| u128::from(room.used))
                .sum::<u128>();
            let share = |(node, weight): (NodeId, u128)| (node, (used * weight / all) as u64);
            return Self::Shares(weights.into_iter().map(share).collect());
        }
        let level = rooms.best_level();
        Self::Level {
            level,
            most_in_zone: most_in_zone(layout) as u64,
            wanted: layout.n() as u128 * u128::from(level),
            gifts: Vec::new(),
        }
    }

    /// Takes note of the moves so far. Returns whether they are enough.
    fn is_reached(&mut self, loads: &Loads) -> bool {
        let Self::Level {
            level,
            most_in_zone,
            wanted,
            gifts,
        } = self
        else {
            return false;
        };
        gifts.clear();
        gifts.resize(1 + loads.zones.values().len(), 0);
        for room in loads.before.all() {
            gifts[room.zone] += u128::from(loads.free[room.node].min(*level));
        }
        let most = u128::from(*most_in_zone) * u128::from(*level);
        gifts.iter().map(|&gift| gift.min(most)).sum::<u128>() >= *wanted
    }

    /// How many bytes nearer it comes by moving so many.
    fn gain(&self, loads: &Loads, (from, to): (NodeId, NodeId), bytes: u64) -> i128 {
        match self {
            Self::Shares(shares) => {
                let excess = |node: NodeId| i128::from(loads.used[node]) - i128::from(shares[node]);
                let nearer =
                    |node, change: i128| excess(node).abs() - (excess(node) + change).abs();
                (nearer(from, -i128::from(bytes)) + nearer(to, bytes.into())) / 2
            }
            Self::Level {
                level,
                most_in_zone,
                gifts,
                ..
            } => {
                let gift = |free: u64| i128::from(free.min(*level));
                let freed = gift(loads.free[from].saturating_add(bytes)) - gift(loads.free[from]);
                let taken = gift(loads.free[to].saturating_sub(bytes)) - gift(loads.free[to]);
                let most = i128::from(*most_in_zone) * i128::from(*level);
                let in_zone = |node: NodeId, change: i128| {
                    let before = gifts[loads.zones[node]] as i128;
                    (before + change).min(most) - before.min(most)
                };
                if loads.zones[from] == loads.zones[to] {
                    in_zone(from, freed + taken)
                } else {
                    in_zone(from, freed) + in_zone(to, taken)
                }
            }
        }
    }

    /// The shard of an extent that is most worth moving, and where to. Over half of its bytes must count.
    fn best_shift(&mut self, loads: &Loads, planned: &Move) -> Option<(NodeId, NodeId)> {
        if self.is_reached(loads) {
            return None;
        }
        let unmoved = planned
            .from
            .nodes()
            .iter()
            .copied()
            .filter(|&node| planned.to.has(node));
        let shifts = unmoved.flat_map(|from| {
            loads
                .targets(planned, move |node| node != from)
                .map(move |to| (from, to))
        });
        let gains = shifts.map(|shift| (self.gain(loads, shift, planned.shard_bytes), shift));
        let worthwhile = gains.filter(|(gain, _)| 2 * gain > i128::from(planned.shard_bytes));
        let best = worthwhile.max_by_key(|&(gain, (from, to))| {
            (gain, self.want(loads, to) - self.want(loads, from))
        });
        best.map(|(_, shift)| shift)
    }

    /// How much more a node should hold, for choosing between moves that gain the same.
    fn want(&self, loads: &Loads, node: NodeId) -> i128 {
        match self {
            Self::Shares(shares) => i128::from(shares[node]) - i128::from(loads.used[node]),
            Self::Level { .. } => loads.free[node].into(),
        }
    }
}
