//! How much room the nodes have, and where a new extent goes.

use std::cmp::Reverse;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use super::member::Member;
use super::reserve::COMMIT_ROOM;
use super::spread::{Room, Rooms, UNKNOWN_ROOM, first_fit};
use super::survey::Cluster;
use crate::code::NodeId;
use crate::node::Storage;
use crate::shard::{Placement, Usage};
use crate::store::error::{Error, Result};
use crate::sync::Unpoisoned;

/// What shards leave free on a disk, since a full one would miss every commit.
const HEADROOM: u64 = 2 * COMMIT_ROOM;
/// A shard takes at most one part in this many of the room that is left in its position.
const SHARE_OF_POSITION: u64 = 64;
/// An object is cut into about this many extents at most, unless room is short.
const MOST_PARTS: u64 = 256;

/// What becomes of an extent that the nodes seem to have no room for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum IfFull {
    Refuse,
    /// It is tried all the same, since it takes the place of others.
    Try,
}

/// The room of the takers as they last reported it, less what has been placed since. To ask them all
/// for each extent would take longer than to write a short one.
pub(super) struct ReportedRooms {
    rooms: Vec<Room>,
    placed: usize,
    placed_bytes: u64,
}

impl ReportedRooms {
    const MOST_PLACED: usize = 256;

    /// Counts a new extent with shards of `bytes`. Returns whether the figures are still near enough
    /// to the truth, which they are not when a node is nearly full.
    fn count(&mut self, placement: &Placement, bytes: u64) -> bool {
        self.placed += 1;
        self.placed_bytes += bytes;
        let mut least_free = u64::MAX;
        let rooms = self.rooms.iter_mut();
        for room in rooms.filter(|room| placement.has(room.node)) {
            room.free = room.free.saturating_sub(bytes);
            room.used += bytes;
            least_free = least_free.min(room.free);
        }
        self.placed < Self::MOST_PLACED && self.placed_bytes < least_free / SHARE_OF_POSITION
    }
}

/// A node's share of the free bytes on its file system. `all` has the storage of every node that may
/// share that, its `own` among them.
pub(super) fn share_of_free_bytes(own: &Storage, all: &[Storage]) -> Option<u64> {
    let is_shared_with = |other: &&Storage| {
        own.file_system.is_some() && other.host == own.host && other.file_system == own.file_system
    };
    let sharers = all.iter().filter(is_shared_with).count().max(1);
    Some(own.free_bytes? / sharers as u64)
}

impl Cluster {
    /// The nodes that new extents may go to.
    pub fn takers(&self) -> Vec<&Member> {
        let member = |node| self.member(node);
        match self.roster.fixed_placement() {
            Some(fixed) => fixed.nodes().iter().copied().map(member).collect(),
            None => self.roster.staying().map(member).collect(),
        }
    }

    /// Asks `members` for their room. Those on one file system share what is free there.
    pub fn rooms_of(&self, members: &[&Member]) -> Vec<Room> {
        let storages = self.nodes.workers.ask(members, |member| {
            let storage = member.readable().and_then(|node| node.storage().ok());
            storage.unwrap_or_default()
        });
        let zones = self.roster.zones();
        let usage = self.usage.unpoisoned();
        let room = |(member, own): (&&Member, &Storage)| {
            let share = share_of_free_bytes(own, &storages);
            let on_disk = share.map(|share| share.saturating_sub(HEADROOM));
            let used = usage.of(member.id);
            let capacity = self.capacity(member.id);
            let allowed = capacity.map(|capacity| capacity.saturating_sub(used));
            let limits = on_disk.into_iter().chain(allowed);
            Room {
                node: member.id,
                zone: zones[member.id],
                free: limits.fold(UNKNOWN_ROOM, u64::min),
                used,
            }
        };
        members.iter().zip(&storages).map(room).collect()
    }

    fn capacity(&self, node: NodeId) -> Option<u64> {
        self.roster.get(node)?.capacity
    }

