//! Layouts: which code, with which parameters, and what it costs and protects.

use std::fmt;

use super::family::Families;
use super::{CodeError, NodeId, invariant};

/// Every repair of `mbr` checks all sets of k nodes, and their number doubles with each node.
pub(super) const MAX_MBR_NODES: usize = 12;
pub(super) const MAX_EXACT_NODES: usize = 16;
/// The field has no more points at which to evaluate a polynomial.
pub(super) const MAX_RS_NODES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Exact,
    Mbr,
    ReedSolomon,
}

/// A code and its parameters (n, k, d, r): n nodes, of which any k decode; a repair uses d
/// helpers while up to r other nodes are unavailable. A `Layout` that exists is valid.
///
/// | Text | Code | Rules |
/// |---|---|---|
/// | `exact:n,k,d,r` | exact repair, two families | n = 2(d + r) ≤ 16, k = 2d − 1 |
/// | `mbr:n,k,d,r` | functional repair | n ≤ 12, 1 ≤ k < n, d ≥ 1, d + r < n |
/// | `rs:k+m` | Reed-Solomon | k ≥ 1, m ≥ 1, k + m ≤ 256 |
///
/// `exact`, the default, is short for `exact:6,3,2,1`, and `mbr` for `mbr:6,4,3,1`. Letter case,
/// spaces and brackets round the numbers do not matter.
///
/// ```
/// let layout: lrrc::Layout = "MBR: (6, 4, 3, 1)".parse()?;
/// assert_eq!(layout.to_string(), "mbr:6,4,3,1");
/// assert_eq!((layout.file_packets(), layout.repair_packets()), (7, 3));
/// # Ok::<(), lrrc::code::LayoutError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Layout {
    kind: Kind,
    n: u16,
    k: u8,
    d: u8,
    r: u8,
    file_packets: u8,
}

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
    /// For parameters already known to obey the rules.
    pub(super) fn trusted(kind: Kind, [n, k, d, r]: [usize; 4]) -> Self {
        let file_packets = match kind {
            Kind::Exact => d * d,
            Kind::Mbr => Families::new(n, d, r).file_packets(k),
            Kind::ReedSolomon => k,
        } as u8;
        Self {
            kind,
            n: n as u16,
            k: k as u8,
            d: d as u8,
            r: r as u8,
            file_packets,
        }
    }

    pub(super) fn reed_solomon(k: usize, m: usize) -> Self {
        Self::trusted(Kind::ReedSolomon, [k + m, k, k, m - 1])
    }

    /// A short list worth choosing from, the default first. `rs:1+2` is three plain copies.
    pub fn suggestions() -> Vec<Self> {
        let exact = [[6, 3, 2, 1], [8, 5, 3, 1], [12, 9, 5, 1]];
        let mbr = [[6, 4, 3, 1], [8, 5, 5, 1], [12, 8, 9, 1]];
        let rs = [(4, 2), (10, 4), (2, 4), (1, 2)];
        let exact = exact.map(|numbers| Self::trusted(Kind::Exact, numbers));
        let mbr = mbr.map(|numbers| Self::trusted(Kind::Mbr, numbers));
        [&exact[..], &mbr, &rs.map(|(k, m)| Self::reed_solomon(k, m))].concat()
    }

    /// The layout of an extent that is too small to repay this one's matrices. It has the same n and k.
    #[allow(dead_code)]
    pub(crate) fn for_small_extents(self) -> Self {
        self
    }

    pub(super) fn kind(self) -> Kind {
        self.kind
    }

    /// The number of nodes.
    pub fn n(self) -> usize {
        self.n.into()
    }

    /// Any k nodes decode, so any n − k may be lost.
    pub fn k(self) -> usize {
        self.k.into()
    }

    /// The helpers in a repair. For `rs` it is k.
    pub fn d(self) -> usize {
        self.d.into()
    }

    /// The other nodes that may be unavailable during a repair. For `rs:k+m` it is m − 1.
    pub fn r(self) -> usize {
        self.r.into()
    }

    /// M: the packets of source data in a stripe.
    pub fn file_packets(self) -> usize {
        self.file_packets.into()
    }

    /// α: the packets that a node stores for a stripe.
    pub fn node_packets(self) -> usize {
        if self.kind == Kind::ReedSolomon {
            1
        } else {
            self.d()
        }
    }

    /// The packets moved to rebuild one node's share of a stripe: one from each helper.
    pub fn repair_packets(self) -> usize {
        self.d()
    }

    /// Bytes stored for each byte of source data.
    pub fn overhead(self) -> f64 {
        (self.n() * self.node_packets()) as f64 / self.file_packets() as f64
    }

    /// The size of the paper's set H, where repairs keep its invariant: in `mbr` layouts with
    /// families of two, none incomplete, and at most 1,500 vectors in H.
    pub fn invariant_terms(self) -> Option<usize> {
        invariant::kept_terms(self).map(|terms| terms.len())
    }

    /// The check that protects this layout through repairs.
    pub fn check(self) -> Check {
        match self.kind {
            Kind::Exact | Kind::ReedSolomon => Check::ExactRepair,
            Kind::Mbr if self.invariant_terms().is_some() => Check::Invariant,
            Kind::Mbr => Check::AnyK,
        }
    }

    /// Nodes 1 to n.
    pub fn nodes(self) -> impl DoubleEndedIterator<Item = NodeId> + ExactSizeIterator + Clone {
        (0..self.n).map(|index| NodeId::from_index(index as u8))
    }

    /// The node with this number, if that is from 1 to n.
    pub fn node(self, number: usize) -> Option<NodeId> {
        NodeId::new(number).filter(|_| number <= self.n())
    }

    pub(super) fn check_node(self, node: NodeId) -> Result<(), CodeError> {
        if node.index() < self.n() {
            Ok(())
        } else {
            Err(CodeError::NoSuchNode { node, layout: self })
        }
    }

    /// How many nodes may be away while a write goes ahead. The write then survives one more
    /// loss and reaches a majority, so any two writes meet on some node.
    pub fn max_away(self) -> usize {
        let tolerated = if self.kind == Kind::ReedSolomon {
            1
        } else {
            self.r().max(1)
        };
        tolerated
            .min(self.n() - self.k() - 1)
            .min((self.n() - 1) / 2)
    }

    /// f = n − d − r. Where it is 1, as in `rs`, any node may help any other.
    pub fn family_size(self) -> usize {
        self.n() - self.d() - self.r()
    }

    /// The nodes, family by family. The last family may be incomplete.
    pub fn families(self) -> Vec<Vec<NodeId>> {
        let nodes: Vec<_> = self.nodes().collect();
        nodes
            .chunks(self.family_size())
            .map(<[_]>::to_vec)
            .collect()
    }

    /// The d + r nodes of which any d can rebuild `node`. None for a node beyond n.
    pub fn possible_helpers(self, node: NodeId) -> Vec<NodeId> {
        let scheme = self.scheme();
        let helps = |helper: &NodeId| scheme.may_help(helper.index(), node.index());
        self.nodes()
            .filter(|helper| node.index() < self.n() && helps(helper))
            .collect()
    }

    pub(super) fn scheme(self) -> Families {
        Families::new(self.n(), self.d(), self.r())
    }

    /// The share, from 0 to 1, of all ways to lose `losses` nodes that are sure to be survived.
    ///
    /// It is 1 up to n − k. For `mbr` it counts only what the layout's [`Check`] keeps true
    /// through any run of repairs; a given store usually survives more.
    pub fn share_survived(self, losses: usize) -> f64 {
        let n = self.n();
        if losses <= n - self.k() {
            return 1.0;
        }
        // These promise more than any k: a set of nodes decodes if its b sums to M.
        if losses >= n || !(self.kind == Kind::Exact || self.check() == Check::Invariant) {
            return 0.0;
        }
        let (mut all, mut survived) = (0, 0);
        for lost in (0..1u32 << n).filter(|lost| lost.count_ones() as usize == losses) {
            let left: Vec<_> = (0..n).filter(|node| lost >> node & 1 == 0).collect();
            all += 1;
            survived += u32::from(self.scheme().b(&left).sum::<usize>() >= self.file_packets());
        }
        f64::from(survived) / f64::from(all)
    }
}

impl Default for Layout {
    /// `exact:6,3,2,1`, the code of the paper's section III.
    fn default() -> Self {
        Self::trusted(Kind::Exact, [6, 3, 2, 1])
    }
}
