//! What of an extent is lost, and how many more nodes the rest can lose. No I/O.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crate::code::{NodeId, rank, unit};
use crate::store::extent::{Shard, ShardSet, has_too_many_holes, joined};

/// How many patterns of damage are remembered, since neighbouring stripes tend to share one.
const REMEMBERED: usize = 1024;

#[derive(Clone)]
pub(in crate::store) struct Margin {
    /// The content that cannot be recovered, in order.
    pub lost: Vec<Range<u64>>,
    /// All other content survives the loss of any this many more nodes.
    pub bearable_losses: usize,
    /// Whether some stripe cannot be decoded whole. What it lacks may be mere padding.
    pub has_broken_stripe: bool,
}

impl Margin {
    /// The margin of an extent of which not even the length is known.
    pub(super) fn unknown() -> Self {
        Self::all_lost(u64::MAX)
    }

    fn all_lost(length: u64) -> Self {
        Self {
            lost: Vec::from_iter(Some(0..length)),
            bearable_losses: 0,
            has_broken_stripe: true,
        }
    }

    /// Adds bytes that were found lost at another time.
    pub fn add_lost(&mut self, more: impl IntoIterator<Item = Range<u64>>) {
        self.lost = joined(self.lost.drain(..).chain(more));
    }
}

/// A stored packet of some stripe.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Slot {
    node: NodeId,
    column: usize,
}

/// The state of one stripe.
struct StripeMargin {
    /// The packets of its content that cannot be made.
    lost_packets: Vec<usize>,
    /// The others survive the loss of any this many more nodes.
    bearable_losses: usize,
}

/// The shards that answer, and the positions of their bad packets.
pub(super) struct Soundness<'a> {
    set: &'a ShardSet,
    any_k_decode: bool,
    live: Vec<&'a Shard>,
    bad: BTreeMap<NodeId, &'a [u64]>,
}

impl<'a> Soundness<'a> {
    pub fn new(set: &'a ShardSet, any_k_decode: bool, bad: BTreeMap<NodeId, &'a [u64]>) -> Self {
        Self {
            set,
            any_k_decode: any_k_decode || set.manifest.plain,
            live: bad.keys().filter_map(|&node| set.on(node)).collect(),
            bad,
        }
    }

    pub fn margin(&self) -> Margin {
        let geometry = &self.set.geometry;
        let layout = self.set.manifest.layout;
        // No packet can be found without some shard's metadata.
        let described = self.live.iter().filter(|shard| shard.has_metadata).count();
        let mut margin = Margin {
            lost: Vec::new(),
            bearable_losses: described.saturating_sub(1).min(layout.n() - layout.k()),
            has_broken_stripe: false,
        };
        if geometry.length() == 0 {
            return margin;
        }
        let undamaged = self.stripe_margin(&[]);
        let stored = 0..self.set.stored_stripes();
        let mut lost = Vec::from_iter(Some(self.set.stored_bytes()..geometry.length()));
        if !undamaged.lost_packets.is_empty() {
            let is_all_lost = undamaged.lost_packets.len() == geometry.file_packets();
            if is_all_lost || has_too_many_holes(&self.set.manifest, &stored) {
                return Margin::all_lost(geometry.length());
            }
        }
        let mut add = |stripes: Range<u64>, state: &StripeMargin| {
            margin.bearable_losses = margin.bearable_losses.min(state.bearable_losses);
            for &index in &state.lost_packets {
                margin.has_broken_stripe = true;
                lost.extend(stripes.clone().map(|at| geometry.packet_content(at, index)));
            }
        };
        add(stored, &undamaged);
        let mut known = HashMap::new();
        for packets in self.bad_packets().chunk_by(|(a, _), (b, _)| a == b) {
            if known.len() > REMEMBERED {
                known.clear();
            }
            let (stripe, _) = packets[0];
            let erased = Vec::from_iter(packets.iter().map(|&(_, slot)| slot));
            let state = known
                .entry(erased)
                .or_insert_with_key(|erased| self.stripe_margin(erased));
            add(stripe..stripe + 1, state);
        }
        margin.add_lost(lost);
        margin
    }

    /// What becomes of a stripe without the `erased` packets.
    fn stripe_margin(&self, erased: &[Slot]) -> StripeMargin {
        if let Some(bearable_losses) = self.bearable_losses(erased) {
            let lost_packets = Vec::new();
            return StripeMargin {
                lost_packets,
                bearable_losses,
            };
        }
        let m = self.set.geometry.file_packets();
        let vectors = self.vectors(erased, None);
        let is_lost = |&index: &usize| {
            let wanted = unit(m, index);
            self.set.code.solve(&vectors, &[&wanted[..]]).is_err()
        };
        let lost_packets = Vec::from_iter((0..m).filter(is_lost));
        // What is left of a broken stripe is promised nothing.
        let bearable_losses = if lost_packets.len() < m {
            0
        } else {
            usize::MAX
        };
        StripeMargin {
            lost_packets,
            bearable_losses,
        }
    }

    /// The stripe and slot of each bad packet, sorted by stripe.
    fn bad_packets(&self) -> Vec<(u64, Slot)> {
        let mut packets = Vec::new();
        for (&node, positions) in &self.bad {
            let slots = positions.iter().map(|&at| self.set.geometry.place(at));
            packets.extend(slots.map(|(stripe, column)| (stripe, Slot { node, column })));
        }
        packets.sort_unstable();
        packets
    }

    /// How many more nodes a stripe without the `erased` packets is sure to survive the loss of.
    /// `None` if it is lost.
    fn bearable_losses(&self, erased: &[Slot]) -> Option<usize> {
        let is_intact = |shard: &&&Shard| {
            !self.set.is_outdated(shard) && erased.iter().all(|slot| slot.node != shard.node)
        };
        let intact = self.live.iter().filter(is_intact).count();
        let promised = intact.checked_sub(self.set.manifest.layout.k());
        let promised = promised.filter(|_| self.any_k_decode);
        if promised > Some(0) {
            return promised;
        }
        // The code promises no more, but the packets that are left may give more.
        if promised.is_none() && !self.decodes(erased, None) {
            return None;
        }
        let survives_any_one = self
            .live
            .iter()
            .all(|shard| self.decodes(erased, Some(shard.node)));
        Some(if survives_any_one { 1 } else { 0 })
    }

    fn decodes(&self, erased: &[Slot], without: Option<NodeId>) -> bool {
        let vectors = self.vectors(erased, without);
        let needed = self.set.geometry.file_packets();
        vectors.len() >= needed && rank(&vectors) == needed
    }

    /// The coding vectors of the packets that are left.
    fn vectors(&self, erased: &[Slot], without: Option<NodeId>) -> Vec<&'a [u8]> {
        let mut vectors = Vec::new();
        for shard in self.live.iter().filter(|shard| Some(shard.node) != without) {
            let node = shard.node;
            for (column, vector) in shard.matrix.columns().enumerate() {
                if !erased.contains(&Slot { node, column }) {
                    vectors.push(vector);
                }
            }
        }
        vectors
    }
}
