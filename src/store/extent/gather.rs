//! Making wanted packets out of stored ones.
//!
//! Decoding wants the packets of the content, a repair those of a node, and healing a single one.
//! All three come here: ask some shards for one checked packet each, and apply a matrix.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::ahead::Columns;
use super::rows::Rows;
use super::shards::{Shard, ShardSet};
use super::solved::solve;
use crate::code::{NodeId, RepairPlan, Transform, unit};
use crate::store::error::Result;
use crate::sync::Unpoisoned;

/// After this many bad packets, planning round a shard is cheaper than mending stripe by stripe.
const DISTRUST_AFTER: u64 = 8;
/// The most requests that one worker has in flight.
const LANES: usize = 8;

/// Gives the cheap plan for the wanted packets from these shards, if there is one.
pub(in crate::store) type Planner<'a> = &'a (dyn Fn(&[&Shard]) -> Option<Arc<RepairPlan>> + Sync);

/// What to ask of which shard, and the matrix that turns the answers into the wanted packets.
pub(in crate::store) struct Route {
    /// The index of a shard, and its b.
    pub asks: Vec<(usize, Vec<u8>)>,
    pub transform: Transform,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    Good,
    Doubtful,
    Failed,
}

pub(in crate::store) struct Gather<'a> {
    pub(super) set: &'a ShardSet,
    wanted: Vec<Vec<u8>>,
    planner: Option<Planner<'a>>,
    /// The nodes being mended, whose own packets are a last resort.
    targets: Vec<NodeId>,
    /// The node that has the wanted packets as they are, and is asked for them however far it is.
    source: Option<NodeId>,
    /// The route in use, and the trust in each shard that it was made under.
    route: Mutex<(Vec<Trust>, Option<Arc<Route>>)>,
}

/// The wanted packets of some stripes, each in a row of slots without checksums.
pub(in crate::store) struct Gathered<'r> {
    rows: Vec<&'r mut [u8]>,
    /// The row of each wanted packet. One that was stored as it is stays where it was read.
    homes: Vec<usize>,
    /// Stripes that could not be made. Their bytes are undefined.
    pub lost: Vec<u64>,
}

impl Gathered<'_> {
    pub fn row(&self, wanted: usize) -> &[u8] {
        self.rows[self.homes[wanted]]
    }

    pub fn row_mut(&mut self, wanted: usize) -> &mut [u8] {
        self.rows[self.homes[wanted]]
    }
}

impl<'a> Gather<'a> {
    pub fn new(set: &'a ShardSet, wanted: Vec<Vec<u8>>) -> Self {
        Self {
            set,
            wanted,
            planner: None,
            targets: Vec::new(),
            source: None,
            route: Mutex::default(),
        }
    }

    pub fn mending(self, targets: &[NodeId], planner: Option<Planner<'a>>) -> Self {
        Self {
            targets: targets.to_vec(),
            planner,
            ..self
        }
    }

    pub fn copying(self, source: NodeId) -> Self {
        let source = Some(source);
        Self { source, ..self }
    }

    /// The most rows that [`run`](Self::run) is likely to need.
    pub fn rows(&self) -> usize {
        self.route().map_or(self.wanted.len(), |route| {
            route.asks.len() + route.transform.computed()
        })
    }

    /// Whether the shards that answer are enough, where their packets are sound.
    pub fn is_possible(&self) -> bool {
        self.route().is_some()
    }

    /// Counts what making every stripe would read and send.
    pub fn foretell_traffic(&self) {
        let geometry = &self.set.geometry;
        let run = geometry.run_bytes(&(0..geometry.stripes()));
        for (shard, b) in self.route().iter().flat_map(|route| &route.asks) {
            let columns = b.iter().filter(|&&coefficient| coefficient != 0).count();
            (self.set.traffic).add(&self.set.shards[*shard], columns as u64 * run, run);
        }
    }

    fn trust(&self) -> Vec<Trust> {
        let trust = |shard: &Shard| match shard.bad_packets.load(Relaxed) {
            _ if shard.has_failed() => Trust::Failed,
            bad if bad >= DISTRUST_AFTER || self.targets.contains(&shard.node) => Trust::Doubtful,
            _ => Trust::Good,
        };
        self.set.shards.iter().map(trust).collect()
    }

    /// The best route as the shards stand now. `None` if those that answer are not enough.
    pub fn route(&self) -> Option<Arc<Route>> {
        let trust = self.trust();
        let mut cached = self.route.unpoisoned();
        if cached.0 != trust {
            let cheap = self.copied(&trust).or_else(|| self.planned(&trust));
            let route = cheap.or_else(|| self.solved(&trust, &[]));
            *cached = (trust, route.map(Arc::new));
        }
        cached.1.clone()
    }

