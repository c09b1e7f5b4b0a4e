//! Making wanted packets out of stored ones.
//!
//! Decoding wants the packets of the content, a repair those of a node, and healing a single one.
//! All three come here: ask some shards for one checked packet each, and apply a matrix.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::ahead::ShardColumns;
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
    pub asks: Vec<Ask>,
    pub transform: Transform,
}

impl Route {
    /// The rows that it takes: one for each answer, and one for each packet that is computed.
    fn rows(&self) -> usize {
        self.asks.len() + self.transform.computed()
    }
}

/// A request for one combination of a shard's packets in each stripe.
pub(in crate::store) struct Ask {
    /// An index into the shards of the set.
    pub shard: usize,
    /// b: the factor of each of the shard's columns.
    pub b: Vec<u8>,
}

impl Ask {
    fn columns_read(&self) -> impl Iterator<Item = usize> {
        (0..self.b.len()).filter(|&column| self.b[column] != 0)
    }
}

/// One of the packets that a stripe is stored as.
#[derive(Clone, Copy, PartialEq, Eq)]
struct StoredPacket {
    /// An index into the shards of the set.
    shard: usize,
    column: usize,
}

/// A packet that has failed its check.
struct BadPacket {
    stripe: u64,
    packet: StoredPacket,
}

/// The route in use, and the trust in each shard that it was made under.
#[derive(Default)]
struct CachedRoute {
    trust: Vec<Trust>,
    route: Option<Arc<Route>>,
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
    cached: Mutex<CachedRoute>,
}

/// The wanted packets of some stripes, each in a row of slots without checksums.
pub(in crate::store) struct Gathered<'r> {
    rows: Vec<&'r mut [u8]>,
    /// The row of each wanted packet. One that was stored as it is stays where it was read.
    wanted_rows: Vec<usize>,
    /// Stripes that could not be made. Their bytes are undefined.
    pub lost: Vec<u64>,
}

