//! Layouts: which code, with which parameters, and the sizes that follow from them.

use std::fmt;

use super::classes::Classes;
use super::family::Families;
use super::node_id::NodeId;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Exact,
    Mbr,
    ReedSolomon,
    Msr,
    Regen,
}

impl Kind {
    pub(crate) const fn max_nodes(self) -> usize {
        match self {
            // Every repair checks all sets of k nodes, and their number doubles with each node.
            Self::Mbr => 12,
            Self::Regen => 14,
            Self::Exact => 16,
            Self::Msr => 20,
            // The field has no more points at which to evaluate a polynomial.
            Self::ReedSolomon => 256,
        }
    }

    /// Whether repair is functional: a repaired node gets a new matrix, drawn at random.
    pub(crate) fn redraws(self) -> bool {
        matches!(self, Self::Mbr | Self::Regen)
    }
}

/// A code and its parameters (n, k, d, r): n nodes, of which any k decode; a repair uses d
/// helpers while up to r other nodes are unavailable. A `Layout` that exists is valid.
///
/// | Text | Code | Rules |
/// |---|---|---|
/// | `exact:n,k,d,r` | exact repair, two families | n = 2(d + r) ≤ 16, k = 2d − 1 |
/// | `mbr:n,k,d,r` | functional repair | n ≤ 12, 1 ≤ k < n, d ≥ 1, d + r < n |
/// | `rs:k+m` | Reed-Solomon | k ≥ 1, m ≥ 1, k + m ≤ 256 |
/// | `msr:k+m` | exact repair at the space of `rs` | 2 ≤ m ≤ 5, k ≥ 2, k + m ≤ 20, km² ≤ 256 |
/// | `regen:n,k,d,a` | functional repair, a packets a node | 1 ≤ k ≤ d < n ≤ 14, d − k < a ≤ d |
///
/// `exact`, the default, is short for `exact:6,3,2,1`, and `mbr` for `mbr:6,4,3,1`. Letter case,
/// spaces and brackets round the numbers do not matter.
///
/// ```
/// let layout: lrrc_code::Layout = "MBR: (6, 4, 3, 1)".parse()?;
/// assert_eq!(layout.to_string(), "mbr:6,4,3,1");
/// assert_eq!((layout.file_packets(), layout.repair_packets()), (7, 3));
/// # Ok::<(), lrrc_code::LayoutError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Layout {
    kind: Kind,
    n: u16,
    k: u8,
    d: u8,
    r: u8,
    node_packets: u8,
    file_packets: u16,
}

impl Layout {
    /// The layout with these [`numbers`](Self::numbers), which must be known to obey the rules.
    pub(crate) fn trusted(kind: Kind, [n, k, d, last]: [usize; 4]) -> Self {
        let r = if kind == Kind::Regen { n - 1 - d } else { last };
        let node_packets = match kind {
            Kind::Exact | Kind::Mbr => d,
            Kind::ReedSolomon => 1,
            Kind::Msr => Classes::new(k, n - k).node_packets(),
            Kind::Regen => last,
        };
        let file_packets = match kind {
            Kind::Exact => d * d,
            Kind::Mbr => Families::new(n, d, r).file_packets(k),
            Kind::ReedSolomon | Kind::Msr => k * node_packets,
            Kind::Regen => (0..k).map(|i| node_packets.min(d - i)).sum(),
        };
        Self {
            kind,
            n: n as u16,
            k: k as u8,
            d: d as u8,
            r: r as u8,
            node_packets: node_packets as u8,
            file_packets: file_packets as u16,
        }
    }

    /// n, k, d and r, or α in place of r for `regen`. These and the kind determine a layout.
    pub(crate) fn numbers(self) -> [usize; 4] {
        let last = match self.kind {
            Kind::Regen => self.node_packets(),
            _ => self.r(),
        };
        [self.n(), self.k(), self.d(), last]
    }

    pub(crate) fn reed_solomon(k: usize, m: usize) -> Self {
        Self::trusted(Kind::ReedSolomon, [k + m, k, k, m - 1])
    }

    pub(crate) fn msr(k: usize, m: usize) -> Self {
        Self::trusted(Kind::Msr, [k + m, k, k + m - 1, 0])
    }

    /// A short list worth choosing from, the default first. `rs:1+2` is three plain copies.
    pub fn suggestions() -> Vec<Self> {
        let exact = [[6, 3, 2, 1], [8, 5, 3, 1], [12, 9, 5, 1]];
        let mbr = [[6, 4, 3, 1], [8, 5, 5, 1], [12, 8, 9, 1]];
        let rs = [(4, 2), (10, 4), (2, 4), (1, 2)];
        let msr = [(4, 2), (10, 4)];
        let regen = [[9, 6, 7, 4], [14, 10, 13, 6]];
        [
            &exact.map(|numbers| Self::trusted(Kind::Exact, numbers))[..],
            &mbr.map(|numbers| Self::trusted(Kind::Mbr, numbers)),
            &rs.map(|(k, m)| Self::reed_solomon(k, m)),
            &msr.map(|(k, m)| Self::msr(k, m)),
            &regen.map(|numbers| Self::trusted(Kind::Regen, numbers)),
        ]
        .concat()
    }

