//! Moving shards so that the most content fits, with as few moves as that takes.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::job::MoveJob;
use super::loads::{Loads, Move, total_bytes};
use super::options::{MoveOptions, MoveReport};
use crate::code::NodeId;
use crate::shard::{ExtentId, PerNode};
use crate::store::catalog::View;
use crate::store::cluster::{Member, most_in_zone};
use crate::store::error::{Error, Result};
use crate::store::write::Writing;

/// How often the moves are planned anew, with the room that the nodes then report.
const MOST_PASSES: usize = 4;

pub(in crate::store) fn rebalance(writing: &Writing, options: &MoveOptions) -> Result<MoveReport> {
    let mut job = MoveJob::new(writing, options);
    let plan_now = |job: &MoveJob<'_>| job.reading()?.look_up(|view| plan(view, &job.unreadable));
    let mut moves = plan_now(&job)?;
    if writing.catalog.nodes.last_roster().homes.is_some() {
        let layout = writing.catalog.nodes.layout();
        let note = format!(
            "under {layout} all extents lie on the same {} nodes, and any others are spares",
            layout.n()
        );
        job.report.notes.push(note);
    }
    if options.dry_run {
        return job.forecast(moves.len() as u64, total_bytes(&moves));
    }
    let mut tried = BTreeSet::new();
    for _ in 0..MOST_PASSES {
        if moves.is_empty() || job.is_out_of_time() {
            break;
        }
        job.move_all(&moves)?;
        tried = moves.iter().map(starting_point).collect();
        moves = plan_now(&job)?;
    }
    // Beside steady writes each new plan finds something. Only a move that failed is work left undone.
    if !job.is_out_of_time() {
        moves.retain(|planned| tried.contains(&starting_point(planned)));
    }
    job.report.bytes_left = total_bytes(&moves);
    job.report.is_finished = moves.is_empty();
    job.finish()
}

fn starting_point(planned: &Move) -> (ExtentId, Vec<NodeId>) {
    (planned.extent, planned.from.nodes().to_vec())
}

fn plan(view: &View, skipped: &BTreeSet<ExtentId>) -> Result<Vec<Move>> {
    let cluster = &view.cluster;
    let roster = &cluster.roster;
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
    moves.sort_by_key(|planned| Reverse(planned.shard_bytes));
    let mut loads = Loads::new(view, roster);
    let mut goal = Goal::new(&loads, view);
    for planned in &mut moves {
        thin_out_zones(&mut loads, planned);
    }
    for planned in &mut moves {
        while let Some(Shift { from, to }) = goal.best_shift(&loads, planned) {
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

/// The move of one shard.
#[derive(Clone, Copy)]
struct Shift {
    from: NodeId,
    to: NodeId,
}

enum Goal {
    /// That each of an extent's positions has as much room as it can.
    Room(RoomGoal),
    /// That each node holds this much, as it would if all had been there from the start. That spreads
    /// a rebuild over all, and is cheap while they are under half full.
    Shares(PerNode<u64>),
}

impl Goal {
    fn new(loads: &Loads, view: &View) -> Self {
        let rooms = &loads.before;
        if rooms.all().iter().all(|room| room.used <= room.free) {
            let weights = Vec::from_iter(rooms.emptied().weights().into_iter().flatten());
            let total_weight = weights
                .iter()
                .map(|(_, weight)| weight)
                .sum::<u128>()
                .max(1);
            let used = rooms.total_used();
            let share =
                |(node, weight): (NodeId, u128)| (node, (used * weight / total_weight) as u64);
            return Self::Shares(weights.into_iter().map(share).collect());
        }
        let layout = view.cluster.layout();
        let per_position = rooms.best_room_per_position();
        Self::Room(RoomGoal {
            per_position,
            zone_limit: most_in_zone(layout) as u128 * u128::from(per_position),
            total: layout.n() as u128 * u128::from(per_position),
            zone_rooms: Vec::new(),
        })
    }

    /// How many bytes nearer the goal comes by a `shift` of so many `bytes`.
    fn gain(&self, loads: &Loads, shift: Shift, bytes: u64) -> i128 {
        match self {
            Self::Room(goal) => goal.gain(loads, shift, bytes),
            Self::Shares(shares) => {
                let excess = |node: NodeId| i128::from(loads.used[node]) - i128::from(shares[node]);
                let nearer =
                    |node, change: i128| excess(node).abs() - (excess(node) + change).abs();
                (nearer(shift.from, -i128::from(bytes)) + nearer(shift.to, bytes.into())) / 2
            }
        }
    }

    /// The shard of an extent that is most worth moving, and where to. Over half of its bytes must count.
    fn best_shift(&mut self, loads: &Loads, planned: &Move) -> Option<Shift> {
        if let Self::Room(goal) = self {
            goal.recount(loads);
            if goal.is_reached() {
                return None;
            }
        }
        let holders = planned.from.nodes().iter().copied();
        let unmoved = holders.filter(|&node| planned.to.has(node));
        let shifts = unmoved.flat_map(|from| {
            let targets = loads.targets(planned, move |node| node != from);
            targets.map(move |to| Shift { from, to })
        });
        let gains = shifts.map(|shift| (self.gain(loads, shift, planned.shard_bytes), shift));
        let worthwhile = gains.filter(|(gain, _)| 2 * gain > i128::from(planned.shard_bytes));
        let best = worthwhile.max_by_key(|&(gain, Shift { from, to })| {
            (gain, self.want(loads, to) - self.want(loads, from))
        });
        best.map(|(_, shift)| shift)
    }

    /// How much more a node should hold, for choosing between moves that gain the same.
    fn want(&self, loads: &Loads, node: NodeId) -> i128 {
        match self {
            Self::Room(_) => loads.free[node].into(),
            Self::Shares(shares) => i128::from(shares[node]) - i128::from(loads.used[node]),
        }
    }
}

struct RoomGoal {
    /// The room that every position is to have. No node counts for more.
    per_position: u64,
    /// The most room that one zone counts for.
    zone_limit: u128,
    /// The room of all positions together.
    total: u128,
    /// The room that the nodes of each zone count for, by the number of the zone.
    zone_rooms: Vec<u128>,
}

impl RoomGoal {
    /// Takes note of the moves so far.
    fn recount(&mut self, loads: &Loads) {
        self.zone_rooms.clear();
        self.zone_rooms.resize(1 + loads.zones.values().len(), 0);
        for room in loads.before.all() {
            self.zone_rooms[room.zone] += u128::from(loads.free[room.node].min(self.per_position));
        }
    }

    fn is_reached(&self) -> bool {
        let counted = self
            .zone_rooms
            .iter()
            .map(|&room| room.min(self.zone_limit));
        counted.sum::<u128>() >= self.total
    }

    fn gain(&self, loads: &Loads, Shift { from, to }: Shift, bytes: u64) -> i128 {
        let counted = |free: u64| i128::from(free.min(self.per_position));
        let freed = counted(loads.free[from].saturating_add(bytes)) - counted(loads.free[from]);
        let taken = counted(loads.free[to].saturating_sub(bytes)) - counted(loads.free[to]);
        let limit = self.zone_limit as i128;
        let gain_in_zone_of = |node: NodeId, change: i128| {
            let before = self.zone_rooms[loads.zones[node]] as i128;
            (before + change).min(limit) - before.min(limit)
        };
        if loads.zones[from] == loads.zones[to] {
            gain_in_zone_of(from, freed + taken)
        } else {
            gain_in_zone_of(from, freed) + gain_in_zone_of(to, taken)
        }
    }
}