    fn copied(&self, trust: &[Trust]) -> Option<Route> {
        let source = self.source?;
        let index = self
            .set
            .shards
            .iter()
            .position(|shard| shard.node == source)?;
        (trust[index] == Trust::Good).then(|| self.solved_from([index].into_iter(), &[]))?
    }

    fn planned(&self, trust: &[Trust]) -> Option<Route> {
        let shards = &self.set.shards;
        let good = shards.iter().zip(trust).filter(|(_, t)| **t == Trust::Good);
        let plan = self.planner?(&Vec::from_iter(good.map(|(shard, _)| shard)))?;
        let asks = plan.sends().iter().map(|send| {
            let shard = shards
                .iter()
                .position(|shard| shard.number.0 == send.node())?;
            Some((shard, send.coefficients().to_vec()))
        });
        Some(Route {
            asks: asks.collect::<Option<_>>()?,
            transform: plan.newcomer_step(self.set.cluster.nodes.kernel),
        })
    }

    /// A route from bare packets, leaving out the (shard, column) pairs in `erased`. It takes the
    /// shards that are trusted most, and of those the nearest that will do.
    fn solved(&self, trust: &[Trust], erased: &[(usize, usize)]) -> Option<Route> {
        let rank = |shard: &Shard| self.set.cluster.member(shard.node).distance().0;
        let ranks = Vec::from_iter(self.set.shards.iter().map(rank));
        for least_trust in [Trust::Good, Trust::Doubtful] {
            for &farthest in &BTreeSet::from_iter(ranks.iter().copied()) {
                let is_taken =
                    |&shard: &usize| trust[shard] <= least_trust && ranks[shard] <= farthest;
                let route = self.solved_from((0..trust.len()).filter(is_taken), erased);
                if route.is_some() {
                    return route;
                }
            }
        }
        None
    }

    fn solved_from(
        &self,
        shards: impl Iterator<Item = usize>,
        erased: &[(usize, usize)],
    ) -> Option<Route> {
        let ShardSet {
            code,
            cluster,
            geometry,
            ..
        } = self.set;
        let columns = geometry.columns();
        let packets = shards.flat_map(|shard| (0..columns).map(move |column| (shard, column)));
        let packets = Vec::from_iter(packets.filter(|packet| !erased.contains(packet)));
        let vector =
            |&(shard, column): &(usize, usize)| self.set.shards[shard].matrix.column(column);
        let available = Vec::from_iter(packets.iter().map(vector));
        let wanted = Vec::from_iter(self.wanted.iter().map(Vec::as_slice));
        let solved = solve(code, cluster.nodes.kernel, &available, &wanted)?;
        let ask = |&input: &usize| (packets[input].0, unit(columns, packets[input].1));
        Some(Route {
            asks: solved.inputs.iter().map(ask).collect(),
            transform: solved.transform.clone(),
        })
    }

    /// Says that `stripes` are made from here on, in order.
    pub fn read_ahead(&self, stripes: Range<u64>) {
        self.set.announce(&[stripes], || self.columns_read());
    }

    pub(super) fn columns_read(&self) -> Vec<Columns> {
        let mut read: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (shard, b) in self.route().iter().flat_map(|route| &route.asks) {
            let columns = (0..b.len()).filter(|&column| b[column] != 0);
            read.entry(*shard).or_default().extend(columns);
        }
        read.into_iter().collect()
    }

