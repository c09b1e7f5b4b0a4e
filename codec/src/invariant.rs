//! The paper's set H, over which its invariant multiplies determinants.

use super::family::Families;
use super::layout::{Kind, Layout};

/// A vector h: how many of its first columns each node gives. Entries past n are 0.
pub(crate) type Term = [u8; Kind::Regen.max_nodes()];

/// Each determinant is zero for about one draw in 255, so beyond this few draws pass them all.
const MAX_TERMS: usize = 1500;

/// The vectors of H that sum to M, where the layout keeps the invariant.
pub(crate) fn kept_terms(layout: Layout) -> Option<Vec<Term>> {
    let in_pairs = layout.family_size() == 2 && layout.n().is_multiple_of(2);
    if layout.kind() == Kind::Mbr && in_pairs {
        terms(layout, MAX_TERMS)
    } else {
        None
    }
}

/// The vectors of H that sum to M, for families of two; `None` if there are more than `limit`.
///
/// h is in H if c(π) majorizes it for an order π that sorts it. By the paper's Claim 1 the way
/// ties are ordered does not matter, so each h is built once: largest entry first, ties by node.
fn terms(layout: Layout, limit: usize) -> Option<Vec<Term>> {
    let mut walk = Walk {
        layout,
        families: layout.scheme(),
        limit,
        order: Vec::new(),
        h: Term::default(),
        found: Vec::new(),
    };
    walk.extend(0, 0)?;
    Some(walk.found)
}

struct Walk {
    layout: Layout,
    families: Families,
    limit: usize,
    /// The start of π: the nodes that have a non-zero entry so far.
    order: Vec<usize>,
    h: Term,
    found: Vec<Term>,
}

impl Walk {
    /// Completes h in every way, given the sums of h and of b(π) over `order`.
    fn extend(&mut self, h_sum: usize, b_sum: usize) -> Option<()> {
        let (n, m) = (self.layout.n(), self.layout.file_packets());
        if h_sum == m {
            self.found.push(self.h);
            return (self.found.len() <= self.limit).then_some(());
        }
        for node in 0..n {
            if self.h[node] != 0 {
                continue;
            }
            let b_sum = b_sum + self.families.fresh_packets(&self.order, node);
            // c is b cut off at M, and majorization bounds each partial sum of h by that of c.
            let room = b_sum.min(m) - h_sum;
            let in_order = match self.order.last() {
                Some(&last) => usize::from(self.h[last]) - usize::from(node < last),
                None => room,
            };
            let least = (m - h_sum).div_ceil(n - self.order.len());
            self.order.push(node);
            for entry in least..=room.min(in_order) {
                self.h[node] = entry as u8;
                self.extend(h_sum + entry, b_sum)?;
            }
            self.h[node] = 0;
            self.order.pop();
        }
        Some(())
    }
}

#[cfg(test)]
mod tests;
