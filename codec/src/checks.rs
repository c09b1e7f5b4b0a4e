//! The checks that protect `mbr` and `regen`: every k nodes have rank M, and the paper's invariant.
//!
//! Both ask for the rank of many selections of columns. The columns of the other nodes are
//! eliminated once for each repair, leaving small [`Demand`]s that every draw is tried against.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::field::dot;
use super::invariant::{Term, kept_terms};
use super::layout::Layout;
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::span::{Basis, Gap, ListGap, rank};
use super::state::{Code, NodeSet};

pub(crate) fn only(node: NodeId) -> NodeSet {
    1 << node.index()
}

fn size(set: NodeSet) -> usize {
    set.count_ones() as usize
}

fn all_sets(layout: Layout) -> impl Iterator<Item = NodeSet> {
    0..1 << layout.n()
}

fn sets_of_k(layout: Layout) -> impl Iterator<Item = NodeSet> {
    all_sets(layout).filter(move |&set| size(set) == layout.k())
}

/// All columns of the nodes in `set`.
fn selection(layout: Layout, set: NodeSet) -> Term {
    std::array::from_fn(|node| {
        if set >> node & 1 == 1 {
            layout.node_packets() as u8
        } else {
            0
        }
    })
}

/// The gap that no packets leave, over the columns of all nodes.
fn whole_gap(code: &Code, tracked: bool) -> ListGap {
    let columns = code
        .layout()
        .nodes()
        .flat_map(|node| code.matrix(node).columns());
    ListGap::whole(
        code.layout().file_packets(),
        &Vec::from_iter(columns),
        tracked,
    )
}

/// Visits the gap that each selection of columns leaves, with the value that came with it.
///
/// In sorted order a selection shares its first nodes with the one before, and their elimination
/// is kept: `levels[i]` is the gap after the first i nodes.
fn for_each_gap<T>(
    whole: ListGap,
    layout: Layout,
    mut selections: Vec<(Term, T)>,
    mut visit: impl FnMut(&ListGap, T),
) {
    selections.sort_by_key(|(selection, _)| *selection);
    let mut levels = vec![whole; layout.n() + 1];
    let mut previous = Term::default();
    for (selection, value) in selections {
        let shared = selection
            .iter()
            .zip(previous)
            .take_while(|&(&now, then)| now == then)
            .count();
        for node in layout.nodes().skip(shared) {
            let index = node.index();
            let (before, after) = levels.split_at_mut(index + 1);
            // The first entry that differs has grown, so its earlier columns are already in.
            let done = if index == shared {
                previous[index]
            } else {
                after[0].reset_to(&before[index]);
                0
            };
            for column in done..selection[index] {
                after[0].narrow(index * layout.node_packets() + usize::from(column));
            }
        }
        visit(&levels[layout.n()], value);
        previous = selection;
    }
}

impl Code {
    /// The fewest nodes that need a new matrix for every k nodes to decode again: none, unless
    /// diverged states of `mbr` or `regen` were merged. Mend each in turn with
    /// [`plan_repair`](Self::plan_repair) and [`record`](Self::record).
    pub fn weak_nodes(&self) -> Vec<NodeId> {
        if !self.layout().kind().redraws() {
            return Vec::new();
        }
        let weak = self.weak_set();
        let nodes = self.layout().nodes();
        let mut nodes: Vec<_> = nodes.filter(|&node| weak & only(node) != 0).collect();
        // A node that alone holds part of the stripe cannot be redrawn until others hold it too.
        nodes.sort_by_cached_key(|&node| {
            let others = self.layout().nodes().filter(|&other| other != node);
            Reverse(rank(
                &others
                    .flat_map(|other| self.matrix(other).columns())
                    .collect::<Vec<_>>(),
            ))
        });
        nodes
    }

    pub(crate) fn weak_set(&self) -> NodeSet {
        *self.weak.get_or_init(|| find_weak_nodes(self))
    }
}