    /// The layout of an extent too small to repay this one's matrices. It has the same n and k.
    #[doc(hidden)] // No part of the stable interface.
    pub fn for_small_extents(self) -> Self {
        match self.kind {
            Kind::Msr | Kind::Regen => Self::reed_solomon(self.k(), self.n() - self.k()),
            Kind::Exact | Kind::Mbr | Kind::ReedSolomon => self,
        }
    }

    pub(crate) fn kind(self) -> Kind {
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

    /// The helpers in a repair. For `rs` it is k, and for `msr` n − 1.
    pub fn d(self) -> usize {
        self.d.into()
    }

    /// The other nodes that may be unavailable during a repair. For `rs:k+m` it is m − 1,
    /// for `msr` 0, and for `regen` n − 1 − d.
    pub fn r(self) -> usize {
        self.r.into()
    }

    /// M: the packets of source data in a stripe.
    pub fn file_packets(self) -> usize {
        self.file_packets.into()
    }

    /// α: the packets that a node stores for a stripe.
    pub fn node_packets(self) -> usize {
        self.node_packets.into()
    }

    /// The packets moved to rebuild one node's share of a stripe: one from each helper. Under
    /// `msr` each helper sends several, and this is the most that any node needs.
    pub fn repair_packets(self) -> usize {
        if self.kind != Kind::Msr {
            return self.d();
        }
        let classes = self.classes();
        (0..self.n()).fold(0, |most, lost| most.max(classes.sent_for(lost).count()))
    }

    /// Bytes stored for each byte of source data.
    pub fn overhead(self) -> f64 {
        (self.n() * self.node_packets()) as f64 / self.file_packets() as f64
    }

    /// Nodes 1 to n.
    pub fn nodes(self) -> impl DoubleEndedIterator<Item = NodeId> + ExactSizeIterator + Clone {
        (0..self.n).map(|index| NodeId::from_index(index as u8))
    }

    /// The node with this number, if that is from 1 to n.
    pub fn node(self, number: usize) -> Option<NodeId> {
        NodeId::new(number).filter(|_| number <= self.n())
    }

    /// Whether a repaired node gets a new matrix, so that all extents share one state of the code.
    #[doc(hidden)] // No part of the stable interface.
    pub fn redraws(self) -> bool {
        self.kind.redraws()
    }

    /// The most nodes that may be away while a write goes ahead, in a store of so many `nodes`. A new
    /// store takes this. It is never less than [`max_away`](Self::max_away).
    #[doc(hidden)] // No part of the stable interface.
    pub fn max_away_on(self, nodes: usize) -> usize {
        let nodes = nodes.max(self.n());
        let usable = if self.redraws() { self.n() } else { nodes };
        let fewest_that_decode = self.file_packets().div_ceil(self.node_packets());
        let limits = [
            // Any two writes share a node.
            (nodes - 1) / 2,
            // Nodes that can decode an extent know the current commit.
            fewest_that_decode - 1,
            self.n() - self.k(),
            // A new extent can still lose a node.
            usable - self.k() - 1,
        ];
        limits
            .into_iter()
            .fold(nodes, usize::min)
            .max(self.max_away())
    }

    /// How many nodes may be away while a write goes ahead, in a store of format 1 or 2. The write
    /// then survives one more loss and reaches a majority, so any two writes meet on some node.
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

    /// f = n − d − r. Where it is 1, as in `rs`, `msr` and `regen`, any node may help any other.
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

    /// The helper selection scheme: who may help whom.
    pub(crate) fn scheme(self) -> Families {
        Families::new(self.n(), self.d(), self.r())
    }

    /// The classes of the nodes. The layout must be an `msr` one.
    pub(crate) fn classes(self) -> Classes {
        Classes::new(self.k(), self.n() - self.k())
    }
}

impl Default for Layout {
    /// `exact:6,3,2,1`, the code of the paper's section III.
    fn default() -> Self {
        Self::trusted(Kind::Exact, [6, 3, 2, 1])
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let n = self.n();
        let k = self.k();
        let d = self.d();
        let r = self.r();
        f.pad(&match self.kind() {
            Kind::Exact => format!("exact:{n},{k},{d},{r}"),
            Kind::Mbr => format!("mbr:{n},{k},{d},{r}"),
            Kind::ReedSolomon => format!("rs:{k}+{}", n - k),
            Kind::Msr => format!("msr:{k}+{}", n - k),
            Kind::Regen => format!("regen:{n},{k},{d},{}", self.node_packets()),
        })
    }
}

impl fmt::Debug for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Layout({self})")
    }
}
