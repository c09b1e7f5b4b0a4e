//! The checks that protect `mbr` and `regen`: every k nodes have rank M, and the paper's invariant.
//!
//! Both ask for the rank of many selections of columns. The columns of the other nodes are
//! eliminated once for each repair, leaving small [`Constraint`]s that every draw is tried against.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::field::dot;
use super::invariant::{Selection, kept_selections};
use super::layout::Layout;
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::span::{Basis, ListNullSpace, NullSpace, rank};
use super::state::{Code, NodeSet};

fn only(node: NodeId) -> NodeSet {
    1 << node.index()
}

pub(crate) fn contains(set: NodeSet, node: NodeId) -> bool {
    set & only(node) != 0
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
fn all_columns(layout: Layout, set: NodeSet) -> Selection {
    std::array::from_fn(|node| {
        if set >> node & 1 == 1 {
            layout.node_packets() as u8
        } else {
            0
        }
    })
}

/// The whole space, ready to be restricted by the columns of any of the nodes.
fn whole_space(code: &Code, keeps_rows: bool) -> ListNullSpace {
    let layout = code.layout();
    let columns = layout.nodes().flat_map(|node| code.matrix(node).columns());
    ListNullSpace::whole(layout.file_packets(), &Vec::from_iter(columns), keeps_rows)
}

/// Visits the null space of each selection of columns, with the value that came with it.
///
/// In sorted order a selection shares its first nodes with the one before, and their elimination
/// is kept: `by_prefix[i]` is the null space of the selected columns of the first i nodes.
fn for_each_null_space<T>(
    whole: ListNullSpace,
    layout: Layout,
    mut selections: Vec<(Selection, T)>,
    mut visit: impl FnMut(&ListNullSpace, T),
) {
    selections.sort_by_key(|(selection, _)| *selection);
    let mut by_prefix = vec![whole; layout.n() + 1];
    let mut previous = Selection::default();
    for (selection, value) in selections {
        let shared = selection
            .iter()
            .zip(previous)
            .take_while(|&(&now, then)| now == then)
            .count();
        for node in layout.nodes().skip(shared) {
            let index = node.index();
            let (before, after) = by_prefix.split_at_mut(index + 1);
            // The first entry that differs has grown, so its earlier columns are already in.
            let eliminated = if index == shared {
                previous[index]
            } else {
                after[0].reset_to(&before[index]);
                0
            };
            for column in eliminated..selection[index] {
                after[0].restrict(index * layout.node_packets() + usize::from(column));
            }
        }
        visit(&by_prefix[layout.n()], value);
        previous = selection;
    }
}

impl Code {
    /// The fewest nodes that need a new matrix for every k nodes to decode again: none, unless
    /// diverged states of `mbr` or `regen` were merged. Mend each in turn with
    /// [`plan_repair`](Self::plan_repair) and [`record`](Self::record).
    pub fn weak_nodes(&self) -> Vec<NodeId> {
        if !self.layout().redraws() {
            return Vec::new();
        }
        let weak = self.weak_set();
        let nodes = self.layout().nodes();
        let mut nodes: Vec<_> = nodes.filter(|&node| contains(weak, node)).collect();
        // A node that alone holds part of the stripe cannot be redrawn until others hold it too.
        nodes.sort_by_cached_key(|&node| Reverse(self.rank_without(node)));
        nodes
    }

    /// The rank of the columns of all nodes but `node`.
    fn rank_without(&self, node: NodeId) -> usize {
        let others = self.layout().nodes().filter(|&other| other != node);
        let columns = others.flat_map(|other| self.matrix(other).columns());
        rank(&Vec::from_iter(columns))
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
    let with_selection = |set| (all_columns(layout, set), set);
    let whole = whole_space(code, false);
    let mut failing = Vec::new();
    let selections = sets_of_k(layout).map(with_selection).collect();
    for_each_null_space(whole.clone(), layout, selections, |null_space, set| {
        if null_space.dimension() > 0 {
            failing.push(set);
        }
    });
    if failing.is_empty() {
        return 0;
    }
    let mut short_by = vec![0; 1 << layout.n()];
    let is_within_failing = |subset: &NodeSet| failing.iter().any(|set| subset & !set == 0);
    let subsets = all_sets(layout).filter(is_within_failing);
    let selections = subsets.map(with_selection).collect();
    for_each_null_space(whole, layout, selections, |null_space, set| {
        short_by[usize::from(set)] = null_space.dimension();
    });
    let will_do = |&weak: &NodeSet| {
        failing.iter().all(|set| {
            let lacking = short_by[usize::from(set & !weak)];
            let redrawn = layout.node_packets() * size(set & weak);
            lacking <= redrawn
        })
    };
    let fewest = all_sets(layout)
        .filter(will_do)
        .min_by_key(|&weak| (size(weak), weak));
    fewest.expect("redrawing every node will do, as k nodes hold at least M packets")
}

/// The first `columns` columns of a new matrix must add `rank` to the rank of some other columns,
/// which have this `null_space`.
#[derive(Clone)]
pub(crate) struct Constraint {
    null_space: NullSpace,
    columns: usize,
    rank: usize,
}

impl Constraint {
    pub(crate) fn is_met_by(&self, matrix: &CodingMatrix) -> bool {
        let mut added = Basis::new(self.null_space.dimension(), 0);
        let mut projection = Vec::new();
        matrix.columns().take(self.columns).any(|column| {
            projection.clear();
            projection.extend(self.null_space.rows().map(|row| dot(column, row)));
            added.insert(&mut projection);
            added.rank() == self.rank
        })
    }
}

/// The constraints on a new matrix for `lost` that give every k nodes rank M.
///
/// Where the state has `weak` nodes, no k nodes that decode may cease to, and the weak nodes other
/// than `lost` must be enough to mend the rest.
pub(crate) fn any_k(code: &Code, lost: NodeId, weak: NodeSet) -> Vec<Constraint> {
    let layout = code.layout();
    let packets = layout.node_packets();
    // For each set of other nodes, the rank that may be left for weak nodes to add.
    let mut slack = BTreeMap::new();
    for set in sets_of_k(layout).filter(|&set| contains(set, lost)) {
        let others = set & !only(lost);
        slack.insert(others, 0);
        slack.insert(others & !weak, packets * size(others & weak));
    }
    if weak != 0 {
        // Slack must never cost the only copy of part of the stripe.
        let all_nodes = (1 << layout.n()) - 1;
        slack.insert(all_nodes & !only(lost), 0);
    }
    let selections = slack
        .into_iter()
        .map(|(set, slack)| (all_columns(layout, set), slack))
        .collect();
    let mut constraints = Vec::new();
    let whole = whole_space(code, true);
    for_each_null_space(whole, layout, selections, |null_space, slack| {
        let rank = null_space.dimension().saturating_sub(slack);
        if (1..=packets).contains(&rank) {
            constraints.push(Constraint {
                null_space: null_space.to_null_space(),
                columns: packets,
                rank,
            });
        }
    });
    if weak != 0 && !contains(weak, lost) {
        // Mending is the weak nodes' work, and could cost this repair a decode.
        constraints.retain(|constraint| constraint.is_met_by(code.matrix(lost)));
    }
    constraints
}

/// The constraints that the paper's invariant puts on a new matrix for `lost`, if the layout keeps it.
///
/// The columns of `lost` in each determinant must be independent of the others in it. That keeps
/// the invariant where it holds, and brings back a lost one once each node has been redrawn.
pub(crate) fn invariant(code: &Code, lost: NodeId) -> Option<Vec<Constraint>> {
    let layout = code.layout();
    let mut selections = Vec::new();
    for mut selection in kept_selections(layout)? {
        let columns = usize::from(std::mem::take(&mut selection[lost.index()]));
        if columns > 0 {
            selections.push((selection, columns));
        }
    }
    let mut constraints = Vec::new();
    let whole = whole_space(code, true);
    for_each_null_space(whole, layout, selections, |null_space, columns| {
        constraints.push(Constraint {
            null_space: null_space.to_null_space(),
            columns,
            rank: columns,
        });
    });
    Some(constraints)
}
