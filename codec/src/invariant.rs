//! The paper's set H, over which its invariant multiplies determinants.

use super::family::Families;
use super::layout::{Kind, Layout};

/// h: how many of its first columns each node gives to a determinant. Entries past n are 0.
pub(crate) type Selection = [u8; Kind::Regen.max_nodes()];

/// Each determinant is zero for about one draw in 255, so beyond this few draws pass them all.
const MAX_SELECTIONS: usize = 1500;

/// H: the selections that must each have a non-zero determinant, if the layout keeps the invariant.
/// Only those that sum to M are listed.
pub(crate) fn kept_selections(layout: Layout) -> Option<Vec<Selection>> {
    let in_pairs = layout.family_size() == 2 && layout.n().is_multiple_of(2);
    if layout.kind() == Kind::Mbr && in_pairs {
        selections(layout, MAX_SELECTIONS)
    } else {
        None
    }
}

/// The vectors of H that sum to M, for families of two; `None` if there are more than `limit`.
///
/// h is in H if c(π) majorizes it for an order π that sorts it. By the paper's Claim 1 the way
/// ties are ordered does not matter, so each h is built once: largest entry first, ties by node.
fn selections(layout: Layout, limit: usize) -> Option<Vec<Selection>> {
    let mut walk = Walk {
        layout,
        families: layout.scheme(),
        limit,
        order: Vec::new(),
        selection: Selection::default(),
        found: Vec::new(),
    };
    walk.extend(0, 0)?;
    Some(walk.found)
}

/// A depth-first enumeration of H.
struct Walk {
    layout: Layout,
    families: Families,
    limit: usize,
    /// The start of π: the nodes that have a non-zero entry so far.
    order: Vec<usize>,
    /// h, as far as it is built.
    selection: Selection,
    found: Vec<Selection>,
}

impl Walk {
    /// Completes h in every way. Over `order`, h sums to `selected` and b(π) to `fresh`. Returns
    /// `None` once more than the limit are found.
    fn extend(&mut self, selected: usize, fresh: usize) -> Option<()> {
        let n = self.layout.n();
        let file_packets = self.layout.file_packets();
        if selected == file_packets {
            self.found.push(self.selection);
            return (self.found.len() <= self.limit).then_some(());
        }
        for node in 0..n {
            if self.selection[node] != 0 {
                continue;
            }
            let fresh = fresh + self.families.fresh_packets(&self.order, node);
            // c is b cut off at M, and majorization bounds each partial sum of h by that of c.
            let room = fresh.min(file_packets) - selected;
            let most_in_order = match self.order.last() {
                Some(&last) => usize::from(self.selection[last]) - usize::from(node < last),
                None => room,
            };
            let least = (file_packets - selected).div_ceil(n - self.order.len());
            self.order.push(node);
            for entry in least..=room.min(most_in_order) {
                self.selection[node] = entry as u8;
                self.extend(selected + entry, fresh)?;
            }
            self.selection[node] = 0;
            self.order.pop();
        }
        Some(())
    }
}

#[cfg(test)]
mod tests;