/// The fewest nodes whose redrawing lets every k nodes decode.
///
/// A set W will do if the nodes outside it leave each k nodes short by no more than the members
/// of W among them can add. The choice among such sets depends on no matrix in W, so once one
/// member is redrawn to meet [`any_k`], the answer is the rest of W.
fn find_weak_nodes(code: &Code) -> NodeSet {
    let layout = code.layout();
    let with_selection = |set| (selection(layout, set), set);
    let whole = whole_gap(code, false);
    let mut failing = Vec::new();
    let selections = sets_of_k(layout).map(with_selection).collect();
    for_each_gap(whole.clone(), layout, selections, |gap, set| {
        if gap.dimension() > 0 {
            failing.push(set);
        }
    });
    if failing.is_empty() {
        return 0;
    }
    let mut short_by = vec![0; 1 << layout.n()];
    let parts = all_sets(layout).filter(|part| failing.iter().any(|set| part & !set == 0));
    let selections = parts.map(with_selection).collect();
    for_each_gap(whole, layout, selections, |gap, set| {
        short_by[usize::from(set)] = gap.dimension();
    });
    let will_do = |&weak: &NodeSet| {
        failing.iter().all(|set| {
            short_by[usize::from(set & !weak)] <= layout.node_packets() * size(set & weak)
        })
    };
    let fewest = all_sets(layout)
        .filter(will_do)
        .min_by_key(|&weak| (size(weak), weak));
    fewest.expect("redrawing every node will do, as k nodes hold at least M packets")
}

/// The first `columns` columns of a new matrix must close `rank` dimensions of `gap`.
#[derive(Clone)]
pub(crate) struct Demand {
    gap: Gap,
    columns: usize,
    rank: usize,
}

impl Demand {
    pub(crate) fn is_met_by(&self, matrix: &CodingMatrix) -> bool {
        let mut closed = Basis::new(self.gap.dimension(), 0);
        let mut projection = Vec::new();
        matrix.columns().take(self.columns).any(|column| {
            projection.clear();
            projection.extend(self.gap.rows().map(|row| dot(column, row)));
            closed.insert(&mut projection);
            closed.rank() == self.rank
        })
    }
}

/// What every k nodes having rank M demands of a new matrix for `lost`.
///
/// Where the state has `weak` nodes, no k nodes that decode may cease to, and the weak nodes other
/// than `lost` must be enough to mend the rest.
pub(crate) fn any_k(code: &Code, lost: NodeId, weak: NodeSet) -> Vec<Demand> {
    let layout = code.layout();
    let packets = layout.node_packets();
    // For each set of companions, the dimensions that may be left for weak nodes to close.
    let mut slack = BTreeMap::new();
    for set in sets_of_k(layout).filter(|set| set & only(lost) != 0) {
        let companions = set & !only(lost);
        slack.insert(companions, 0);
        slack.insert(companions & !weak, packets * size(companions & weak));
    }
    if weak != 0 {
        // Slack must never cost the only copy of part of the stripe.
        slack.insert(((1 << layout.n()) - 1) & !only(lost), 0);
    }
    let selections = slack
        .into_iter()
        .map(|(set, slack)| (selection(layout, set), slack))
        .collect();
    let mut demands = Vec::new();
    for_each_gap(
        whole_gap(code, true),
        code.layout(),
        selections,
        |gap, slack| {
            let rank = gap.dimension().saturating_sub(slack);
            if (1..=packets).contains(&rank) {
                demands.push(Demand {
                    gap: gap.to_gap(),
                    columns: packets,
                    rank,
                });
            }
        },
    );
    if weak != 0 && weak & only(lost) == 0 {
        // Mending is the weak nodes' work, and could cost this repair a decode.
        demands.retain(|demand| demand.is_met_by(code.matrix(lost)));
    }
    demands
}

/// What the paper's invariant demands of a new matrix for `lost`, if the layout keeps it.
///
/// The columns of `lost` in each determinant must be independent of the others in it. That keeps
/// the invariant where it holds, and brings back a lost one once each node has been redrawn.
pub(crate) fn invariant(code: &Code, lost: NodeId) -> Option<Vec<Demand>> {
    let mut selections = Vec::new();
    for mut h in kept_terms(code.layout())? {
        let columns = usize::from(std::mem::take(&mut h[lost.index()]));
        if columns > 0 {
            selections.push((h, columns));
        }
    }
    let mut demands = Vec::new();
    for_each_gap(
        whole_gap(code, true),
        code.layout(),
        selections,
        |gap, columns| {
            demands.push(Demand {
                gap: gap.to_gap(),
                columns,
                rank: columns,
            });
        },
    );
    Some(demands)
}