impl Gathered<'_> {
    pub fn row(&self, wanted: usize) -> &[u8] {
        self.rows[self.wanted_rows[wanted]]
    }

    pub fn row_mut(&mut self, wanted: usize) -> &mut [u8] {
        self.rows[self.wanted_rows[wanted]]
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
            cached: Mutex::default(),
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

    /// The most rows that [`make`](Self::make) is likely to need.
    pub fn rows(&self) -> usize {
        self.route().map_or(self.wanted.len(), |route| route.rows())
    }

    /// Whether the shards that answer are enough, where their packets are sound.
    pub fn is_possible(&self) -> bool {
        self.route().is_some()
    }

    /// Counts what making every stripe would read and send.
    pub fn forecast_traffic(&self) {
        let geometry = &self.set.geometry;
        let column_bytes = geometry.row_bytes(&(0..geometry.stripes()));
        for ask in self.route().iter().flat_map(|route| &route.asks) {
            let stored = ask.columns_read().count() as u64 * column_bytes;
            let shard = &self.set.shards[ask.shard];
            self.set.traffic.add(shard, stored, column_bytes);
        }
    }

    fn trust(&self) -> Vec<Trust> {
        let trust = |shard: &Shard| {
            let has_many_bad = shard.bad_packets.load(Relaxed) >= DISTRUST_AFTER;
            if shard.has_failed() {
                Trust::Failed
            } else if has_many_bad || self.targets.contains(&shard.node) {
                Trust::Doubtful
            } else {
                Trust::Good
            }
        };
        self.set.shards.iter().map(trust).collect()
    }

    /// The best route as the shards stand now. `None` if those that answer are not enough.
    pub fn route(&self) -> Option<Arc<Route>> {
        let trust = self.trust();
        let mut cached = self.cached.unpoisoned();
        if cached.trust != trust {
            let cheap = self.copied(&trust).or_else(|| self.planned(&trust));
            let route = cheap.or_else(|| self.solved(&trust, &[])).map(Arc::new);
            *cached = CachedRoute { trust, route };
        }
        cached.route.clone()
    }

    /// The route that takes the packets from the `source`, if there is one and it is trusted.
    fn copied(&self, trust: &[Trust]) -> Option<Route> {
        let source = self.source?;
        let shards = &self.set.shards;
        let index = shards.iter().position(|shard| shard.node == source)?;
        if trust[index] != Trust::Good {
            return None;
        }
        self.solved_from([index].into_iter(), &[])
    }

    /// The route of the `planner`, if it has a plan from the shards that are trusted.
    fn planned(&self, trust: &[Trust]) -> Option<Route> {
        let planner = self.planner?;
        let shards = &self.set.shards;
        let good = (0..shards.len()).filter(|&index| trust[index] == Trust::Good);
        let plan = planner(&Vec::from_iter(good.map(|index| &shards[index])))?;
        let asks = plan.sends().iter().map(|send| {
            let is_sender = |shard: &Shard| shard.number.0 == send.node();
            Some(Ask {
                shard: shards.iter().position(is_sender)?,
                b: send.coefficients().to_vec(),
            })
        });
        Some(Route {
            asks: asks.collect::<Option<_>>()?,
            transform: plan.newcomer_step(self.set.cluster.nodes.kernel),
        })
    }

    /// A route from bare packets, leaving out those that are `erased`. It takes the
    /// shards that are trusted most, and of those the nearest that will do.
    fn solved(&self, trust: &[Trust], erased: &[StoredPacket]) -> Option<Route> {
        let distance = |shard: &Shard| self.set.cluster.member(shard.node).distance_rank();
        let distances = Vec::from_iter(self.set.shards.iter().map(distance));
        for least_trust in [Trust::Good, Trust::Doubtful] {
            for &farthest in &BTreeSet::from_iter(distances.iter().copied()) {
                let is_taken =
                    |&shard: &usize| trust[shard] <= least_trust && distances[shard] <= farthest;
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
        erased: &[StoredPacket],
    ) -> Option<Route> {
        let ShardSet {
            code,
            cluster,
            geometry,
            ..
        } = self.set;
        let columns = geometry.columns();
        let packets_of = |shard| (0..columns).map(move |column| StoredPacket { shard, column });
        let packets = shards.flat_map(packets_of);
        let packets = Vec::from_iter(packets.filter(|packet| !erased.contains(packet)));
        let vector = |&StoredPacket { shard, column }: &StoredPacket| {
            self.set.shards[shard].matrix.column(column)
        };
        let available = Vec::from_iter(packets.iter().map(vector));
        let wanted = Vec::from_iter(self.wanted.iter().map(Vec::as_slice));
        let solved = solve(code, cluster.nodes.kernel, &available, &wanted)?;
        let ask = |&input: &usize| Ask {
            shard: packets[input].shard,
            b: unit(columns, packets[input].column),
        };
        Some(Route {
            asks: solved.inputs.iter().map(ask).collect(),
            transform: solved.transform.clone(),
        })
    }

    /// Says that `stripes` are made from here on, in order.
    pub fn read_ahead(&self, stripes: Range<u64>) {
        self.set.announce(&[stripes], || self.columns_read());
    }

    pub(super) fn columns_read(&self) -> Vec<ShardColumns> {
        let mut read: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for ask in self.route().iter().flat_map(|route| &route.asks) {
            read.entry(ask.shard)
                .or_default()
                .extend(ask.columns_read());
        }
        read.into_iter()
            .map(|(shard, columns)| ShardColumns { shard, columns })
            .collect()
    }

    /// Makes the wanted packets of `stripes`, which lie in one group.
    pub fn make<'r>(&self, stripes: Range<u64>, rows: &'r mut Rows) -> Result<Gathered<'r>> {
        let geometry = &self.set.geometry;
        let row_bytes = geometry.row_bytes(&stripes) as usize;
        // Every further round follows a shard's fall in trust, so this ends.
        let (route, bad) = loop {
            let Some(route) = self.route() else {
                return Ok(Gathered {
                    rows: rows.split(1, row_bytes)?,
                    wanted_rows: vec![0; self.wanted.len()],
                    lost: stripes.collect(),
                });
            };
            let bad = self.fetch(&route, &stripes, self.split(&route, &stripes, rows)?);
            let is_still_best = || self.route().is_some_and(|now| Arc::ptr_eq(&now, &route));
            if let Some(bad) = bad
                && (bad.is_empty() || is_still_best())
            {
                break (route, bad);
            }
        };
        let mut gathered = self.apply(&route, &stripes, rows)?;
        let mut spare = Rows::default();
        for stripe in stripes.clone() {
            let here = bad.iter().filter(|bad| bad.stripe == stripe);
            let erased = Vec::from_iter(here.map(|bad| bad.packet));
            if erased.is_empty() {
                continue;
            }
            let Some(mended) = self.make_without(stripe, erased, &mut spare)? else {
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
    fn make_without<'r>(
        &self,
        stripe: u64,
        mut erased: Vec<StoredPacket>,
        rows: &'r mut Rows,
    ) -> Result<Option<Gathered<'r>>> {
        let stripes = stripe..stripe + 1;
        while let Some(route) = self.solved(&self.trust(), &erased) {
            match self.fetch(&route, &stripes, self.split(&route, &stripes, rows)?) {
                Some(bad) if bad.is_empty() => {
                    return self.apply(&route, &stripes, rows).map(Some);
                }
                Some(bad) => erased.extend(bad.iter().map(|bad| bad.packet)),
                // A shard has failed, and the next route does without it.
                None => {}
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
        rows.split(route.rows(), self.set.geometry.row_bytes(stripes) as usize)
    }

    /// The helpers' step. Returns the bad packets, or `None` if a whole shard failed.
    fn fetch(
        &self,
        route: &Route,
        stripes: &Range<u64>,
        rows: Vec<&mut [u8]>,
    ) -> Option<Vec<BadPacket>> {
        let mut asks = Vec::from_iter(route.asks.iter().zip(rows));
        // Workers on neighbouring pieces begin with different nodes, to keep every link busy.
        let turn = stripes.start / (stripes.end - stripes.start) % asks.len().max(1) as u64;
        asks.rotate_left(turn as usize);
        let per_lane = asks.len().div_ceil(self.lanes(stripes, asks.len())).max(1);
        let workers = &self.set.cluster.nodes.workers;
        let answers = workers.ask(asks.chunks_mut(per_lane), |lane| {
            let mut bad = Vec::new();
            for (ask, row) in lane {
                bad.extend(self.fetch_row(ask, stripes, row)?);
            }
            Some(bad)
        });
        let answers: Vec<_> = answers.into_iter().collect::<Option<_>>()?;
        Some(answers.into_iter().flatten().collect())
    }

    /// Fills `row` with the answer to one `ask`. Returns the bad packets, or `None` if the shard failed.
    fn fetch_row(&self, ask: &Ask, stripes: &Range<u64>, row: &mut [u8]) -> Option<Vec<BadPacket>> {
        let set = self.set;
        let shard = &set.shards[ask.shard];
        let request = set.request(shard, stripes.clone(), &ask.b);
        if shard.has_failed() {
            return None;
        }
        let outcome = shard.file.combine(&request, row);
        let positions = set.note(shard, outcome.and_then(|bad| request.vouch(bad)))?;
        set.traffic
            .add(shard, request.stored_bytes(), row.len() as u64);
        let bad_packet = |position| {
            let (stripe, column) = set.geometry.place(position);
            let packet = StoredPacket {
                shard: ask.shard,
                column,
            };
            BadPacket { stripe, packet }
        };
        Some(positions.into_iter().map(bad_packet).collect())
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
        let row_of = |wanted| route.transform.copy_of(wanted).or_else(|| computed.next());
        Ok(Gathered {
            rows,
            wanted_rows: (0..self.wanted.len()).filter_map(row_of).collect(),
            lost: Vec::new(),
        })
    }
}