    /// Makes the wanted packets of `stripes`, which lie in one group.
    pub fn run<'r>(&self, stripes: Range<u64>, rows: &'r mut Rows) -> Result<Gathered<'r>> {
        let geometry = &self.set.geometry;
        let row_bytes = geometry.run_bytes(&stripes) as usize;
        // Every further round follows a shard's fall in trust, so this ends.
        let (route, bad) = loop {
            let Some(route) = self.route() else {
                return Ok(Gathered {
                    rows: rows.split(1, row_bytes)?,
                    homes: vec![0; self.wanted.len()],
                    lost: stripes.collect(),
                });
            };
            let bad = self.fetch(&route, &stripes, self.split(&route, &stripes, rows)?);
            let outdated = || self.route().is_none_or(|now| !Arc::ptr_eq(&now, &route));
            if let Some(bad) = bad.filter(|bad| bad.is_empty() || !outdated()) {
                break (route, bad);
            }
        };
        let mut gathered = self.apply(&route, &stripes, rows)?;
        let mut spare = Rows::default();
        for stripe in stripes.clone() {
            let here = bad.iter().filter(|(_, at)| geometry.place(*at).0 == stripe);
            let erased = Vec::from_iter(here.map(|&(shard, at)| (shard, geometry.place(at).1)));
            if erased.is_empty() {
                continue;
            }
            let Some(mended) = self.run_around(stripe, erased, &mut spare)? else {
                gathered.lost.push(stripe);
                continue;
            };
            let packet = geometry.packet(stripes.start, stripe);
            for wanted in 0..self.wanted.len() {
                gathered.row_mut(wanted)[packet.clone()]
                    .copy_from_slice(&mended.row(wanted)[..packet.len()]);
            }
        }
        Ok(gathered)
    }

    /// Makes one stripe without its `erased` packets, nor any others that turn out bad.
    fn run_around<'r>(
        &self,
        stripe: u64,
        mut erased: Vec<(usize, usize)>,
        rows: &'r mut Rows,
    ) -> Result<Option<Gathered<'r>>> {
        let stripes = stripe..stripe + 1;
        while let Some(route) = self.solved(&self.trust(), &erased) {
            match self.fetch(&route, &stripes, self.split(&route, &stripes, rows)?) {
                Some(bad) if bad.is_empty() => {
                    return self.apply(&route, &stripes, rows).map(Some);
                }
                bad => erased.extend(
                    (bad.into_iter().flatten())
                        .map(|(shard, at)| (shard, self.set.geometry.place(at).1)),
                ),
            }
        }
        Ok(None)
    }

    fn split<'r>(
        &self,
        route: &Route,
        stripes: &Range<u64>,
        rows: &'r mut Rows,
    ) -> Result<Vec<&'r mut [u8]>> {
        let count = route.asks.len() + route.transform.computed();
        rows.split(count, self.set.geometry.run_bytes(stripes) as usize)
    }

    /// The helpers' step. Returns the shard and position of each bad packet, or `None` if a whole
    /// shard failed.
    fn fetch(
        &self,
        route: &Route,
        stripes: &Range<u64>,
        rows: Vec<&mut [u8]>,
    ) -> Option<Vec<(usize, u64)>> {
        let mut asks = Vec::from_iter(route.asks.iter().zip(rows));
        // Workers on neighbouring pieces begin with different nodes, to keep every link busy.
        let turn = stripes.start / (stripes.end - stripes.start) % asks.len().max(1) as u64;
        asks.rotate_left(turn as usize);
        let ask = |((index, b), row): (&(usize, Vec<u8>), &mut [u8])| {
            let shard = &self.set.shards[*index];
            let request = self.set.request(shard, stripes.clone(), b);
            let outcome = (!shard.has_failed()).then(|| shard.file.combine(&request, row))?;
            let positions = self
                .set
                .note(shard, outcome.and_then(|bad| request.vouch(bad)))?;
            (self.set.traffic).add(shard, request.stored_bytes(), row.len() as u64);
            Some(Vec::from_iter(
                positions.into_iter().map(|position| (*index, position)),
            ))
        };
        let share = asks.len().div_ceil(self.lanes(stripes, asks.len())).max(1);
        let workers = &self.set.cluster.nodes.workers;
        let answers = workers.ask(asks.chunks_mut(share), |lane| {
            let answers = lane.iter_mut().map(|(wanted, row)| ask((wanted, row)));
            answers.collect::<Option<Vec<_>>>()
        });
        let answers: Vec<_> = answers.into_iter().collect::<Option<_>>()?;
        Some(answers.into_iter().flatten().flatten().collect())
    }

    /// How many of its `asks` for `stripes` a worker has in flight.
    fn lanes(&self, stripes: &Range<u64>, asks: usize) -> usize {
        let workers = &self.set.cluster.nodes.workers;
        let would_wait_in_turn = if workers.is_remote() {
            // Workers keep a few requests in flight between them, but a small extent has only one.
            asks > LANES || self.set.geometry.stripes() <= stripes.end - stripes.start
        } else {
            workers.waits_for_disks() && !self.set.is_announced(stripes.start)
        };
        if would_wait_in_turn { LANES } else { 1 }
    }

    /// The newcomer's step, on the rows that `fetch` filled.
    fn apply<'r>(
        &self,
        route: &Route,
        stripes: &Range<u64>,
        rows: &'r mut Rows,
    ) -> Result<Gathered<'r>> {
        let mut rows = self.split(route, stripes, rows)?;
        let (asked, made) = rows.split_at_mut(route.asks.len());
        for stripe in stripes.clone() {
            let packet = self.set.geometry.packet(stripes.start, stripe);
            let inputs = Vec::from_iter(asked.iter().map(|row| &row[packet.clone()]));
            let mut outputs = Vec::from_iter(made.iter_mut().map(|row| &mut row[packet.clone()]));
            route.transform.apply_computed(&inputs, &mut outputs)?;
        }
        let mut computed = route.asks.len()..;
        let home = |wanted| route.transform.copy_of(wanted).or_else(|| computed.next());
        Ok(Gathered {
            rows,
            homes: (0..self.wanted.len()).filter_map(home).collect(),
            lost: Vec::new(),
        })
    }
}
