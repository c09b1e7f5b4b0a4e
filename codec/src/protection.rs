//! What a layout promises through repairs and losses.

use std::fmt;

use super::invariant;
use super::layout::{Kind, Layout};

/// What makes sure that any k nodes still decode after a repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Check {
    /// A repair restores the very bytes that were lost, so there is nothing to check.
    ExactRepair,
    /// Each new matrix keeps the paper's invariant: a non-zero determinant for every h in H.
    Invariant,
    /// Each new matrix leaves every k nodes with rank M.
    AnyK,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ExactRepair => "exact repair",
            Self::Invariant => "invariant",
            Self::AnyK => "every k nodes",
        })
    }
}

impl Layout {
    /// The size of the paper's set H, where repairs keep its invariant: in `mbr` layouts with
    /// families of two, none incomplete, and at most 1,500 vectors in H.
    pub fn invariant_terms(self) -> Option<usize> {
        invariant::kept_selections(self).map(|selections| selections.len())
    }

    /// The check that protects this layout through repairs.
    pub fn check(self) -> Check {
        match self.kind() {
            Kind::Exact | Kind::Msr | Kind::ReedSolomon => Check::ExactRepair,
            Kind::Mbr if self.invariant_terms().is_some() => Check::Invariant,
            Kind::Mbr | Kind::Regen => Check::AnyK,
        }
    }

    /// The share, from 0 to 1, of all ways to lose `losses` nodes that are sure to be survived.
    ///
    /// It is 1 up to n − k. For `mbr` it counts only what the layout's [`Check`] keeps true
    /// through any series of repairs; a given store usually survives more.
    pub fn share_survived(self, losses: usize) -> f64 {
        let n = self.n();
        if losses <= n - self.k() {
            return 1.0;
        }
        if losses >= n {
            return 0.0;
        }
        // These promise more than any k: a set of nodes decodes if its b sums to M.
        let promises_more = self.kind() == Kind::Exact || self.check() == Check::Invariant;
        if !promises_more {
            return 0.0;
        }
        let mut all = 0;
        let mut survived = 0;
        for lost in (0..1u32 << n).filter(|lost| lost.count_ones() as usize == losses) {
            let left: Vec<_> = (0..n).filter(|node| lost >> node & 1 == 0).collect();
            all += 1;
            let fresh: usize = self.scheme().fresh_packets_in(&left).sum();
            survived += u32::from(fresh >= self.file_packets());
        }
        f64::from(survived) / f64::from(all)
    }
}
