//! What a repair costs, and which layouts are worth choosing.

use std::cmp::Reverse;

use super::layout::{Kind, Layout};
use super::parse::validate;
use super::state::Code;

/// Bytes for each byte rebuilt, when one node is lost and all others answer. Each is the mean over
/// the nodes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct RepairCost {
    /// What the helpers read. From a helper that cannot compute, such as a bucket, all of it moves.
    pub read: f64,
    /// What helpers that compute send.
    pub moved: f64,
}

/// A layout that is worth choosing, and what for. Made by [`Layout::choices`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Choice {
    /// The layout.
    pub layout: Layout,
    /// No layout that takes at most this much space reads less, so it suits disks and buckets.
    pub reads_least: bool,
    /// No layout that takes at most this much space moves less, so it suits helpers that compute,
    /// such as ssh hosts.
    pub moves_least: bool,
}

impl Layout {
    /// What rebuilding a node reads and moves.
    pub fn repair_cost(self) -> RepairCost {
        let n = self.n();
        let d = self.d();
        let packets = self.node_packets();
        // Packets over all n repairs. One division of whole numbers keeps equal costs equal.
        let (read, moved) = match self.kind() {
            Kind::Exact => (self.packets_read_by_exact(), n * d),
            Kind::Mbr | Kind::Regen | Kind::ReedSolomon => (n * d * packets, n * d),
            Kind::Msr => {
                let sent = (0..n)
                    .flat_map(|lost| self.classes().sent_for(lost))
                    .count();
                (sent, sent)
            }
        };
        let rebuilt = (n * packets) as f64;
        RepairCost {
            read: read as f64 / rebuilt,
            moved: moved as f64 / rebuilt,
        }
    }

    fn packets_read_by_exact(self) -> usize {
        let code = Code::new(self);
        let nodes = Vec::from_iter(self.nodes());
        let plans = Vec::from_iter(
            self.nodes()
                .flat_map(|lost| code.plan_restore(lost, &nodes)),
        );
        let sends = plans.iter().flat_map(|plan| plan.sends());
        sends
            .flat_map(|send| send.coefficients())
            .filter(|&&factor| factor != 0)
            .count()
    }

    /// The layouts on this many `nodes` that survive at least so many `losses` and are the best
    /// at their space for reads or for traffic, smallest first. No other layout beats one of them
    /// on space, reads and traffic together.
    ///
    /// Those that take more space than `losses + 1` plain copies are left out. The list is empty
    /// unless `1 <= losses < nodes <= 256`.
    ///
    /// ```
    /// let choices = lrrc_code::Layout::choices(14, 4);
    /// let for_disks = choices.iter().find(|choice| choice.reads_least).unwrap();
    /// assert_eq!(for_disks.layout.to_string(), "msr:10+4");
    /// ```
    pub fn choices(nodes: usize, losses: usize) -> Vec<Choice> {
        let mut layouts = candidates(nodes, losses);
        layouts.retain(|layout| layout.overhead() <= (losses + 1) as f64);
        // Of layouts that cost the same, the first in this order is listed.
        layouts.sort_by_key(|layout| (layout.k(), layout.redraws(), Reverse(layout.r())));
        let costs = Vec::from_iter(layouts.iter().map(|layout| layout.repair_cost()));
        let mut by_reads = Vec::new();
        let mut by_traffic = Vec::new();
        for (layout, cost) in layouts.iter().zip(costs) {
            let space = layout.overhead();
            by_reads.push(Point {
                space,
                cost: cost.read,
                tie_break: cost.moved,
            });
            by_traffic.push(Point {
                space,
                cost: cost.moved,
                tie_break: cost.read,
            });
        }
        let for_reads = frontier(&by_reads);
        let for_traffic = frontier(&by_traffic);
        let choice = |(index, &layout)| Choice {
            layout,
            reads_least: for_reads.contains(&index),
            moves_least: for_traffic.contains(&index),
        };
        let mut choices = Vec::from_iter(layouts.iter().enumerate().map(choice));
        choices.retain(|choice| choice.reads_least || choice.moves_least);
        choices.sort_by(|a, b| a.layout.overhead().total_cmp(&b.layout.overhead()));
        choices
    }
}

/// Every layout of n nodes that survives `losses`.
fn candidates(n: usize, losses: usize) -> Vec<Layout> {
    let mut layouts = Vec::new();
    if losses == 0 || n > Kind::ReedSolomon.max_nodes() {
        return layouts;
    }
    for k in 1..=n.saturating_sub(losses) {
        layouts.push(Layout::reed_solomon(k, n - k));
        for kind in [Kind::Msr, Kind::Exact, Kind::Mbr, Kind::Regen] {
            for d in (1..n).filter(|_| n <= kind.max_nodes()) {
                layouts.extend((0..n).flat_map(|last| validate(kind, [n, k, d, last])));
            }
        }
    }
    layouts
}

/// A layout's space and cost. Points are ordered by these fields in turn.
#[derive(PartialEq, PartialOrd)]
struct Point {
    space: f64,
    cost: f64,
    tie_break: f64,
}

/// The indices of the points that cost less than all others in no more space.
fn frontier(points: &[Point]) -> Vec<usize> {
    let mut order = Vec::from_iter(0..points.len());
    order.sort_by(|&a, &b| points[a].partial_cmp(&points[b]).expect("no cost is NaN"));
    let mut least = f64::INFINITY;
    order.retain(|&index| {
        let cost = points[index].cost;
        let is_cheaper = cost < least;
        least = least.min(cost);
        is_cheaper
    });
    order
}
