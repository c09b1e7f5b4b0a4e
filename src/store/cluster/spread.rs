//! The rule that spreads extents over nodes of any size, so that all fill up together. No I/O.
//!
//! The *level* is the bytes that still fit in each of an extent's n positions. No node can give more
//! than that to them, and no zone more than t times that, where t is the losses that the layout
//! survives. Each node is drawn with a chance in proportion to what it can give.

use rand_chacha::rand_core::Rng;

use crate::code::{Layout, NodeId};

/// The room of a node that cannot tell its own.
pub(in crate::store) const UNKNOWN_ROOM: u64 = 1 << 56;

#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct Room {
    pub node: NodeId,
    /// The same for all nodes of one zone.
    pub zone: usize,
    pub free: u64,
    pub used: u64,
}

/// Some nodes, and the layout of the extents that are to go on them.
#[derive(Clone)]
pub(in crate::store) struct Rooms {
    layout: Layout,
    /// Zone after zone.
    rooms: Vec<Room>,
}

/// t: the most shards of one extent that a zone may hold.
pub(in crate::store) fn most_in_zone(layout: Layout) -> usize {
    layout.n() - layout.k()
}

impl Rooms {
    pub fn new(layout: Layout, mut rooms: Vec<Room>) -> Self {
        rooms.sort_by_key(|room| (room.zone, room.node));
        Self { layout, rooms }
    }

    pub fn all(&self) -> &[Room] {
        &self.rooms
    }

    /// As they would be with nothing on them.
    pub fn emptied(&self) -> Self {
        let emptied = |room: &Room| Room {
            free: room.free.saturating_add(room.used),
            used: 0,
            ..*room
        };
        Self::new(self.layout, self.rooms.iter().map(emptied).collect())
    }

    fn zones(&self) -> impl Iterator<Item = &[Room]> {
        self.rooms.chunk_by(|a, b| a.zone == b.zone)
    }

    /// What the nodes of a zone can give at this `level`: each by itself in sum, and as a zone.
    fn gifts(&self, zone: &[Room], level: u64) -> (u128, u128) {
        let sum = zone
            .iter()
            .map(|room| u128::from(room.free.min(level)))
            .sum::<u128>();
        (
            sum,
            sum.min(most_in_zone(self.layout) as u128 * u128::from(level)),
        )
    }

