//! The modified family helper selection scheme: who may help whom, and the file size it protects.
//!
//! Nodes are indices from 0 here.

/// The families of n nodes with d helpers and r nodes unavailable. Needs d + r < n.
#[derive(Clone, Copy)]
pub(crate) struct Families {
    n: usize,
    d: usize,
    size: usize,
}

impl Families {
    pub(crate) fn new(n: usize, d: usize, r: usize) -> Self {
        Self {
            n,
            d,
            size: n - d - r,
        }
    }

    /// Whether `helper` is a possible helper of `node`.
    pub(crate) fn may_help(self, helper: usize, node: usize) -> bool {
        let in_complete_family = node < self.n - self.n % self.size;
        if in_complete_family {
            helper / self.size != node / self.size
        } else {
            helper < self.n - self.size
        }
    }

    /// bᵢ = max(0, d − zᵢ): the packets that `node` is sure to add to those of the `earlier` nodes.
    pub(crate) fn fresh_packets(self, earlier: &[usize], node: usize) -> usize {
        let earlier_helpers = earlier
            .iter()
            .filter(|&&helper| self.may_help(helper, node))
            .count();
        self.d.saturating_sub(earlier_helpers)
    }

    /// b(π): the fresh packets of each node, for an order π of some or all nodes.
    pub(crate) fn fresh_packets_in(self, order: &[usize]) -> impl Iterator<Item = usize> {
        (0..order.len()).map(move |i| self.fresh_packets(&order[..i], order[i]))
    }

    /// The first node of each family, then the second of each, and so on.
    pub(crate) fn rotating_order(self) -> impl Iterator<Item = usize> {
        (0..self.size).flat_map(move |first| (first..self.n).step_by(self.size))
    }

    /// M: the packets that any `k` nodes are sure to hold, whatever repairs came before.
    pub(crate) fn file_packets(self, k: usize) -> usize {
        let order = Vec::from_iter(self.rotating_order().take(k));
        self.fresh_packets_in(&order).sum()
    }
}
