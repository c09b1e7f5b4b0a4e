//! The classes of `msr`: how many packets a node stores, and which of them rebuild another node.
//!
//! A node's packets are numbered z = 0 .. α − 1, and z has t digits in base m. Nodes are indices
//! from 0 here.

/// The most packets in a stripe, and on one node.
pub(crate) const MAX_FILE_PACKETS: usize = 256;
const MAX_NODE_PACKETS: usize = 32;

/// The classes of the n = k + m nodes. Needs m ≥ 2.
#[derive(Clone, Copy)]
pub(crate) struct Classes {
    n: usize,
    m: usize,
    /// t
    digits: usize,
}

/// A digit y and a value x. Its nodes are rebuilt from the packets whose digit y is x.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    /// mʸ
    pub place: usize,
    /// x
    pub value: usize,
}

impl Classes {
    /// As many digits as fit, and as the nodes can use.
    pub(crate) fn new(k: usize, m: usize) -> Self {
        let n = k + m;
        let fits = |&digits: &usize| {
            let packets = m.pow(digits as u32);
            packets <= MAX_NODE_PACKETS && k * packets <= MAX_FILE_PACKETS && (digits - 1) * m < n
        };
        let digits = (1..).take_while(fits).count();
        Self { n, m, digits }
    }

    /// α = mᵗ
    pub(crate) fn node_packets(self) -> usize {
        self.m.pow(self.digits as u32)
    }

    /// Counting from the last node gives the parity nodes one digit, which keeps encoding short.
    pub(crate) fn of(self, node: usize) -> Class {
        let class = (self.n - 1 - node) % (self.m * self.digits);
        Class {
            place: self.m.pow((class / self.m) as u32),
            value: class % self.m,
        }
    }

    /// The packets, as (node, z), that the other nodes send to rebuild `lost`.
    pub(crate) fn sent_for(self, lost: usize) -> impl Iterator<Item = (usize, usize)> {
        let class = self.of(lost);
        let helpers = (0..self.n).filter(move |&node| node != lost);
        helpers.flat_map(move |helper| {
            let sends_all = self.of(helper) == class;
            (0..self.node_packets())
                .filter(move |z| sends_all || z / class.place % self.m == class.value)
                .map(move |z| (helper, z))
        })
    }
}