    pub fn level(&self) -> u64 {
        let fits = |level: u64| {
            let given = self
                .zones()
                .map(|zone| self.gifts(zone, level).1)
                .sum::<u128>();
            given >= self.layout.n() as u128 * u128::from(level)
        };
        let (mut low, mut high) = (0, UNKNOWN_ROOM);
        while low < high {
            let middle = high - (high - low) / 2;
            if fits(middle) {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        low
    }

    /// The level that moving shards could reach, if all had this layout.
    pub fn best_level(&self) -> u64 {
        let used = self
            .rooms
            .iter()
            .map(|room| u128::from(room.used))
            .sum::<u128>();
        let per_position = u64::try_from(used / self.layout.n() as u128).unwrap_or(u64::MAX);
        self.emptied()
            .level()
            .saturating_sub(per_position)
            .max(self.level())
    }

    /// Each node with its weight, zone after zone. No node has more than the level, no zone more than
    /// t times that, and together they have at least n times that.
    pub fn weights(&self) -> Vec<Vec<(NodeId, u128)>> {
        let level = self.level();
        let weigh = |zone: &[Room]| {
            let (sum, allowed) = self.gifts(zone, level);
            let mut passed = (0, 0);
            let weights = zone.iter().map(|room| {
                let end = passed.0 + u128::from(room.free.min(level));
                let scaled_end = (end * allowed).checked_div(sum).unwrap_or(0);
                let weight = scaled_end - passed.1;
                passed = (end, scaled_end);
                (room.node, weight)
            });
            Vec::from_iter(weights)
        };
        self.zones().map(weigh).collect()
    }

    /// Draws n nodes, in any order. `None` if the level is zero.
    ///
    /// The weights lie end to end, and n points at equal steps pick nodes from them. A step is at
    /// least the level, so no node is picked twice, and no zone more than t times.
    pub fn draw(&self, random: &mut impl Rng) -> Option<Vec<NodeId>> {
        let mut zones = self.weights();
        shuffle(&mut zones, random);
        zones.iter_mut().for_each(|zone| shuffle(zone, random));
        let total = zones
            .iter()
            .flatten()
            .map(|(_, weight)| weight)
            .sum::<u128>();
        let step = total / self.layout.n() as u128;
        let mut point = u128::from(random.next_u64()).checked_rem(step)?;
        let mut end = 0;
        let mut nodes = Vec::new();
        for &(node, weight) in zones.iter().flatten() {
            end += weight;
            if point < end && nodes.len() < self.layout.n() {
                nodes.push(node);
                point += step;
            }
        }
        shuffle(&mut nodes, random);
        Some(nodes)
    }
}

/// The first n of `candidates` that keep every zone within its limit. Fewer if there are no more.
pub(in crate::store) fn first_fit(
    layout: Layout,
    candidates: impl IntoIterator<Item = Room>,
) -> Vec<NodeId> {
    let mut taken: Vec<Room> = Vec::new();
    for room in candidates {
        let in_zone = taken.iter().filter(|other| other.zone == room.zone).count();
        if taken.len() < layout.n() && in_zone < most_in_zone(layout) {
            taken.push(room);
        }
    }
    taken.iter().map(|room| room.node).collect()
}

fn shuffle<T>(items: &mut [T], random: &mut impl Rng) {
    for last in (1..items.len()).rev() {
        items.swap(last, (random.next_u64() % (last as u64 + 1)) as usize);
    }
}

#[cfg(test)]
mod tests {
    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::SeedableRng;

    use super::*;

    /// Nodes of `rs:4+2`, each with a zone and a size.
    fn rooms(nodes: impl IntoIterator<Item = (usize, u64)>) -> Rooms {
        let room = |(node, (zone, free))| Room {
            node,
            zone,
            free,
            used: 0,
        };
        let rooms = (1..).map_while(NodeId::new).zip(nodes).map(room);
        Rooms::new("rs:4+2".parse().unwrap(), rooms.collect())
    }

    #[test]
    fn the_level_counts_no_more_of_a_node_or_a_zone_than_it_can_give() {
        assert_eq!(rooms((0..).zip([16, 12, 8, 8, 4, 4, 4, 2])).level(), 7);
        assert_eq!(
            rooms([0, 0, 0, 0, 1, 1, 1, 1].map(|zone| (zone, 9))).level(),
            0
        );
        assert_eq!(
            rooms([0, 0, 0, 0, 1, 1, 2, 2].map(|zone| (zone, 9))).level(),
            9
        );
    }

    #[test]
    fn random_pools_fill_to_their_level_and_no_zone_gets_more_than_t_shards() {
        let mut random = ChaCha8Rng::seed_from_u64(24);
        for _ in 0..30 {
            let count = 6 + random.next_u64() as usize % 10;
            let zones = 3 + random.next_u64() as usize % count;
            let mut pool = rooms((0..count).map(|i| (i % zones, 64 + random.next_u64() % 400)));
            let level = pool.level();
            let mut extents = 0;
            while let Some(nodes) = pool.draw(&mut random) {
                let chosen = pool
                    .rooms
                    .iter_mut()
                    .filter(|room| nodes.contains(&room.node));
                let chosen = Vec::from_iter(chosen.map(|room| {
                    room.free -= 1;
                    *room
                }));
                assert_eq!(first_fit(pool.layout, chosen).len(), 6);
                extents += 1;
            }
            assert!(
                extents <= level && extents * 100 >= level * 97,
                "{extents} of {level}"
            );
        }
    }
}
