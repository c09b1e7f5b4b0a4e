//! The rule that spreads extents over nodes of any size, so that all fill up together. No I/O.
//!
//! The *room per position* is the bytes that still fit in each of an extent's n positions. No node
//! can give more than that to them, and no zone more than t times that, where t is the losses that the
//! layout survives. Each node is drawn with a chance in proportion to what it can give.

use rand_chacha::rand_core::Rng;

use crate::code::{Layout, NodeId};

/// The room of a node that cannot tell its own.
pub(in crate::store) const UNKNOWN_ROOM: u64 = 1 << 56;

#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct Room {
    pub node: NodeId,
    /// The number of its zone.
    pub zone: usize,
    pub free: u64,
    pub used: u64,
}

/// Some nodes, and the layout of the extents that are to go on them.
#[derive(Clone)]
pub(in crate::store) struct Rooms {
    layout: Layout,
    /// Sorted by zone, and then by node.
    rooms: Vec<Room>,
}

/// The room that one zone can give to new extents.
struct ZoneRoom {
    /// The sum of what each of its nodes can give by itself.
    of_nodes: u128,
    /// As much of that as the limit on one zone allows.
    allowed: u128,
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

    /// These nodes as they would be with nothing on them.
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

    /// What a zone can give if each position is to take `per_position` bytes.
    fn zone_room(&self, zone: &[Room], per_position: u64) -> ZoneRoom {
        let of_each = zone
            .iter()
            .map(|room| u128::from(room.free.min(per_position)));
        let of_nodes = of_each.sum::<u128>();
        let limit = most_in_zone(self.layout) as u128 * u128::from(per_position);
        ZoneRoom {
            of_nodes,
            allowed: of_nodes.min(limit),
        }
    }

    /// The room per position.
    pub fn room_per_position(&self) -> u64 {
        let fits = |per_position: u64| {
            let of_zones = self
                .zones()
                .map(|zone| self.zone_room(zone, per_position).allowed);
            of_zones.sum::<u128>() >= self.layout.n() as u128 * u128::from(per_position)
        };
        let mut low = 0;
        let mut high = UNKNOWN_ROOM;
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

    /// The bytes that all the nodes hold.
    pub fn total_used(&self) -> u128 {
        self.rooms.iter().map(|room| u128::from(room.used)).sum()
    }

    /// The room per position that moving shards could reach, if all had this layout.
    pub fn best_room_per_position(&self) -> u64 {
        let used_per_position = self.total_used() / self.layout.n() as u128;
        let used_per_position = u64::try_from(used_per_position).unwrap_or(u64::MAX);
        let if_even = self
            .emptied()
            .room_per_position()
            .saturating_sub(used_per_position);
        if_even.max(self.room_per_position())
    }

    /// Each node with its weight, zone after zone. No node has more than the room per position, no
    /// zone more than t times that, and together they have at least n times that.
    pub fn weights(&self) -> Vec<Vec<(NodeId, u128)>> {
        let per_position = self.room_per_position();
        let weigh = |zone: &[Room]| {
            let ZoneRoom { of_nodes, allowed } = self.zone_room(zone, per_position);
            // Scaling the running sum, and not each weight, makes the weights add up to `allowed`.
            let mut sum = 0;
            let mut weighed = 0;
            let mut weights = Vec::new();
            for room in zone {
                sum += u128::from(room.free.min(per_position));
                let scaled_sum = (sum * allowed).checked_div(of_nodes).unwrap_or(0);
                weights.push((room.node, scaled_sum - weighed));
                weighed = scaled_sum;
            }
            weights
        };
        self.zones().map(weigh).collect()
    }

    /// Draws n nodes, in any order. `None` if the room per position is zero.
    ///
    /// The weights lie end to end, and n points at equal steps pick nodes from them. A step is at
    /// least the room per position, so no node is picked twice, and no zone more than t times.
    pub fn draw(&self, random: &mut impl Rng) -> Option<Vec<NodeId>> {
        let mut zones = self.weights();
        shuffle(&mut zones, random);
        for zone in &mut zones {
            shuffle(zone, random);
        }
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
    fn the_room_per_position_counts_no_more_of_a_node_or_a_zone_than_it_can_give() {
        assert_eq!(
            rooms((0..).zip([16, 12, 8, 8, 4, 4, 4, 2])).room_per_position(),
            7
        );
        assert_eq!(
            rooms([0, 0, 0, 0, 1, 1, 1, 1].map(|zone| (zone, 9))).room_per_position(),
            0
        );
        assert_eq!(
            rooms([0, 0, 0, 0, 1, 1, 2, 2].map(|zone| (zone, 9))).room_per_position(),
            9
        );
    }

    #[test]
    fn random_pools_fill_their_room_and_no_zone_gets_more_than_t_shards() {
        let mut random = ChaCha8Rng::seed_from_u64(24);
        for _ in 0..30 {
            let count = 6 + random.next_u64() as usize % 10;
            let zones = 3 + random.next_u64() as usize % count;
            let mut pool = rooms((0..count).map(|i| (i % zones, 64 + random.next_u64() % 400)));
            let per_position = pool.room_per_position();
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
                extents <= per_position && extents * 100 >= per_position * 97,
                "{extents} of {per_position}"
            );
        }
    }
}
