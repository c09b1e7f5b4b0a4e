//! `msr`: an array code that is defined by sparse parity checks, and is solved through them.
//!
//! Packets are numbered through all nodes here: α times the node's index, plus the column. The
//! first M are the stripe itself.

mod checks;
mod solver;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use self::checks::Checks;
use super::field::unit_position;
use super::layout::Layout;
use super::node_id::NodeId;
use super::solution::Solution;

/// Every layout in use so far. There are 57, of at most 200 KiB each.
static CODES: LazyLock<Mutex<HashMap<Layout, Arc<ArrayCode>>>> = LazyLock::new(Mutex::default);

pub(crate) struct ArrayCode {
    layout: Layout,
    checks: Checks,
    /// From the stripe to every stored packet. Its factors are the coding vectors.
    encoder: Solution,
    /// The number of each parity packet, by its coding vector.
    parity: HashMap<Vec<u8>, usize>,
}

impl ArrayCode {
    /// The code of an `msr` layout.
    pub(crate) fn of(layout: Layout) -> Arc<Self> {
        let codes = || CODES.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(code) = codes().get(&layout) {
            return code.clone();
        }
        let code = Arc::new(Self::new(layout));
        codes().insert(layout, code.clone());
        code
    }

    fn new(layout: Layout) -> Self {
        let checks = Checks::of(layout);
        let source = layout.file_packets();
        let stored = layout.n() * layout.node_packets();
        let stripe = Vec::from_iter((0..source).map(Some));
        let program = solver::solve(&checks, stored, &stripe, &Vec::from_iter(0..stored));
        let encoder = Solution::from_program(program.expect("any k nodes decode"));
        let vectors = encoder.factors().chunks_exact(source).map(<[u8]>::to_vec);
        let parity = vectors.zip(0..).skip(source).collect();
        Self {
            layout,
            checks,
            encoder,
            parity,
        }
    }

    pub(crate) fn encoder(&self) -> &Solution {
        &self.encoder
    }

    pub(crate) fn packets_of(&self, node: NodeId) -> Range<usize> {
        let packets = self.layout.node_packets();
        node.index() * packets..node.number() * packets
    }

    /// How to make the packets of `node` from the `sent` ones. There is a way if those are the
    /// packets of a repair, or of k whole nodes.
    pub(crate) fn rebuild(&self, node: NodeId, sent: &[Option<usize>]) -> Option<Solution> {
        self.through_checks(sent, &Vec::from_iter(self.packets_of(node)))
    }

    /// Solves for the `wanted` vectors as [`Solution::find`] does, if they are this code's own and
    /// the checks give them from at most M packets.
    pub(crate) fn solve(&self, available: &[&[u8]], wanted: &[&[u8]]) -> Option<Solution> {
        let packet = |vector: &&[u8]| self.packet_with(vector);
        let wanted: Vec<_> = wanted.iter().map(packet).collect::<Option<_>>()?;
        let all = Vec::from_iter(available.iter().map(packet));
        // With more nodes at hand, single groups do, as in a repair. That reads far less where
        // little is wanted, but more than k nodes hold where much is.
        let from_k = self.only_k_nodes(&all, &wanted).filter(|some| *some != all);
        let choices = [Some(all), from_k].into_iter().flatten();
        choices
            .filter_map(|packets| self.through_checks(&packets, &wanted))
            .filter(|solution| solution.inputs().len() <= self.layout.file_packets())
            .min_by_key(|solution| solution.inputs().len())
    }

    fn through_checks(&self, available: &[Option<usize>], wanted: &[usize]) -> Option<Solution> {
        let stored = self.layout.n() * self.layout.node_packets();
        solver::solve(&self.checks, stored, available, wanted).map(Solution::from_program)
    }

    /// The number of the stored packet that has this coding vector.
    fn packet_with(&self, vector: &[u8]) -> Option<usize> {
        if vector.len() != self.layout.file_packets() {
            return None;
        }
        unit_position(vector).or_else(|| self.parity.get(vector).copied())
    }

    /// `available` without all but k whole nodes: first those that hold wanted packets, and then
    /// in the order given. A wanted packet of any other node stays too, since it is only copied.
    fn only_k_nodes(
        &self,
        available: &[Option<usize>],
        wanted: &[usize],
    ) -> Option<Vec<Option<usize>>> {
        let k = self.layout.k();
        let packets = self.layout.node_packets();
        let stored = self.layout.n() * packets;
        let mut at_hand = vec![false; stored];
        for &packet in available.iter().flatten() {
            at_hand[packet] = true;
        }
        let mut is_wanted = vec![false; stored];
        for &packet in wanted {
            is_wanted[packet] = true;
        }
        let is_whole = Vec::from_iter(at_hand.chunks(packets).map(|node| !node.contains(&false)));

        let mut nodes = Vec::new();
        for packet in wanted.iter().chain(available.iter().flatten()) {
            let node = packet / packets;
            if nodes.len() < k && is_whole[node] && !nodes.contains(&node) {
                nodes.push(node);
            }
        }
        if nodes.len() != k {
            return None;
        }
        let stays = |&packet: &usize| is_wanted[packet] || nodes.contains(&(packet / packets));
        let kept = available.iter().map(|packet| packet.filter(stays));
        Some(kept.collect())
    }
}

#[cfg(test)]
mod tests;