    /// The room for new extents on the nodes at hand.
    pub fn rooms(&self) -> Rooms {
        self.at_hand(self.rooms_of(&self.takers()))
    }

    fn at_hand(&self, mut rooms: Vec<Room>) -> Rooms {
        rooms.retain(|room| self.member(room.node).readable().is_some());
        Rooms::new(self.layout(), rooms)
    }

    fn reported_rooms(&self) -> Vec<Room> {
        if let Some(reported) = &*self.reported.unpoisoned() {
            return reported.rooms.clone();
        }
        let rooms = self.rooms_of(&self.takers());
        *self.reported.unpoisoned() = Some(ReportedRooms {
            rooms: rooms.clone(),
            placed: 0,
            placed_bytes: 0,
        });
        rooms
    }

    /// The most content that an extent should take, of an object that is `length` bytes long so far.
    /// In a pool, short extents fill every node evenly and spread a rebuild over all.
    pub fn longest_extent(&self, length: u64) -> u64 {
        if !self.roster.is_pool {
            return u64::MAX;
        }
        let options = &self.nodes.options;
        let content = |shard_bytes| Usage::content_bytes(self.layout(), shard_bytes);
        let usual = content(options.longest_pack() / 4).max(length / MOST_PARTS);
        let longest = match self.at_hand(self.reported_rooms()).room_per_position() {
            // Nodes are away, or full.
            0 => usual,
            per_position => usual.min(content(per_position / SHARE_OF_POSITION)),
        };
        longest.max(content(options.largest_packed() as u64))
    }

    /// Chooses the nodes of a new extent with about `length` bytes of content, and counts it as theirs.
    pub fn place(&self, length: u64, if_full: IfFull) -> Result<Placement> {
        if !self.roster.is_pool {
            return Ok(self.roster.first.clone());
        }
        let layout = self.layout();
        let bytes = Usage::shard_bytes(layout, length);
        let rooms = self.reported_rooms();
        let is_writable = |room: &Room| self.member(room.node).writable().is_some();
        // Without a choice, a disk that is full is left to say so itself.
        let is_full = |room: &Room| match self.capacity(room.node) {
            None if rooms.len() == layout.n() => false,
            _ => room.free < bytes,
        };

        let mut nodes = if let Some(homes) = &self.roster.homes {
            homes.nodes().to_vec()
        } else {
            let fitting = rooms
                .iter()
                .filter(|room| is_writable(room) && room.free >= bytes);
            let mut random = ChaCha8Rng::seed_from_u64(self.nodes.random()?);
            let drawn = Rooms::new(layout, fitting.copied().collect()).draw(&mut random);
            drawn.unwrap_or_else(|| {
                let mut best_first = rooms.clone();
                best_first
                    .sort_by_key(|room| (is_full(room), !is_writable(room), Reverse(room.free)));
                first_fit(layout, best_first)
            })
        };
        let has_full_node = rooms
            .iter()
            .any(|room| nodes.contains(&room.node) && is_full(room));
        if self.roster.homes.is_none() {
            // The first shards hold the content as it is, and are the ones that are read.
            nodes.sort_by_key(|&node| self.member(node).distance_rank());
        }
        let placement = Placement::new(layout, nodes);
        let placement = placement.filter(|_| !has_full_node || if_full == IfFull::Try);
        let is_outdated = |reported: &mut ReportedRooms| match &placement {
            Some(placement) => !reported.count(placement, bytes),
            None => true,
        };
        self.reported.unpoisoned().take_if(is_outdated);
        let placement = placement.ok_or_else(|| {
            let why = format!(
                "the store is full: fewer than {} nodes have room for a shard of {bytes} bytes. \
                 `lrrc status STORE` says if a rebalance would help, and `lrrc node add` adds a node",
                layout.n()
            );
            Error::full("write", why)
        })?;
        self.usage.unpoisoned().add(&placement, length);
        Ok(placement)
    }
}
